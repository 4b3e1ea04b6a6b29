"""Adding element arrays into a rank's vectors and matrices, and handing its rows to PETSc."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.arrays import Array
from pvem.compiled import kernel
from pvem.errors import InputError
from pvem.mesh.topology import invert
from pvem.parallel.numbering import Numbering


def empty_matrix(numbering: Numbering) -> csr_matrix:
    """Zeros between all local unknowns that share a cell. Only the rows that this rank owns become whole."""
    offsets, of_cells = _in_order(numbering.offsets, numbering.of_cells, numbering.cell_order)
    graph = (offsets, of_cells, *invert(offsets, of_cells, numbering.size))
    starts = np.zeros(numbering.size + 1, np.int64)
    _visit_pairs(*graph, starts[1:], np.empty(0, np.int32))
    np.cumsum(starts, out=starts)
    if starts[-1] >= 2**31:
        raise InputError(f"one rank's matrix would have {starts[-1]:,} entries, over 2^31; use more ranks")
    columns = np.empty(starts[-1], np.int32)
    _visit_pairs(*graph, starts[:-1].copy(), columns)
    return csr_matrix((np.zeros(len(columns)), columns, starts.astype(np.int32)), shape=(numbering.size,) * 2)


def with_values(pattern: csr_matrix, values: Array) -> csr_matrix:
    return csr_matrix((values, pattern.indices, pattern.indptr), shape=pattern.shape)


def add_blocks(matrix: csr_matrix, unknowns: Array, blocks: Array) -> None:
    """Add `blocks[c]` at the rows and columns `unknowns[c]`."""
    slots = np.empty(matrix.shape[1], np.uint32)  # scratch, of which only the touched pages cost anything
    _add_blocks(matrix.indptr, matrix.indices, matrix.data, unknowns, np.ascontiguousarray(blocks), slots)


@kernel
def add_entries(vector: Array, unknowns: Array, entries: Array) -> None:
    for c in range(len(unknowns)):
        for i in range(unknowns.shape[1]):
            vector[np.uint32(unknowns[c, i])] += entries[c, i]


def to_petsc(numbering: Numbering, matrix: csr_matrix, target: PETSc.Mat | None = None) -> PETSc.Mat:
    """The rows and columns of the free unknowns as an exactly preallocated Mat, or as new values in `target`."""
    first, rows = numbering.first_row, numbering.rows
    numbers = np.concatenate([np.arange(first, first + rows, dtype=PETSc.IntType), numbering.ghosts])
    csr = _free_part(matrix.indptr, matrix.indices, matrix.data, rows, numbers)
    if target is None:
        target = PETSc.Mat().createAIJWithArrays([(rows, numbering.global_rows)] * 2, csr, comm=numbering.comm)
        target.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    else:
        target.setValuesCSR(*csr)
    target.assemble()
    return target


@kernel
def _in_order(offsets: Array, of_cells: Array, order: Array) -> tuple[Array, Array]:
    new_offsets, members = np.zeros_like(offsets), np.empty_like(of_cells)
    for index, cell in enumerate(order):
        start, size = new_offsets[index], offsets[cell + 1] - offsets[cell]
        for place in range(size):
            members[start + place] = of_cells[offsets[cell] + place]
        new_offsets[index + 1] = start + size
    return new_offsets, members


@kernel
def _visit_pairs(
    offsets: Array, of_cells: Array, around_offsets: Array, around: Array, cursors: Array, columns: Array
) -> None:
    """Count each row's entries, and list them if `columns` has room. Going by column leaves the rows sorted."""
    last_column, one = np.full(len(cursors), -1, np.int32), np.uint32(1)
    for column in range(len(cursors)):
        for slot in range(np.uint32(around_offsets[column]), np.uint32(around_offsets[column + 1])):
            cell = np.uint32(around[slot])
            for place in range(np.uint32(offsets[cell]), np.uint32(offsets[cell + one])):
                row = np.uint32(of_cells[place])
                cursor = cursors[row] + (last_column[row] != column)
                cursors[row], last_column[row] = cursor, column
                if len(columns):
                    columns[np.uint64(cursor - 1)] = column


@kernel
def _add_blocks(starts: Array, columns: Array, values: Array, unknowns: Array, blocks: Array, slots: Array) -> None:
    count, size = unknowns.shape
    for c in range(count):
        for i in range(size):
            row = np.uint32(unknowns[c, i])
            for slot in range(np.uint32(starts[row]), np.uint32(starts[row + np.uint32(1)])):
                slots[np.uint32(columns[slot])] = slot
            for j in range(size):
                values[slots[np.uint32(unknowns[c, j])]] += blocks[c, i, j]


@kernel
def _free_part(starts: Array, columns: Array, values: Array, rows: int, numbers: Array) -> tuple[Array, Array, Array]:
    new_starts = np.zeros(rows + 1, numbers.dtype)
    new_columns, new_values = np.empty(starts[rows], numbers.dtype), np.empty(starts[rows])
    kept = 0
    for row in range(rows):
        first = kept
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            column = np.uint32(columns[slot])
            if column >= len(numbers):
                break
            number, place = numbers[column], kept
            while column >= rows and place > first and new_columns[place - 1] > number:  # a ghost may number lower
                new_columns[place], new_values[place] = new_columns[place - 1], new_values[place - 1]
                place -= 1
            new_columns[np.uint64(place)], new_values[np.uint64(place)] = number, values[slot]
            kept += 1
        new_starts[row + 1] = kept
    return new_starts, new_columns[:kept], new_values[:kept]
