"""The steps that resolve a function of time: where it jumps, and how long a step may be in between.

A step h *resolves* data f if a quadrature rule that is exact for cubics misses their integral over the step by at most
`h * tolerance * (|f - f_ref| + mean |f - f_ref|)`. The mean is over the whole run. f_ref is the usual value of f, so
that adding a constant changes nothing. Simpson's error, h^5 max|f''''| / 2880, stands for that of any such rule.
"""

from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.schedule import JUMP_ULPS
from pvem.formula.calculus import derivative
from pvem.formula.expression import walk
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval
from pvem.formula.lookup import Lookup
from pvem.formula.smoothness import smoothness

SIMPSON = 24 / 2880  # times the fourth Taylor coefficient and h^4
ROUND_OFF = 1e-14
MOST_PIECES = 2_000_000

_PARTS = 4  # into which a piece is cut


class Peak(NamedTuple):
    time: float  # of an extreme value of the data
    duration: float  # how long they would have to stay there, to have the same integral


class Resolution(NamedTuple):
    """Piece i of the run starts at `starts[i]`, and a step that touches it may be `steps[i]` long."""

    starts: Array
    steps: Array
    jumps: Array  # the times of jumps and kinks
    peaks: list[Peak]
    is_proven: bool  # False if they change too often to be followed
    # Of moving data: the times by which a quarter, half and three quarters have been delivered.
    busy_times: tuple[float, ...] = ()


def sample_times(end: float) -> Array:
    """Times that fall in step with no period."""
    return end * (np.arange(1, 34) * 0.6180339887498949 % 1)


def resolve_signal(signal: Formula, end: float, tolerance: float) -> Resolution:
    """Cut the run into pieces until interval arithmetic proves each one smooth enough, or it is a point."""
    samples = signal(t=sample_times(end))
    usual = np.median(samples[np.isfinite(samples)]) if np.isfinite(samples).any() else 0.0
    known = _points_of_tables(signal, end)
    inset = JUMP_ULPS / 2 * np.spacing(known)
    starts = np.append(0, known + inset)
    stops = np.append(known - inset, end)
    done: list[Array] = []
    integral = 0.0  # of |f - f_ref| over the finished pieces, from below
    is_proven = True
    while len(starts):
        widths = stops - starts
        bounds = smoothness(signal.node, "t", {"t": Interval(starts, stops)})
        level = np.nan_to_num(Interval(bounds.values.low - usual, bounds.values.high - usual).mignitude, posinf=0)
        spread = np.nan_to_num(bounds.values.width, posinf=np.inf)  # what is not finite stops the run anyway
        spread = np.where(spread > ROUND_OFF * bounds.values.mignitude, spread, 0)
        is_rough = bounds.is_rough & (spread > 0)
        allowed = tolerance * (level + (integral + np.sum(widths * level)) / end)
        is_resolved = (_longest_steps(bounds.fourth, spread, allowed) >= widths) & ~is_rough
        is_point = widths <= np.maximum(2 * np.spacing(stops), 1e-24 * end)
        # Round a kink the values soon differ by round-off alone, which locates it as well as it can be.
        is_kink = bounds.is_rough & (spread == 0) & (widths < 1e-6 * end)
        to_cut = np.count_nonzero(~(is_resolved | is_point))
        count = sum(part.shape[1] for part in done) + len(starts) + (_PARTS - 1) * to_cut
        is_proven = bool(count <= MOST_PIECES + len(known))  # the rows of a table are no sign of trouble
        is_done = is_resolved | is_point | (not is_proven)
        is_jump = (is_point & ~is_resolved) | is_kink
        columns = np.broadcast_arrays(
            starts, stops, bounds.fourth, spread, level, is_jump, signal(t=(starts + stops) / 2)
        )
        done.append(np.array(columns)[:, is_done])
        integral += np.sum((widths * level)[is_done])
        starts, stops = cut(starts[~is_done], stops[~is_done], _PARTS)

    pieces = np.concatenate(done, axis=1)
    starts, stops, fourth, spread, level, is_jump, values = pieces[:, np.lexsort(pieces[1::-1])]
    steps = _longest_steps(fourth, spread, tolerance * (level + integral / end))
    steps[(is_jump == 1) | (steps < stops - starts)] = np.inf  # a step ends there, or nothing is known
    values = np.where(np.isfinite(values) & (is_jump == 0), values, usual)
    peaks = [
        Peak((starts[piece] + stops[piece]) / 2, min(end, integral / (abs(values[piece] - usual) or 1e-300)) or end)
        for piece in (values.argmin(), values.argmax())
    ]
    return Resolution(starts, steps, np.append(known, _middles_of_runs(starts, stops, is_jump == 1)), peaks, is_proven)


def _points_of_tables(signal: Formula, end: float) -> Array:
    """The times at which the tables in a signal are at one of their points, where that is plain to see."""
    times = [np.empty(0)]
    for node in walk(signal.node):
        if isinstance(node.value, Lookup) and (rate := derivative(node.args[0], "t")).op == "number" and rate.value:
            first, last = signal.derived(node.args[0])(t=np.array([0, end]))
            is_affine = np.isclose(last - first, rate.value * end)
            if is_affine and abs(last - first) * len(node.value.x) < MOST_PIECES * (node.value.period or np.inf):
                times.append((node.value.points_between(min(first, last), max(first, last)) - first) / rate.value)
    known = np.unique(np.concatenate(times))
    return known[(np.diff(known, append=end) > 4 * JUMP_ULPS * np.spacing(known)) & (known > 0)]


def cut(starts: Array, stops: Array, parts: int) -> tuple[Array, Array]:
    edges = starts[:, None] + (stops - starts)[:, None] * np.linspace(0, 1, parts + 1)
    edges[:, -1] = stops
    return edges[:, :-1].ravel(), edges[:, 1:].ravel()


def _longest_steps(fourth: Array, spread: Array, allowed: Array) -> Array:
    """Any step will do where the data vary by less than the allowed error."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((spread <= allowed) | (fourth == 0), np.inf, (allowed / (SIMPSON * fourth)) ** 0.25)


def _middles_of_runs(starts: Array, stops: Array, is_marked: Array) -> Array:
    change = np.diff(is_marked.astype(np.int8), prepend=0, append=0)
    return (starts[change[:-1] == 1] + stops[change[1:] == -1]) / 2
