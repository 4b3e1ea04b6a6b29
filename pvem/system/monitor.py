"""What a run reports of a state: extremes, heat, probes, and the flows that change the heat."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvem.arrays import Array
from pvem.case.calculus import derivative
from pvem.case.expression import number, variable
from pvem.parallel.collective import largest, total
from pvem.parallel.halo import Ghosted, Resources
from pvem.system.assembly import System
from pvem.system.boundary import PointData
from pvem.system.solvers import LinearSolver
from pvem.system.terms import Term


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


class Monitor:
    def __init__(self, system: System) -> None:
        self._system, self._space = system, system.space
        self._steady = system.space.case.settings.time.scheme == "steady"

    def read(self, time: float, state: Array) -> Reading:
        """Collective, for a complete state."""
        system, values = self._system, self._space.at_vertices(state)
        lowest, highest = largest(system.comm, [-values.min(initial=np.inf), values.max(initial=-np.inf)])
        powers = [float(g(t=time)) * system.numbering.own_dot(system.unit, load) for g, load in system.separable]
        powers += [self._power(term, time, state) for term in system.moving_source + system.reaction]
        flows = self._flows(time, state)
        heat = system.numbering.own_dot(self._heat_weights, state)
        heat, source, *sums = total(system.comm, [heat, sum(powers), *flows.values()]).tolist()
        probes = self._space.probes(state)
        return Reading(time, float(-lowest), float(highest), heat, source, probes, dict(zip(flows, sums)))

    def _times_mass(self, values: Array) -> Array:
        return self._system.lumped_mass * values if self._system.lumped else self._system.consistent_mass @ values

    @cached_property
    def _heat_weights(self) -> Array:
        return self._times_mass(self._system.unit)

    def _power(self, term: Term, time: float, state: Array) -> float:
        load = np.zeros(self._system.numbering.size)
        term.add_to(load, time, state)
        return self._system.numbering.own_dot(self._system.unit, load)

    def _flows(self, time: float, state: Array) -> dict[str, float]:
        """A Dirichlet entry supplies what the equations of its unknowns lack: M du/dt - (load - K u)."""
        system, flows = self._system, {}
        rate = system.rate(time, state) if self._test_functions else state
        velocity = self._velocity.at(np.array([time]))[:, 0]
        for index, boundary in enumerate(system.physics.boundaries):
            if boundary.dirichlet:
                test, inertia = self._test_functions[index]
                flows[boundary.name] = float(inertia @ velocity) - system.numbering.own_dot(test, rate)
            else:
                inflow = boundary.value.derived(boundary.value.node - boundary.coefficient.node * variable("u"))
                flows[boundary.name] = self._power(Term(inflow, [self._space.natural[boundary]]), time, state)
        return flows

    @cached_property
    def _velocity(self) -> PointData:
        """Of the Dirichlet values."""
        step = number(1e-6 * (self._space.case.settings.time.duration or 1))
        parts = self._space.dirichlet.data.parts
        return PointData([(f.derived(derivative(f.node, "t", step) * (not self._steady)), at) for f, at in parts])

    @cached_property
    def _test_functions(self) -> dict[int, tuple[Array, Array]]:
        """For each Dirichlet entry, a function that is 1 on it and mass-orthogonal to the free unknowns.

        Testing with it takes their du/dt out of the flow. With it comes its mass on the fixed unknowns.
        """
        system, numbering, dirichlet = self._system, self._system.numbering, self._space.dirichlet
        entries = [index for index, boundary in enumerate(system.physics.boundaries) if boundary.dirichlet]
        functions = {index: np.zeros(numbering.size) for index in entries}
        for index, test in functions.items():
            test[dirichlet.places[dirichlet.entries == index]] = 1
        if entries and not system.lumped and not self._steady:
            with Resources() as resources:
                solver = LinearSolver(numbering, resources, system.consistent_mass, role="mass")
                for test in functions.values():
                    test[: numbering.rows] = solver.solve(-self._times_mass(test))
                    Ghosted(numbering, resources, test).update()
        own = dirichlet.places < numbering.own_fixed.stop
        if self._steady:
            return {index: (test, np.zeros(len(own))) for index, test in functions.items()}
        return {index: (test, self._times_mass(test)[dirichlet.places] * own) for index, test in functions.items()}
