"""The places along straight edges at which a `where` condition may change, found by interval arithmetic."""

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.condition import TOLERANCE
from pvem.formula.expression import Node, walk
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range

_PARTS = 16  # into which a span is cut at each level
_MOST_SPANS = 64  # of one edge; with more, the edge runs along the limit of the inequality and does not cross it


def crossings(condition: Formula, starts: Array, ends: Array) -> tuple[Array, Array]:
    """Return the edges, and the positions from 0 to 1 on them, at which an inequality of the condition turns.

    The edges run from `starts` to `ends`, shape (edges, 2). A place that counts as equal to an end is left out, and
    one place may be listed several times, to round-off.
    """
    differences = [node.args[0] - node.args[1] for node in walk(condition.node) if node.op in ("<", "<=")]
    found = [(np.empty(0, np.int64), np.empty(0))]
    found += [_zeros(difference, starts, ends) for difference in differences]
    edges, positions = map(np.concatenate, zip(*found))
    return edges, positions


def _zeros(function: Node, starts: Array, ends: Array) -> tuple[Array, Array]:
    edges = np.arange(len(starts))
    first = np.zeros(len(edges))
    width = 1.0
    # Far from the origin, round-off in the coordinates ends the search sooner.
    noise = np.spacing(np.abs(starts).max(axis=1, initial=0)) / np.abs(ends - starts).max(axis=1, initial=0)
    finest = _PARTS**2 * np.maximum(noise, np.spacing(1.0))
    found = [(edges[:0], first[:0])]
    while len(edges):
        near, far = (starts[edges] + at[:, None] * (ends[edges] - starts[edges]) for at in (first, first + width))
        x, y = map(Interval, np.minimum(near, far).T, np.maximum(near, far).T)
        low, high = value_range(function, {"x": x, "y": y})
        may_turn = (low <= 0) & (high >= 0) & (low < high) & (first + width > TOLERANCE) & (first < 1 - TOLERANCE)
        may_turn &= np.bincount(edges, may_turn)[edges] <= _MOST_SPANS
        is_found = may_turn & (width <= finest[edges])
        found.append((edges[is_found], first[is_found] + width / 2))
        goes_on = may_turn & ~is_found
        width /= _PARTS
        edges = np.repeat(edges[goes_on], _PARTS)
        first = (first[goes_on, None] + width * np.arange(_PARTS)).ravel()
    edges, positions = map(np.concatenate, zip(*found))
    return edges, positions
