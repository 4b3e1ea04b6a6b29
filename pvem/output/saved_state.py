"""A saved state as a function of position, at the full order of its elements. No MPI."""

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.element.choice import elements_of_order
from pvem.element.quadrature import trace_basis
from pvem.mesh.polygons import Mesh
from pvem.space.grouping import equal_sized
from pvem.space.locate import NOWHERE, Locator

_POINTS_AT_ONCE = 2**14  # each takes a copy of its cell's basis


class SavedState:
    """`on_sides`, shape (sides, k - 1), has the values at the inner nodes of each side of each cell.

    `moments`, shape (cells, dim P(k-2)), has the means of u against each cell's orthonormal polynomials.
    """

    def __init__(self, mesh: Mesh, at_vertices: Array, on_sides: Array, moments: Array) -> None:
        self._mesh = mesh
        self.at_vertices = at_vertices
        self.order = on_sides.shape[1] + 1
        self._along = np.column_stack([at_vertices[mesh.connectivity], on_sides, at_vertices[mesh.side_ends()]])
        self._moments = moments
        self._locate = Locator(mesh, np.arange(mesh.cell_count))

    def __call__(self, points: Array, reach: float, snap: float = 0.0) -> Array:
        """NaN further than `reach` outside the mesh. Within `snap` of an edge, its own values count. See `Locator`."""
        found = self._locate(points, reach, snap)
        values = np.full(len(points), np.nan)
        on_side = (found.claims < NOWHERE) & (found.sides >= 0)
        values[on_side] = self.on_sides(found.sides[on_side], found.positions[on_side])
        inside = (found.claims < NOWHERE) & (found.sides < 0)
        values[inside] = self.in_cells(found.cells[inside], points[inside])
        return values

    def on_sides(self, sides: Array, positions: Array) -> Array:
        """The solution itself, at a position from 0 to 1 along each of these sides."""
        return np.einsum("pn,pn->p", trace_basis(self.order, positions), self._along[sides])

    def in_cells(self, cells: Array, points: Array) -> Array:
        """Its L2 projection in each of these cells, at the point that goes with it."""
        mesh = self._mesh
        values = np.empty(len(points))
        by_cell = np.argsort(cells, kind="stable")
        cells, first, counts = np.unique(cells[by_cell], return_index=True, return_counts=True)
        for group, polygons in equal_sized(mesh, cells, sides=2**14 // self.order**2):
            elements = elements_of_order(polygons, self.order)
            sides = mesh.offsets[cells[group], None] + np.arange(polygons.size)
            classical = np.column_stack([self._along[sides, :-1].reshape(len(group), -1), self._moments[cells[group]]])
            coefficients = elements.classical_l2_projector @ classical[..., None]
            all_indices = by_cell[ranges(first[group], counts[group])]
            all_members = np.repeat(np.arange(len(group)), counts[group])
            for start in range(0, len(all_indices), _POINTS_AT_ONCE):
                indices = all_indices[start : start + _POINTS_AT_ONCE]
                members = all_members[start : start + _POINTS_AT_ONCE]
                x, y = (points[indices] - polygons.centroid[members]).T[..., None]
                values[indices] = (elements.basis(x, y, members) @ coefficients[members])[:, 0, 0]
        return values
