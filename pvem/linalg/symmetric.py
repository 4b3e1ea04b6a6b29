"""A rank's symmetric matrices, of which the upper triangle is stored.

The own rows come first in a local array, so their part of the triangle holds every entry of theirs.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np
from scipy.sparse import csr_matrix, triu

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.dofs.dofmap import DofMap, FieldDofs
from pvem.kernels.compiled import kernel
from pvem.linalg.sparse import linear_combination
from pvem.mesh.topology import invert


class SymmetricMatrix:
    """`upper` has sorted columns, and each row with any entry has its diagonal."""

    def __init__(self, upper: csr_matrix) -> None:
        self.upper = upper

    @classmethod
    def from_whole(cls, matrix: csr_matrix) -> Self:
        """Keep the upper triangle of a matrix, which must be symmetric."""
        if abs(matrix - matrix.T).data.max(initial=0) > 1e-12 * np.abs(matrix.data).max(initial=0):
            raise ValueError("the matrix is not symmetric, so its upper triangle cannot stand for it")
        return cls(triu(matrix, format="csr"))

    @classmethod
    def on_cells(cls, dofmap: DofMap, field: FieldDofs) -> Self:
        """Zeros between all dofs of a field that share a cell."""
        offsets, cell_dofs = _sorted_cells(field.offsets, field.cell_dofs, dofmap.cell_order)
        graph = (offsets, cell_dofs, *invert(offsets, cell_dofs, dofmap.n_local))
        starts = np.zeros(dofmap.n_local + 1, np.int64)
        _visit_pairs(*graph, starts[1:], np.empty(0, np.int32))
        np.cumsum(starts, out=starts)
        if (entries := 2 * starts[-1] - len(field.node_dofs)) >= 2**31:
            raise InputError(f"one rank's matrix would have {entries:,} entries, over 2^31; use more ranks")
        columns = np.empty(starts[-1], np.int32)
        _visit_pairs(*graph, starts[:-1].copy(), columns)
        zeros = np.full(len(columns), 0.0)  # in huge pages, unlike those of np.zeros
        return cls(csr_matrix((zeros, columns, starts.astype(np.int32)), shape=(dofmap.n_local,) * 2))

    @property
    def _arrays(self) -> tuple[Array, Array, Array]:
        return self.upper.indptr, self.upper.indices, self.upper.data

    def add_blocks(self, dofs: Array, values: Array) -> None:
        """The symmetric `values[b]` go to the rows and columns `dofs[b]`, which the pattern must have."""
        slots = np.empty(self.upper.shape[1], np.uint32)  # scratch, of which only the touched pages cost anything
        _add_blocks(*self._arrays, dofs, np.argsort(dofs, axis=1), np.ascontiguousarray(values), slots)

    def add_product(self, result: Array, x: Array, scale: float = 1.0) -> None:
        """result += scale * A x."""
        _add_product(*self._arrays, x, result, scale, False)

    def add_absolute_product(self, result: Array, x: Array) -> None:
        """result += |A| x."""
        _add_product(*self._arrays, x, result, 1.0, True)

    @cached_property
    def whole(self) -> csr_matrix:
        """With both triangles and sorted columns. An explicit run has no need of it."""
        starts, columns, values = _mirrored(*self._arrays)
        return csr_matrix((values, columns, starts), shape=self.upper.shape)

    def entries_in_rows(self, rows: int) -> int:
        """Of the whole matrix, in its first `rows` rows."""
        starts, columns, _ = self._arrays
        mirrored = np.count_nonzero(columns[: starts[rows]] < rows) - np.count_nonzero(np.diff(starts[: rows + 1]))
        return int(starts[rows] + mirrored)


def sum_of(matrices: Sequence[SymmetricMatrix]) -> SymmetricMatrix:
    if len(matrices) == 1:
        return matrices[0]
    return SymmetricMatrix(linear_combination([matrix.upper for matrix in matrices], [1] * len(matrices)))


@kernel
def _sorted_cells(offsets: Array, cell_dofs: Array, order: Array) -> tuple[Array, Array]:
    """The cells in this order, and the dofs of each in theirs."""
    new_offsets = np.zeros_like(offsets)
    new_dofs = np.empty_like(cell_dofs)
    for index, cell in enumerate(order):
        start = new_offsets[index]
        size = offsets[cell + 1] - offsets[cell]
        for count in range(size):
            dof = cell_dofs[offsets[cell] + count]
            place = start + count
            while place > start and new_dofs[np.uint64(place - 1)] > dof:
                new_dofs[np.uint64(place)] = new_dofs[np.uint64(place - 1)]
                place -= 1
            new_dofs[np.uint64(place)] = dof
        new_offsets[index + 1] = start + size
    return new_offsets, new_dofs


@kernel
def _visit_pairs(
    offsets: Array, cell_dofs: Array, around_offsets: Array, around: Array, cursors: Array, columns: Array
) -> None:
    """Count each row's entries, and list them if `columns` has room. Going by column leaves the rows sorted."""
    last_column = np.full(len(cursors), -1, np.int32)
    for column in range(len(cursors)):
        for slot in range(np.uint32(around_offsets[column]), np.uint32(around_offsets[column + 1])):
            for place in range(np.uint32(offsets[np.uint32(around[slot])]), np.uint32(len(cell_dofs))):
                row = np.uint32(cell_dofs[place])
                cursor = cursors[row] + (last_column[row] != column)
                cursors[row] = cursor
                last_column[row] = column
                if len(columns):
                    columns[np.uint64(cursor - 1)] = column
                if row == column:
                    break


