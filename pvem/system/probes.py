"""The solution at chosen points."""

from collections.abc import Sequence

import numpy as np

from pvem.arrays import Array
from pvem.case.condition import TOLERANCE
from pvem.compiled import kernel
from pvem.element.quadrature import trace_basis
from pvem.errors import InputError
from pvem.parallel.collective import smallest, together, total
from pvem.system.cells import Cells
from pvem.system.edges import Edges

_NEARBY = 2**61  # added to the claim of a cell that a point misses by round-off in the mesh
_NOWHERE = 2**62


class Probes:
    """On an edge or vertex a probe reads the solution itself, and inside a cell its L2 projection. Collective."""

    def __init__(self, cells: Cells, points: Sequence[tuple[float, float]], origin: str) -> None:
        self._comm, self._count = cells.subdomain.comm, len(points)
        self._rows: dict[int, tuple[Array, Array]] = {}
        if not points:
            return
        mesh, own = cells.subdomain.mesh, cells.subdomain.own_cells
        found = [
            _locate(mesh.points, mesh.offsets, mesh.connectivity, own, mesh.cell_ids, *p, TOLERANCE) for p in points
        ]
        # Of the cells that hold a point, the one with the smallest id reads it.
        claims = np.array([place[0] for place in found])
        winners = smallest(self._comm, claims)
        for index in np.flatnonzero(winners == _NOWHERE):
            x, y = points[index]
            raise InputError(
                f"{origin}: output.probes[{index}] = [{x:.9g}, {y:.9g}] is outside the mesh; move it inside"
            )
        with together(self._comm):
            for index in np.flatnonzero(claims == winners):
                self._rows[index] = _reading(cells, np.array(points[index]), *found[index][1:])

    def __call__(self, state: Array) -> list[float]:
        values = np.zeros(self._count)
        for index, (unknowns, weights) in self._rows.items():
            values[index] = weights @ state[unknowns]
        return total(self._comm, values).tolist()


def _reading(cells: Cells, point: Array, cell: int, side: int, position: float) -> tuple[Array, Array]:
    """The unknowns that a probe reads, and their weights."""
    numbering, order = cells.numbering, cells.method.order
    if side >= 0:
        edge = Edges(cells.subdomain.mesh, np.array([side]))
        return edge.unknowns(numbering.offsets, numbering.of_cells, order)[0], trace_basis(order, np.array([position]))[
            0
        ]
    batch = next(cells.batches(np.array([cell])))
    x, y = (point - batch.polygons.centroid[0])[:, None, None]
    return batch.unknowns[0], batch.elements.table(x, y)[0, 0]


@kernel
def _locate(
    points: Array, offsets: Array, connectivity: Array, cells: Array, ids: Array, x: float, y: float, reach: float
) -> tuple[int, int, int, float]:
    """The best claim to a point and its cell; and if the point lies on a side of that, the side and where along it."""
    best, found, found_side, found_position = _NOWHERE, -1, -1, 0.0
    noise = 2e-15 * max(abs(x), abs(y))
    for cell in cells:
        inside, twice_area, nearest, nearest_side, nearest_position = False, 0.0, np.inf, -1, 0.0
        for side in range(offsets[cell], offsets[cell + 1]):
            a, b = connectivity[side], connectivity[side + 1 if side + 1 < offsets[cell + 1] else offsets[cell]]
            ax, ay, dx, dy = (
                points[a, 0] - x,
                points[a, 1] - y,
                points[b, 0] - points[a, 0],
                points[b, 1] - points[a, 1],
            )
            twice_area += ax * dy - ay * dx
            if (ay > 0) != (points[b, 1] > y) and (ax * dy - ay * dx > 0) == (dy > 0):
                inside = not inside
            position = min(1.0, max(0.0, -(ax * dx + ay * dy) / (dx * dx + dy * dy)))
            squared = (ax + position * dx) ** 2 + (ay + position * dy) ** 2
            if squared < nearest:
                nearest, nearest_side, nearest_position = squared, side, position
        distance, size = np.sqrt(nearest), np.sqrt(abs(twice_area) / 2)
        on_side = distance <= 1e-12 * size + noise
        if inside or on_side or distance <= reach * size:
            claim = ids[cell] + (0 if inside or on_side else _NEARBY)
            if claim < best:
                best, found, found_position = claim, cell, nearest_position
                found_side = -1 if inside and not on_side else nearest_side
    return best, found, found_side, found_position
