"""The integral of a property over u, as a table that is exact for a piecewise linear one.

The names are those of a capacity and its heat. A conductivity and its Kirchhoff potential use the same table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Melting
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval
from pvem.formula.smoothness import smoothness

_ACCURACY = 1e-7  # of the capacity, relatively, within ten times the solution's size
_FAR_ACCURACY = 1e-5
_DECADES = 9  # by which the table reaches beyond that size
_MOST_KNOTS = 100_000  # near by, and in all the further decades together


class Curve(NamedTuple):
    capacity: Formula  # of u alone
    melting: Melting | None
    size: float  # of u


class CurveTable(NamedTuple):
    """Between `knots[j]` and `knots[j + 1]`, curve k is `heat[j, k] + capacity[j, k] d + slope[j, k] d^2 / 2`.

    d is the distance from knot j. A sharp melting point is two equal knots, between which the heat jumps.
    """

    knots: Array  # (intervals + 1,)
    heat: Array  # (intervals + 1, curves), 0 at the origin but for latent heat
    capacity: Array  # (intervals, curves), with the latent heat of a melting range
    slope: Array
    sensible: Array  # (intervals, curves): the least capacity without latent heat
    melted: Array  # (intervals + 1, curves): the fraction at each knot


def tabulate(curves: Sequence[Curve], origin: float = 0.0) -> CurveTable:
    """The integrals start from `origin`."""
    meltings = [curve.melting for curve in curves if curve.melting]
    sizes = np.array([curve.size for curve in curves])
    reach = 10**_DECADES * sizes.max()
    knots = np.unique([edge for melting in meltings for edge in melting[1:]] + [-reach, 0.0, origin, reach])
    knots = np.unique(np.concatenate([_refined(curve.capacity, knots, curve.size) for curve in curves]))
    knots = np.sort(np.append(knots, np.unique([each.start for each in meltings if each.start == each.stop])))

    widths = np.diff(knots)[:, None]
    # The line through the two Gauss points has the right integral to fourth order.
    middles = knots[:-1, None] + widths / 2
    left, right = (_capacities(curves, middles + sign * widths / 12**0.5) for sign in (-1, 1))
    is_sliver = widths < 1e-9 * sizes
    slope = np.where(is_sliver, 0, (right - left) * 3**0.5 / np.maximum(widths, 1e-300))
    mean = (left + right) / 2
    capacity = mean - slope * widths / 2
    sensible = np.minimum(capacity, capacity + slope * widths)

    melted = np.column_stack([_melted(curve.melting, knots) for curve in curves])
    latent = melted * [curve.melting.latent_heat if curve.melting else 0 for curve in curves]
    capacity += np.diff(latent, axis=0) / np.where(widths > 0, widths, np.inf)
    # Summed outwards from the origin, so that the far ends cost no digits.
    gains = mean * widths
    zero = np.searchsorted(knots, origin)
    below = -np.cumsum(gains[:zero][::-1], axis=0)[::-1]
    heat = np.concatenate([below, 0 * gains[:1], np.cumsum(gains[zero:], axis=0)])
    return CurveTable(knots, heat + latent, capacity, slope, sensible, melted)


def _capacities(curves: Sequence[Curve], u: Array) -> Array:
    """Where a capacity is undefined it counts as 0, which stops a run that gets there."""
    values = np.column_stack([np.broadcast_to(curve.capacity(u=u[:, 0]), len(u)) for curve in curves])
    return np.where(np.abs(values) < 1e200, values, 0)


def _melted(melting: Melting | None, knots: Array) -> Array:
    if melting is None:
        return np.zeros(len(knots))
    if melting.start == melting.stop:
        return (np.arange(len(knots)) > np.searchsorted(knots, melting.start)).astype(np.float64)
    return np.clip((knots - melting.start) / (melting.stop - melting.start), 0, 1)


def _refined(capacity: Formula, knots: Array, size: float) -> Array:
    """Each decade of |u| has its own share of the knots. A callable is judged by samples."""
    if capacity.has_callable:
        return np.union1d(knots, size * np.sinh(np.linspace(-1, 1, 2**15 + 1) * np.arcsinh(10**_DECADES)))
    # Intervals in proportion to their distance also let the heat near 0 keep its digits.
    decades = size * 10.0 ** np.arange(1, _DECADES + 1)
    knots = np.union1d(knots, [-decades, decades])
    shells = np.searchsorted(decades, np.abs(knots[:-1] + knots[1:]) / 2)
    parts = [knots]
    for shell in range(_DECADES):
        limits = (_FAR_ACCURACY, _MOST_KNOTS // _DECADES) if shell else (_ACCURACY, _MOST_KNOTS)
        parts += _cuts(capacity, Interval(knots[:-1][shells == shell], knots[1:][shells == shell]), size, *limits)
    return np.unique(np.concatenate(parts))


def _cuts(capacity: Formula, intervals: Interval, size: float, accuracy: float, most: int) -> list[Array]:
    """Halve the intervals until a line fits in each, by interval arithmetic."""
    cuts: list[Array] = []
    while len(intervals.low) and sum(map(len, cuts)) < most:
        bounds = smoothness(capacity.node, "u", {"u": intervals})
        widths = intervals.width
        with np.errstate(all="ignore"):
            error = np.fmin(np.where(bounds.is_rough, np.inf, bounds.taylor[1] * widths**2 / 6), bounds.values.width)
            is_fit = ~(error > accuracy * bounds.values.magnitude)
        # An interval that holds a pole is cut down to it, but not one in which the values overflow far out.
        is_fit &= ~np.isinf(bounds.values.width) | (intervals.mignitude > 10 * widths)
        is_cut = ~is_fit & (widths > 1e-11 * np.maximum(size, intervals.mignitude))
        # The stable step follows the least capacity in an interval, so that must be near the actual one.
        is_cut |= (bounds.values.width > 0.2 * bounds.values.magnitude) & (widths > 1e-6 * size) & is_fit
        starts = intervals.low[is_cut]
        stops = intervals.high[is_cut]
        cuts.append((starts + stops) / 2)
        intervals = Interval(np.append(starts, cuts[-1]), np.append(cuts[-1], stops))
    return cuts
