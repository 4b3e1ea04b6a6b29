"""Sources that are narrower than the quadrature of a cell."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import dimension
from pvem.formula.expression import apply, number, substitute
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_sum, together
from pvem.space.adaptive_quadrature import refined_points, unresolved
from pvem.space.cells import Batch, Cells
from pvem.space.quadrature import Quadrature, cell_quadratures
from pvem.space.regions import cell_extents
from pvem.space.space import Space

_CELLS_AT_ONCE = 256


class RefinedLoad(NamedTuple):
    batch: Batch
    load: Array  # integral(f P0 psi_i), shape (cells, dofs)
    power: Array  # integral(f) in each cell
    doubt: Array  # a bound on what may still be wrong with it


def refined_loads(cells: Cells, profile: Formula, total: float) -> Iterator[RefinedLoad]:
    """Of the cells in which the element's own rule may miss some of f(x, y). `total` is about the integral of |f|."""
    space = cells.space
    if profile.has_callable or profile.is_resolved or not profile.uses("x", "y"):
        return
    order = space.dofmap.cell_order
    low, high = (corner[order] for corner in cell_extents(space.subdomain.mesh))
    suspects = order[unresolved(profile, low, high, (high - low).prod(axis=1), space.label_ranges, total)]
    for start in range(0, len(suspects), _CELLS_AT_ONCE):
        for batch in cells.batches(suspects[start : start + _CELLS_AT_ONCE]):
            yield _refined_load(cells, batch, profile, total)


def _refined_load(cells: Cells, batch: Batch, profile: Formula, total: float) -> RefinedLoad:
    space = cells.space
    polygons = batch.polygons
    patches = (polygons.triangles[:, :, [0, 1, 2, 0]] + polygons.centroid[:, None, None]).reshape(-1, 4, 2)
    parents = np.repeat(np.arange(polygons.count), polygons.size)
    labels = {name: values[batch.indices] for name, values in space.cell_labels.items()}
    moments = np.zeros((polygons.count, dimension(space.order)))
    doubt = np.zeros(polygons.count)
    for points in refined_points(profile, patches, parents, labels, total, space.order + 2):
        own_labels = {name: values[points.parents, None] for name, values in labels.items()}
        values = profile.finite(x=points.x, y=points.y, **own_labels) * space.measure.weighted(points.weights, points.x)
        centroids = polygons.centroid[points.parents]
        basis = batch.elements.basis(points.x - centroids[:, :1], points.y - centroids[:, 1:], points.parents)
        np.add.at(moments, points.parents, np.einsum("pq,pqa->pa", values, basis))
        doubt += np.bincount(points.parents, points.doubt, polygons.count)
    # The first polynomial of the basis is 1.
    return RefinedLoad(batch, np.einsum("ca,can->cn", moments, batch.test_functions), moments[:, 0], doubt)


def missed_share(cells: Cells, source: Formula, quadratures: Sequence[Quadrature], time: float) -> float:
    """By how much the quadratures miss the power of a moving source at one time, as a share of it. Collective."""
    space = cells.space
    profile = source.derived(substitute(source.node, {"t": number(time)}))
    with together(space.comm):
        own_total = _own_power(space, profile.derived(apply("abs", profile.node)), quadratures)
    total = global_sum(space.comm, own_total)
    sums = np.zeros(2)
    with together(space.comm):
        for batch, _, power, _ in refined_loads(cells, profile, 1e3 * total):
            own = batch.is_own
            coarse = _own_power(space, profile, cell_quadratures(cells, batch.indices[own]))
            sums += power[own].sum() - coarse, np.abs(power[own]).sum()
    missed, refined_total = global_sum(space.comm, sums).tolist()
    return abs(missed) / (max(total, refined_total) or 1)


def _own_power(space: Space, profile: Formula, quadratures: Sequence[Quadrature]) -> float:
    power = 0.0
    for quadrature in quadratures:
        is_own = space.subdomain.cell_owners[quadrature.cells] == space.comm.rank
        power += (quadrature.evaluate(profile, 0.0, np.empty(0)) * quadrature.weights).sum(axis=1) @ is_own
    return power
