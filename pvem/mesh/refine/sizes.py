"""Which cells are larger than a formula of x and y allows."""

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.mesh.measures import centres, diameters
from pvem.mesh.polygons import Mesh

_SEARCH_LEVELS = 10
_MOST_TRIANGLES = 200_000  # in the search, at one time
_SLACK = 1 + 1e-9  # a cell of just the size stays


def is_too_large(cells: Mesh, size: Formula) -> tuple[Array, Array]:
    """Whether each cell's diameter exceeds the size somewhere in it; and roughly how many cells it will give, or fewer.

    The size is read at the vertices and the centre. Where interval arithmetic allows a dip between those, that is
    searched for.
    """
    middles = centres(cells)
    points = np.concatenate([middles, cells.points[cells.connectivity]])
    variables = {"x": points[:, 0], "y": points[:, 1]}
    values = np.broadcast_to(size.finite(**variables), len(points))
    size.require(values > 0, "is not positive", "add the size of the smallest cells to it", variables)
    at_middles, at_vertices = np.split(values, [cells.cell_count])
    least = np.minimum(at_middles, np.minimum.reduceat(at_vertices, cells.offsets[:-1]))
    most = np.maximum(at_middles, np.maximum.reduceat(at_vertices, cells.offsets[:-1]))
    limits = diameters(cells) / _SLACK
    is_large = least < limits
    if size.uses("x", "y") and not size.has_callable:
        owners = cells.side_cells()
        sides = np.flatnonzero(~is_large[owners])
        ends = cells.points[cells.connectivity[sides]], cells.points[cells.side_ends()[sides]]
        _search(size, np.stack([middles[owners[sides]], *ends], axis=1), owners[sides], limits, is_large)
    return is_large, np.maximum(limits / most, 1) ** 2


def _search(size: Formula, triangles: Array, cells: Array, limits: Array, found: Array, level: int = 0) -> None:
    """Quarter the triangles, shape (n, 3, 2), in which the size may be under their cell's limit, until it is."""
    if len(cells) > _MOST_TRIANGLES:
        for part in np.array_split(np.arange(len(cells)), 4):
            _search(size, triangles[part], cells[part], limits, found, level)
        return
    x, y = (Interval(column.min(axis=0), column.max(axis=0)) for column in triangles.T)
    may_dip = ~(value_range(size.node, {"x": x, "y": y}).low >= limits[cells]) & ~found[cells]
    triangles = triangles[may_dip]
    cells = cells[may_dip]
    middles = triangles.mean(axis=1)
    found[cells[size(x=middles[:, 0], y=middles[:, 1]) < limits[cells]]] = True
    if len(cells) and level < _SEARCH_LEVELS:
        halfway = (triangles + np.roll(triangles, -1, axis=1)) / 2
        at_corners = np.stack([triangles, halfway, np.roll(halfway, 1, axis=1)], axis=2)
        quarters = np.concatenate([at_corners, halfway[:, None]], axis=1).reshape(-1, 3, 2)
        _search(size, quarters, np.repeat(cells, 4), limits, found, level + 1)
