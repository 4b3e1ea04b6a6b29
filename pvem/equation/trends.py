"""Whether the laws in u leave room for more than one stable steady state of a single field.

If no source rises with u, the comparison principle allows one steady state, and it is stable. If all sources are
convex, or all concave, and conduction is linear, there may be several, but only one is stable.
"""

from enum import Flag, auto

import numpy as np

from pvem.base.arrays import Array
from pvem.equation.features import Features, LawMarks
from pvem.equation.storage import State
from pvem.parallel.collective import global_min, global_range

_EVEN_SAMPLES = 17
_ROUND_OFF = 1e-10  # of a law's largest value at a point


class Trend(Flag):
    FALLING = auto()
    CONVEX = auto()
    CONCAVE = auto()


def common_trend(features: Features, first: State, second: State) -> Trend:
    """Return what holds for every law at every point, over the range that it has in two states. Collective."""
    trend = ~Trend(0) if features.is_complete else Trend(0)
    for marks in features.laws:
        if marks.law.kind == "conductivity":
            trend &= Trend.FALLING
            continue
        own = _trend(marks, _samples(marks, features, first, second))
        holds = global_min(features.comm, [each in own for each in Trend])
        trend &= Trend(sum(each.value for each, everywhere in zip(Trend, holds) if everywhere))
    return trend


def _samples(marks: LawMarks, features: Features, first: State, second: State) -> Array:
    """Return sorted values of u that cover the range, and have the law's marks among them."""
    (name,) = marks.law.formula.fields
    low, high = global_range(
        features.comm, np.append(*(marks.law.field_at(each.values, name) for each in (first, second)))
    )
    if not np.isfinite(high - low):  # the law has no points
        return np.empty(0)
    if high - low <= 1e-6 * max(-low, high):  # the slope counts even where u has not moved
        margin = 1e-6 * max(-low, high) or 1e-6
        low, high = low - margin, high + margin
    places = [track.marks for track in marks.tracks(first, second)]
    samples = np.unique(np.concatenate([np.linspace(low, high, _EVEN_SAMPLES), *places]))
    return samples[(low <= samples) & (samples <= high)]


def _trend(marks: LawMarks, samples: Array) -> Trend:
    """Judge the law at this rank's points. It holds three samples at a time, since the points may be many."""
    formula, variables, _, kind = marks.law
    (name,) = formula.fields
    if any(axis.name != name for axis in marks.axes):  # its features lie elsewhere at each point
        return Trend(0)
    trend = ~Trend(0) if kind == "source" else Trend.FALLING
    recent: list[Array] = []
    for index, u in enumerate(samples):
        recent = [*recent[-2:], formula(t=np.float64(0), **variables, **{name: u})]
        if not index:
            continue
        with np.errstate(all="ignore"):
            rise = recent[-1] - recent[-2]
            noise = _ROUND_OFF * sum(map(np.abs, recent))
            width = u - samples[index - 1]
            if kind == "conductance":  # h(mean) * jump has to rise with u on one side, and fall with it on the other
                half_jump = min(u - samples[0], samples[-1] - samples[index - 1])
                is_falling = np.abs(rise) * half_jump <= width * np.minimum(recent[-1], recent[-2])
            else:
                is_falling = rise <= noise
            if not is_falling.all():
                trend &= ~Trend.FALLING
            if index > 1:
                share = width / (u - samples[index - 2])
                sag = share * recent[0] + (1 - share) * recent[2] - recent[1]
                if not (sag >= -noise).all():
                    trend &= ~Trend.CONVEX
                if not (sag <= noise).all():
                    trend &= ~Trend.CONCAVE
    return trend
