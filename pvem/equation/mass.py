"""The two masses: integral(c u v), lumped to a diagonal or consistent."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.ghosted import update_ghosts
from pvem.linalg.sparse import Blocks, add_blocks, add_entries, linear_combination
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.parallel.collective import global_sum, together
from pvem.space.cells import Batch, Cells
from pvem.space.material_weights import MaterialWeights


@dataclass(frozen=True, eq=False)
class FieldMass:
    """Arrays are local, and 0 at the dofs of other fields."""

    cells: Cells
    stiffness: SymmetricMatrix  # whose pattern the consistent mass shares
    lumped: Array  # the diagonal
    unit: Array  # the dofs of the function 1
    material_areas: Array  # in the plane
    volumes: MaterialWeights  # integral(P0 psi_i) over each material
    heats: dict[bool, MaterialWeights]  # M 1 over each, lumped and not; none for a single material
    added_capacity: float  # by lumping, as a fraction of the true one


class Mass:
    """Of all the fields together."""

    def __init__(self, fields: Sequence[FieldMass]) -> None:
        self.fields = fields
        self.lumped: Array = reduce(np.add, (field.lumped for field in fields))
        self.unit: Array = reduce(np.add, (field.unit for field in fields))
        self.area = float(fields[0].material_areas.sum())
        self.added_capacity = max((field.added_capacity for field in fields), key=abs)

    def own_entries(self) -> int:
        """Of the stiffness, in this rank's rows."""
        return sum(field.stiffness.entries_in_rows(field.cells.space.dofmap.n_rows) for field in self.fields)

    @cached_property
    def consistent(self) -> csr_matrix:
        """Assembled on first use. Collective."""
        matrix = linear_combination([field.stiffness.whole for field in self.fields], [0] * len(self.fields))
        for field in self.fields:
            with together(field.cells.space.comm):
                for batch in field.cells.batches():
                    add_blocks(matrix, Blocks(batch.dofs, batch.dofs, batch.elements.consistent_mass()))
        return matrix


class MassAssembler:
    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._lumped = np.zeros(cells.space.dofmap.n_local)
        self._unit = (cells.space.dofmap.field_of == cells.space.field).astype(np.float64)
        self._own_totals = np.zeros(2)  # capacity and lumped capacity
        count = len(cells.materials)
        self._own_areas = np.zeros(count)
        self._volumes = MaterialWeights(count, len(self._lumped))
        self._heats = {lumped: MaterialWeights(count, len(self._lumped)) for lumped in (True, False) if count > 1}

    def add(self, batch: Batch) -> None:
        space = self._cells.space
        elements = batch.elements
        add_entries(self._lumped, batch.dofs, elements.lumped_mass)
        if space.order > 1:
            self._unit[batch.dofs] = elements.unit()
        lumped_capacity = np.einsum("cn,cn->c", elements.lumped_mass, self._unit[batch.dofs] ** 2)
        self._own_totals += np.array([elements.capacity, lumped_capacity]) @ batch.is_own
        self._own_areas += np.bincount(batch.materials, batch.polygons.area * batch.is_own, len(self._own_areas))
        if space.measure.is_uniform:
            volumes = batch.polygons.area[:, None] * elements.l2_projector[:, 0]
        else:
            volumes = elements.integrals(batch.weighted(np.ones((batch.polygons.count, 1))), elements.l2_projector)
        self._volumes.add(batch.materials, batch.dofs, volumes)
        if self._heats:
            heats = elements.lumped_mass * self._unit[batch.dofs]
            self._heats[True].add(batch.materials, batch.dofs, heats)
            # Above order 1 the two masses agree on the function 1.
            row_sums = heats if space.order > 1 else elements.capacity[:, None] * elements.l2_projector[:, 0]
            self._heats[False].add(batch.materials, batch.dofs, row_sums)

    def finish(self, stiffness: SymmetricMatrix) -> FieldMass:
        """Collective."""
        space = self._cells.space
        areas = global_sum(space.comm, self._own_areas)
        for weights in (self._volumes, *self._heats.values()):
            weights.finish()
        capacity, lumped_capacity = global_sum(space.comm, self._own_totals).tolist()
        update_ghosts(space.dofmap, self._lumped)
        added = lumped_capacity / capacity - 1
        return FieldMass(self._cells, stiffness, self._lumped, self._unit, areas, self._volumes, self._heats, added)
