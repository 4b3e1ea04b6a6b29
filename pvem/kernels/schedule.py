"""What a wavefront must know of the slices of eight rows: how far ahead each one reads, and which have to wait."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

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


class Reads(NamedTuple):
    """Slice i reads the free dofs `columns[starts[i]:starts[i + 1]]`. If a row reads another, that reads it too."""

    starts: Array
    columns: Array


def schedule_of(all_reads: Sequence[Reads], cells: CellMatrix | None, rows: int, waiting_rows: Array) -> Schedule:
    """Rows that read ghosts, the dofs from `rows` on, wait too. This also sets the depth of the packs."""
    count = -(-rows // WIDTH)
    reach = np.arange(1, count + 1)
    depth = np.full(count, DEEPEST, np.int8)
    depth[waiting_rows // WIDTH] = 0
    for reads in all_reads:
        _scan_slices(reach, depth, reads, rows)
    if cells:
        _scan_packs(reach, depth, cells, rows)
        cells.depth.fill(DEEPEST)
    for level in range(DEEPEST):
        front = np.flatnonzero(depth == level)
        for reads in all_reads:
            _deepen_slices(depth, front, level + 1, reads, rows)
        if cells and len(front):
            _deepen_packs(depth, level, cells, rows)
    by_depth = np.argsort(depth, kind="stable").astype(np.int32)
    depth_starts = offsets_of(np.bincount(depth, minlength=DEEPEST + 1))
    return Schedule(np.maximum.accumulate(reach), depth, np.arange(count, dtype=np.int32), by_depth, depth_starts)


@kernel
def _scan_slices(reach: Array, depth: Array, reads: Reads, rows: int) -> None:
    for index in range(len(depth)):
        for column in reads.columns[reads.starts[index] : reads.starts[index + 1]]:
            if column < rows:
                reach[index] = max(reach[index], column // WIDTH + 1)
            else:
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
def _deepen_slices(depth: Array, front: Array, level: int, reads: Reads, rows: int) -> None:
    for index in front:
        for column in reads.columns[reads.starts[index] : reads.starts[index + 1]]:
            if column < rows:
                depth[column // WIDTH] = min(depth[column // WIDTH], level)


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
