"""The cells in which a moving source is more than negligible, as interval arithmetic proves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.space.quadrature import Quadrature

_MOST_TILES = 64  # along x and along y
_LOOK_AHEAD = 8  # how many requests a choice of cells should serve
_WORTHWHILE = 0.6  # the share of the tiles above which all cells are taken, to spare the copies


class Support:
    """The cells are sorted into tiles, and the source is bounded over each tile and a window of time."""

    def __init__(
        self, source: Formula, quadratures: Sequence[Quadrature], labels: Mapping[str, Interval], negligible: float
    ) -> None:
        self._source = source
        self._all = quadratures
        self._negligible = negligible
        self._tiles, boxes = _tiles_of(quadratures) if quadratures else ([], {})
        self._ranges = {**labels, **boxes}
        self._chosen = quadratures
        self._window = np.inf, -np.inf
        self._last_time = 0.0

    def during(self, first: float, last: float) -> Sequence[Quadrature]:
        """The quadratures, without the cells that do not matter between these times."""
        start, stop = self._window
        pace = last - first or abs(last - self._last_time)
        serves = start <= first <= last <= stop and not 0 < _LOOK_AHEAD**2 * pace < stop - start
        if self._all and not self._source.has_callable and not serves:
            self._window = first, first + _LOOK_AHEAD * pace
            self._chosen = self._choose()
        self._last_time = last
        return self._chosen

    def _choose(self) -> Sequence[Quadrature]:
        with np.errstate(all="ignore"):
            bounds = value_range(self._source.node, self._ranges | {"t": Interval(*map(np.float64, self._window))})
        matters = np.broadcast_to(~(bounds.magnitude <= self._negligible), self._ranges["x"].low.shape)
        if matters.mean() > _WORTHWHILE:
            return self._all
        chosen = [np.flatnonzero(matters[tiles]) for tiles in self._tiles]
        return [_part(quadrature, cells) for quadrature, cells in zip(self._all, chosen) if len(cells)]


def _tiles_of(quadratures: Sequence[Quadrature]) -> tuple[list[Array], dict[str, Interval]]:
    """For each quadrature the tile of each cell; and the box round the points of each tile."""
    counts = [len(each.cells) for each in quadratures]
    across = min(_MOST_TILES, int(np.sqrt(sum(counts)) / 2) + 1)
    extents = {
        name: [
            np.concatenate([pick(each.variables[name], axis=1) for each in quadratures]) for pick in (np.min, np.max)
        ]
        for name in "xy"
    }
    column, row = (((low - low.min()) * (across / (np.ptp(low) or 1))).astype(np.int64) for low, _ in extents.values())
    distinct, tiles = np.unique(row * (across + 1) + column, return_inverse=True)
    boxes = {}
    for name, (low, high) in extents.items():
        boxes[name] = Interval(np.full(len(distinct), np.inf), np.full(len(distinct), -np.inf))
        np.minimum.at(boxes[name].low, tiles, low)
        np.maximum.at(boxes[name].high, tiles, high)
    return np.split(tiles.astype(np.int16), np.cumsum(counts)[:-1]), boxes


def _part(quadrature: Quadrature, cells: Array) -> Quadrature:
    arrays = {name: getattr(quadrature, name)[cells] for name in ("cells", "dofs", "basis", "weights")}
    return replace(quadrature, **arrays, variables={name: each[cells] for name, each in quadrature.variables.items()})
