"""The landmarks of a formula in one variable: the places where it, or its slope, turns.

Between two neighbouring landmarks the formula is monotone, and convex or concave, so nothing can hide there. A peak,
however narrow, has landmarks at its top and on both flanks. A jump or a pole has one.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.expression import Node, fold
from pvem.formula.intervals import Interval, apply_to_intervals
from pvem.formula.smoothness import smoothness

_ACCURACY = 1e-4  # of the formula's own size at a place: a lower bump on top of that may be missed
_FIRST_PIECES = 256
_PARTS = 8  # into which a piece is cut
_NARROWEST = 1e-11  # of the range
_MOST_PIECES = 400_000
_TOUCH = 2  # samples
_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5  # where a piece is sampled; no round number falls there
_ROUND_OFF = 4 * float(np.finfo(float).eps)


class Landmarks(NamedTuple):
    places: Array  # sorted
    poles: Array  # the places near which the formula may be unbounded


def find_landmarks(root: Node, low: float, high: float) -> Landmarks:
    """Return those between `low` and `high`, of a formula that has a single variable."""
    samples, poles = _resolving_samples(root, low, high)
    values, noise = _with_round_off(root, samples)
    is_finite = np.isfinite(noise) & (np.abs(values) < 1e250)
    samples, values, noise = samples[is_finite], values[is_finite], noise[is_finite]
    with np.errstate(all="ignore"):
        slopes = np.diff(values) / np.diff(samples)
        bends = _turns(slopes, (noise[1:] + noise[:-1]) / np.diff(samples))
        runs = np.concatenate([_turns(values, noise), bends + np.array([0, 1]), _shoulders(slopes, bends)])
    return Landmarks(_distinct(runs, samples, values), poles)


def _distinct(runs: Array, samples: Array, values: Array) -> Array:
    """Return the middle of each run of samples that is a feature of its own, sorted.

    Beside a kink or a jump, round-off blurs one turn into several. So a run over which the formula hardly changes
    gives way to a narrower one that it touches.
    """
    ends = values[runs]
    is_level = np.abs(ends[:, 1] - ends[:, 0]) <= _ACCURACY * np.abs(ends).max(axis=1, initial=0)
    is_level |= runs[:, 1] - runs[:, 0] <= _TOUCH
    is_taken = np.zeros(len(samples), bool)
    places = []
    for index in np.argsort(np.diff(samples[runs]).ravel(), kind="stable"):
        first, last = runs[index]
        if not (is_level[index] and is_taken[max(first - _TOUCH, 0) : last + _TOUCH + 1].any()):
            is_taken[first : last + 1] = True
            places.append((samples[first] + samples[last]) / 2)
    return np.sort(places)


def _resolving_samples(root: Node, low: float, high: float) -> tuple[Array, Array]:
    """Cut the range until interval arithmetic proves the formula close to a cubic in each piece, or that is a point.

    Return two samples in each piece, sorted, and the middles of the points at which no bound is finite.
    """
    (name,) = root.variables
    width = (high - low) / _FIRST_PIECES
    narrowest = max(_NARROWEST * (high - low), 1e3 * _ROUND_OFF * max(-low, high))
    starts = low + width * np.arange(_FIRST_PIECES)
    done: list[Array] = []
    while True:
        samples = starts[:, None] + width * _GAUSS
        bounds = smoothness(root, name, {name: Interval(starts, starts + width)})
        values, noise = _with_round_off(root, samples)
        with np.errstate(all="ignore"):
            floor = 4 * noise.min(axis=1) + 1e-290
            allowed = floor + np.where(bounds.is_rough, 0, _ACCURACY * np.abs(values).max(axis=1))
            is_open = ~(np.fmin(bounds.fourth * width**2 * width**2, bounds.values.width) <= allowed)
        is_open &= np.isfinite(values).any(axis=1) | np.isfinite(bounds.values.mignitude)
        if width <= narrowest or not 0 < _PARTS * is_open.sum() <= _MOST_PIECES:
            is_pole = is_open & np.isinf(bounds.values.magnitude) & (width <= narrowest)
            return np.unique(np.concatenate([*done, samples])), starts[is_pole] + width / 2
        done.append(samples[~is_open])
        width /= _PARTS
        starts = (starts[is_open, None] + width * np.arange(_PARTS)).ravel()


def _with_round_off(root: Node, points: Array) -> tuple[Array, Array]:
    """Return the values at the points, and a bound on their round-off, so that noise is not taken for a feature."""
    variables = dict.fromkeys(root.variables, Interval(points, points))

    def rule(node: Node, arguments: list[Interval]) -> Interval:
        exact = apply_to_intervals(node, arguments, variables)
        if node.op == "number":
            return exact
        return Interval(exact.low - _ROUND_OFF * abs(exact.low), exact.high + _ROUND_OFF * abs(exact.high))

    with np.errstate(all="ignore"):
        bounds = fold(root, rule)
        return (bounds.low + bounds.high) / 2, bounds.width + 1e-290


def _turns(values: Array, noise: Array) -> Array:
    """Return the first and the last index of each level run between a rise and a fall, shape (turns, 2)."""
    changes = np.diff(values)
    clear = np.flatnonzero(np.abs(changes) > noise[1:] + noise[:-1])
    turns = np.flatnonzero(np.diff(changes[clear] > 0))
    return np.column_stack([clear[turns] + 1, clear[turns + 1]])


def _shoulders(slopes: Array, bends: Array) -> Array:
    """Return the samples on either side of each steepest place at which the slope has halved, as runs of one.

    They give a width to a smooth switch, which has only one turn.
    """
    found = []
    edges = [0, *bends[:, 0], len(slopes)]
    for (before, bend), (_, after) in pairwise(pairwise(edges)):
        gentle = before + np.flatnonzero(slopes[before:after] / slopes[bend] < 0.5)
        found += [*(gentle[gentle < bend][-1:] + 1), *gentle[gentle > bend][:1]]
    return np.repeat(np.array(found, np.int64), 2).reshape(-1, 2)
