"""Polygons cut into Lagrange triangles, on which a saved state is a continuous piecewise polynomial of its order.

A virtual function is known only on the edges of a cell. So nodes on those take its own values, and nodes inside take
its L2 projection. That is exact for polynomials of the order, and keeps the jump at a contact.
"""

from functools import cache

import numpy as np

from pvem.base.arrays import Array
from pvem.element.geometry import Polygons
from pvem.mesh.polygons import Mesh
from pvem.output.saved_state import SavedState
from pvem.space.grouping import equal_sized


class Subdivision:
    """Triangle t lies in the cell `cells[t]`, and `mesh` has the triangles. Nodes are in VTK's order."""

    def __init__(self, mesh: Mesh, cells: Array, order: int) -> None:
        self._order = order
        self._vertex_count = len(mesh.points)
        centroids = np.zeros((mesh.cell_count, 2))
        owners = []
        places = []
        for group, polygons in equal_sized(mesh, cells):
            centroids[cells[group]] = polygons.centroid
            members, corners = _triangles(polygons)
            owners.append(cells[group[members]])
            places.append(corners)
        by_cell = np.argsort(np.concatenate(owners), kind="stable")
        self.cells = np.concatenate(owners)[by_cell]
        place = np.concatenate(places)[by_cell]  # of each corner in its polygon, or -1 for the centroid

        slots = mesh.offsets[self.cells, None] + place
        self._corners = np.where(place < 0, len(mesh.points) + self.cells[:, None], mesh.connectivity[slots])
        is_side = (place >= 0) & (np.roll(place, -1, axis=1) == (place + 1) % mesh.sizes[self.cells, None])
        self._sides = np.where(is_side, slots, -1)  # of the polygon, along each edge of the triangle
        offsets = np.arange(0, self._corners.size + 1, 3)
        self.mesh = Mesh.untagged(np.vstack([mesh.points, centroids]), offsets, self._corners.ravel())

    def nodes(self) -> Array:
        """Shape (triangles, nodes, 2)."""
        return _weights(self._order) @ self.mesh.points[self._corners]

    def node_numbers(self) -> Array:
        """Shape (triangles, nodes). A node that triangles share has one number, and the numbers have gaps."""
        count = len(self._corners)
        inner = self._order - 1
        starts = self._corners
        ends = np.roll(starts, -1, axis=1)
        keys = np.minimum(starts, ends) * len(self.mesh.points) + np.maximum(starts, ends)
        edges = np.unique(keys, return_inverse=True)[1].reshape(count, 3, 1)
        steps = np.where((starts < ends)[..., None], np.arange(inner), np.arange(inner)[::-1])
        on_edges = len(self.mesh.points) + (inner * edges + steps).reshape(count, -1)
        inside = np.arange(count * inner * (inner - 1) // 2).reshape(count, -1)
        return np.hstack([starts, on_edges, len(self.mesh.points) + 3 * inner * count + inside])

    def values(self, function: SavedState) -> Array:
        """At the nodes, shape (triangles, nodes)."""
        nodes = self.nodes()
        values = function.in_cells(np.repeat(self.cells, nodes.shape[1]), nodes.reshape(-1, 2)).reshape(len(nodes), -1)
        is_vertex = self._corners < self._vertex_count
        values[:, :3][is_vertex] = function.at_vertices[self._corners[is_vertex]]
        triangles, edges = np.nonzero(self._sides >= 0)
        for step in range(1, self._order):
            along = function.on_sides(self._sides[triangles, edges], np.full(len(edges), step / self._order))
            values[triangles, 2 + edges * (self._order - 1) + step] = along
        return values

    def interpolate(self, values: Array, triangles: Array, points: Array) -> Array:
        """From the values at the nodes to `points`, shape (n, 2), each in its entry of `triangles`."""
        corners = self.mesh.points[self._corners]
        to_reference = np.linalg.inv(corners[:, 1:] - corners[:, :1])
        first, second = np.einsum("pi,pij->jp", points - corners[triangles, 0], to_reference[triangles])
        powers = np.rint(self._order * _weights(self._order)[:, 1:]).astype(int)
        vandermonde = (_weights(self._order)[:, None, 1:] ** powers).prod(axis=2)
        coefficients = dict(zip(map(tuple, powers.tolist()), np.linalg.solve(vandermonde, values.T)))
        total = np.zeros(len(points))
        for i in range(self._order, -1, -1):  # Horner's rule in both coordinates
            factor = np.zeros(len(points))
            for j in range(self._order - i, -1, -1):
                factor = factor * second + coefficients[i, j][triangles]
            total = total * first + factor
        return total


def _triangles(polygons: Polygons) -> tuple[Array, Array]:
    """The polygon of each triangle, and the places of its corners among that polygon's vertices; -1 is the centroid."""
    place = np.arange(polygons.size)
    corners = np.tile(np.column_stack([np.full_like(place, -1), np.roll(place, 1), place]), (polygons.count, 1, 1))
    is_used = np.ones(corners.shape[:2], bool)
    if not polygons.star.all():
        ears = polygons.triangles[~polygons.star]
        is_vertex = (ears[:, :, :, None] == polygons.vertices[~polygons.star, None, None]).all(axis=-1)
        corners[~polygons.star] = is_vertex.argmax(axis=-1)
        is_used[~polygons.star] = is_vertex.any(axis=-1).all(axis=-1)
    return np.nonzero(is_used)[0], corners[is_used]


@cache
def _weights(order: int) -> Array:
    """The barycentric coordinates of the nodes, shape (nodes, 3)."""
    return _lattice(order) / order


def _lattice(order: int) -> Array:
    """The corners, then the inner nodes of each edge in turn, then the rest as a triangle of their own."""
    if order <= 0:
        return np.zeros((int(order == 0), 3))
    corners = np.eye(3)
    edges = [(order - step) * corners[edge] + step * corners[edge - 2] for edge in range(3) for step in range(1, order)]
    return np.vstack([order * corners, *edges, _lattice(order - 3) + 1])
