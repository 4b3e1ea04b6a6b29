"""The cell sizes that a transient run wants next, and the forest that has them. Every function is collective.

Cells that are rho times smaller have errors of eta / rho^(k + 1) each. The fewest cells for a total error are those
with equal errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pvem.adapt.mesh import AdaptedMesh
from pvem.base.arrays import Array
from pvem.case.schema import AdaptSection
from pvem.kernels.compiled import kernel
from pvem.mesh.refine.forest import Forest
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.forest import balance, leaf_count
from pvem.space.space import Space

GRADING = 8  # sizes grow by one over this for each unit of distance, which leaves a feature room to move
_MOST_REFINEMENT = 4  # at once, since the error of a cell that is far too coarse says little
# A cell is split if it is that much wider than is wanted, and merged if it is less than that much.
_SPLIT = 1.35
_MERGE = 1.15


class SizePlan(NamedTuple):
    widths: Array  # wanted in each leaf of the run; infinite where its root will do
    error: float  # that they should give
    cells: float
    limit: str  # the key that keeps the error above the aim, or nothing


def plan_sizes(mesh: AdaptedMesh, squares: Array, aim: float, adapt: AdaptSection, order: int) -> SizePlan:
    """For the squared relative errors of the run of leaves."""
    leaves = mesh.leaves
    coarsest = leaves["width"] / mesh.forest.cells["width"][leaves["root"]]
    finest = 2.0 ** np.where(leaves["is_final"], 0, np.maximum(adapt.max_levels - leaves["depth"], 0))
    scales = (squares / aim**2) ** (0.5 / (order + 1))

    def outcome(factor: float) -> list[float]:
        counts = np.minimum(np.maximum(factor * scales, coarsest), finest) ** 2
        return global_sum(mesh.comm, [(squares / counts**order).sum(), counts.sum()]).tolist()

    least = global_sum(mesh.comm, (squares / finest ** (2 * order)).sum())
    goal = max(aim**2, 1.2 * least)
    for_error = _least_factor(lambda factor: outcome(factor)[0] <= goal)
    factor = for_error
    if outcome(factor)[1] > 0.6 * adapt.max_cells:
        factor = _least_factor(lambda factor: outcome(factor)[1] > 0.6 * adapt.max_cells)
    square, cells = outcome(factor)
    ratios = np.minimum(factor * scales, np.minimum(finest, _MOST_REFINEMENT))
    widths = np.where(ratios > _MERGE * coarsest, leaves["width"] / np.maximum(ratios, 1e-300), np.inf)
    limit = "max_cells" if factor < for_error else "max_levels" if goal > aim**2 else ""
    return SizePlan(widths, square**0.5, cells, limit)


def graded(mesh: AdaptedMesh, widths: Array, space: Space) -> Array:
    """The largest widths under these that grow no faster than `GRADING` allows."""
    local = space.subdomain.mesh
    corners = space.dofs.vertex_dofs[local.connectivity]  # which joins periodic sides
    steps = mesh.rows.get(mesh.leaves["width"]) / (2 * GRADING)
    while True:
        lowered = mesh.rows.get(widths)
        _relax(local.offsets, corners, steps, lowered, np.full(corners.max(initial=0) + 1, np.inf))
        lowered = mesh.rows.least(lowered)
        if mesh.comm.size == 1 or not global_max(mesh.comm, bool((lowered < widths).any())):
            return lowered
        widths = lowered


def sized_forest(
    mesh: AdaptedMesh, widths: Array, start: Forest, adapt: AdaptSection, may_merge: bool
) -> tuple[Forest, bool]:
    """The balanced forest with these widths that grows from `start`, and whether `max_cells` has coarsened it."""
    old = mesh.forest
    wanted = old.least_below(widths)
    shape = start.shape()
    for attempt in range(20):
        forest = Forest(old.roots) if attempt else start
        if 0 < attempt < 10:
            forest.grow_to(shape)
        _grow(forest, old, 1.1 ** (attempt**1.5) * wanted, adapt.max_levels, may_merge or attempt > 0)
        balance(mesh.comm, forest)
        if leaf_count(mesh.comm, forest) <= adapt.max_cells:
            return forest, attempt > 0
    return Forest(old.roots), True


def _grow(forest: Forest, old: Forest, wanted: Array, max_levels: int, may_merge: bool) -> None:
    def is_coarse(cells: Array) -> Array:
        others = forest.counterparts(old)[cells]
        excess = np.where(old.is_leaf[others], _SPLIT, _MERGE)
        is_wide = (forest.cells["width"][cells] > excess * wanted[others]) & (forest.cells["depth"][cells] < max_levels)
        return is_wide if may_merge else is_wide | ~old.is_leaf[others]

    forest.grow(is_coarse)


def _least_factor(is_enough: Callable[[float], bool]) -> float:
    """By bisection on a ladder, which round-off does not steer."""
    low = -4.0
    high = 28.0
    for _ in range(10):
        middle = (low + high) / 2
        if is_enough(2**middle):
            high = middle
        else:
            low = middle
    return 2**high


@kernel
def _relax(offsets: Array, corners: Array, steps: Array, widths: Array, at_vertices: Array) -> None:
    """Sweeps to and fro, with a step from each cell to its vertices and back, until nothing falls."""
    count = len(widths)
    has_fallen = True
    is_backward = False
    while has_fallen:
        has_fallen = False
        for turn in range(count):
            cell = count - 1 - turn if is_backward else turn
            width = widths[cell]
            for slot in range(offsets[cell], offsets[cell + 1]):
                width = min(width, at_vertices[corners[slot]] + steps[cell])
            widths[cell] = width
            for slot in range(offsets[cell], offsets[cell + 1]):
                if width + steps[cell] < at_vertices[corners[slot]]:
                    at_vertices[corners[slot]] = width + steps[cell]
                    has_fallen = True
        is_backward = not is_backward
