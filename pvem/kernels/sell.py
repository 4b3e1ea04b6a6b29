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


def sell_matrix(triangles: Sequence[csr_matrix], mass: Array, rows: int, free: int) -> SellMatrix:
    """K is the sum of symmetric matrices, in their first `rows` rows and `free` columns. Their entries are not merged.

    Each is given by its upper triangle.
    """
    count = -(-rows // WIDTH)
    lengths = np.zeros(count * WIDTH, np.int32)
    for part in triangles:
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
    for part in triangles:
        _fill(matrix, part.indptr, part.indices, part.data, mass, free, lengths)
    _pad(matrix, lengths)
    return matrix


@kernel
def _count_entries(starts: Array, columns: Array, values: Array, rows: int, free: int, lengths: Array) -> None:
    for row in range(rows):
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            column = np.uint32(columns[slot])
            if row < column < free and values[slot] != 0:
                lengths[row] += 1
                if column < rows:
                    lengths[column] += 1


@kernel
def _fill(
    matrix: SellMatrix, starts: Array, columns: Array, values: Array, mass: Array, free: int, lengths: Array
) -> None:
    """Append each row's entries after the `lengths` that it has."""
    row_sums = np.zeros(matrix.rows)
    sizes = np.zeros(matrix.rows)
    for upper_row in range(matrix.rows):
        for slot in range(np.uint32(starts[upper_row]), np.uint32(starts[upper_row + 1])):
            upper_column = np.int64(columns[slot])
            value = values[slot]
            if upper_column >= free or value == 0:  # Dirichlet values act through the load
                continue
            for row, column in ((upper_row, upper_column), (upper_column, upper_row)):
                if row >= matrix.rows:
                    break
                row_sums[np.uint32(row)] += value
                sizes[np.uint32(row)] += abs(value)
                if row == column:
                    break
                group = matrix.starts[np.uint32(row // WIDTH)] + lengths[np.uint32(row)]
                place = np.uint64(group * WIDTH + row % WIDTH)
                matrix.values[place] = -value / mass[np.uint32(row)]
                matrix.columns[place] = column
                lengths[np.uint32(row)] += 1
    for row in range(matrix.rows):
        if abs(row_sums[row]) > 2e-15 * sizes[row]:
            matrix.diagonal[row] -= row_sums[row] / mass[row]


@kernel
def _pad(matrix: SellMatrix, lengths: Array) -> None:
    """A padding entry points at its own row, which is in cache."""
    for row in range(matrix.rows):
        index, lane = divmod(row, WIDTH)
        for group in range(matrix.starts[index] + lengths[row], matrix.starts[index + 1]):
            matrix.columns[group * WIDTH + lane] = row
