"""The operator -M^-1 K, stored in slices of eight rows for the stage kernel."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.arrays import Array, offsets_of
from pvem.compiled import kernel
from pvem.lanes import WIDTH, aligned_zeros
from pvem.parallel.numbering import Numbering

DEEPEST = 16


class Slices(NamedTuple):
    """Row i gives `diagonal[i] x[i] + sum(value (x[column] - x[i]))`.

    Working on differences keeps a constant field exactly constant, and so conserves heat over millions of stages.
    A slice's entries lie side by side in groups of eight, padded with zeros to the length of its longest row.
    """

    rows: int
    starts: Array  # the first group of each slice
    values: Array
    columns: Array  # two to a word
    diagonal: Array
    reach: Array  # how many slices must be current before each one can be computed
    depth: Array  # 0 for a slice that reads ghosts, 1 for one that reads such a slice, and so on to DEEPEST


def slice_operator(numbering: Numbering, stiffness: csr_matrix, mass: Array) -> Slices:
    rows, count = numbering.rows, -(-numbering.rows // WIDTH)
    lengths = np.zeros(count * WIDTH, np.int32)
    lengths[:rows] = np.diff(stiffness.indptr[: rows + 1]) - 1
    starts = offsets_of(lengths.reshape(count, WIDTH).max(axis=1))
    slices = Slices(
        rows,
        starts,
        values=aligned_zeros(starts[-1] * WIDTH),
        columns=np.zeros(starts[-1] * WIDTH // 2, np.uint64),
        diagonal=aligned_zeros(count * WIDTH),
        reach=np.zeros(count, np.int64),
        depth=np.full(count, DEEPEST, np.int8),
    )
    _fill(slices, stiffness.indptr, stiffness.indices, stiffness.data, mass, numbering.free)
    for depth in range(DEEPEST - 1):
        _deepen(
            slices.depth, np.flatnonzero(slices.depth == depth), depth + 1, stiffness.indptr, stiffness.indices, rows
        )
    return slices


@kernel
def _fill(slices: Slices, starts: Array, columns: Array, values: Array, mass: Array, free: int) -> None:
    reach = 0
    for row in range(slices.rows):
        index, lane = divmod(row, WIDTH)
        group, row_sum, size = slices.starts[index], 0.0, 0.0
        shift, scale = np.uint64(32 * (lane % 2)), -1 / mass[row]
        for slot in range(starts[row], starts[row + 1]):
            column = columns[slot]
            if column >= free:  # Dirichlet values act through the load
                continue
            row_sum += values[slot]
            size += abs(values[slot])
            if column < slices.rows:
                reach = max(reach, column // WIDTH + 1)
            else:
                slices.depth[index] = 0
            if column != row:
                slices.values[group * WIDTH + lane] = values[slot] * scale
                slices.columns[(group * WIDTH + lane) // 2] |= np.uint64(column) << shift
                group += 1
        for padding in range(group, slices.starts[index + 1]):
            slices.columns[(padding * WIDTH + lane) // 2] |= np.uint64(row) << shift
        slices.diagonal[row] = row_sum * scale if abs(row_sum) > 2e-15 * size else 0.0
        slices.reach[index] = reach


@kernel
def _deepen(depth: Array, front: Array, level: int, starts: Array, columns: Array, rows: int) -> None:
    for index in front:
        for slot in range(starts[index * WIDTH], starts[min(rows, (index + 1) * WIDTH)]):
            if columns[slot] < rows:
                depth[columns[slot] // WIDTH] = min(depth[columns[slot] // WIDTH], level)
