"""The integral of a property over u, as a table that is exact for a piecewise linear one.

The names are those of a capacity and its heat. A conductivity and its Kirchhoff potential use the same table.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.case.formula import Formula
from pvem.case.intervals import Interval
from pvem.case.physics import Melting
from pvem.case.smoothness import smoothness

_ACCURACY = 1e-7  # of the capacity, relatively, within ten times the solution's size
_REACH = 1e9  # times that size
_MOST_KNOTS = 100_000


class Curve(NamedTuple):
    capacity: Formula  # of u alone
    melting: Melting | None
    size: float  # of u


class CurveTable(NamedTuple):
    """Between `knots[j]` and `knots[j + 1]`, curve k is `heat[j, k] + capacity[j, k] d + slope[j, k] d^2 / 2`.

    d is the distance from knot j. A sharp melting point is two equal knots, between which the heat jumps.
    """

    knots: Array  # (intervals + 1,)
    heat: Array  # (intervals + 1, curves), 0 at u = 0 but for latent heat
    capacity: Array  # (intervals, curves), with the latent heat of a melting range
    slope: Array
    sensible: Array  # (intervals, curves): the least capacity without latent heat
    melted: Array  # (intervals + 1, curves): the fraction at each knot


def tabulate(curves: Sequence[Curve]) -> CurveTable:
    meltings = [curve.melting for curve in curves if curve.melting]
    sizes = np.array([curve.size for curve in curves])
    reach = _REACH * sizes.max()
    knots = np.unique([edge for melting in meltings for edge in melting[1:]] + [-reach, 0.0, reach])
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
    # Summed outwards from 0, so that the far ends cost no digits.
    gains = mean * widths
    zero = np.searchsorted(knots, 0)
    heat = np.concatenate(
        [-np.cumsum(gains[:zero][::-1], axis=0)[::-1], 0 * gains[:1], np.cumsum(gains[zero:], axis=0)]
    )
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
    """Halve the intervals until a line fits in each, by interval arithmetic. A callable is judged by samples."""
    done = [knots]
    starts = knots[:-1]
    stops = knots[1:]
    if capacity.has_callable:
        return np.union1d(knots, size * np.sinh(np.linspace(-1, 1, 2**15 + 1) * np.arcsinh(_REACH)))
    while len(starts) and sum(map(len, done)) < _MOST_KNOTS:
        bounds = smoothness(capacity.node, "u", {"u": Interval(starts, stops)})
        widths = stops - starts
        distance = Interval(starts, stops).mignitude / (10 * size)
        with np.errstate(all="ignore"):
            error = np.fmin(np.where(bounds.is_rough, np.inf, bounds.taylor[1] * widths**2 / 6), bounds.values.width)
            is_fit = ~(error > _ACCURACY * np.maximum(1, distance**2) * bounds.values.magnitude)
        is_fit &= np.isfinite(bounds.values.width) | (distance > widths / size) | np.isnan(bounds.values.width)
        # Far out, intervals stay in proportion to their distance, so that the heat near 0 keeps its digits.
        is_cut = (~is_fit & (widths > 1e-11 * size)) | (widths > 40 * size * np.maximum(1, distance))
        middles = (starts + stops)[is_cut] / 2
        done.append(middles)
        starts, stops = np.append(starts[is_cut], middles), np.append(middles, stops[is_cut])
    return np.unique(np.concatenate(done))
