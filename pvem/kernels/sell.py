"""The matrix -M^-1 K in the SELL-8 format: sliced ELLPACK, with eight rows to a slice."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array, offsets_of
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, aligned_zeros


class SellMatrix(NamedTuple):
    """Row i gives `diagonal[i] x[i] + sum(value (x[column] - x[i]))`.

    Working on differences keeps a constant field exactly constant, and so conserves heat over millions of stages.
    A slice's entries lie side by side in groups of eight, padded with zeros to the length of its longest row.
    """

    rows: int
    starts: Array  # the first group of each slice, shape (slices + 1,)
    values: Array  # (groups * 8,)
    columns: Array  # (groups * 8,)
    diagonal: Array  # (slices * 8,): the row sums


def sell_matrix(matrices: Sequence[csr_matrix], mass: Array, rows: int, free: int) -> SellMatrix:
    """K is the sum of `matrices`, in their first `rows` rows and `free` columns. Their entries are not merged."""
    count = -(-rows // WIDTH)
    lengths = np.zeros(count * WIDTH, np.int32)
    for part in matrices:
        _count_entries(part.indptr, part.indices, part.data, rows, free, lengths)
    starts = offsets_of(lengths.reshape(count, WIDTH).max(axis=1))
    matrix = SellMatrix(
        rows,
        starts,
        values=aligned_zeros(starts[-1] * WIDTH),
        columns=np.zeros(starts[-1] * WIDTH, np.uint32),
        diagonal=aligned_zeros(count * WIDTH),
    )
    lengths.fill(0)
    for part in matrices:
        _fill(matrix, part.indptr, part.indices, part.data, mass, free, lengths)
    _pad(matrix, lengths)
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
        scale = -1 / mass[row]
        row_sum = 0.0
        size = 0.0
        for slot in range(starts[row], starts[row + 1]):
            column = columns[slot]
            if column >= free:  # Dirichlet values act through the load
                continue
            row_sum += values[slot]
            size += abs(values[slot])
            if column != row and values[slot] != 0:
                matrix.values[group * WIDTH + lane] = values[slot] * scale
                matrix.columns[group * WIDTH + lane] = column
                group += 1
        lengths[row] = group - matrix.starts[index]
        matrix.diagonal[row] += row_sum * scale if abs(row_sum) > 2e-15 * size else 0.0


@kernel
def _pad(matrix: SellMatrix, lengths: Array) -> None:
    """A padding entry points at its own row, which is in cache."""
    for row in range(matrix.rows):
        index, lane = divmod(row, WIDTH)
        for group in range(matrix.starts[index] + lengths[row], matrix.starts[index + 1]):
            matrix.columns[group * WIDTH + lane] = row
