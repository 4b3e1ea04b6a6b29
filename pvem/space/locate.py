"""Finding the cells that hold many points at once."""

from typing import Any, NamedTuple

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.formula.condition import TOLERANCE
from pvem.kernels.compiled import kernel
from pvem.mesh.polygons import Mesh

NOWHERE = 2**62
_NEARBY = 2**61  # added to the claim of a cell that a point misses by round-off in the mesh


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
    """Search `cells` for `points`, shape (n, 2). The points are sorted into a grid, and each cell visits its part.

    A point may miss the mesh by `reach` of a cell's size, and then lies on the nearest side. So does a point inside a
    cell that comes within `snap` of a side.
    """
    count = len(points)
    found = Located(np.full(count, NOWHERE), np.full(count, -1), np.full(count, -1), np.zeros(count))
    if not count:
        return found
    divisions = int(np.sqrt(count)) + 1
    corner = points.min(axis=0)
    spacing = np.maximum(np.ptp(points, axis=0), 1e-300) / divisions
    column, row = np.minimum((points - corner) / spacing, divisions - 1).astype(np.int64).T
    bins = row * divisions + column
    grid = _Grid(corner, spacing, divisions, offsets_of(np.bincount(bins, minlength=divisions**2)), np.argsort(bins))
    arrays = mesh.points, mesh.offsets, mesh.connectivity, mesh.cell_ids
    _search(*arrays, cells, np.ascontiguousarray(points), grid, reach, snap, found)
    return found


class _Grid(NamedTuple):
    corner: Array
    spacing: Array
    divisions: int
    starts: Array  # bin b holds `members[starts[b]:starts[b + 1]]`
    members: Array


@kernel
def _search(
    vertices: Array,
    offsets: Array,
    connectivity: Array,
    ids: Array,
    cells: Array,
    points: Array,
    grid: _Grid,
    reach: float,
    snap: float,
    found: Located,
) -> None:
    low = np.empty(2)
    high = np.empty(2)
    for cell in cells:
        for axis in range(2):
            low[axis] = high[axis] = vertices[connectivity[offsets[cell]], axis]
            for side in range(offsets[cell] + 1, offsets[cell + 1]):
                low[axis] = min(low[axis], vertices[connectivity[side], axis])
                high[axis] = max(high[axis], vertices[connectivity[side], axis])
        margin = reach * (high[0] - low[0] + high[1] - low[1]) + 4e-15 * max(abs(low[0]), abs(low[1]))
        for row in range(_bin(grid, low[1] - margin, 1), _bin(grid, high[1] + margin, 1) + 1):
            first = row * grid.divisions + _bin(grid, low[0] - margin, 0)
            last = row * grid.divisions + _bin(grid, high[0] + margin, 0)
            for point in grid.members[grid.starts[first] : grid.starts[last + 1]]:
                x = points[point, 0]
                y = points[point, 1]
                if low[0] - margin <= x <= high[0] + margin and low[1] - margin <= y <= high[1] + margin:
                    penalty, side, position = _place(
                        vertices, connectivity, offsets[cell], offsets[cell + 1], x, y, reach, snap
                    )
                    if ids[cell] + penalty < found.claims[point]:
                        found.claims[point] = ids[cell] + penalty
                        found.cells[point] = cell
                        found.sides[point] = side
                        found.positions[point] = position


@kernel
def _bin(grid: _Grid, coordinate: float, axis: int) -> int:
    return int(min(max((coordinate - grid.corner[axis]) / grid.spacing[axis], 0), grid.divisions - 1))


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
    if distance <= 1e-12 * size + 2e-15 * max(abs(x), abs(y)):
        return 0, nearest_side, nearest_position
    if inside:
        return 0, nearest_side if distance <= snap * size else -1, nearest_position
    # Of the cells that the point misses, the nearest wins.
    penalty = _NEARBY + 2**44 * int(min(distance / size / reach, 1) * 1000)
    return penalty if distance <= reach * size else NOWHERE, nearest_side, nearest_position
