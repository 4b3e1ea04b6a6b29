"""Cells that are fine enough to see the data, however narrow those are and wherever they will move.

An estimate cannot ask for a feature that falls between the points of a coarse cell. Interval arithmetic misses nothing.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, group_of
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.mesh.boxes import boxes_around
from pvem.mesh.measures import cell_boxes
from pvem.mesh.refine.forest import Forest
from pvem.parallel.collective import global_max, global_sum

_ROUND_OFF = 1e-12
_LARGEST_SHARE = 0.15


class Datum(NamedTuple):
    formula: Formula
    times: Interval  # spans of time, as arrays
    sides: Array | None = None  # a mask of the root sides along which it acts; without one, it acts in the cells


def scout(
    comm: MPI.Comm, forest: Forest, datum: Datum, labels: Mapping[str, Interval], share: float, max_levels: int
) -> None:
    """Split the leaves until none has more than this share of the datum's variation in any of its spans.

    A cell's variation is the datum's range in it, times its *extent*: its area, or the length of its edges there. A
    large cell may have more, if the variation is not concentrated in it. Collective.
    """
    cells = np.flatnonzero(forest.is_leaf)
    extents, variations = _variations(forest, cells, datum, labels)
    whole = global_sum(comm, float(extents.sum())) or 1
    while True:
        totals = global_sum(comm, variations.sum(axis=0))
        # A span in which the datum is faint asks for nothing.
        shares = np.maximum(share, np.minimum(2 * extents / whole, _LARGEST_SHARE)) * (1 + 1e-6)
        allowed = shares[:, None] * np.maximum(totals, 0.1 * totals.max())
        is_free = (forest.cells["depth"][cells] < max_levels) & (forest.cells["is_final"][cells] == 0)
        is_coarse = (variations > allowed).any(axis=1) & is_free
        if not global_max(comm, bool(is_coarse.any())):
            break
        children = forest.split(cells[is_coarse])
        cells = np.concatenate([cells[~is_coarse], children])
        extents, variations = (
            np.concatenate([old[~is_coarse], new])
            for old, new in zip((extents, variations), _variations(forest, children, datum, labels))
        )


def _variations(forest: Forest, cells: Array, datum: Datum, labels: Mapping[str, Interval]) -> tuple[Array, Array]:
    """The extents, and the variations, shape (cells, spans). A range without a bound counts as none."""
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
    left, bottom, right, top = boxes.T[..., None]
    variables = {"t": datum.times, "x": Interval(left, right), "y": Interval(bottom, top)}
    values = value_range(datum.formula.node, {**labels, **variables})
    widths = np.where(values.width > _ROUND_OFF * values.magnitude, values.width, 0)
    variations = np.zeros((len(cells), len(datum.times.low)))
    np.add.at(variations, owners, weights[:, None] * widths)
    return np.bincount(owners, weights, len(cells)), variations
