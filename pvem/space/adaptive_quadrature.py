"""Integrating data that vary faster than a cell's own rule can see, such as a source smaller than a cell.

Interval arithmetic bounds the error of the rule in each cell. Cells where that matters are cut into quadrilateral
*patches*, each across the direction in which the data vary most, until the bound is negligible.
"""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.element.quadrature import gauss
from pvem.formula.formula import Formula
from pvem.formula.intervals import Interval
from pvem.formula.smoothness import smoothness

_NEGLIGIBLE = 1e-7  # of the integral of |f|: the error that one cell or patch may have
_RESOLVED = 1e-2  # of the largest |f| in a cell: the remainder of a cubic under which its own rule stands
_MOST_PATCHES = 2**13  # of one cell, at one time
_GROUP = 64


class Points(NamedTuple):
    """Of the finished patches. Each array but `parents` has the shape (patches, points)."""

    parents: Array  # the cell or edge of each patch
    x: Array
    y: Array
    weights: Array
    doubt: Array  # (patches,): the bound on the error, where the patches became too many to go on


class _Bound(NamedTuple):
    error: Array  # of a cubic that interpolates f in the box
    size: Array  # the largest |f|
    spread: Array  # the largest f less the smallest
    rates: Array  # (boxes, 2): how fast f varies along x and y, as inverse lengths up to a factor


def _bound(data: Formula, low: Array, high: Array, extent: Array, labels: Mapping[str, Interval]) -> _Bound:
    """For cells of this `extent` anywhere in the boxes. A jump on a box's very edge does not count."""
    inset = 1e-6 * extent
    box = {
        name: Interval(low[:, axis] + inset[:, axis], high[:, axis] - inset[:, axis]) for axis, name in enumerate("xy")
    }
    bounds = [smoothness(data.node, name, {**labels, **box}) for name in "xy"]
    fourth = np.column_stack([np.broadcast_to(bound.fourth, len(low)) for bound in bounds])
    with np.errstate(invalid="ignore", over="ignore"):
        remainder = np.nansum(fourth * (extent / 2) ** 4, axis=1)  # a flat box has no error across it
    spread = np.nan_to_num(bounds[0].values.width, posinf=np.inf)
    error = np.fmin(remainder, spread)
    rates = np.where(np.isinf(fourth).any(axis=1, keepdims=True), np.isinf(fourth), fourth**0.25)
    return _Bound(error, np.broadcast_to(bounds[0].values.magnitude, len(low)), spread, rates)


def unresolved(
    data: Formula, low: Array, high: Array, sizes: Array, labels: Mapping[str, Interval], total: float
) -> Array:
    """The indices of the cells or edges, with these boxes and areas or lengths, whose own rule cannot be trusted.

    `total` is the integral of |f| as far as it is known. Groups are tried first, which clears a smooth f at once.
    """
    suspects = np.arange(len(low))
    for group in (_GROUP**3, _GROUP**2, _GROUP, 1):
        if not len(suspects):
            break
        starts = np.arange(0, len(suspects), group)
        hull = np.minimum.reduceat(low[suspects], starts), np.maximum.reduceat(high[suspects], starts)
        extents = high[suspects] - low[suspects]
        extent = np.maximum.reduceat(extents, starts)
        margin = 1e-6 * extent if group > 1 else 0  # so that a group hides nothing that one of its cells would show
        bound = _bound(data, hull[0] - margin, hull[1] + margin, extent, labels)
        matters = bound.error * np.maximum.reduceat(sizes[suspects], starts) > _NEGLIGIBLE * total
        if group == 1:
            matters &= ~(bound.error <= _RESOLVED * bound.size) | np.isinf(bound.size)
        suspects = suspects[np.repeat(matters, group)[: len(suspects)]]
    return suspects


