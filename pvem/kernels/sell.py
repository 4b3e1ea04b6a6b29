"""The matrix -M^-1 K in the SELL-8 format: sliced ELLPACK, with eight rows to a slice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array, offsets_of
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, aligned_zeros

DEEPEST = 16


class SellMatrix(NamedTuple):
    """Row i gives `diagonal[i] x[i] + sum(value (x[column] - x[i]))`.

    Working on differences keeps a constant field exactly constant, and so conserves heat over millions of stages.
    A slice's entries lie side by side in groups of eight, padded with zeros to the length of its longest row.
    """

    rows: int
    starts: Array  # the first group of each slice, shape (slices + 1,)
    values: Array  # (groups * 8,)
    columns: Array  # (groups * 4,): two to a 64-bit word
    diagonal: Array  # (slices * 8,): the row sums
    reach: Array  # how many slices must be current before each one can be computed
    depth: Array  # 0 for a slice that has to wait at every stage, 1 for one that reads such a slice, ... to DEEPEST


def sell_matrix(matrices: Sequence[csr_matrix], mass: Array, rows: int, free: int, waiting_rows: Array) -> SellMatrix:
    """K is the sum of `matrices`, in their first `rows` rows and `free` columns. Their entries are not merged.

    The rows that read ghosts have to wait, and so do `waiting_rows`.
    """
    count = -(-rows // WIDTH)
    lengths = np.zeros(count * WIDTH, np.int32)
    for part in matrices:
        _count_entries(part.indptr, part.indices, part.data, rows, free, lengths)
    starts = offsets_of(lengths.reshape(count, WIDTH).max(axis=1))
    matrix = SellMatrix(
        rows,
        starts,
        values=aligned_zeros(starts[-1] * WIDTH),
        columns=np.zeros(starts[-1] * WIDTH // 2, np.uint64),
        diagonal=aligned_zeros(count * WIDTH),
        reach=np.arange(1, count + 1),
        depth=np.full(count, DEEPEST, np.int8),
    )
    matrix.depth[waiting_rows // WIDTH] = 0
    lengths.fill(0)
    for part in matrices:
        _fill(matrix, part.indptr, part.indices, part.data, mass, free, lengths)
    _pad(matrix, lengths)
    np.maximum.accumulate(matrix.reach, out=matrix.reach)
    for depth in range(DEEPEST - 1):
        front = np.flatnonzero(matrix.depth == depth)
        for part in matrices:
            _deepen(matrix.depth, front, depth + 1, part.indptr, part.indices, rows)
    return matrix


@kernel
def _count_entries(starts: Array, columns: Array, values: Array, rows: int, free: int, lengths: Array) -> None:
    for row in range(rows):
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            lengths[row] += (columns[slot] < free) & (columns[slot] != row) & (values[slot] != 0)


@kernel
def _fill(
    matrix: SellMatrix, starts: Array, columns: Array, values: Array, mass: Array, free: int, lengths: Array
) -> None:
    """Append each row's entries after the `lengths` that it has."""
    for row in range(matrix.rows):
        index, lane = divmod(row, WIDTH)
        group = matrix.starts[index] + lengths[row]
        shift = np.uint64(32 * (lane % 2))
        scale = -1 / mass[row]
        reach = matrix.reach[index]
        row_sum = 0.0
        size = 0.0
        for slot in range(starts[row], starts[row + 1]):
            column = columns[slot]
            if column >= free:  # Dirichlet values act through the load
                continue
            row_sum += values[slot]
            size += abs(values[slot])
            if column < matrix.rows:
                reach = max(reach, column // WIDTH + 1)
            else:
                matrix.depth[index] = 0
            if column != row and values[slot] != 0:
                matrix.values[group * WIDTH + lane] = values[slot] * scale
                matrix.columns[(group * WIDTH + lane) // 2] |= np.uint64(column) << shift
                group += 1
        lengths[row] = group - matrix.starts[index]
        matrix.diagonal[row] += row_sum * scale if abs(row_sum) > 2e-15 * size else 0.0
        matrix.reach[index] = reach


@kernel
def _pad(matrix: SellMatrix, lengths: Array) -> None:
    """A padding entry points at its own row, which is in cache."""
    for row in range(matrix.rows):
        index, lane = divmod(row, WIDTH)
        for group in range(matrix.starts[index] + lengths[row], matrix.starts[index + 1]):
            matrix.columns[(group * WIDTH + lane) // 2] |= np.uint64(row) << np.uint64(32 * (lane % 2))


@kernel
def _deepen(depth: Array, front: Array, level: int, starts: Array, columns: Array, rows: int) -> None:
    for index in front:
        for slot in range(starts[index * WIDTH], starts[min(rows, (index + 1) * WIDTH)]):
            if columns[slot] < rows:
                depth[columns[slot] // WIDTH] = min(depth[columns[slot] // WIDTH], level)
