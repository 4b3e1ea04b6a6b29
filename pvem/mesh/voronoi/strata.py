"""Stratified seeds in a rectangle, and the smoothed cells of any window of them."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, scramble
from pvem.mesh.voronoi.clipping import HORIZON, centroids, outlines

# Lengths are whole numbers, scaled so that no bucket's diagonal passes this.
DIAGONAL = HORIZON / 4.1
# A seed stays within this many bucket sides of its bucket's centre. So every point is within 2 diagonals of a seed,
# Voronoi neighbours are within 4 diagonals (inside the horizon), and their buckets' centres within 7.
TETHER = 1.5
NEIGHBOUR_RADIUS = 7.1 * DIAGONAL
# While smoothing, a seed sees only buckets within this many mean spacings, which bounds how fast influence spreads.
SMOOTHING_RADIUS = 2.9
# A rectangle too thin for one row of buckets of this shape is meshed as a thicker one, and squeezed.
MAX_BUCKET_ASPECT = 3


class Window(NamedTuple):
    """A range of buckets along each axis."""

    columns: range
    rows: range


@dataclass(frozen=True)
class Strata:
    """`cells` buckets of equal area, in rows that hold `columns` buckets or one fewer, each with a seed."""

    cells: int
    rows: int
    width: int
    height: int
    stream: int  # picks the random numbers
    smoothing: int

    @classmethod
    def fitting(cls, cells: int, aspect: float, stream: int, smoothing: int) -> "Strata":
        """Near-square buckets for a rectangle whose width is `aspect` times its height."""
        aspect = min(max(aspect, 1 / (MAX_BUCKET_ASPECT * cells)), MAX_BUCKET_ASPECT * cells)
        rows = min(max(round(math.sqrt(cells / aspect)), 1), cells)
        scale = DIAGONAL / math.hypot(aspect / (cells // rows), math.ceil(cells / rows) / cells)
        return cls(cells, rows, int(aspect * scale), int(scale), stream, smoothing)

    @property
    def columns(self) -> int:
        return math.ceil(self.cells / self.rows)

    def tessellate(self, window: Window, ticks: tuple[int, int]) -> tuple[Array, Array, Array]:
        """The numbers, sizes and corners of a window's cells, on a lattice of `ticks` steps from wall to wall."""
        near = self._stencil(SMOOTHING_RADIUS * math.sqrt(self.width * self.height / self.cells))
        far = self._stencil(NEIGHBOUR_RADIUS)
        step = np.abs(near).max(axis=0)
        reach = np.abs(far).max(axis=0)
        frame = _grown(self._clipped(_grown(window, reach + self.smoothing * step)), reach)
        numbers, seeds, lowest, highest = self._sow(frame)
        strides = np.array([1, len(frame.columns)])

        # Each iteration spoils `step` more buckets at the frame's rim, so each works on that much less.
        for remaining in reversed(range(self.smoothing)):
            chosen = _occupied(numbers, frame, self._clipped(_grown(window, reach + remaining * step)))
            moved = centroids(seeds, chosen, near[1:] @ strides, self.width, self.height)
            seeds[chosen] = np.clip(moved, lowest[chosen], highest[chosen], out=moved)
        chosen = _occupied(numbers, frame, window)
        return numbers[chosen], *outlines(seeds, chosen, far[1:] @ strides, self.width, self.height, ticks)

    def around(self, axis: int, start: float, stop: float) -> range:
        """The buckets along an axis whose cells may reach between two fractions of the rectangle's side."""
        count = (self.columns, self.rows)[axis]
        reach = int(np.abs(self._stencil(NEIGHBOUR_RADIUS)[:, axis]).max())
        first, last = (min(int(fraction * count), count - 1) for fraction in (start, stop))
        return range(max(first - reach, 0), min(last + reach + 1, count))

    def _clipped(self, window: Window) -> Window:
        counts = self.columns, self.rows
        return Window(*(range(max(span.start, 0), min(span.stop, count)) for span, count in zip(window, counts)))

    def _stencil(self, radius: float) -> Array:
        """The (column, row) offsets of all buckets whose centres can be within a radius, from (0, 0) outwards."""
        width = self.width / self.columns
        height = self.height * (self.cells // self.rows) / self.cells
        skew = int(self.cells % self.rows > 0)  # the buckets of a short row lie up to one column further right
        across = min(int(radius / width) + skew, self.columns - 1)
        up = min(int(radius / height), self.rows - 1)
        i, j = np.mgrid[-across : across + 1, -up : up + 1].reshape(2, -1)
        within = (np.maximum(np.abs(i) - skew, 0) * width) ** 2 + (j * height) ** 2 <= radius**2
        offsets = np.column_stack([i, j])[within]
        return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")]

    def _sow(self, frame: Window) -> tuple[Array, Array, Array, Array]:
        """For each bucket of a frame: its cell's number (-1 if vacant), its seed, and that seed's bounds."""
        row = np.arange(frame.rows.start, frame.rows.stop + 1)[:, None]
        column = np.arange(frame.columns.start, frame.columns.stop)
        firsts = row * (self.cells // self.rows) + row * (self.cells % self.rows) // self.rows
        first = firsts[:-1]
        count = np.diff(firsts, axis=0)
        present = (row[:-1] >= 0) & (row[:-1] < self.rows) & (column >= 0) & (column < count)
        numbers = np.where(present, first + column, -1).ravel()

        def by_axis(x: Array, y: Array) -> Array:
            return np.stack([np.where(present, x, np.nan), np.where(present, y, np.nan)], axis=-1).reshape(-1, 2)

        start = by_axis(column * self.width // count, np.floor(first / self.cells * self.height))
        side = by_axis((column + 1) * self.width // count, np.floor(firsts[1:] / self.cells * self.height)) - start
        bits = scramble(numbers.astype(np.uint64) + np.uint64(self.stream))
        chance = np.column_stack([bits >> np.uint64(32), bits & np.uint64(2**32 - 1)]) / 2**32
        slack = np.floor((TETHER - 0.5) * side)
        highest = np.minimum(start + side + slack, [self.width - 1, self.height - 1])
        return numbers, start + 1 + np.floor(chance * (side - 1)), np.maximum(start - slack, 1), highest


def _grown(window: Window, margins: Array) -> Window:
    return Window(*(range(span.start - margin, span.stop + margin) for span, margin in zip(window, margins)))


def _occupied(numbers: Array, frame: Window, window: Window) -> Array:
    """Where the seeds of a window lie in the frame's flat arrays."""
    columns, rows = (np.arange(span.start, span.stop) - outer.start for span, outer in zip(window, frame))
    buckets = (rows[:, None] * len(frame.columns) + columns).ravel()
    return buckets[numbers[buckets] >= 0]
