"""A mesh on a pair of axes: colours as an image, and lines as vectors."""

from functools import cached_property
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.measures import cell_boxes
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import twins
from pvem.output.plots.raster import Box, Raster

FEW_CELLS = 5000  # whose edges do not hide the colours
MOST_CELLS_WITH_EDGES = 50_000  # past this, the edges merge into a blot

_MOST_ELONGATION = 12  # a thinner domain is stretched
_OVERSAMPLING = 1.5


class Canvas:
    def __init__(self, axes: Any, mesh: Mesh, zoom: Box | None = None) -> None:
        self.axes = axes
        self.mesh = mesh
        xmin, ymin = mesh.points.min(axis=0)
        xmax, ymax = mesh.points.max(axis=0)
        self.box = zoom or (xmin, xmax, ymin, ymax)
        self.visible = _meeting(mesh, zoom) if zoom else np.ones(mesh.cell_count, bool)
        if not self.visible.any():
            raise InputError(f"no cell lies in the zoom; the mesh spans {xmin:.8g} {xmax:.8g} {ymin:.8g} {ymax:.8g}")
        width = self.box[1] - self.box[0]
        height = self.box[3] - self.box[2]
        self.shape = float(np.clip(height / width, 1 / _MOST_ELONGATION, _MOST_ELONGATION))  # height over width
        self._aspect = self.shape * width / height
        axes.set(xlim=self.box[:2], ylim=self.box[2:], aspect=self._aspect, xlabel="$x$", ylabel="$y$")
        axes.locator_params("x", nbins=max(1, round(5 * min(1, 1 / self.shape))))
        axes.locator_params("y", nbins=max(1, round(5 * min(1, self.shape))))
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[["left", "bottom"]].set_position(("outward", 4))
        self._clipped = zoom is not None

    @cached_property
    def raster(self) -> Raster:
        sheet = self.axes.figure
        width, height = self.axes.get_position(original=True).size * sheet.get_size_inches() * sheet.dpi
        columns = _OVERSAMPLING * min(width, height / self.shape)
        return Raster(self.mesh, self.box, int(columns) + 1, int(columns * self.shape) + 1)

    def paint(self, image: Array, **options: Any) -> Any:
        place = {"extent": self.box, "origin": "lower", "aspect": self._aspect}
        return self.axes.imshow(image, interpolation="antialiased", interpolation_stage="rgba", **place, **options)

    def contours(self, image: Array, levels: Array, **options: Any) -> None:
        if min(image.shape) > 1:
            self.axes.contour(np.ma.masked_invalid(image), levels, extent=self.box, origin="lower", **options)

    def color_bar(self, painted: Any, label: str) -> Any:
        wide = self.shape < 0.4
        place = {"location": "bottom", "aspect": 40, "pad": 0.03} if wide else {"aspect": 25, "pad": 0.03}
        bar = self.axes.figure.colorbar(painted, ax=self.axes, label=label, **place)
        bar.outline.set_linewidth(0.4)
        return bar

    def edges(self, **options: Any) -> None:
        width = float(np.clip(16 / np.sqrt(self.visible.sum()), 0.1, 0.6))
        self._lines(self._twins > np.arange(len(self._twins)), linewidth=width, **options)

    def outline(self) -> None:
        self._lines(self._twins < 0, color="black", linewidth=0.7)

    def interfaces(self, labels: Array, **options: Any) -> None:
        """The edges between cells with different labels."""
        of_sides = np.repeat(labels, self.mesh.sizes)
        self._lines((self._twins > np.arange(len(of_sides))) & (of_sides != of_sides[self._twins]), **options)

    def tagged_edges(self, labels: Array, **options: Any) -> Any:
        """The edges that have one of these labels. Return their line, or None if none is in view."""
        once = self._twins < np.arange(len(self._twins))
        sides = once & np.isin(self.mesh.side_labels, labels) & np.repeat(self.visible, self.mesh.sizes)
        return self._lines(sides, **options) if sides.any() else None

    @cached_property
    def _twins(self) -> Array:
        return twins(self.mesh)

    def _lines(self, sides: Array, **options: Any) -> Any:
        mesh = self.mesh
        # An inner edge is drawn from one of its sides; if it is in view, so are both of its cells.
        sides = sides & np.repeat(self.visible, mesh.sizes)
        strokes = np.full((sides.sum(), 3, 2), np.nan)
        strokes[:, 0] = mesh.points[mesh.connectivity[sides]]
        strokes[:, 1] = mesh.points[mesh.side_ends()[sides]]
        x, y = strokes.reshape(-1, 2).T
        options |= {"clip_on": self._clipped, "rasterized": len(strokes) > 4 * MOST_CELLS_WITH_EDGES}
        return self.axes.plot(x, y, solid_capstyle="round", snap=False, scalex=False, scaley=False, **options)[0]


def _meeting(mesh: Mesh, box: Box) -> Array:
    """The cells whose bounding boxes meet the box."""
    left, bottom, right, top = cell_boxes(mesh).T
    xmin, xmax, ymin, ymax = box
    return (right > xmin) & (left < xmax) & (top > ymin) & (bottom < ymax)
