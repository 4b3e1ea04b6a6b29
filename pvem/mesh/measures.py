"""Sizes and places of cells and sides."""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.mesh.polygons import Mesh


def areas_and_perimeters(mesh: Mesh) -> tuple[Array, Array]:
    """The area of a clockwise cell is negative."""
    return _areas_and_perimeters(mesh.points, mesh.offsets, mesh.connectivity)


def thicknesses(mesh: Mesh) -> Array:
    """Twice the area over the perimeter: the width of a thin cell, and the radius of a round one."""
    areas, perimeters = areas_and_perimeters(mesh)
    return 2 * np.abs(areas) / perimeters


def diameters(mesh: Mesh) -> Array:
    return _diameters(mesh.points, mesh.offsets, mesh.connectivity)


def side_lengths(mesh: Mesh) -> Array:
    return _side_lengths(mesh.points, mesh.connectivity, mesh.side_ends())


def centres(mesh: Mesh) -> Array:
    """The mean of each cell's vertices."""
    return np.add.reduceat(mesh.points[mesh.connectivity], mesh.offsets[:-1]) / mesh.sizes[:, None]


def cell_boxes(mesh: Mesh) -> Array:
    """Rows of xmin, ymin, xmax, ymax."""
    return _cell_boxes(mesh.points, mesh.offsets, mesh.connectivity)


def cross(first: Array, second: Array) -> Array:
    return first[:, 0] * second[:, 1] - first[:, 1] * second[:, 0]


@kernel
def _areas_and_perimeters(points: Array, offsets: Array, connectivity: Array) -> tuple[Array, Array]:
    areas = np.zeros(len(offsets) - 1)
    perimeters = np.zeros(len(offsets) - 1)
    for cell in range(len(offsets) - 1):
        # Measured from a vertex of the cell, so that a small cell far from the origin loses no digits.
        origin = connectivity[offsets[cell + 1] - 1]
        x0 = y0 = 0.0
        for side in range(offsets[cell], offsets[cell + 1]):
            x1 = points[connectivity[side], 0] - points[origin, 0]
            y1 = points[connectivity[side], 1] - points[origin, 1]
            areas[cell] += (x0 * y1 - x1 * y0) / 2
            perimeters[cell] += np.sqrt((x1 - x0) ** 2 + (y1 - y0) ** 2)
            x0 = x1
            y0 = y1
    return areas, perimeters


@kernel
def _side_lengths(points: Array, starts: Array, ends: Array) -> Array:
    lengths = np.empty(len(starts))
    for side in range(len(starts)):
        start = starts[side]
        end = ends[side]
        lengths[side] = np.sqrt((points[end, 0] - points[start, 0]) ** 2 + (points[end, 1] - points[start, 1]) ** 2)
    return lengths


@kernel
def _cell_boxes(points: Array, offsets: Array, connectivity: Array) -> Array:
    boxes = np.empty((len(offsets) - 1, 4))
    for cell in range(len(boxes)):
        for axis in range(2):
            low = np.inf
            high = -np.inf
            for side in range(offsets[cell], offsets[cell + 1]):
                low = min(low, points[connectivity[side], axis])
                high = max(high, points[connectivity[side], axis])
            boxes[cell, axis] = low
            boxes[cell, axis + 2] = high
    return boxes


@kernel
def least_of_groups(offsets: Array, members: Array, values: Array, count: int) -> Array:
    """For each of `count` members, the least value of the groups that hold it; infinite if none does."""
    least = np.full(count, np.inf)
    for group in range(len(values)):
        for slot in range(offsets[group], offsets[group + 1]):
            least[members[slot]] = min(least[members[slot]], values[group])
    return least


@kernel
def _diameters(points: Array, offsets: Array, connectivity: Array) -> Array:
    squares = np.zeros(len(offsets) - 1)
    for cell in range(len(squares)):
        for i in range(offsets[cell], offsets[cell + 1]):
            for j in range(offsets[cell], i):
                a = connectivity[i]
                b = connectivity[j]
                square = (points[a, 0] - points[b, 0]) ** 2 + (points[a, 1] - points[b, 1]) ** 2
                squares[cell] = max(squares[cell], square)
    return np.sqrt(squares)