@kernel
def _add_blocks(
    starts: Array, indices: Array, data: Array, dofs: Array, order: Array, values: Array, slots: Array
) -> None:
    """`order` sorts the dofs of each block."""
    count, size = dofs.shape
    for b in range(count):
        for first in range(size):
            i = np.uint32(order[b, first])
            row = np.uint32(dofs[b, i])
            for slot in range(np.uint32(starts[row]), np.uint32(starts[row + np.uint32(1)])):
                slots[np.uint32(indices[slot])] = slot
            data[slots[row]] += values[b, i, i]
            for second in range(np.uint32(first + 1), np.uint32(size)):
                j = np.uint32(order[b, second])
                column = np.uint32(dofs[b, j])
                # On a periodic mesh a cell can have one dof twice, and then both triangles meet on the diagonal.
                data[slots[column]] += values[b, i, j] * (2 if column == row else 1)


@kernel
def _add_product(
    starts: Array, columns: Array, values: Array, x: Array, result: Array, scale: float, absolute: bool
) -> None:
    for row in range(len(starts) - 1):
        diagonal = np.uint32(starts[row])
        stop = np.uint32(starts[row + 1])
        if diagonal == stop:
            continue
        own = scale * x[row]
        total = (abs(values[diagonal]) if absolute else values[diagonal]) * x[row]
        for slot in range(diagonal + np.uint32(1), stop):
            value = abs(values[slot]) if absolute else values[slot]
            column = np.uint32(columns[slot])
            total += value * x[column]
            result[column] += value * own
        result[row] += scale * total


@kernel
def _mirrored(starts: Array, columns: Array, values: Array) -> tuple[Array, Array, Array]:
    rows = len(starts) - 1
    new_starts = np.zeros(rows + 1, np.int32)
    for row in range(rows):
        new_starts[row + 1] += new_starts[row] + starts[row + 1] - starts[row]
        for slot in range(np.uint32(starts[row] + 1), np.uint32(starts[row + 1])):
            new_starts[np.uint32(columns[slot] + 1)] += 1
    cursors = new_starts[:-1].copy()
    new_columns = np.empty(new_starts[rows], np.int32)
    new_values = np.empty(new_starts[rows])
    for row in range(rows):
        place = np.uint32(cursors[row])
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            column = np.uint32(columns[slot])
            new_columns[place] = column
            new_values[place] = values[slot]
            place += np.uint32(1)
            if column != row:
                new_columns[np.uint32(cursors[column])] = row
                new_values[np.uint32(cursors[column])] = values[slot]
                cursors[column] += 1
    return new_starts, new_columns, new_values
