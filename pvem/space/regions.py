"""A few boxes that cover a set of cells or edges, and are the same on any number of ranks."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.mesh.measures import cell_boxes
from pvem.mesh.polygons import Mesh
from pvem.parallel.collective import global_max, global_min
from pvem.space.edges import Edges

_GRID = 4


class Region(NamedTuple):
    low: Array  # (boxes, 2)
    high: Array
    weights: Array  # each box's area, or for edges its diagonal
    finest: Array  # (boxes, 2): the least extent of its cells along x and y, or the least length of its edges


def cell_extents(mesh: Mesh) -> tuple[Array, Array]:
    """The lower left and upper right corner of each cell's bounding box, shape (cells, 2)."""
    boxes = cell_boxes(mesh)
    return boxes[:, :2], boxes[:, 2:]


def region_of_cells(comm: MPI.Comm, mesh: Mesh) -> Region:
    """Collective."""
    low, high = cell_extents(mesh)
    low, high, finest = _cover(comm, low, high, high - low)
    return Region(low, high, (high - low).prod(axis=1), finest)


def region_of_edges(comm: MPI.Comm, edges: Edges) -> Region:
    """Collective. Edges that face different ways get different boxes, so that those along a straight side are flat."""
    directions = np.arctan2(*(edges.end - edges.start).T) / (np.pi / 2)
    facing = np.rint(directions).astype(np.int64) % 4
    ends = np.array([edges.start, edges.end])
    low, high, finest = _cover(comm, ends.min(axis=0), ends.max(axis=0), np.tile(edges.length, (2, 1)).T, facing)
    return Region(low, high, np.hypot(*(high - low).T), finest)


def _cover(comm: MPI.Comm, low: Array, high: Array, sizes: Array, kinds: Array | int = 0) -> tuple[Array, Array, Array]:
    """Sort small boxes into a grid, and take the hull of those of one kind in each square."""
    corner = global_min(comm, low.min(axis=0, initial=np.inf))
    extent = global_max(comm, high.max(axis=0, initial=-np.inf)) - corner
    column, row = (((low + high) / 2 - corner) * _GRID / np.maximum(extent, 1e-300)).astype(np.int64).T
    squares = (kinds * (_GRID + 1) + row) * (_GRID + 1) + column
    least = np.full((6, 4 * (_GRID + 1) ** 2), np.inf)
    for target, values in zip(least, (*low.T, *-high.T, *sizes.T)):
        np.minimum.at(target, squares, values)
    least = global_min(comm, least)
    least = least[:, np.isfinite(least[0])].T
    return least[:, :2], -least[:, 2:4], least[:, 4:]
