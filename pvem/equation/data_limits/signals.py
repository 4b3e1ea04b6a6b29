"""The steps that resolve a function of time: where it jumps, and how long a step may be in between.

A step h *resolves* data f if a quadrature rule that is exact for cubics misses their integral over the step by at most
`h * tolerance * (|f - f_ref| + mean |f - f_ref|)`. The mean is over the whole run. f_ref is the usual value of f, so
that adding a constant changes nothing. Simpson's error, h^5 max|f''''| / 2880, stands for that of any such rule.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.schedule import JUMP_ULPS
from pvem.formula.batch import Family, families_of
from pvem.formula.calculus import derivative
from pvem.formula.expression import walk
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval
from pvem.formula.lookup import Lookup
from pvem.formula.smoothness import smoothness
from pvem.mesh.lookup import members_by_label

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


def resolve_signals(signals: Sequence[Formula], end: float, tolerance: float) -> list[Resolution]:
    """Finding a jump takes some thirty passes over a few pieces, so the signals of a family share those passes."""
    resolutions: dict[int, Resolution] = {}
    for family in families_of(signals):
        members = [signals[index] for index in family.members]
        resolutions.update(zip(family.members.tolist(), _resolve_family(members, family, end, tolerance)))
    return [resolutions[index] for index in range(len(signals))]


def _resolve_family(signals: list[Formula], family: Family, end: float, tolerance: float) -> list[Resolution]:
    """Cut the run into pieces until interval arithmetic proves each one smooth enough, or it is a point."""
    usual = np.array([_usual_value(signal, end) for signal in signals])
    known = [_points_of_tables(signal, end) for signal in signals]
    starts = np.concatenate([np.append(0, times + JUMP_ULPS / 2 * np.spacing(times)) for times in known])
    stops = np.concatenate([np.append(times - JUMP_ULPS / 2 * np.spacing(times), end) for times in known])
    owners = np.repeat(np.arange(len(signals)), [len(times) + 1 for times in known])  # the signal of each piece
    done: list[Array] = []
    integrals = np.zeros(len(signals))  # of |f - f_ref| over the finished pieces, from below
    is_proven = True
    while len(starts):
        count = sum(part.shape[1] for part in done) + len(starts)
        if len(signals) > 1 and count * _PARTS > MOST_PIECES:  # together they would take too much memory
            middle = len(signals) // 2
            return resolve_signals(signals[:middle], end, tolerance) + resolve_signals(signals[middle:], end, tolerance)
        widths = stops - starts
        numbers = family.numbers_of(owners)
        variables = {name: Interval(values, values) for name, values in numbers.items()}
        bounds = smoothness(family.pattern.node, "t", variables | {"t": Interval(starts, stops)})
        departure = Interval(bounds.values.low - usual[owners], bounds.values.high - usual[owners])
        level = np.nan_to_num(departure.mignitude, posinf=0)
        spread = np.nan_to_num(bounds.values.width, posinf=np.inf)  # what is not finite stops the run anyway
        spread = np.where(spread > ROUND_OFF * bounds.values.mignitude, spread, 0)
        is_rough = bounds.is_rough & (spread > 0)
        means = (integrals + np.bincount(owners, widths * level, len(signals))) / end
        allowed = tolerance * (level + means[owners])
        is_resolved = (_longest_steps(bounds.fourth, spread, allowed) >= widths) & ~is_rough
        is_point = widths <= np.maximum(2 * np.spacing(stops), 1e-24 * end)
        # Round a kink the values soon differ by round-off alone, which locates it as well as it can be.
        is_kink = bounds.is_rough & (spread == 0) & (widths < 1e-6 * end)
        count += (_PARTS - 1) * np.count_nonzero(~(is_resolved | is_point))
        is_proven = bool(count <= MOST_PIECES + sum(map(len, known)))  # the rows of a table are no sign of trouble
        is_done = is_resolved | is_point | (not is_proven)
        is_jump = (is_point & ~is_resolved) | is_kink
        values = family.pattern(t=(starts + stops) / 2, **numbers)
        columns = np.broadcast_arrays(owners, starts, stops, bounds.fourth, spread, level, is_jump, values)
        done.append(np.array(columns)[:, is_done])
        integrals += np.bincount(owners[is_done], (widths * level)[is_done], len(signals))
        starts, stops = cut(starts[~is_done], stops[~is_done], _PARTS)
        owners = np.repeat(owners[~is_done], _PARTS)

    pieces = np.concatenate(done, axis=1)
    return [
        _resolution(pieces[1:, own], known[owner], usual[owner], integrals[owner], end, tolerance, is_proven)
        for owner, own in members_by_label(pieces[0]).items()
    ]


def _usual_value(signal: Formula, end: float) -> float:
    samples = signal(t=sample_times(end))
    return float(np.median(samples[np.isfinite(samples)])) if np.isfinite(samples).any() else 0.0


def _resolution(
    pieces: Array, known: Array, usual: float, integral: float, end: float, tolerance: float, is_proven: bool
) -> Resolution:
    """Of one signal, from its finished pieces in any order."""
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
