"""What a run reports of a state: extremes, heat, probes, and the flows that change the heat."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.discrete_field import DiscreteField
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.parallel.collective import global_max, global_sum
from pvem.space.dirichlet import joined
from pvem.space.flow_weights import flow_weights


class MaterialReading(NamedTuple):
    """The mean and the extremes are None for an entry that later ones have left no cell."""

    area: float
    mean: float | None
    min: float | None
    max: float | None
    heat: float
    melted: float | None  # the fraction, if it can melt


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


class FieldReader:
    """This takes the readings of one field. Every method is collective."""

    def __init__(self, discrete: DiscreteCase, field: DiscreteField, equation: Equation) -> None:
        space = field.space
        time = discrete.case.settings.time
        self.equation = equation
        self._field = field
        self._storage = discrete.enthalpy or equation.storage  # a steady state is found in u, and still has an enthalpy
        self._is_own = space.is_own()
        self._own_vertex_dofs = space.dofs.vertex_dofs[space.subdomain.own_vertices]
        self._volumes = global_sum(space.comm, field.mass.volumes.times(field.mass.unit, self._is_own))
        self._dirichlet = joined(list(field.dirichlet.values()))
        self._dirichlet_rates = self._dirichlet.data.rates(time.duration)  # dg/dt at the fixed dofs
        self._has_moving_values = self._dirichlet.data.changes_in_time and not time.is_steady
        self._is_steady = time.is_steady

    def read(self, state: State) -> Reading:
        time, _, values = state
        field = self._field
        materials = self._read_materials(state)
        inputs = self._own_inputs(state)
        passing = [contact.own_flow(time, values) for contact in field.contacts]
        source, *flows = global_sum(self.equation.comm, [*inputs.values(), *passing]).tolist()
        boundaries = field.physics.boundaries
        return Reading(
            time,
            min=min(each.min for each in materials.values() if each.min is not None),
            max=max(each.max for each in materials.values() if each.max is not None),
            heat=sum(each.heat for each in materials.values()),
            source=source,
            probes=field.probes(values).tolist(),
            flows={boundary.name: flow for boundary, flow in zip(boundaries, flows)},
            contact_flows={contact.name: flow for contact, flow in zip(field.contacts, flows[len(boundaries) :])},
            materials=materials,
        )

    def _read_materials(self, state: State) -> dict[str, MaterialReading]:
        mass = self._field.mass
        space = self._field.space
        if self._storage is not self.equation.storage:
            state = state._replace(rows=self._storage.rows_for(state.rows))
        least, largest = mass.volumes.extremes(state.values, self._own_vertex_dofs)
        below, above = global_max(space.comm, [-least, largest]).tolist()
        own_integrals = mass.volumes.times(state.values, self._is_own)
        own_heats = self._storage.material_heats(space.field, state, self._is_own)
        integrals, heats, melted, meltable = global_sum(space.comm, [own_integrals, *own_heats]).tolist()
        volumes = self._volumes.tolist()
        return {
            material.name: MaterialReading(
                area=float(mass.material_areas[i]),
                mean=integrals[i] / volumes[i] if volumes[i] else None,
                min=-below[i] if volumes[i] else None,
                max=above[i] if volumes[i] else None,
                heat=heats[i],
                melted=melted[i] / meltable[i] if meltable[i] else None,
            )
            for i, material in enumerate(self._field.physics.materials)
        }

    def _own_inputs(self, state: State) -> dict[str | None, float]:
        """Return this rank's share of the heat that each boundary entry puts in, and under None that of the sources.

        That of a term is its F, tested with the function 1. A Dirichlet entry supplies what the equations of its dofs
        lack, which is v . (M dy/dt - F).
        """
        dofmap = self.equation.dofmap
        names = [boundary.name for boundary in self._field.physics.boundaries]
        inputs: dict[str | None, float] = dict.fromkeys([None, *names], 0.0)
        total = np.zeros(dofmap.n_local)
        for term in self.equation.terms:
            if not term.is_conservative and term.boundary in inputs:  # those of other fields give 0
                rhs = np.zeros(dofmap.n_local)
                term.add_rhs(rhs, state.time, state.values)
                inputs[term.boundary] += dofmap.own_dot(self._field.mass.unit, rhs)
                total += rhs
            elif term.is_conservative and self._test_functions:
                term.add_rhs(total, state.time, state.values)
        for name, test in self._test_functions.items():
            inputs[name] = -dofmap.own_dot(test, total)
        if self._has_moving_values:
            dofs = self._dirichlet.dofs
            rates = self._dirichlet_rates.at(state.time) * self._storage.capacities(state.values[dofs], dofs)
            for name, inertia in self._inertias.items():
                inputs[name] += float(inertia @ rates)
        return inputs

    @cached_property
    def _test_functions(self) -> dict[str, Array]:
        """Each Dirichlet entry has a function v that is 1 on it, and M-orthogonal to the free dofs.

        Testing with it takes their du/dt out of the flow.
        """
        equation = self.equation
        boundaries = self._field.physics.boundaries
        entries = [entry for entry, boundary in enumerate(boundaries) if boundary.is_dirichlet]
        functions = dict(zip(self._field.dirichlet, flow_weights(self._field.space, entries)))
        if functions and not equation.storage.is_lumped and not self._is_steady:
            on_free_dofs = equation.solve_mass([-equation.storage.times(test) for test in functions.values()])
            for test, rows in zip(functions.values(), on_free_dofs):
                test[: len(rows)] = rows
                update_ghosts(equation.dofmap, test)
        return functions

    @cached_property
    def _inertias(self) -> dict[str, Array]:
        """These are the M v at the fixed dofs that this rank owns, shape (n_fixed,)."""
        dofs = self._dirichlet.dofs
        is_own = dofs < self.equation.dofmap.own_fixed.stop
        return {name: self.equation.storage.times(test)[dofs] * is_own for name, test in self._test_functions.items()}
