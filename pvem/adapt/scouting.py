"""Cells that are fine enough to see the data, however narrow those are and wherever they will move.

An estimate cannot ask for a feature that falls between the points of a coarse cell. Interval arithmetic misses nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, group_of
from pvem.case.schema import AdaptSection
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.mesh.boxes import boxes_around
from pvem.mesh.measures import cell_boxes
from pvem.mesh.refine.forest import Forest
from pvem.parallel.collective import global_max, global_range, global_sum

_ROUND_OFF = 1e-12
_LARGEST_SHARE = 0.15
_WORST = 0.37  # of the largest variation: cells with more are split while a datum's sums are too far apart
_ROOM = 0.2  # of `max_cells`: with so many new cells, no more are split for a hidden peak or a slack
_HIDDEN = 0.25  # of a datum's whole range: a peak or a dip of this height must not lie unseen in a cell
# These points surround the unit square, on no line that a mesh or a formula is likely to follow.
_AROUND = np.array([[-0.13, 1.17, 1.11, -0.19], [-0.17, -0.11, 1.19, 1.13]])


class Datum(NamedTuple):
    formula: Formula
    times: Interval  # spans of time, as arrays
    sides: Array | None = None  # a mask of the root sides along which it acts; without one, it acts in the cells
    is_read_at_points: bool = False  # and not integrated, so that the cells must be as narrow as its features
    slack: float = np.inf  # the most that its upper and lower sums may differ, as a share of the upper one of its size


class _Survey(NamedTuple):
    """This is what interval arithmetic tells of a datum in each of some cells."""

    extents: Array
    variations: Array  # its range times the extent, shape (cells, spans)
    sizes: Array  # its largest magnitude times the extent, of the same shape
    hidden: Array  # the height of a peak or a dip that the points round the cell miss


def scout(
    comm: MPI.Comm, forest: Forest, datum: Datum, labels: Mapping[str, Interval], share: float, adapt: AdaptSection
) -> bool:
    """Split the leaves until none has more than this share of the datum's variation in any of its spans.

    A cell's variation is the datum's range in it, times its *extent*: its area, or the length of its edges there. A
    large cell may have more, if the variation is not concentrated in it. A datum that is read at points also has
    the cells split that hide a peak or a dip of it, and one with a slack the worst cells until it is met. Return
    whether a limit of `adapt` has kept either from being done. Collective.
    """
    cells = np.flatnonzero(forest.is_leaf)
    found = _survey(forest, cells, datum, labels)
    whole = global_sum(comm, float(found.extents.sum())) or 1
    height = _HIDDEN * _whole_range(comm, forest, cells, datum, labels) if datum.is_read_at_points else np.inf
    most_cells = global_sum(comm, len(cells)) + _ROOM * adapt.max_cells
    while True:
        totals, sizes = global_sum(comm, np.stack([found.variations.sum(axis=0), found.sizes.sum(axis=0)]))
        # A span in which the datum is faint asks for nothing.
        shares = np.maximum(share, np.minimum(2 * found.extents / whole, _LARGEST_SHARE)) * (1 + 1e-6)
        allowed = shares[:, None] * np.maximum(totals, 0.1 * totals.max())
        is_free = (forest.cells["depth"][cells] < adapt.max_levels) & (forest.cells["is_final"][cells] == 0)
        is_hiding = found.hidden > height
        is_coarse = (found.variations > allowed).any(axis=1)
        has_room = global_sum(comm, len(cells)) < most_cells
        is_coarse |= is_hiding & has_room
        is_loose = bool(totals.max() / datum.slack > sizes.max())
        if is_loose and has_room:
            variations = found.variations.max(axis=1)
            is_coarse |= variations > _WORST * global_max(comm, variations.max(initial=0))
        is_coarse &= is_free
        if not global_max(comm, bool(is_coarse.any())):
            return is_loose or bool(global_max(comm, bool(is_hiding.any())))
        children = forest.split(cells[is_coarse])
        cells = np.concatenate([cells[~is_coarse], children])
        of_children = _survey(forest, children, datum, labels)
        found = _Survey(*(np.concatenate([old[~is_coarse], new]) for old, new in zip(found, of_children)))


def _survey(forest: Forest, cells: Array, datum: Datum, labels: Mapping[str, Interval]) -> _Survey:
    """A range without a bound counts as none."""
    outlines = forest.outlines(cells)
    if datum.sides is None:
        boxes = cell_boxes(forest.polygons(outlines))
        owners = np.arange(len(cells))
        weights = forest.cells["width"][cells] ** 2
    else:
        edges = forest.edges[outlines.arrows >> 1]
        chosen = np.flatnonzero((edges["side"] >= 0) & datum.sides[edges["side"]])
        starts, ends = (forest.points[edges[name][chosen]] for name in ("start", "end"))
        boxes = boxes_around(starts, ends)
        owners = group_of(outlines.offsets, chosen)
        weights = np.hypot(*(ends - starts).T)
    values = _range_in(boxes, datum, labels)
    widths = np.where(values.width > _ROUND_OFF * values.magnitude, values.width, 0)
    variations = np.zeros((len(cells), len(datum.times.low)))
    np.add.at(variations, owners, weights[:, None] * widths)
    sizes = np.zeros_like(variations)
    np.add.at(sizes, owners, weights[:, None] * np.where(np.isfinite(values.magnitude), values.magnitude, 0))
    hidden = _hidden_heights(boxes, values, datum, labels) if datum.is_read_at_points else np.zeros(len(cells))
    return _Survey(np.bincount(owners, weights, len(cells)), variations, sizes, hidden)


def _range_in(boxes: Array, datum: Datum, labels: Mapping[str, Interval]) -> Interval:
    """Bound the datum in each box and span. The bounds broadcast to the shape (boxes, spans)."""
    left, bottom, right, top = boxes.T[..., None]
    variables = {"t": datum.times, "x": Interval(left, right), "y": Interval(bottom, top)}
    return value_range(datum.formula.node, {**labels, **variables})


def _hidden_heights(boxes: Array, values: Interval, datum: Datum, labels: Mapping[str, Interval]) -> Array:
    """Return how far the `values` in each box may pass those at points round it. A slope or a step passes none."""
    low = np.inf
    high = -np.inf
    for place in _AROUND.T:
        points = boxes[:, :2] + place * (boxes[:, 2:] - boxes[:, :2])
        there = _range_in(np.hstack([points, points]), datum, labels)
        low = np.minimum(low, there.low)
        high = np.maximum(high, there.high)
    heights = np.maximum(values.high - high, low - values.low)
    return np.where(np.isfinite(heights), heights, 0).max(axis=1)


def _whole_range(comm: MPI.Comm, forest: Forest, cells: Array, datum: Datum, labels: Mapping[str, Interval]) -> float:
    """Bound the datum's largest value less its least, in these cells of all ranks, but for what has no bound."""
    values = _range_in(cell_boxes(forest.polygons(forest.outlines(cells))), datum, labels)
    ends = np.concatenate([values.low.ravel(), values.high.ravel()])
    low, high = global_range(comm, ends[np.isfinite(ends)])
    return max(high - low, _ROUND_OFF * max(-low, high), 0.0)
