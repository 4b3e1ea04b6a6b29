"""Handing a rank's rows to PETSc."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.dofmap import DofMap
from pvem.kernels.compiled import kernel


def to_petsc(
    dofmap: DofMap, matrix: csr_matrix, target: PETSc.Mat | None = None, comm: MPI.Comm | None = None
) -> PETSc.Mat:
    """Return the rows and columns of the free dofs as an exactly preallocated Mat, or as new values in `target`.

    A new one may lie on another `comm` with the same ranks.
    """
    own_rows = np.arange(dofmap.first_row, dofmap.first_row + dofmap.n_rows, dtype=PETSc.IntType)
    global_rows = np.concatenate([own_rows, dofmap.ghost_rows])
    csr = _free_part(matrix.indptr, matrix.indices, matrix.data, dofmap.n_rows, global_rows)
    if target is None:
        sizes = (dofmap.n_rows, dofmap.n_global_rows)
        target = PETSc.Mat().createAIJWithArrays([sizes, sizes], csr, comm=comm or dofmap.comm)
        target.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
    else:
        target.setValuesCSR(*csr)
    target.assemble()
    return target


@kernel
def _free_part(starts: Array, columns: Array, values: Array, rows: int, numbers: Array) -> tuple[Array, Array, Array]:
    """Return the first `rows` rows, with the columns that have one of the global `numbers`, sorted by it."""
    new_starts = np.zeros(rows + 1, numbers.dtype)
    new_columns = np.empty(starts[rows], numbers.dtype)
    new_values = np.empty(starts[rows])
    kept = 0
    for row in range(rows):
        first = kept
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            column = np.uint32(columns[slot])
            if column >= len(numbers):
                break
            number = numbers[column]
            place = kept
            while column >= rows and place > first and new_columns[place - 1] > number:  # a ghost may number lower
                new_columns[place] = new_columns[place - 1]
                new_values[place] = new_values[place - 1]
                place -= 1
            new_columns[np.uint64(place)] = number
            new_values[np.uint64(place)] = values[slot]
            kept += 1
        new_starts[row + 1] = kept
    return new_starts, new_columns[:kept], new_values[:kept]
