"""The solution at chosen points."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.element.quadrature import trace_basis
from pvem.linalg.sparse import Blocks, sum_of_blocks
from pvem.parallel.collective import global_min, global_sum, together
from pvem.space.cells import Cells
from pvem.space.edges import Edges
from pvem.space.locate import NOWHERE, Located, locate


class Sampler:
    """On an edge or vertex it reads the solution itself, and inside a cell its L2 projection. Collective.

    `points`, shape (n, 2), is the same on every rank. `name` tells a message what to call the point with an index.
    """

    def __init__(self, cells: Cells, points: Array, name: Callable[[int], str]) -> None:
        subdomain = cells.space.subdomain
        self._comm = subdomain.comm
        self._count = len(points)
        found = locate(subdomain.mesh, np.arange(subdomain.mesh.cell_count), points)
        winners = global_min(self._comm, found.claims)
        with together(self._comm):
            for index in np.flatnonzero(winners == NOWHERE)[:1]:
                x, y = points[index]
                raise InputError(f"{name(index)} = [{x:.9g}, {y:.9g}] is outside the mesh; move it inside")
            self._readings = list(_readings(cells, points, found, found.claims == winners))
        self._size = cells.space.dofmap.n_local
        # A ghost cell serves the rows of a point source, and its owner reports the value.
        self._is_own = np.append(subdomain.cell_owners, -1)[found.cells] == self._comm.rank

    def __call__(self, state: Array) -> Array:
        """Shape (n,), on every rank."""
        values = np.zeros(self._count)
        for indices, dofs, weights in self._readings:
            values[indices] = np.einsum("pn,pn->p", weights, state[dofs])
        return global_sum(self._comm, np.where(self._is_own, values, 0))

    def transposed(self) -> csr_matrix:
        """psi_i at each point, shape (n_local, n)."""
        blocks = [Blocks(dofs, indices[:, None], weights[..., None]) for indices, dofs, weights in self._readings]
        return sum_of_blocks(blocks, (self._size, self._count))


def _readings(cells: Cells, points: Array, found: Located, is_ours: Array) -> Iterator[tuple[Array, Array, Array]]:
    """Groups of points: their indices, and the dofs and weights that give their values, shape (points, dofs)."""
    space = cells.space
    on_edge = np.flatnonzero(is_ours & (found.sides >= 0))
    edges = Edges(space.subdomain.mesh, found.sides[on_edge])
    dofs = edges.along(space.dofs.offsets, space.dofs.cell_dofs, space.order)
    yield on_edge, dofs, trace_basis(space.order, found.positions[on_edge])

    inside = np.flatnonzero(is_ours & (found.sides < 0))
    for batch in cells.batches(found.cells[inside]):
        indices = inside[batch.selection]
        x, y = (points[indices] - batch.polygons.centroid).T[..., None]
        yield indices, batch.dofs, batch.elements.table(x, y)[:, 0]
