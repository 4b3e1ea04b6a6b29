"""The estimated errors of all fields, relative to their sizes. Every function is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.adapt.estimator import WEIGHTS, Estimator, Instant
from pvem.adapt.mesh import AdaptedMesh
from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.parallel.collective import global_min, global_range, global_sum
from pvem.space.space import Space


class Errors(NamedTuple):
    squares: Array  # of each leaf in the run, summed over the fields
    total: float
    norms: list[float]  # the energy norm of each field


def relative_errors(
    mesh: AdaptedMesh,
    estimators: Sequence[Estimator],
    instant: Instant,
    least_ranges: Array,
    least_norms: Array,
) -> Errors:
    """Each estimator's squares are divided by max(|u_h|^2, least_norm^2, least_range^2 * min K).

    The last is the energy of a change by that range across a square of the worst conductor. The two floors serve a
    field that is all but uniform, whose norm is only noise. Each field has a range, and each estimator a norm.
    """
    comm = mesh.comm
    squares = np.zeros(len(mesh.leaves))
    norms = []
    for estimator, least_norm in zip(estimators, least_norms):
        residuals = estimator(instant)
        energy = global_sum(comm, residuals.energies.sum())
        worst = np.nan_to_num(global_min(comm, float(residuals.least_conductivity)), posinf=0)
        floor = max(least_norm**2, least_ranges[estimator.field] ** 2 * worst)
        of_field = mesh.rows.add(residuals.terms @ WEIGHTS[estimator.order])
        # On a mesh that misses the field altogether, the error is all that there is of it.
        squares += of_field / (max(energy, floor, global_sum(comm, of_field.sum())) or 1)
        norms.append(max(energy, 0) ** 0.5)
    total = global_sum(comm, squares.sum()) ** 0.5
    if not np.isfinite(total):
        raise RunError(
            f"adapt: the estimated error is not finite at t = {instant.time:g}; "
            "check that the conductivity and the boundary values stay finite"
        )
    return Errors(squares, total, norms)


def extremes_of(spaces: Sequence[Space], state: Array) -> Array:
    """Return each field's min u and max u at the vertices: shape (fields, 2)."""
    return np.array([global_range(space.comm, space.at_own_vertices(state)) for space in spaces])
