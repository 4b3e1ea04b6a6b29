"""Finding the cells that hold many points at once."""

from typing import Any, NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.formula.condition import TOLERANCE
from pvem.kernels.compiled import kernel
from pvem.mesh.boxes import BoxTree, boxes_around, meeting_boxes
from pvem.mesh.measures import cell_boxes
from pvem.mesh.polygons import Mesh

NOWHERE = 2**62
_NEARBY = 2**61  # added to the claim of a cell that a point misses by round-off in the mesh
_ON_SIDE = 1e-12  # of a cell's size: a point so near to a side lies on it
_POINTS_AT_ONCE = 2**16


class Located(NamedTuple):
    """One entry for each point. The cell with the smallest claim has it, on any partition."""

    claims: Array  # the cell's id, or `NOWHERE`
    cells: Array
    sides: Array  # the side that the point lies on, or -1 inside the cell
    positions: Array  # along that side, from 0 to 1


def as_points(points: Any) -> Array:
    """A caller's points as an array of shape (n, 2)."""
    try:
        array = np.array(points, np.float64, order="C")
    except (TypeError, ValueError):
        array = np.full(1, np.nan)
    if array.size and (array.ndim > 2 or array.shape[-1:] != (2,) or not np.isfinite(array).all()):
        raise InputError("sample: give the points as finite numbers, in an array of shape (n, 2)")
    return array.reshape(-1, 2)


def locate(mesh: Mesh, cells: Array, points: Array, reach: float = TOLERANCE, snap: float = 0.0) -> Located:
    """Search `cells` once, as a `Locator` does. Only those near a point are sorted, so a few probes cost little."""
    near = meeting_boxes(_reached_boxes(mesh, cells, reach), boxes_around(points, points))[0]
    return Locator(mesh, cells[np.unique(near)])(points, reach, snap)


class Locator:
    """Searches some cells of a mesh. A point costs the logarithm of their number, however they are graded."""

    def __init__(self, mesh: Mesh, cells: Array) -> None:
        self._mesh = mesh
        self._cells = cells
        self._trees: dict[float, BoxTree] = {}  # by reach

    def __call__(self, points: Array, reach: float = TOLERANCE, snap: float = 0.0) -> Located:
        """Find `points`, shape (n, 2).

        A point may miss the mesh by `reach` of a cell's size, and then lies on the nearest side. So does a point inside
        a cell that comes within `snap` of a side.
        """
        mesh = self._mesh
        arrays = mesh.points, mesh.offsets, mesh.connectivity, mesh.cell_ids
        points = np.ascontiguousarray(points)
        count = len(points)
        found = Located(np.full(count, NOWHERE), np.full(count, -1), np.full(count, -1), np.zeros(count))
        # A long reach takes in many cells, so it serves only the points that no cell holds.
        for searched_reach in (0.0, reach):
            missing = np.flatnonzero(found.claims >= _NEARBY)
            for start in range(0, len(missing), _POINTS_AT_ONCE):
                batch = missing[start : start + _POINTS_AT_ONCE]
                near, cells = self._tree(searched_reach).meeting(boxes_around(points[batch], points[batch]))
                _claim(*arrays, points, batch[near], self._cells[cells], reach, snap, found)
        return found

    def _tree(self, reach: float) -> BoxTree:
        if reach not in self._trees:
            self._trees[reach] = BoxTree(_reached_boxes(self._mesh, self._cells, reach))
        return self._trees[reach]


def _reached_boxes(mesh: Mesh, cells: Array, reach: float) -> Array:
    """A box around each cell, which holds every point that the cell may claim."""
    boxes = cell_boxes(mesh)[cells]
    left, bottom, right, top = boxes.T
    margins = (reach + _ON_SIDE) * np.sqrt((right - left) * (top - bottom))
    margins += 4e-15 * np.maximum(np.maximum(right, top), -np.minimum(left, bottom))
    boxes[:, :2] -= margins[:, None]
    boxes[:, 2:] += margins[:, None]
    return boxes


@kernel
def _claim(
    vertices: Array,
    offsets: Array,
    connectivity: Array,
    ids: Array,
    points: Array,
    point_of_pair: Array,
    cell_of_pair: Array,
    reach: float,
    snap: float,
    found: Located,
) -> None:
    """Let the cell of each pair claim its point."""
    for pair in range(len(point_of_pair)):
        point = point_of_pair[pair]
        cell = cell_of_pair[pair]
        x = points[point, 0]
        y = points[point, 1]
        penalty, side, position = _place(vertices, connectivity, offsets[cell], offsets[cell + 1], x, y, reach, snap)
        if ids[cell] + penalty < found.claims[point]:
            found.claims[point] = ids[cell] + penalty
            found.cells[point] = cell
            found.sides[point] = side
            found.positions[point] = position


@kernel
def _place(
    vertices: Array, connectivity: Array, start: int, stop: int, x: float, y: float, reach: float, snap: float
) -> tuple[int, int, float]:
    """What to add to the claim of the cell with these sides; the side that the point lies on; and where along it."""
    inside = False
    twice_area = 0.0
    nearest = np.inf
    nearest_side = -1
    nearest_position = 0.0
    for side in range(start, stop):
        a = connectivity[side]
        b = connectivity[side + 1 if side + 1 < stop else start]
        ax = vertices[a, 0] - x
        ay = vertices[a, 1] - y
        dx = vertices[b, 0] - vertices[a, 0]
        dy = vertices[b, 1] - vertices[a, 1]
        cross = ax * dy - ay * dx
        twice_area += cross
        if (ay > 0) != (vertices[b, 1] > y) and (cross > 0) == (dy > 0):
            inside = not inside
        position = min(1.0, max(0.0, -(ax * dx + ay * dy) / (dx * dx + dy * dy)))
        squared = (ax + position * dx) ** 2 + (ay + position * dy) ** 2
        if squared < nearest:
            nearest = squared
            nearest_side = side
            nearest_position = position
    distance = np.sqrt(nearest)
    size = np.sqrt(abs(twice_area) / 2)
    if distance <= _ON_SIDE * size + 2e-15 * max(abs(x), abs(y)):
        return 0, nearest_side, nearest_position
    if inside:
        return 0, nearest_side if distance <= snap * size else -1, nearest_position
    # Of the cells that the point misses, the nearest wins.
    penalty = _NEARBY + 2**44 * int(min(distance / size / reach, 1) * 1000)
    return penalty if distance <= reach * size else NOWHERE, nearest_side, nearest_position
