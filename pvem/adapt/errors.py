"""The estimated errors of all fields, relative to their sizes. Every function is collective."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.adapt.estimator import WEIGHTS, Estimator, Instant
from pvem.adapt.mesh import AdaptedMesh
from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.equation import Operator
from pvem.linalg.linear_solver import LinearSolver
from pvem.parallel.collective import global_min, global_range, global_sum
from pvem.parallel.petsc import Resources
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
    """Of each field, min u and max u at the vertices: shape (fields, 2)."""
    return np.array([global_range(space.comm, space.at_own_vertices(state)) for space in spaces])


def rates_of(operator: Operator, time: float, state: Array, duration: float) -> Array:
    """The rate of change of the rows, M^-1 F, and of the Dirichlet values. Shape (n_local,)."""
    dirichlet = operator.dirichlet
    rates = np.zeros_like(state)
    rates[dirichlet.dofs] = dirichlet.data.rates(duration).at(time)
    np.nan_to_num(rates, copy=False, posinf=0, neginf=0)
    load = operator.rhs(time, state) - operator.times_mass(rates)
    own = slice(operator.dofmap.n_rows)
    if operator.is_lumped:
        rates[own] = load[own] / operator.mass.lumped[own]
    elif operator.dofmap.n_global_rows:
        with Resources() as resources:
            solver = resources.keep(LinearSolver(operator.dofmap, "mass"))
            solver.set_matrix(operator.mass.consistent)
            rates[own] = solver.solve(load)
    update_ghosts(operator.dofmap, rates)
    return rates
