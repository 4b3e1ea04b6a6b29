"""What a run reports of each material."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Material
from pvem.equation.enthalpy import Enthalpy
from pvem.equation.equation import Operator
from pvem.equation.mass import FieldMass
from pvem.parallel.collective import global_max, global_sum


class MaterialReading(NamedTuple):
    """The mean and the extremes are None for an entry that later ones have left no cell."""

    area: float
    mean: float | None
    min: float | None
    max: float | None
    heat: float
    melted: float | None  # the fraction, if it can melt


class MaterialMonitor:
    def __init__(
        self, materials: Sequence[Material], mass: FieldMass, operator: Operator, enthalpy: Enthalpy | None
    ) -> None:
        self._materials = materials
        self._mass = mass
        self._space = mass.cells.space
        self._operator = operator
        self.enthalpy = enthalpy

    def read(self, state: Array, rows: Array) -> dict[str, MaterialReading]:
        """For a complete state, and the rows that the scheme holds. Collective."""
        space = self._space
        mass = self._mass
        is_own = space.is_own()
        is_own_vertex = space.subdomain.vertex_owners == space.comm.rank
        least, largest = mass.volumes.extremes(state, space.dofs.vertex_dofs[is_own_vertex])
        below, above = global_max(space.comm, [-least, largest])
        sums = [mass.volumes.times(state, is_own), mass.volumes.times(mass.unit, is_own)]
        integrals, volumes, heats, melted, meltable = global_sum(space.comm, [*sums, *self._heats(state, rows, is_own)])
        return {
            material.name: MaterialReading(
                area=float(mass.material_areas[i]),
                mean=float(integrals[i] / volumes[i]) if volumes[i] else None,
                min=float(-below[i]) if volumes[i] else None,
                max=float(above[i]) if volumes[i] else None,
                heat=float(heats[i]),
                melted=float(melted[i] / meltable[i]) if meltable[i] else None,
            )
            for i, material in enumerate(self._materials)
        }

    def _heats(self, state: Array, rows: Array, is_own: Array) -> Array:
        """This rank's share of each material's heat, its melted volume and the volume that can melt."""
        operator = self._operator
        sums = np.zeros((3, len(self._materials)))
        if self.enthalpy:
            dofs = np.flatnonzero(is_own)
            enthalpies = self.enthalpy.to_state(state[dofs], dofs)
            if operator.enthalpy:
                enthalpies[dofs < len(rows)] = rows[dofs[dofs < len(rows)]]
            names = [material.name for material in self._materials]
            curve_materials = [names.index(material.name) for material in self.enthalpy.materials]
            for target, by_curve in zip(sums, self.enthalpy.by_curve(state[dofs], enthalpies, dofs)):
                np.add.at(target, curve_materials, by_curve)
        elif self._mass.heats:
            sums[0] = self._mass.heats[operator.is_lumped].times(state, is_own)
        else:
            sums[0] = operator.dofmap.own_dot(operator.times_mass(self._mass.unit), state)
        return sums
