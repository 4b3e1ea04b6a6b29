"""Polygons to pixels, at a cost that a million cells barely add to."""

from functools import cached_property

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh
from pvem.output.saved_state import SavedState
from pvem.output.subdivision import Subdivision

Box = tuple[float, float, float, float]  # xmin, xmax, ymin, ymax

_LEAST_PIXELS = 25  # a cell with fewer shows no more than the values at its vertices


class Raster:
    """`cells[row, column]` is the cell at the centre of each pixel of the box, or -1. Row 0 is at the bottom."""

    def __init__(self, mesh: Mesh, box: Box, columns: int, rows: int) -> None:
        self._mesh = mesh
        self._box = box
        self._subdivided: dict[int, tuple[Subdivision, Array, Array, Array]] = {}  # by order
        self._pixel = np.array([(box[1] - box[0]) / columns, (box[3] - box[2]) / rows])
        self._points = (mesh.points - box[::2]) / self._pixel - 0.5  # pixel centres are at whole numbers
        self.cells = np.full((rows, columns), -1, np.int32)
        crossings = np.empty(max(MAX_CELL_VERTICES, mesh.sizes.max()))
        _fill(self._points, mesh.offsets, mesh.connectivity, crossings, self.cells)

    def of_cells(self, values: Array) -> Array:
        """NaN outside the mesh."""
        return np.append(values.astype(float), np.nan)[self.cells]

    def of_vertices(self, values: Array) -> Array:
        """By mean value coordinates (Floater 2003): linear on each edge, exact for linear fields on any polygon."""
        image = np.full(self.cells.shape, np.nan)
        mesh = self._mesh
        stretch = self._pixel[1] / self._pixel[0]
        _interpolate(self._points, mesh.offsets, mesh.connectivity, values.astype(float), self.cells, stretch, image)
        return image

    def of_function(self, function: SavedState) -> Array:
        """At the full order of a saved state."""
        image = self.of_vertices(function.at_vertices)
        if function.order == 1 or not len(self._large_cells):
            return image
        if function.order not in self._subdivided:
            subdivision = Subdivision(self._mesh, self._large_cells, function.order)
            triangles = Raster(subdivision.mesh, self._box, *self.cells.shape[::-1]).cells
            covered = triangles >= 0
            centres = self._box[::2] + (np.argwhere(covered)[:, ::-1] + 0.5) * self._pixel
            self._subdivided[function.order] = subdivision, covered, triangles[covered], centres
        subdivision, covered, triangles, centres = self._subdivided[function.order]
        image[covered] = subdivision.interpolate(subdivision.values(function), triangles, centres)
        return image

    def spread_cells(self, across: int) -> Array:
        """The cell nearest to the middle of each square that meets the mesh, with `across` squares the long way."""
        size = -(-max(self.cells.shape) // across)
        spare = [-count % size for count in self.cells.shape]
        padded = np.pad(self.cells, [(count // 2, count - count // 2) for count in spare], constant_values=-1)
        squares = padded.reshape(len(padded) // size, size, -1, size).swapaxes(1, 2).reshape(-1, size**2)
        squares = squares[:, np.argsort(np.hypot(*(np.indices((size, size)) - (size - 1) / 2)).ravel())]
        cells = squares[np.arange(len(squares)), (squares >= 0).argmax(axis=1)]
        return np.unique(cells[cells >= 0])

    @cached_property
    def _large_cells(self) -> Array:
        return np.flatnonzero(np.bincount(self.cells[self.cells >= 0]) >= _LEAST_PIXELS)


@kernel
def _fill(points: Array, offsets: Array, connectivity: Array, crossings: Array, image: Array) -> None:
    rows, columns = image.shape
    for cell in range(len(offsets) - 1):
        first = offsets[cell]
        last = offsets[cell + 1]
        bottom = float(rows)
        top = 0.0
        for side in range(first, last):
            bottom = min(bottom, points[connectivity[side], 1])
            top = max(top, points[connectivity[side], 1])
        for row in range(int(np.ceil(max(bottom, 0.0))), int(np.ceil(min(top, float(rows))))):
            count = 0
            for side in range(first, last):
                low = connectivity[side]
                high = connectivity[side + 1 if side + 1 < last else first]
                if points[low, 1] > points[high, 1]:  # both cells of an edge then round alike, and leave no gap
                    low, high = high, low
                if points[low, 1] <= row < points[high, 1]:
                    share = (row - points[low, 1]) / (points[high, 1] - points[low, 1])
                    x = points[low, 0] + share * (points[high, 0] - points[low, 0])
                    x = np.ceil(min(max(x, 0.0), float(columns)))
                    slot = count
                    while slot and crossings[slot - 1] > x:
                        crossings[slot] = crossings[slot - 1]
                        slot -= 1
                    crossings[slot] = x
                    count += 1
            for slot in range(0, count - 1, 2):
                for column in range(int(crossings[slot]), int(crossings[slot + 1])):
                    image[row, column] = cell


@kernel
def _interpolate(
    points: Array, offsets: Array, connectivity: Array, values: Array, cells: Array, stretch: float, image: Array
) -> None:
    for row in range(cells.shape[0]):
        for column in range(cells.shape[1]):
            cell = cells[row, column]
            if cell < 0:
                continue
            weighted = 0.0
            weights = 0.0
            a = connectivity[offsets[cell + 1] - 1]
            ax = points[a, 0] - column
            ay = (points[a, 1] - row) * stretch
            to_a = np.sqrt(ax * ax + ay * ay)
            for side in range(offsets[cell], offsets[cell + 1]):
                b = connectivity[side]
                bx = points[b, 0] - column
                by = (points[b, 1] - row) * stretch
                to_b = np.sqrt(bx * bx + by * by)
                opening = to_a * to_b + ax * bx + ay * by
                if opening <= 1e-12 * to_a * to_b:  # on the edge
                    weighted = values[a] * to_b + values[b] * to_a
                    weights = to_a + to_b
                    break
                half_tangent = (ax * by - ay * bx) / opening
                weighted += half_tangent * (values[a] / to_a + values[b] / to_b)
                weights += half_tangent * (1 / to_a + 1 / to_b)
                a = b
                ax = bx
                ay = by
                to_a = to_b
            image[row, column] = weighted / weights
