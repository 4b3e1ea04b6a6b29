"""A table of points as a function that formulas can call."""

import hashlib
from functools import cached_property
from typing import Any

import numpy as np

from pvem.base.arrays import Array


class Lookup:
    """Linear between its points, or constant from each to the next. Beyond them it is constant, or repeats.

    `x` rises strictly. The period of a table that repeats is the span of `x`. Equal tables compare equal.
    """

    def __init__(self, x: Array, y: Array, is_step: bool, repeats: bool, before: float | None = None) -> None:
        self.x = x
        self.y = y
        self.is_step = is_step
        self.period = x[-1] - x[0] if repeats else 0.0
        self._before = y[0] if before is None else before  # the value left of the first point
        self.digest = hashlib.sha256(np.concatenate([x, y, [is_step, repeats, self._before]]).data).hexdigest()[:16]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lookup) and other.digest == self.digest

    def __hash__(self) -> int:
        return hash(self.digest)

    def __call__(self, argument: Any) -> Array:
        argument = self._folded(argument)
        if not self.is_step:
            return np.interp(argument, self.x, self.y)
        passed = np.searchsorted(self.x, argument, "right")
        values = np.where(passed > 0, self.y[passed - 1], self._before)
        return np.where(np.isnan(argument), np.nan, values)

    @cached_property
    def slope(self) -> "Lookup":
        """The derivative between the points."""
        slopes = np.zeros(len(self.x)) if self.is_step else np.append(np.diff(self.y) / np.diff(self.x), 0)
        return Lookup(self.x, slopes, is_step=True, repeats=bool(self.period), before=0.0)

    def points_between(self, low: float, high: float) -> Array:
        """Of `x` and its repetitions."""
        x = self.x
        if self.period:
            first, last = np.floor((np.array([low, high]) - x[0]) / self.period)
            x = (x[:-1] + self.period * np.arange(first, last + 1)[:, None]).ravel()
        return x[(x > low) & (x < high)]

    def has_point_in(self, low: Any, high: Any) -> Array:
        start, stop = self._folded_interval(low, high)
        return (start > stop) | (np.searchsorted(self.x, stop, "right") > np.searchsorted(self.x, start))

    def range_over(self, low: Any, high: Any) -> tuple[Array, Array]:
        """The least and the largest value between `low` and `high`."""
        start, stop = self._folded_interval(low, high)
        wraps = start > stop
        first = np.where(wraps, 0, np.searchsorted(self.x, start))
        last = np.where(wraps, len(self.x), np.searchsorted(self.x, stop, "right"))
        ends = self(start), self(stop)
        least = np.minimum(*ends)
        largest = np.maximum(*ends)
        # At each level, take in the two ends of first:last. The pairs between them are entries of the next level.
        for minima, maxima in self._extremes:
            has_points = first < last
            if not has_points.any():
                break
            for place in (first, last - 1):
                least = np.where(has_points, np.minimum(least, minima.take(place, mode="clip")), least)
                largest = np.where(has_points, np.maximum(largest, maxima.take(place, mode="clip")), largest)
            first = (first + 1) // 2
            last = last // 2
        return least, largest

    def _folded(self, argument: Any) -> Any:
        return self.x[0] + np.mod(argument - self.x[0], self.period) if self.period else argument

    def _folded_interval(self, low: Any, high: Any) -> tuple[Any, Any]:
        """One that passes the end of a period comes back with its start beyond its stop."""
        if not self.period:
            return low, high
        is_long = ~(high - low < self.period)
        return np.where(is_long, self.x[-1], self._folded(low)), np.where(is_long, self.x[0], self._folded(high))

    @cached_property
    def _extremes(self) -> list[tuple[Array, Array]]:
        """A segment tree. Entry i of level k has the minimum and the maximum of the 2^k values from i 2^k on."""
        minima = maxima = self.y
        levels = [(minima, maxima)]
        while len(minima) > 1:
            minima = np.minimum(minima[:-1:2], minima[1::2])
            maxima = np.maximum(maxima[:-1:2], maxima[1::2])
            levels.append((minima, maxima))
        return levels
