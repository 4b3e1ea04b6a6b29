"""Whether small disturbances of a steady state grow. They obey M v' = J v, with J = dF/dy."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, scramble
from pvem.base.errors import RunError
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.equation import Equation
from pvem.equation.spectral_bound import ExcessBound, stiffness_bound
from pvem.equation.storage import State
from pvem.linalg.linear_solver import LinearSolver
from pvem.parallel.collective import global_max, global_sum

_ITERATIONS = 20
_CONVERGED = 1e-3  # the residual of a Ritz value, relative to its size
_NEUTRAL = 1e-13  # of the fastest rate: a slower one is round-off


class Stability(NamedTuple):
    grows: bool
    is_singular: bool  # whether some disturbance stays as it is, so that the state is one of many


def fastest_rate(equation: Equation, state: State) -> float:
    """Bound the size of the eigenvalues of M^-1 J, for the lumped mass. Collective."""
    bound = stiffness_bound(equation)
    return bound + sum(ExcessBound(equation, bound)(state))


def stability_of(equation: Equation, state: State, linear: LinearSolver, shift: float) -> Stability:
    """`linear` has the matrix M - shift J at this state, or -J for an infinite shift. Collective.

    Arnoldi's iteration with its factors finds the rates nearest to 0, be they real or not.
    """
    dofmap = equation.dofmap
    if not dofmap.n_global_rows:
        return Stability(False, False)
    own = slice(dofmap.n_rows)
    mass = equation.mass.lumped[own]
    sizes = global_max(equation.comm, dofmap.largest_by_field(np.abs(state.rows)))
    sizes = np.where(sizes > 0, sizes, 1)[dofmap.field_of[own]]
    start = equation.mass.unit[own] + scramble(dofmap.row_keys) / 2.0**64
    try:
        linear.prepare()
        inverses = _ritz_values(lambda rows: linear.solve(mass * sizes * rows) / sizes, start, equation)
        grows_somewhere = len(dofmap.fields) == 1 and _has_growing_part(equation, state, linear)
    except RunError:
        return Stability(False, True)
    rates = -1 / inverses if shift == math.inf else (1 - 1 / inverses) / shift
    round_off = _NEUTRAL * fastest_rate(equation, state)
    doubt = round_off + _CONVERGED * (np.abs(rates) + 1 / shift)
    return Stability(grows_somewhere or bool((rates.real > doubt).any()), bool((np.abs(rates) <= round_off).any()))


def _ritz_values(operator: Callable[[Array], Array], start: Array, equation: Equation) -> Array:
    """Return the eigenvalues that Arnoldi's iteration has converged to, for an operator on the own rows."""
    comm = equation.comm
    basis = np.zeros((_ITERATIONS + 1, len(start)))
    hessenberg = np.zeros((_ITERATIONS + 1, _ITERATIONS))
    basis[0] = start / math.sqrt(global_sum(comm, start @ start))
    for count in range(1, _ITERATIONS + 1):
        vector = operator(basis[count - 1])
        for _ in range(2):
            parts = global_sum(comm, basis[:count] @ vector)
            vector -= parts @ basis[:count]
            hessenberg[:count, count - 1] += parts
        rest = hessenberg[count, count - 1] = math.sqrt(global_sum(comm, vector @ vector))
        if not math.isfinite(rest):
            raise RunError("the matrix is singular")
        if rest <= 1e-12 * np.abs(hessenberg[:count, count - 1]).max():
            break
        basis[count] = vector / rest
    values, vectors = np.linalg.eig(hessenberg[:count, :count])
    is_clear = np.abs(values) > 1e-8 * np.abs(values).max()
    return values[is_clear & (rest * np.abs(vectors[-1]) <= _CONVERGED * np.abs(values))]


def _has_growing_part(equation: Equation, state: State, linear: LinearSolver) -> bool:
    """Find a small region that runs away, whose rate is too far from 0 for Arnoldi's iteration.

    A stable field warms everywhere under an even source. Where it cools instead, that part w has w . J w > 0.
    """
    own = slice(equation.dofmap.n_rows)
    unit = equation.mass.unit[own]
    response = linear.solve(equation.mass.lumped[own] * unit)
    part = np.zeros(equation.dofmap.n_local)
    part[own] = np.where(response * unit < 0, response, 0)
    if not global_max(equation.comm, bool(part.any())):
        return False
    update_ghosts(equation.dofmap, part)
    jacobian = equation.jacobian(0.0, state.values)
    products = [part[own] @ (jacobian @ part)[own], part[own] ** 2 @ np.abs(jacobian.diagonal()[own])]
    growth, size = global_sum(equation.comm, products)
    return bool(growth > _NEUTRAL * size)
