"""The mesh and the partition."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.mesh.measures import areas_and_perimeters
from pvem.output.plots.canvas import FEW_CELLS, MOST_CELLS_WITH_EDGES, Canvas
from pvem.output.plots.style import COLORS, literal

_MOST_NAMES = 16
_EDGE_COLORS = (*COLORS[:6], "#882255", "#999933", "#332288", "#44AA99", "#CC3311", "#AA44FF", "#117733", "#777777")

Key = list[tuple[Any, str]]  # the entries of a legend


def draw_mesh(canvas: Canvas, labels: Array, names: Sequence[str]) -> None:
    """Cells are tinted by label, or where they are too many to draw, coloured by size. Edges are coloured by tag."""
    key: Key = []
    if canvas.visible.sum() > MOST_CELLS_WITH_EDGES:
        cell_sizes = np.sqrt(areas_and_perimeters(canvas.mesh)[0])
        sizes = canvas.raster.of_cells(cell_sizes)
        shown = cell_sizes if np.isnan(sizes).all() else sizes  # in a wide zoom, the mesh may lie between the pixels
        low = np.nanmin(shown)
        high = np.nanmax(shown)
        scale = {"norm": "log" if high > 10 * low else "linear", "vmin": 0.99 * low, "vmax": 1.01 * high}
        canvas.color_bar(canvas.paint(sizes, cmap="cividis", **scale), r"cell size, $\sqrt{\mathrm{area}}$")
        canvas.interfaces(labels, color="white", linewidth=1)
    else:
        if labels.min() < labels.max():
            key = _tint(canvas, labels, names)
        canvas.edges(color="0.15")
    canvas.outline()
    _legend(canvas, key + _edge_tags(canvas), is_above=canvas.visible.sum() > MOST_CELLS_WITH_EDGES)


def draw_partition(canvas: Canvas, ranks: Array, edges: bool | None = None) -> None:
    _legend(canvas, _tint(canvas, ranks, [f"rank {rank}" for rank in range(ranks.max() + 1)]))
    if canvas.visible.sum() <= FEW_CELLS if edges is None else edges:
        canvas.edges(color="black", alpha=0.25)
    canvas.interfaces(ranks, color="black", linewidth=0.7)
    canvas.outline()


def _tint(canvas: Canvas, labels: Array, names: Sequence[str]) -> Key:
    from matplotlib import colormaps
    from matplotlib.patches import Patch

    strong, pale = (colormaps["tab20"](np.arange(start, 20, 2)) for start in (0, 1))
    palette = np.vstack([pale, 0.75 * strong + 0.25])
    present, index = np.unique(labels, return_inverse=True)
    colors = np.vstack([palette[np.arange(len(present)) % len(palette)], [1, 1, 1, 0]])
    canvas.paint((255 * colors).astype(np.uint8)[np.append(index, -1)[canvas.raster.cells]])
    if len(present) > _MOST_NAMES:
        return []
    patches = [Patch(facecolor=color, edgecolor="0.15", linewidth=0.4) for color in colors[:-1]]
    return list(zip(patches, (names[label] for label in present)))


def _edge_tags(canvas: Canvas) -> Key:
    """Each set of tags in view gets a colour. If the colours run out, the last is for all the rest."""
    mesh = canvas.mesh
    in_view = np.unique(mesh.side_labels[np.repeat(canvas.visible, mesh.sizes)])
    labels = in_view[in_view > 0]
    key = []
    for color, group in zip(_EDGE_COLORS, np.split(labels, np.arange(1, len(_EDGE_COLORS)))):
        if line := canvas.tagged_edges(group, color=color, linewidth=1.5):
            key.append((line, ", ".join(mesh.side_tags[group[0]]) if len(group) == 1 else "other tags"))
    return key


def _legend(canvas: Canvas, key: Key, is_above: bool = False) -> None:
    """Beside the axes; or above them, where a colour bar may stand beside."""
    if not key:
        return
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1.02, 1)}
    if is_above:
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1.02), "ncols": 3}
    canvas.axes.legend([handle for handle, _ in key], [literal(text) for _, text in key], borderaxespad=0, **place)
