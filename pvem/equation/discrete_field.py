"""One field in discrete form: its mass, its initial state and its terms."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import msgspec
import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.load import Case
from pvem.equation.derived_source import derived_source
from pvem.equation.enthalpy import EnthalpyAssembler
from pvem.equation.first_guess import first_guess
from pvem.equation.initial_from import with_saved_state
from pvem.equation.mass import FieldMass, MassAssembler
from pvem.equation.parts import Assembler, Parts, assemble
from pvem.equation.references import with_constant_capacity
from pvem.equation.scale import Scale
from pvem.equation.terms.base import Term
from pvem.equation.terms.boundary_flux import boundary_terms
from pvem.equation.terms.contact import ContactFlux, contact_term
from pvem.equation.terms.diffusion import DiffusionAssembler
from pvem.equation.terms.kirchhoff import KirchhoffAssembler, kirchhoff_products
from pvem.equation.terms.narrow_source import missed_share
from pvem.equation.terms.point_source import point_source_terms
from pvem.equation.terms.reaction import reaction_form
from pvem.equation.terms.source import MovingSource, SeparableSourceAssembler, least_peak, moving_part
from pvem.equation.terms.strong_form import Stated, StrongForm
from pvem.equation.terms.variable_diffusion import VariableDiffusionAssembler
from pvem.formula.formula import Formula
from pvem.parallel.collective import together
from pvem.space.cells import Cells
from pvem.space.dirichlet import dirichlet_entries
from pvem.space.interpolation import Interpolator
from pvem.space.kept_cells import KeptCells
from pvem.space.quadrature import cell_quadratures
from pvem.space.sampling import Sampler
from pvem.space.space import Space

_Conductor = DiffusionAssembler | KirchhoffAssembler | VariableDiffusionAssembler


def build_fields(
    case: Case, spaces: list[Space], parts: Parts, space_key: Hashable, warn: Warn
) -> list["DiscreteField"]:
    """Discretise each field of a case on its space. Collective."""
    method = msgspec.structs.replace(case.settings.method, bounds=None)  # no element depends on them
    kind = KeptCells if case.settings.adapt else Cells
    all_cells = [
        kind(space, tuple(map(with_constant_capacity, physics.materials)), method)
        for physics, space in zip(case.fields, spaces)
    ]
    return [DiscreteField(case, cells, all_cells, parts, space_key, warn) for cells in all_cells]


class DiscreteField:
    """Its `physics` is that of the case, with any derived source filled in. Every method is collective."""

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
        self._direct_terms = self.direct_terms()
        self._integrate_over_cells()

    def direct_terms(self) -> list[Term]:
        """Build the terms that need no part in the common pass over the cells."""
        physics = self.physics
        size = self.space.dofmap.n_local
        terms = []
        for entry, boundary in enumerate(physics.boundaries):
            terms += boundary_terms(self.space, boundary, entry, self._case.settings.time)
        terms += [contact_term(flux, each.conductance, size) for flux, each in zip(self.contacts, physics.contacts)]
        return terms + point_source_terms(self.cells, physics.point_sources)

    def conduction_terms(self, scale: Scale) -> list[Term]:
        """Return the terms of div(K grad u). Those of a conductivity in u depend on the scale and on the start."""
        start = self.initial.copy()
        for entry in self.dirichlet.values():
            entry.impose(start, 0.0)
        return [
            conductor.term(scale, start) if isinstance(conductor, KirchhoffAssembler) else conductor.term(scale)
            for conductor in self._conductors
        ]

    def exchange_terms(self, busy_times: list[float]) -> list[Term]:
        """Return all the other terms but the reaction. A moving source is checked at the `busy_times`."""
        moving = moving_part(self.physics.source)
        moving_sources = [self._moving_source(moving, busy_times)] if moving else []
        return [*self._separable_sources, *moving_sources, *self._direct_terms]

    def _integrate_over_cells(self) -> None:
        """Assemble, in one pass, each part that an earlier case has not left."""
        parts = self._parts
        assemblers: list[Assembler] = []
        is_steady = self._case.settings.time.is_steady
        function = first_guess(self.physics, self.space) if is_steady else self.physics.initial
        with together(self.space.comm):
            if function.uses("saved"):
                function = with_saved_state(function, self._case, self.physics.name)
            self.initial_function = function
            mass_key = (self._key, "mass")
            self._conductors = parts.get((self._key, "conductors"), self._new_conductors)
            if parts.is_new(mass_key):
                assemblers += [*self._conductors, mass := MassAssembler(self.cells)]
            if self.physics.derives_source:
                self.physics = replace(self.physics, source=self._derived_source())
            source_key = (self._key, "source", self.physics.source)
            if parts.is_new(source_key):
                assemblers.append(source := SeparableSourceAssembler(self.physics.source, self.cells))
            initial_key = (self._key, "initial", function)
            if parts.is_new(initial_key):
                initial = Interpolator(self.space, function)
                assemblers += [initial] if initial.needs_cells else []
            # If any field is stepped as an enthalpy, all are.
            self.heat_curves = None
            if any(material.has_enthalpy for each in self._case.fields for material in each.materials):
                self.heat_curves = EnthalpyAssembler(self.cells, self.physics.materials)
                assemblers.append(self.heat_curves)
        assemble(self.cells, assemblers)

        def finish_mass() -> FieldMass:
            for conductor in self._conductors:
                conductor.finish()
            assert isinstance(self._conductors[0], DiffusionAssembler)
            return mass.finish(self._conductors[0].matrix)

        self.initial: Array = parts.get(initial_key, lambda: initial.finish())
        self._separable_sources = parts.get(source_key, lambda: source.finish(self._warn))
        self.mass = parts.get(mass_key, finish_mass)

    def _new_conductors(self) -> list[_Conductor]:
        conductors: list[_Conductor] = [DiffusionAssembler(self.cells)]
        for index, material in enumerate(self.physics.materials):
            if products := kirchhoff_products(material.conductivity, self.space.order):
                conductors.append(KirchhoffAssembler(self.cells, index, products))
            elif not material.conductivity.is_constant:
                conductors.append(VariableDiffusionAssembler(self.cells, index, self._all_cells))
        return conductors

    def _derived_source(self) -> Formula:
        physics = self.physics
        settings = self._case.settings
        exacts = {name: self._case.fields[index].exact for name, index in self.space.fields_by_variable.items()}
        solution = {name: exact for name, exact in exacts.items() if exact is not None}
        reaction = SimpleNamespace(strong_form=reaction_form(self.space.field, physics.reaction))
        terms: list[Stated] = [*self._conductors, *self._direct_terms, reaction]
        form = StrongForm(terms, self.space.field, f"{solution['u'].key}: no source can be derived")
        node = derived_source(form, physics.materials, solution, settings.time.is_steady, settings.mesh.axisymmetric)
        return physics.source.derived(node)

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
