"""What a run reports of a state: extremes, heat, probes, and the flows that change the heat."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvem.base.arrays import Array
from pvem.case.load import Case
from pvem.dofs.ghosted import Ghosted
from pvem.equation.enthalpy import Enthalpy
from pvem.equation.equation import Operator
from pvem.equation.mass import FieldMass
from pvem.equation.terms.contact import ContactFlux
from pvem.linalg.linear_solver import LinearSolver
from pvem.monitors.materials import MaterialMonitor, MaterialReading
from pvem.parallel.collective import global_sum
from pvem.parallel.petsc import Resources
from pvem.space.dirichlet import Dirichlet, joined
from pvem.space.sampling import Sampler


@dataclass(frozen=True)
class Reading:
    """The heat changes at the rate `source + sum(flows)`."""

    time: float
    min: float
    max: float
    heat: float
    source: float
    probes: list[float]
    flows: dict[str, float]  # inward, through each boundary entry
    contact_flows: dict[str, float]
    materials: dict[str, MaterialReading]


class Monitor:
    """Of one field. Every method is collective."""

    def __init__(
        self,
        case: Case,
        operator: Operator,
        mass: FieldMass,
        dirichlet: Mapping[str, Dirichlet],
        probes: Sampler,
        contacts: Sequence[ContactFlux],
        enthalpy: Enthalpy | None,
    ) -> None:
        physics = case.fields[mass.cells.space.field]
        self._materials = MaterialMonitor(physics.materials, mass, operator, enthalpy)
        self._contacts = contacts
        self._operator = operator
        self._unit = mass.unit
        self._entries = dirichlet
        self._dirichlet = joined(list(dirichlet.values()))
        self._probes = probes
        self._boundary_names = [boundary.name for boundary in physics.boundaries]
        self._is_steady = case.settings.time.is_steady
        self._dirichlet_rates = self._dirichlet.data.rates(case.settings.time.duration)  # dg/dt at the fixed dofs

    def read(self, time: float, state: Array, rows: Array) -> Reading:
        """For a complete state, and the rows that the scheme holds."""
        operator = self._operator
        materials = self._materials.read(state, rows)
        inputs: dict[str | None, float] = dict.fromkeys([None, *self._boundary_names], 0.0)
        for term in operator.terms:
            if term.boundary in inputs:  # those of other fields give 0
                inputs[term.boundary] += term.heat_input(operator.dofmap, self._unit, time, state)
        inputs.update(self._dirichlet_flows(time, state))
        source, *flows = global_sum(operator.comm, list(inputs.values())).tolist()
        return Reading(
            time,
            min=min(each.min for each in materials.values() if each.min is not None),
            max=max(each.max for each in materials.values() if each.max is not None),
            heat=sum(each.heat for each in materials.values()),
            source=source,
            probes=self._probes(state).tolist(),
            flows=dict(zip(self._boundary_names, flows)),
            contact_flows={each.name: global_sum(operator.comm, each.own_flow(time, state)) for each in self._contacts},
            materials=materials,
        )

    def _dirichlet_flows(self, time: float, state: Array) -> dict[str, float]:
        """This rank's share. An entry supplies what the equations of its dofs lack: v . (M du/dt - F)."""
        if not self._test_functions:
            return {}
        rhs = self._operator.rhs(time, state)
        flows = {name: -self._operator.dofmap.own_dot(test, rhs) for name, test in self._test_functions.items()}
        if not self._is_steady:
            rates = self._dirichlet_rates.at(time)
            if enthalpy := self._operator.enthalpy:
                dofs = self._dirichlet.dofs
                rates *= enthalpy.capacities(state[dofs], dofs)
            for name, inertia in self._inertias.items():
                flows[name] += float(inertia @ rates)
        return flows

    @cached_property
    def _test_functions(self) -> dict[str, Array]:
        """For each Dirichlet entry a function v that is 1 on it, and M-orthogonal to the free dofs.

        Testing with it takes their du/dt out of the flow.
        """
        operator = self._operator
        functions = {}
        for name, entry in self._entries.items():
            functions[name] = np.zeros(operator.dofmap.n_local)
            functions[name][entry.dofs] = 1
        if functions and operator.dofmap.n_global_rows and not operator.is_lumped and not self._is_steady:
            with Resources() as resources:
                solver = resources.keep(LinearSolver(operator.dofmap, "mass"))
                solver.set_matrix(operator.mass.consistent)
                for test in functions.values():
                    ghosted = Ghosted(operator.dofmap, resources, test)
                    ghosted.rows[:] = solver.solve(-operator.times_mass(test))
                    ghosted.update()
        return functions

    @cached_property
    def _inertias(self) -> dict[str, Array]:
        """M v at the fixed dofs that this rank owns, shape (n_fixed,)."""
        dofs = self._dirichlet.dofs
        is_own = dofs < self._operator.dofmap.own_fixed.stop
        return {name: self._operator.times_mass(test)[dofs] * is_own for name, test in self._test_functions.items()}
