"""A saved state as a function of position, at the full order of its elements. No MPI."""

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.element.choice import elements_of_order
from pvem.element.quadrature import trace_basis
from pvem.mesh.polygons import Mesh
from pvem.space.grouping import equal_sized
from pvem.space.locate import NOWHERE, locate


class SavedState:
    """`on_sides`, shape (sides, k - 1), has the values at the inner nodes of each side of each cell.

    `moments`, shape (cells, dim P(k-2)), has the means of u against each cell's orthonormal polynomials.
    """

    def __init__(self, mesh: Mesh, at_vertices: Array, on_sides: Array, moments: Array) -> None:
        self._mesh = mesh
        self._order = on_sides.shape[1] + 1
        self._along = np.column_stack([at_vertices[mesh.connectivity], on_sides, at_vertices[mesh.side_ends()]])
        self._moments = moments

    def __call__(self, points: Array, reach: float, snap: float = 0.0) -> Array:
        """NaN further than `reach` outside the mesh. Within `snap` of an edge, its own values count. See `locate`."""
        mesh = self._mesh
        found = locate(mesh, np.arange(mesh.cell_count), points, reach, snap)
        values = np.full(len(points), np.nan)
        on_side = (found.claims < NOWHERE) & (found.sides >= 0)
        basis = trace_basis(self._order, found.positions[on_side])
        values[on_side] = np.einsum("pn,pn->p", basis, self._along[found.sides[on_side]])

        inside = np.flatnonzero((found.claims < NOWHERE) & (found.sides < 0))
        inside = inside[np.argsort(found.cells[inside], kind="stable")]
        cells, first, counts = np.unique(found.cells[inside], return_index=True, return_counts=True)
        for group, polygons in equal_sized(mesh, cells, sides=2**14 // self._order**2):
            elements = elements_of_order(polygons, self._order)
            sides = mesh.offsets[cells[group], None] + np.arange(polygons.size)
            classical = np.column_stack([self._along[sides, :-1].reshape(len(group), -1), self._moments[cells[group]]])
            coefficients = elements.classical_l2_projector @ classical[..., None]
            indices = inside[ranges(first[group], counts[group])]
            members = np.repeat(np.arange(len(group)), counts[group])
            x, y = (points[indices] - polygons.centroid[members]).T[..., None]
            values[indices] = (elements.basis(x, y, members) @ coefficients[members])[:, 0, 0]
        return values
