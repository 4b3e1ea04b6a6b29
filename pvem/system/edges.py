"""A set of edges, with their geometry and their unknowns."""

import numpy as np

from pvem.arrays import Array
from pvem.mesh.polygons import Mesh


class Edges:
    """The edges along some sides of a mesh, directed so that their cell lies on the left."""

    def __init__(self, mesh: Mesh, sides: Array) -> None:
        self.mesh, self.sides = mesh, sides
        self.cells = np.searchsorted(mesh.offsets, sides, "right") - 1
        self.start, self.end = np.moveaxis(mesh.points[self.unknowns(mesh.offsets, mesh.connectivity, 1)], 1, 0)
        self.length = np.hypot(*(self.end - self.start).T)

    def __getitem__(self, which: Array) -> "Edges":
        return Edges(self.mesh, self.sides[which])

    def unknowns(self, offsets: Array, of_cells: Array, order: int) -> Array:
        """The order + 1 unknowns along each edge, given those of each cell."""
        first = (self.sides - self.mesh.offsets[self.cells]) * order
        places = (first[:, None] + np.arange(order + 1)) % (self.mesh.sizes[self.cells, None] * order)
        return of_cells[offsets[self.cells, None] + places]

    def points(self, positions: Array) -> dict[str, Array]:
        """x and y at positions from 0 to 1 along each edge; the ends are the vertices exactly."""
        start, end = self.start.T[..., None], self.end.T[..., None]
        x, y = np.where(positions == 1, end, start + positions * (end - start))
        return {"x": x, "y": y}

    def normals(self) -> dict[str, Array]:
        dx, dy = ((self.end - self.start).T / self.length)[..., None]
        return {"nx": dy, "ny": -dx}
