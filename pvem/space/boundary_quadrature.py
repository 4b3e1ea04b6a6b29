"""The quadrature of a boundary entry, with the edges cut up wherever its data are too narrow for them."""

from collections.abc import Iterable

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.element.quadrature import gauss
from pvem.formula.calculus import separate
from pvem.formula.expression import number, parts_free_of_fields, substitute
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval, value_range
from pvem.parallel.collective import global_min, global_sum
from pvem.space.adaptive_quadrature import refined_spans
from pvem.space.domain.boundaries import Stretches
from pvem.space.quadrature import Quadrature, edge_quadrature
from pvem.space.space import Space

# Of a moving profile's integral: the bound on the error of one piece. It is loose, as the pieces line the whole path.
_MOVING_ERROR = 2e-3
_FAINT = 1e-7  # of that integral: what an edge that is left whole may get
_MOST_PIECES = 2**13  # of one edge


def resolving_quadrature(space: Space, entry: int, formulas: Iterable[Formula], end: float) -> Quadrature:
    """Return a quadrature that resolves the formulas in space, at all times up to `end`. Collective."""
    stretches = space.stretches[entry]
    for part in [formula.derived(part) for formula in formulas for part in parts_free_of_fields(formula.node)]:
        profiles, rest = separate(part.node)
        for profile in filter(_is_known_profile, map(part.derived, profiles.values())):
            stretches = _resolve_still(space, stretches, profile)
        if _is_known_profile(moving := part.derived(rest)):
            stretches = _resolve_moving(space, stretches, moving, end)
    return edge_quadrature(space, space.edges[stretches.edges], stretches.spans)


def _is_known_profile(formula: Formula) -> bool:
    return formula.uses("x", "y") and not formula.has_callable


def _resolve_still(space: Space, stretches: Stretches, profile: Formula) -> Stretches:
    total = _integral(space, stretches, profile)
    return _parts(stretches, *refined_spans(profile, *_ends(space, stretches), space.label_ranges, total))


def _resolve_moving(space: Space, stretches: Stretches, data: Formula, end: float) -> Stretches:
    """Cut all the edges that the data ever reach as finely as their profile needs at some sample times.

    There are five of those, or more if the data are off at all five.
    """
    for count in (5, 50):
        profiles = [data.derived(substitute(data.node, {"t": number(time)})) for time in end * gauss(count)[0]]
        if total := max(_integral(space, _resolve_still(space, stretches, each), each) for each in profiles):
            break
    starts, ends = _ends(space, stretches)
    lengths = space.edges.length[stretches.edges] * stretches.shares
    shortest = np.inf
    for profile in profiles:
        parents, spans = refined_spans(profile, starts, ends, space.label_ranges, total, _MOVING_ERROR)
        shares = spans[:, 1] - spans[:, 0]
        shortest = (lengths[parents] * shares)[shares < 1].min(initial=shortest)
    shortest = global_min(space.comm, shortest)
    x, y = map(Interval, np.minimum(starts, ends).T, np.maximum(starts, ends).T)
    box = {"x": x, "y": y, "t": Interval(np.float64(0), np.float64(end))}
    is_reached = value_range(data.node, space.label_ranges | box).magnitude * lengths > _FAINT * total
    counts = np.where(is_reached, np.ceil((1 - 1e-9) * lengths / shortest), 1).clip(1, _MOST_PIECES).astype(np.int64)
    parents = np.repeat(np.arange(len(counts)), counts)
    places = ranges(np.zeros_like(counts), counts)
    return _parts(stretches, parents, np.column_stack([places, places + 1]) / counts[parents, None])


def _integral(space: Space, stretches: Stretches, profile: Formula) -> float:
    """Estimate the integral of |f| along the stretches of all the ranks."""
    edges = space.edges[stretches.edges]
    sizes = np.abs(edge_quadrature(space, edges, stretches.spans).evaluate(profile, 0.0, np.empty(0))).mean(axis=1)
    own_lengths = edges.length * stretches.shares * space.subdomain.own_shares(edges.vertices)
    return global_sum(space.comm, np.nansum(sizes * own_lengths))


def _ends(space: Space, stretches: Stretches) -> tuple[Array, Array]:
    points = space.edges[stretches.edges].points(stretches.spans)
    starts, ends = np.stack([points["x"].T, points["y"].T], axis=2)
    return starts, ends


def _parts(stretches: Stretches, parents: Array, spans: Array) -> Stretches:
    """Return the parts that lie at these `spans` of their `parents`."""
    whole = stretches.take(parents)
    return Stretches(whole.edges, whole.spans[:, :1] + whole.shares[:, None] * spans)
