"""What a wavefront must know of the slices of eight rows: how far ahead each one reads, and which have to wait."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array, offsets_of
from pvem.kernels.cell_matrix import CellMatrix
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH

DEEPEST = 16


class Schedule(NamedTuple):
    reach: Array  # how many slices must be current before each one can be computed
    depth: Array  # 0 for a slice that has to wait at every stage, 1 for one that reads such a slice, ... to DEEPEST
    in_order: Array  # 0, 1, 2, ...
    by_depth: Array
    depth_starts: Array  # where each depth begins in that list, shape (DEEPEST + 2,)


def schedule_of(
    matrices: Sequence[csr_matrix], cells: CellMatrix | None, rows: int, free: int, waiting_rows: Array
) -> Schedule:
    """Rows that read ghosts, the columns from `rows` up to `free`, wait too. This also sets the depth of the packs."""
    count = -(-rows // WIDTH)
    reach = np.arange(1, count + 1)
    depth = np.full(count, DEEPEST, np.int8)
    depth[waiting_rows // WIDTH] = 0
    for matrix in matrices:
        _scan_rows(reach, depth, matrix.indptr, matrix.indices, rows, free)
    if cells:
        _scan_packs(reach, depth, cells, rows)
        cells.depth.fill(DEEPEST)
    for level in range(DEEPEST):
        front = np.flatnonzero(depth == level)
        for matrix in matrices:
            _deepen_rows(depth, front, level + 1, matrix.indptr, matrix.indices, rows)
        if cells and len(front):
            _deepen_packs(depth, level, cells, rows)
    by_depth = np.argsort(depth, kind="stable").astype(np.int32)
    depth_starts = offsets_of(np.bincount(depth, minlength=DEEPEST + 1))
    return Schedule(np.maximum.accumulate(reach), depth, np.arange(count, dtype=np.int32), by_depth, depth_starts)


@kernel
def _scan_rows(reach: Array, depth: Array, starts: Array, columns: Array, rows: int, free: int) -> None:
    for row in range(rows):
        index = row // WIDTH
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            if columns[slot] < rows:
                reach[index] = max(reach[index], columns[slot] // WIDTH + 1)
            elif columns[slot] < free:
                depth[index] = 0


@kernel
def _scan_packs(reach: Array, depth: Array, cells: CellMatrix, rows: int) -> None:
    """A pack is computed just before the first of its slices."""
    for pack in range(len(cells.depth)):
        dofs = cells.dofs[cells.dof_starts[pack] * WIDTH : cells.dof_starts[pack + 1] * WIDTH]
        index = dofs.min() // WIDTH
        reads_ghosts = dofs.max() >= rows
        for dof in dofs:
            if dof < rows:
                reach[index] = max(reach[index], dof // WIDTH + 1)
                if reads_ghosts:
                    depth[dof // WIDTH] = 0


@kernel
def _deepen_rows(depth: Array, front: Array, level: int, starts: Array, columns: Array, rows: int) -> None:
    for index in front:
        for slot in range(starts[index * WIDTH], starts[min(rows, (index + 1) * WIDTH)]):
            if columns[slot] < rows:
                depth[columns[slot] // WIDTH] = min(depth[columns[slot] // WIDTH], level)


@kernel
def _deepen_packs(depth: Array, level: int, cells: CellMatrix, rows: int) -> None:
    """A pack that touches a slice of this level has that depth, and its other slices are at most one deeper."""
    for pack in np.flatnonzero(cells.depth > level):
        dofs = cells.dofs[cells.dof_starts[pack] * WIDTH : cells.dof_starts[pack + 1] * WIDTH]
        touches = False
        for dof in dofs:
            touches |= dof < rows and depth[dof // WIDTH] == level
        if touches:
            cells.depth[pack] = level
            for dof in dofs:
                if dof < rows:
                    depth[dof // WIDTH] = min(depth[dof // WIDTH], level + 1)
