"""The estimated errors of all fields, relative to their sizes. Every function is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.adapt.estimator import Estimator, Instant
from pvem.adapt.mesh import AdaptedMesh
from pvem.adapt.patch import Patch
from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.equation.discrete_case import DiscreteCase
from pvem.parallel.collective import global_min, global_range, global_sum
from pvem.space.space import Space

FAINTEST = 1e-3  # of a field's largest norm: how far down its decay is followed
_NOISE = 1e-6  # of a field's size


class Errors(NamedTuple):
    squares: Array  # of each leaf in the run, summed over the fields
    total: float
    norms: list[float]  # the energy norm of each field


def relative_squares(
    estimator: Estimator, patch: Patch, instant: Instant, least_range: float, least_norm: float = 0.0
) -> tuple[Array, float]:
    """Return this rank's share of the squared relative error of each cell in the patch, and the norm |u_h|.

    The squares are divided by max(|u_h|^2, least_norm^2, least_range^2 * min K). The last is the energy of a change by
    that range across a square of the worst conductor. The two floors serve a field that is all but uniform, whose norm
    is only noise.
    """
    comm = estimator.space.comm
    residuals = estimator(instant, patch)
    energy, square = global_sum(comm, [residuals.energy, residuals.squares.sum()]).tolist()
    worst = np.nan_to_num(global_min(comm, float(residuals.least_conductivity)), posinf=0)
    floor = max(least_norm**2, least_range**2 * worst)
    # On a mesh that misses the field altogether, the error is all that there is of it.
    return residuals.squares / (max(energy, floor, square) or 1), max(energy, 0) ** 0.5


def least_ranges(discrete: DiscreteCase, instant: Instant, initial_extremes: Array) -> Array:
    """Return for each field the range of u below which it counts as uniform.

    That is the sum of what round-off and the solvers leave of its size, what the steps in time leave of its change,
    and the trace of an initial state that has died away.
    """
    extremes = extremes_of(discrete.spaces, instant.state)
    sizes = np.maximum(np.abs(extremes).max(axis=1), [scale.size for scale in discrete.scales])
    ranges = _NOISE * sizes
    if instant.time > 0:
        ranges += discrete.case.settings.time.tolerance * np.abs(extremes - initial_extremes).max(axis=1)
        ranges += FAINTEST * np.ptp(initial_extremes, axis=1)
    return ranges


def relative_errors(
    mesh: AdaptedMesh,
    estimators: Sequence[Estimator],
    patch: Patch,
    instant: Instant,
    ranges: Array,
    least_norms: Array,
) -> Errors:
    """Add up the squares in each leaf, for a patch of all cells. Each field has a range, and each estimator a norm."""
    comm = mesh.comm
    squares = np.zeros(len(mesh.leaves))
    norms = []
    for estimator, least_norm in zip(estimators, least_norms):
        local, norm = relative_squares(estimator, patch, instant, ranges[estimator.space.field], least_norm)
        squares += mesh.rows.add(local)
        norms.append(norm)
    total = global_sum(comm, squares.sum()) ** 0.5
    if not np.isfinite(total):
        raise RunError(
            f"adapt: the estimated error is not finite at t = {instant.time:g}; "
            "check that the conductivity and the boundary values stay finite"
        )
    return Errors(squares, total, norms)


def extremes_of(spaces: Sequence[Space], state: Array) -> Array:
    """Return each field's min u and max u at the vertices: shape (fields, 2)."""
    return np.array([global_range(space.comm, state.take(space.dofs.vertex_dofs)) for space in spaces])
