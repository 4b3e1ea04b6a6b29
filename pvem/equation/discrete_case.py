"""A case in discrete form: its fields, its masses and its terms."""

from functools import cached_property, reduce

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn, suggest
from pvem.case.load import Case
from pvem.equation.data_limits.timeline import Timeline, timeline_of
from pvem.equation.discrete_field import FieldModel, build_fields
from pvem.equation.enthalpy import Enthalpy
from pvem.equation.equation import Operator
from pvem.equation.mass import Mass
from pvem.equation.parts import Parts
from pvem.equation.scales import largest_movement
from pvem.equation.terms.base import Term
from pvem.equation.terms.boundary_flux import Radiation
from pvem.equation.terms.reaction import Reaction
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.collective import global_max, together
from pvem.parallel.distribute import Subdomain
from pvem.parallel.ordering import Ordering
from pvem.space.cells import Cells
from pvem.space.dirichlet import joined
from pvem.space.domain.refined import size_formula, sized_mesh, subdomain_of
from pvem.space.domain.subdomain import distribute, mesh_share
from pvem.space.space import Space, build_spaces, layout_of


class Model:
    """Collective to build. Given an `earlier` model, it takes over every part that the new case leaves unchanged."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        warn: Warn,
        clock: Stopwatch,
        earlier: "Model | None" = None,
        *,
        subdomain: Subdomain | None = None,
        timeline: Timeline | None = None,
    ) -> None:
        """An adaptive run gives the `subdomain`, and after its first mesh the `timeline` of its checked data."""
        self.case = case
        self.comm = comm
        for warning in case.warnings:
            warn(f"{case.origin}: {warning}")
        self._parts: Parts = Parts(earlier._parts if earlier else None)
        self._operators: dict[bool, Operator] = {}

        mesh_key = ("mesh", case.mesh_identity, size_formula(case), subdomain and object())
        subdomain = subdomain or self._parts.get(mesh_key, lambda: self._load_subdomain(warn, clock))
        with clock("partition"):
            space_key = (mesh_key, layout_of(case))
            self.spaces = self._parts.get(space_key, lambda: build_spaces(case, subdomain, warn))
        with clock("assemble"):
            self.fields = build_fields(case, self.spaces, self._parts, space_key, warn)
            masses = [field.mass for field in self.fields]
            self.mass = self._parts.get(("mass", *masses), lambda: Mass(masses))
            self.initial: Array = reduce(np.add, (field.initial for field in self.fields))
            self.dirichlet = joined([entry for field in self.fields for entry in field.dirichlet.values()])
            curves = [field.curves for field in self.fields if field.curves]
            self.enthalpy = Enthalpy(curves, self.mass.lumped, comm) if curves else None
            time = case.settings.time
            levels = case.settings.adapt.max_levels if case.settings.adapt else 0
            fields = list(zip(case.fields, self.spaces))
            self.timeline = timeline or timeline_of(fields, time.duration, time.tolerance, warn, levels)
            self._common_terms = [term for field in self.fields for term in field.terms(self.timeline.busy_times)]
            if timeline is None:
                self._check_data(warn)
        self._parts.forget_earlier()

    @property
    def space(self) -> Space:
        """The first field's. Its mesh and its `DofMap` are those of all."""
        return self.spaces[0]

    @property
    def cells(self) -> Cells:
        """The first field's."""
        return self.fields[0].cells

    def field(self, name: str | None) -> FieldModel:
        """By default the first."""
        names = [physics.name for physics in self.case.fields]
        if name is not None and name not in names:
            raise InputError(f"the case has no field '{name}'; {suggest(str(name), names)}")
        return self.fields[names.index(name or names[0])]

    def operator(self, lumped: bool) -> Operator:
        """With the lumped or the consistent mass; but an enthalpy in time always has the former. Collective."""
        enthalpy = None if self.case.settings.time.is_steady else self.enthalpy
        lumped = lumped or bool(enthalpy)
        if lumped not in self._operators:
            operator = Operator(self.space.dofmap, self.mass, lumped, self.dirichlet, self.terms(lumped), enthalpy)
            operator.check(np.zeros(1), self.initial)
            if not self.case.settings.time.is_steady:
                operator.check_state(0.0, self.initial, InputError)
            if enthalpy:  # so that it knows where in its table to look
                enthalpy.fill_values(operator.rows_for(self.initial), self.initial.copy(), operator.dofmap.n_rows)
            self._operators[lumped] = operator
        return self._operators[lumped]

    def terms(self, lumped: bool) -> list[Term]:
        """All the terms of F. Collective."""
        reactions = [physics.reaction for physics in self.case.fields]
        if not any(reactions):
            return self._common_terms
        sizes = self.typical_sizes
        with together(self.comm):
            return [*self._common_terms, Reaction(reactions, [field.cells for field in self.fields], lumped, sizes)]

    @cached_property
    def typical_sizes(self) -> Array:
        """Of each field: its largest initial or Dirichlet value, or else the change that the loads make. Collective."""
        peaks = self.timeline.peaks
        values = np.abs(self.initial)
        for time in (0.0, *(peak.time for peak in peaks)):
            values[self.dirichlet.dofs] = np.maximum(values[self.dirichlet.dofs], np.abs(self.dirichlet.data.at(time)))
        given = global_max(self.comm, [values[space.dofs.node_dofs].max(initial=0.0) for space in self.spaces])
        if given.all():
            return given
        end = self.case.settings.time.duration or np.inf
        return np.where(given > 0, given, largest_movement(self._without_reaction(), self.initial, peaks, end))

    @cached_property
    def vertex_ordering(self) -> Ordering:
        """Of the own vertices, into the order of the results. Collective."""
        subdomain = self.space.subdomain
        return Ordering(self.comm, subdomain.mesh.vertex_ids[subdomain.own_vertices])

    def _without_reaction(self) -> Operator:
        return Operator(self.space.dofmap, self.mass, True, self.dirichlet, self._common_terms)

    def _load_subdomain(self, warn: Warn, clock: Stopwatch) -> Subdomain:
        with clock("mesh"):
            if size_formula(self.case) is not None:
                return subdomain_of(self.comm, sized_mesh(self.case, self.comm, warn), self.case.settings.mesh.periodic)
            shares = [mesh_share(self.case, self.comm, warn)]
        with clock("partition"):
            return distribute(self.comm, shares, self.case.settings.mesh.periodic)

    def _check_data(self, warn: Warn) -> None:
        """Refuse data that are bad at t = 0. If they fail later, the run is good until then and may stop before."""
        operator = self._without_reaction()
        operator.check(np.zeros(1), self.initial)
        end = self.case.settings.time.duration
        if not end:
            return
        times = np.linspace(0, end, 1025)
        with together(self.comm):  # nothing later would notice an ambient below absolute zero
            peak_times = [peak.time for peak in self.timeline.peaks]
            for term in operator.terms:
                if isinstance(term, Radiation):
                    term.check(np.concatenate([times, self.timeline.jumps, peak_times]), self.initial)
        try:
            operator.check(times, self.initial)
            with together(self.comm):
                x, y = self.space.subdomain.mesh.points[::97].T
                for physics in self.case.fields:
                    if physics.exact is not None:
                        physics.exact.finite(t=end, x=x, y=y)
        except InputError as error:
            warn(str(error))
