"""The solution in colour, with contour lines and arrows of the flux."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.output.plots.canvas import FEW_CELLS, Canvas
from pvem.output.plots.raster import Box
from pvem.output.plots.style import symbol, title
from pvem.output.snapshot import Snapshot
from pvem.space.domain.matching import inner_points

COLORMAP = "viridis"

_ARROWS_ACROSS = 22
_CONTOUR_WIDTH = 0.5


@dataclass(frozen=True)
class Look:
    zoom: Box | None = None
    edges: bool | None = None  # by default, if the cells are few
    limits: Sequence[float] | None = None  # of the colours; by default those of the values in view
    contours: int = 0  # at most so many levels
    flux: bool = False


class SolutionPlot:
    """Axes on which any of `snapshots` can be drawn, all with the same colours, levels and scale of arrows."""

    def __init__(self, axes: Any, snapshots: Sequence[Snapshot], look: Look) -> None:
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize
        from matplotlib.ticker import MaxNLocator

        self._axes = axes
        self._look = look
        self._canvas = Canvas(axes, snapshots[0].mesh(), look.zoom)
        self._title_place = "left" if len(snapshots) > 1 else "center"  # a centred title would shake in a film
        self._shown: Snapshot | None = None
        self._most_cells = 1
        extremes = []
        strengths = [np.empty(0)]
        for snapshot in snapshots if look.flux or not look.limits else ():
            self._turn_to(snapshot)
            extremes += self._extremes
            self._most_cells = max(self._most_cells, int(self._canvas.visible.sum()))
            if look.flux and not _is_flat(*self._extremes):
                strengths.append(np.hypot(*snapshot.flux()[self._arrow_cells()].T))
        low, high = look.limits or (min(extremes), max(extremes))
        self._levels = np.empty(0)
        if _is_flat(low, high):
            low = low - 0.1 * (abs(low) or 1)
            high = high + 0.1 * (abs(high) or 1)
        elif look.contours:
            levels = np.asarray(MaxNLocator(look.contours + 1, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
            margin = 1e-3 * (high - low)  # a level at an extreme would trace the noise on a plateau
            self._levels = levels[(low + margin < levels) & (levels < high - margin)]
        self._longest = _longest_arrow(np.concatenate(strengths))
        self._colors = {"cmap": COLORMAP, "norm": Normalize(low, high)}
        bar = self._canvas.color_bar(ScalarMappable(**self._colors), symbol(snapshots[0].field))  # type: ignore[arg-type]
        if len(self._levels):
            bar.add_lines(self._levels, ["black"] * len(self._levels), _CONTOUR_WIDTH)

    def draw(self, snapshot: Snapshot) -> None:
        """In place of what was drawn before."""
        axes = self._axes
        for artist in [*axes.images, *axes.lines, *axes.collections, *axes.artists]:
            artist.remove()
        self._turn_to(snapshot)
        canvas = self._canvas
        canvas.paint(self._image, **self._colors)
        if canvas.visible.sum() <= FEW_CELLS if self._look.edges is None else self._look.edges:
            canvas.edges(color="white", alpha=0.4)
        low, high = self._extremes
        levels = self._levels[(low < self._levels) & (self._levels < high)]
        if len(levels) and not _is_flat(low, high):
            canvas.contours(self._image, levels, colors="black", linewidths=_CONTOUR_WIDTH, linestyles="solid")
        canvas.interfaces(canvas.mesh.cell_labels, color="white", linewidth=1)
        canvas.outline()
        key = ""
        if self._longest:
            self._arrows(snapshot)
            key = rf"; longest arrows: flux $\geq$ {self._longest:.3g}"
        axes.set_title(title(snapshot.time) + key, loc=self._title_place)

    def _turn_to(self, snapshot: Snapshot) -> None:
        if snapshot is self._shown:
            return
        self._shown = snapshot
        mesh = snapshot.mesh()
        parts = ("points", "connectivity", "cell_labels")
        if not all(np.array_equal(getattr(mesh, part), getattr(self._canvas.mesh, part)) for part in parts):
            self._canvas = Canvas(self._axes, mesh, self._look.zoom)
        function = snapshot.function()
        self._image = self._canvas.raster.of_function(function)
        xmin, xmax, ymin, ymax = self._canvas.box
        is_in_view = ((mesh.points >= [xmin, ymin]) & (mesh.points <= [xmax, ymax])).all(axis=1)
        values = np.append(function.at_vertices[is_in_view], self._image[self._canvas.raster.cells >= 0])
        values = values if len(values) else function.at_vertices
        self._extremes = [float(values.min()), float(values.max())]
        if _is_flat(*self._extremes):
            self._image = np.minimum(self._image, self._extremes[0])

    def _arrow_cells(self) -> Array:
        return self._canvas.raster.spread_cells(_ARROWS_ACROSS)

    def _arrows(self, snapshot: Snapshot) -> None:
        """The mean flux of cells that are spread evenly over the picture, each at its own cell."""
        canvas = self._canvas
        cells = self._arrow_cells()
        flux = snapshot.flux()[cells]
        flux *= self._longest / np.maximum(np.hypot(*flux.T), self._longest)[:, None]
        widths = max(1, canvas.shape)  # of the axes, in their longer side
        spacing = widths / _ARROWS_ACROSS * np.clip(np.sqrt(0.3 * _ARROWS_ACROSS**2 / self._most_cells), 1, 2.5)
        arrows = self._axes.quiver(
            *inner_points(canvas.mesh, cells)[0].T,
            *flux.T,
            angles="xy",
            pivot="middle",
            scale=self._longest / spacing,
            scale_units="width",
            width=0.004 * widths,
            minlength=0,
            facecolor="white",
            edgecolor="black",
            linewidth=0.3,
            zorder=3,
        )
        arrows.set_in_layout(False)


def _is_flat(low: float, high: float) -> bool:
    """Round-off must not be drawn as if it were a pattern."""
    return high - low <= 1e-12 * abs(high)


def _longest_arrow(strengths: Array) -> float:
    """Not the strongest flux, since that at a corner or in a first instant would dwarf all others."""
    if not strengths.any():
        return 0.0
    return float(f"{np.percentile(strengths[strengths > 1e-3 * strengths.max()], 90):.2g}")
