"""The steps that resolve data which depend on time and position together, such as a moving torch.

The criterion is that of `signals`, summed over the region where the data act. Each piece of the run carries its own
list of boxes, and either the piece or its boxes are cut until interval arithmetic proves the criterion.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.schedule import JUMP_ULPS
from pvem.equation.data_limits.signals import ROUND_OFF, SIMPSON, Peak, Resolution, sample_times
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.formula.smoothness import Smoothness, smoothness
from pvem.space.regions import Region

_MOST_BOXES = 500_000  # at one time
_OVERESTIMATE = 30  # bounds over boxes are some hundred times the true error, so they may pass the tolerance by this
_SLACK = 8  # by which the bound over whole boxes may exceed the error at their centres
_ADAPTED_CELLS = 256  # across the region: what an adaptive mesh is taken to have at a jump in the data
_HALVINGS = 5  # of a cell, since smooth data that are steep beside it need smaller boxes for a fair bound
_NEGLIGIBLE = 1e-3  # of the allowed error: what all the boxes that are dropped at one cut may add up to


class _Boxes(NamedTuple):
    """Each array has one entry for each box. The boxes of a piece have its `start` and `stop`."""

    start: Array
    stop: Array
    low: Array  # (boxes, 2)
    high: Array
    weight: Array  # the area or length that it stands for
    finest: Array  # (boxes, 2): the extent of the cells in it

    @property
    def cells_across(self) -> Array:
        """Along x and y."""
        return (self.high - self.low) / self.finest

    def take(self, which: Array) -> "_Boxes":
        return _Boxes(*(column[which] for column in self))


def resolve_moving(
    data: Formula, region: Region, labels: Mapping[str, Interval], edges: Array, tolerance: float, halvings: int = 0
) -> Resolution:
    """`edges` are the start, the known jumps and the end. `labels` are the ranges of the other variables.

    The cells of an adaptive mesh may be halved `halvings` times more.
    """
    end = edges[-1]
    region = _as_if_refined(region, halvings) if halvings else region
    judge = _Judge(data, region, labels, end)
    piece = np.repeat(np.arange(len(edges) - 1), len(region.weights))
    box = np.tile(np.arange(len(region.weights)), len(edges) - 1)
    inset = JUMP_ULPS * np.spacing(edges[1:])  # keeps the jumps out
    starts = np.where(edges[:-1] > 0, edges[:-1] + inset, 0)
    stops = np.maximum(edges[1:] - inset, starts)
    boxes = _Boxes(starts[piece], stops[piece], *(column[box] for column in region))
    done = [np.array([[0.0], [0.0], [np.inf], [0.0]])]  # of each piece: start, width, longest step, level
    integral = 0.0
    is_proven = True
    while len(boxes.start) and (is_proven := len(boxes.start) <= _MOST_BOXES):
        starts, first, piece = np.unique(boxes.start, return_index=True, return_inverse=True)
        widths = boxes.stop[first] - starts
        errors, central_errors, levels, front_spreads = judge(boxes)
        front = front_spreads > 0
        error, central_error, level = (np.bincount(piece, column) for column in (errors, central_errors, levels))
        allowed = _OVERESTIMATE * tolerance * (level + integral / end)
        # A front that a step moves by a cell or so is resolved as well as the mesh can.
        swept = np.bincount(piece, front)
        masks = judge.on_front(boxes.take(front)) if front.any() else [np.empty(0)]
        front_is_slow = swept <= 2 * np.min([np.bincount(piece[front], mask, len(starts)) for mask in masks], axis=0)
        front_is_slow |= widths * np.bincount(piece, front_spreads) <= tolerance * integral  # or too brief to matter
        is_point = widths <= np.maximum(1e-11 * starts, 1e-24 * end)
        is_done = ((error <= allowed) & front_is_slow) | is_point
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(error > 0, np.maximum(allowed / error, 1) ** 0.25, np.inf)
        steps = np.where(is_point, np.inf, widths * np.where(swept > 0, 1, room))
        done.append(np.array([starts, widths, steps, level])[:, is_done])
        integral += np.sum((widths * level)[is_done])

        share = (allowed / np.bincount(piece))[piece]
        is_coarse = (errors > share / 2) & (boxes.cells_across.max(axis=1) > 0.5 ** max(halvings, _HALVINGS))
        cuts_time = (_SLACK * central_error > allowed) | (np.bincount(piece, is_coarse) == 0) | (error <= allowed)
        matters = (errors > _NEGLIGIBLE * share) | front | (levels > share / (_OVERESTIMATE * tolerance))
        stays = ~is_done[piece] & matters
        boxes = _joined(
            *_halves_in_time(boxes.take(stays & cuts_time[piece])),
            *_halves_in_space(boxes.take(stays & ~cuts_time[piece] & is_coarse)),
            boxes.take(stays & ~cuts_time[piece] & ~is_coarse),
        )

    pieces = np.concatenate(done, axis=1)
    starts, widths, steps, level = pieces[:, np.lexsort(pieces[1::-1])]
    last_high = np.flatnonzero(level >= 0.9 * level.max())[-1]
    middles = starts + widths / 2
    quartiles = np.searchsorted(np.cumsum(widths * level), np.array([0.25, 0.5, 0.75]) * integral)
    busy = middles[quartiles.clip(max=len(starts) - 1)]
    peak = Peak(middles[last_high], min(end, integral / (level.max() or 1e-300)) or end)
    return Resolution(starts, steps, np.empty(0), [peak], is_proven, tuple(busy.tolist()))


def _as_if_refined(region: Region, halvings: int) -> Region:
    """The centres of a few large cells would miss the data, and the time would be cut for their faint tails."""
    extent = (region.high.max(axis=0) - region.low.min(axis=0)).max()
    finest = np.clip(extent / _ADAPTED_CELLS, region.finest / 2**halvings, region.finest)
    no_times = np.zeros(len(finest))
    boxes = _Boxes(no_times, no_times, region.low, region.high, region.weights, np.ones_like(finest))
    while (is_large := boxes.cells_across.max(axis=1) > 0.3 * extent).any():
        boxes = _joined(*_halves_in_space(boxes.take(is_large)), boxes.take(~is_large))
    return Region(boxes.low, boxes.high, boxes.weight, np.tile(finest.min(axis=0), (len(boxes.low), 1)))


class _Judge:
    def __init__(self, data: Formula, region: Region, labels: Mapping[str, Interval], end: float) -> None:
        self._node = data.node
        self._labels = labels
        times = sample_times(end)[:, None]
        centres = (region.low + region.high) / 2
        samples = np.add(*value_range(self._node, self._variables(times, times, centres, centres))) / 2
        self._usual = np.median(samples[np.isfinite(samples)]) if np.isfinite(samples).any() else 0.0

    def __call__(self, boxes: _Boxes) -> tuple[Array, Array, Array, Array]:
        """Of each box, times its weight: the bound on the error, the same at its centre, and |f - f_ref| there.

        Last comes the range of f in the boxes, no larger than a cell, where it may be rough. Those have no other error.
        """
        centres = (boxes.low + boxes.high) / 2
        whole = smoothness(self._node, "t", self._variables(boxes.start, boxes.stop, boxes.low, boxes.high))
        central = smoothness(self._node, "t", self._variables(boxes.start, boxes.stop, centres, centres))
        middle = (boxes.start + boxes.stop) / 2
        values = value_range(self._node, self._variables(middle, middle, centres, centres))
        levels = np.nan_to_num(Interval(values.low - self._usual, values.high - self._usual).magnitude, posinf=0)
        errors = _error(whole, boxes)
        front = np.isinf(whole.fourth) & (errors > 0) & (boxes.cells_across.max(axis=1) <= 1)
        central_errors = np.where(np.isinf(whole.fourth), 0, _error(central, boxes))
        return np.where(front, 0, errors), central_errors, boxes.weight * levels, np.where(front, errors, 0)

    def on_front(self, boxes: _Boxes) -> Iterator[Array]:
        """Whether the data may be rough in each box: at the start, the middle and the end of its piece."""
        for time in (boxes.start, (boxes.start + boxes.stop) / 2, boxes.stop):
            bounds = smoothness(self._node, "t", self._variables(time, time, boxes.low, boxes.high))
            yield np.broadcast_to(np.isinf(bounds.fourth), time.shape)

    def _variables(self, start: Array, stop: Array, low: Array, high: Array) -> dict[str, Interval]:
        x = Interval(low[:, 0], high[:, 0])
        y = Interval(low[:, 1], high[:, 1])
        return {**self._labels, "t": Interval(start, stop), "x": x, "y": y}


def _error(bounds: Smoothness, boxes: _Boxes) -> Array:
    spread = np.nan_to_num(bounds.values.width, posinf=np.inf)
    spread = np.where(spread > ROUND_OFF * bounds.values.mignitude, spread, 0)
    with np.errstate(invalid="ignore", over="ignore"):
        return boxes.weight * np.fmin(spread, SIMPSON * bounds.fourth * (boxes.stop - boxes.start) ** 4)


def _halves_in_time(boxes: _Boxes) -> tuple[_Boxes, _Boxes]:
    middle = (boxes.start + boxes.stop) / 2
    return boxes._replace(stop=middle), boxes._replace(start=middle)


def _halves_in_space(boxes: _Boxes) -> tuple[_Boxes, _Boxes]:
    """Across the side with more cells."""
    is_cut = boxes.cells_across.argmax(axis=1)[:, None] == np.arange(2)
    middle = (boxes.low + boxes.high) / 2
    halved = boxes._replace(weight=boxes.weight / 2)
    first = halved._replace(high=np.where(is_cut, middle, boxes.high))
    return first, halved._replace(low=np.where(is_cut, middle, boxes.low))


def _joined(*lists: _Boxes) -> _Boxes:
    return _Boxes(*map(np.concatenate, zip(*lists)))
