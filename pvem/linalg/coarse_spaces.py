"""The coarse levels of multigrid above order 1: the dofs on the edges, and under them the space of order 1."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import bsr_matrix, csr_matrix

from pvem.base.arrays import Array, offsets_of, ranges, successors
from pvem.dofs.dofmap import DofMap, FieldDofs
from pvem.dofs.ghosted import update_ghosts
from pvem.element.base import dimension
from pvem.element.quadrature import lobatto
from pvem.parallel.collective import global_sum


class Level:
    """Some of the free dofs, numbered in the order of their rows. `has` is a mask over the local dofs. Collective."""

    def __init__(self, dofmap: DofMap, has: Array) -> None:
        self.own_dofs = np.flatnonzero(has[: dofmap.n_rows])
        self.sizes = len(self.own_dofs), global_sum(dofmap.comm, len(self.own_dofs))
        self._n_free = dofmap.n_free
        numbers = np.cumsum(has, dtype=float) - 1 + (dofmap.comm.exscan(len(self.own_dofs)) or 0)
        update_ghosts(dofmap, numbers)
        self._numbers = numbers.astype(PETSc.IntType)

    def spread(self, rows: Array, dofs: Array, weights: Array) -> csr_matrix:
        """The matrix from this level to local dofs with these entries, but for those from fixed dofs."""
        is_free = dofs < self._n_free
        entries = weights[is_free], (rows[is_free], self._numbers[dofs[is_free]])
        return csr_matrix(entries, shape=(len(self._numbers), self.sizes[1]))


class CoarseSpaces:
    """Each gives its interpolation to the level above. Collective to build, and so is every method."""

    def __init__(self, dofmap: DofMap) -> None:
        self._dofmap = dofmap
        inner = np.arange(-dimension(dofmap.order - 2), 0)
        interior = np.hstack([field.cell_dofs[field.offsets[1:, None] + inner] for field in dofmap.fields])
        self._interior = interior[interior[:, 0] < dofmap.n_rows]  # of each own cell, all fields together
        self._is_on_edge = np.ones(dofmap.n_local, bool)
        self._is_on_edge[interior] = False
        is_vertex = np.zeros(dofmap.n_local, bool)
        for field in dofmap.fields:
            is_vertex[field.vertex_dofs] = True
        self.edges = Level(dofmap, self._is_on_edge)
        self.vertices = Level(dofmap, is_vertex)

    def vertices_to_edges(self) -> PETSc.Mat:
        """Linear along each edge."""
        traces = [_linear_traces(field, self._dofmap.order) for field in self._dofmap.fields]
        linear = self.vertices.spread(*map(np.concatenate, zip(*traces)))
        return self._to_petsc(linear[self.edges.own_dofs], self.edges.sizes, self.vertices.sizes)

    def edges_to_all(self, matrix: csr_matrix) -> PETSc.Mat:
        """Inside each cell, u_i = -A_ii^-1 A_ib u_b. So the Galerkin matrix of the edges is the Schur complement."""
        dofmap = self._dofmap
        outer = np.flatnonzero(self._is_on_edge)
        on_edges = self.edges.spread(outer, outer, np.ones(len(outer)))
        inner = self._interior.ravel()
        inside = _inverse_blocks(matrix, self._interior) @ (matrix[inner] @ on_edges)
        to_rows = csr_matrix((np.ones(len(inner)), (inner, np.arange(len(inner)))), shape=(dofmap.n_rows, len(inner)))
        rows = on_edges[: dofmap.n_rows] - to_rows @ inside
        return self._to_petsc(rows, (dofmap.n_rows, dofmap.n_global_rows), self.edges.sizes)

    def _to_petsc(self, rows: csr_matrix, *sizes: tuple[int, int]) -> PETSc.Mat:
        rows.sort_indices()
        csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=self._dofmap.comm)


def _linear_traces(field: FieldDofs, order: int) -> tuple[Array, Array, Array]:
    """The entries (dof, vertex dof, weight) of linear interpolation along the edges."""
    sizes = (np.diff(field.offsets) - dimension(order - 2)) // order
    sides = field.cell_dofs[ranges(field.offsets[:-1], sizes * order)].reshape(-1, order)
    starts = sides[:, 0]
    following = successors(offsets_of(sizes))
    _, once = np.unique(sides[:, 1:].min(axis=1), return_index=True)  # one side of each edge
    between = sides[once, 1:].ravel()
    along = np.tile(lobatto(order)[0][1:-1], len(once))
    vertices = np.unique(starts)
    return (
        np.concatenate([vertices, between, between]),
        np.concatenate([vertices, starts[once].repeat(order - 1), starts[following[once]].repeat(order - 1)]),
        np.concatenate([np.ones(len(vertices)), 1 - along, along]),
    )


def _inverse_blocks(matrix: csr_matrix, groups: Array) -> csr_matrix:
    """The inverses of the diagonal blocks of groups of dofs, shape (groups, size), as one block-diagonal matrix."""
    count, size = groups.shape
    entries = matrix[groups.ravel()][:, groups.ravel()].tocoo()  # no entry joins the insides of two cells
    blocks = np.zeros((count * size, size))
    blocks[entries.row, entries.col % size] = entries.data
    blocks = blocks.reshape(count, size, size)
    # A Jacobian may have singular blocks, or overflow. Any inverse serves there: the Krylov method judges the outcome.
    blocks[~np.isfinite(np.linalg.slogdet(blocks)[1])] = np.eye(size)
    inverses = np.linalg.inv(blocks), np.arange(count), np.arange(count + 1)
    return bsr_matrix(inverses, shape=(count * size, count * size)).tocsr()