def refined_points(
    data: Formula, patches: Array, parents: Array, labels: Mapping[str, Array], total: float, count: int
) -> Iterator[Points]:
    """Cut up `patches`, shape (n, 4, 2), and yield `count` x `count` Gauss points in each finished one.

    A triangle has its first corner again as its last.
    `labels` have one value for each parent.
    """
    found = np.zeros(parents.max(initial=0) + 1)  # of |f| in the finished patches of each parent
    for level in range(80):
        if not len(patches):
            return
        x, y, weights = _gauss_points(patches, count)
        own_labels = {name: values[parents] for name, values in labels.items()}
        values = data(x=x, y=y, **{name: values[:, None] for name, values in own_labels.items()})
        integrals = np.nansum(weights * np.abs(values), axis=1)
        low = patches.min(axis=1)
        high = patches.max(axis=1)
        bound = _bound(data, low, high, high - low, {name: Interval(v, v) for name, v in own_labels.items()})
        errors = np.nan_to_num(bound.error * weights.sum(axis=1), posinf=np.inf)
        scale = np.maximum(total, found + np.bincount(parents, integrals, len(found)))[parents]
        is_settled = errors <= _NEGLIGIBLE * scale
        is_given_up = (np.bincount(parents)[parents] > _MOST_PATCHES) | (level == 79)
        is_given_up |= (high - low).max(axis=1) < 1e3 * np.spacing(np.abs(high).max(axis=1))
        is_done = is_settled | is_given_up
        doubt = np.where(is_settled, 0, np.where(np.isinf(errors), integrals, errors))
        yield Points(parents[is_done], x[is_done], y[is_done], weights[is_done], doubt[is_done])
        found += np.bincount(parents[is_done], integrals[is_done], len(found))
        patches = _halves(patches[~is_done], bound.rates[~is_done])
        parents = np.tile(parents[~is_done], 2)


def refined_spans(
    data: Formula,
    starts: Array,
    ends: Array,
    labels: Mapping[str, Interval],
    total: float,
    negligible: float = _NEGLIGIBLE,
) -> tuple[Array, Array]:
    """Cut up those of the edges from `starts` to `ends` that need it, until each errs by a `negligible` share.

    Return the edge of each piece, and the positions from 0 to 1 between which it lies, shape (pieces, 2).
    """
    lengths = np.linalg.norm(ends - starts, axis=1)
    edges = unresolved(data, np.minimum(starts, ends), np.maximum(starts, ends), lengths, labels, total)
    whole = np.setdiff1d(np.arange(len(starts)), edges)
    done = [(whole, np.tile([0.0, 1.0], (len(whole), 1)))]
    spans = np.tile([0.0, 1.0], (len(edges), 1))
    found = np.zeros(len(starts))  # of |f| in the finished pieces of each edge, from below
    while len(edges):
        points = starts[edges, None] + spans[..., None] * (ends - starts)[edges, None]
        low = points.min(axis=1)
        high = points.max(axis=1)
        bound = _bound(data, low, high, high - low, labels)
        shares = spans[:, 1] - spans[:, 0]
        integrals = np.nan_to_num((bound.size - bound.spread) * shares * lengths[edges], posinf=0).clip(0)
        scale = np.maximum(total, found + np.bincount(edges, integrals, len(found)))[edges]
        is_done = ~(bound.error * shares * lengths[edges] > negligible * scale) | (shares < 1e-12)
        is_done |= np.bincount(edges)[edges] > _MOST_PATCHES
        done.append((edges[is_done], spans[is_done]))
        found += np.bincount(edges[is_done], integrals[is_done], len(found))
        first, last = spans[~is_done].T
        middle = (first + last) / 2
        spans = np.column_stack([np.append(first, middle), np.append(middle, last)])
        edges = np.tile(edges[~is_done], 2)
    return np.concatenate([edges for edges, _ in done]), np.concatenate([spans for _, spans in done])


def _halves(patches: Array, rates: Array) -> Array:
    a, b, c, d = np.moveaxis(patches, 1, 0)
    along = (np.maximum(abs(b - a), abs(c - d)) * rates).sum(axis=1)
    across = (np.maximum(abs(d - a), abs(c - b)) * rates).sum(axis=1)
    turned = np.where((across > (1 + 1e-6) * along)[:, None, None], np.roll(patches, -1, axis=1), patches)
    a, b, c, d = np.moveaxis(turned, 1, 0)
    near = (a + b) / 2
    far = (c + d) / 2
    return np.concatenate([np.stack([a, near, far, d], axis=1), np.stack([near, b, c, far], axis=1)])


def _gauss_points(patches: Array, count: int) -> tuple[Array, Array, Array]:
    nodes, weights = gauss(count)
    a, b, c, d = np.moveaxis(patches[:, None], 2, 0)
    s = np.repeat(nodes, count)[:, None]
    t = np.tile(nodes, count)[:, None]
    along = (1 - t) * (b - a) + t * (c - d)
    across = (1 - s) * (d - a) + s * (c - b)
    x, y = np.moveaxis(a + t * (d - a) + s * along, -1, 0)
    jacobians = np.abs(along[..., 0] * across[..., 1] - along[..., 1] * across[..., 0])
    return x, y, jacobians * np.outer(weights, weights).ravel()
