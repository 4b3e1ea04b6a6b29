"""One field in discrete form: its mass, its initial state and its terms."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import msgspec
import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.load import Case
from pvem.case.physics import Material, Physics
from pvem.equation.enthalpy import EnthalpyAssembler
from pvem.equation.first_guess import first_guess
from pvem.equation.initial_from import with_saved_state
from pvem.equation.mass import FieldMass, MassAssembler
from pvem.equation.parts import Assembler, Parts, assemble
from pvem.equation.terms.base import Term
from pvem.equation.terms.boundary_flux import boundary_terms
from pvem.equation.terms.contact import ContactFlux, contact_term
from pvem.equation.terms.diffusion import Diffusion, DiffusionAssembler
from pvem.equation.terms.kirchhoff import KirchhoffAssembler, suits_kirchhoff
from pvem.equation.terms.narrow_source import missed_share
from pvem.equation.terms.point_source import point_source_terms
from pvem.equation.terms.source import MovingSource, SeparableSourceAssembler, least_peak, moving_part
from pvem.equation.terms.variable_diffusion import VariableDiffusionAssembler
from pvem.formula.expression import ONE, ZERO, apply, substitute
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_max, together
from pvem.space.cells import Cells
from pvem.space.dirichlet import dirichlet_entries
from pvem.space.interpolation import Interpolator
from pvem.space.kept_cells import KeptCells
from pvem.space.quadrature import cell_quadratures
from pvem.space.sampling import Sampler
from pvem.space.space import Space


def build_fields(case: Case, spaces: list[Space], parts: Parts, space_key: Hashable, warn: Warn) -> list["FieldModel"]:
    """Collective."""
    method = msgspec.structs.replace(case.settings.method, bounds=None)  # no element depends on them
    kind = KeptCells if case.settings.adapt else Cells
    all_cells = [kind(space, _with_constant_capacities(physics), method) for physics, space in zip(case.fields, spaces)]
    return [FieldModel(case, cells, all_cells, parts, space_key, warn) for cells in all_cells]


class FieldModel:
    """Collective to build, and so is every method. See `build_fields`."""

    def __init__(
        self, case: Case, cells: Cells, all_cells: list[Cells], parts: Parts, space_key: Hashable, warn: Warn
    ) -> None:
        space = self.space = cells.space
        physics = self.physics = case.fields[space.field]
        self.cells = cells
        self.dirichlet = dirichlet_entries(space.fixed, physics.boundaries)
        self._all_cells = all_cells
        self._case = case
        self._parts = parts
        self._warn = warn
        capacities = tuple(material.capacity for each in all_cells for material in each.materials)
        self._key = (space_key, space.field, physics.materials, capacities, cells.method)
        points = np.array(case.settings.output.probes, float).reshape(-1, 2)
        sampler = partial(Sampler, self.cells, points, lambda index: f"{case.origin}: output.probes[{index}]")
        self.probes = parts.get((self._key, "probes", case.settings.output.probes), sampler)
        self.contacts = [ContactFlux(space, contact, entry) for entry, contact in enumerate(physics.contacts)]
        self._integrate_over_cells()

    def terms(self, busy_times: list[float]) -> list[Term]:
        """All but the reaction, which depends on the mass. A moving source is checked at the `busy_times`."""
        physics = self.physics
        size = self.space.dofmap.n_local
        terms: list[Term] = [self.diffusion, *self._variable_diffusion, *self._separable_sources]
        if moving := moving_part(physics.source):
            terms.append(self._moving_source(moving, busy_times))
        for entry, boundary in enumerate(physics.boundaries):
            terms += boundary_terms(self.space, boundary, entry, self._case.settings.time.is_steady)
        terms += [contact_term(flux, each.conductance, size) for flux, each in zip(self.contacts, physics.contacts)]
        return terms + point_source_terms(self.cells, physics.point_sources)

    def _integrate_over_cells(self) -> None:
        physics = self.physics
        parts = self._parts
        assemblers: list[Assembler] = []
        function = first_guess(physics, self.space) if self._case.settings.time.is_steady else physics.initial
        with together(self.space.comm):
            if function.uses("saved"):
                function = with_saved_state(function, self._case, physics.name)
            materials_key = (self._key, "materials")
            source_key = (self._key, "source", physics.source)
            initial_key = (self._key, "initial", function)
            if parts.is_new(materials_key):
                diffusion = DiffusionAssembler(self.cells)
                variable = self._variable_diffusion_assemblers()
                mass = MassAssembler(self.cells)
                assemblers += [diffusion, *variable, mass]
            if parts.is_new(source_key):
                assemblers.append(source := SeparableSourceAssembler(physics.source, self.cells))
            if parts.is_new(initial_key):
                initial = Interpolator(self.space, function)
                assemblers += [initial] if initial.needs_cells else []
            has_enthalpy = any(material.has_enthalpy for each in self._case.fields for material in each.materials)
            if has_enthalpy:
                assemblers.append(enthalpy := EnthalpyAssembler(self.cells, physics.materials))
        assemble(self.cells, assemblers)

        self.initial: Array = parts.get(initial_key, lambda: initial.finish())
        self._separable_sources = parts.get(source_key, lambda: source.finish(self._warn))
        size = global_max(self.space.comm, np.abs(self.initial).max(initial=0.0))

        def finish_materials() -> tuple[Diffusion, list[Term], FieldMass]:
            term = diffusion.finish()
            return term, [each.finish(size) for each in variable], mass.finish(term.matrix)

        self.diffusion, self._variable_diffusion, self.mass = parts.get(materials_key, finish_materials)
        self.curves = enthalpy.finish(size) if has_enthalpy else None  # if any field is stepped as enthalpy, all are

    def _variable_diffusion_assemblers(self) -> list[KirchhoffAssembler | VariableDiffusionAssembler]:
        assemblers: list[KirchhoffAssembler | VariableDiffusionAssembler] = []
        for index, material in enumerate(self.physics.materials):
            if suits_kirchhoff(material, self.space.order):
                assemblers.append(KirchhoffAssembler(self.cells, index))
            elif not material.conductivity.is_constant:
                assemblers.append(VariableDiffusionAssembler(self.cells, index, self._all_cells))
        return assemblers

    def _moving_source(self, source: Formula, busy_times: list[float]) -> Term:
        with together(self.space.comm):
            quadratures = self._parts.get((self._key, "quadratures"), lambda: cell_quadratures(self.cells))
        peak = least_peak(source, quadratures, busy_times or [0.0], self.space.comm)
        with together(self.space.comm):
            term = MovingSource(source, quadratures, self.space, peak)
            term.check(np.zeros(1), self.initial)
        for time in [] if self._case.settings.adapt else busy_times or [0.0]:
            with suppress(InputError):  # data that are not finite later get their own warning
                if (share := missed_share(self.cells, source, quadratures, time)) > 0.02:
                    self._warn(
                        f"{source.key} is too narrow for the mesh: at t = {time:.3g} its power is off by {share:.0%}; "
                        "refine the mesh"
                    )
                    break
        return term


def _with_constant_capacities(physics: Physics) -> tuple[Material, ...]:
    """The mass only scales an enthalpy, so any positive capacity serves. That at the start keeps it near u in size."""
    start = physics.initial.node if physics.initial.node.op == "number" else ZERO
    materials = []
    for material in physics.materials:
        capacity = material.capacity.node
        if material.capacity.fields:
            capacity = substitute(capacity, {"u": start})
            capacity = apply("where", apply("<", 0, capacity) * apply("<", capacity, 1e300), capacity, ONE)
        materials.append(replace(material, capacity=material.capacity.derived(capacity)))
    return tuple(materials)
