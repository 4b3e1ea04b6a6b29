"""The largest eigenvalue of M^-1 K for the lumped mass: an estimate from below, and a proven bound from above."""

from dataclasses import dataclass

import numpy as np

from pvem.base.arrays import Array, scramble
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Equation
from pvem.equation.spectral_bound import stiffness_bound
from pvem.kernels.compiled import kernel
from pvem.linalg.symmetric import sum_of
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.petsc import Resources

_ROUND_OFF = 1e-12
_BOUND_ITERATIONS = 15  # twice as many gain under 1%


@dataclass(frozen=True)
class Spectrum:
    estimate: float
    upper_bound: float


def cheap_spectrum(equation: Equation) -> Spectrum:
    """Return the terms' own bound, and no estimate. Collective."""
    return Spectrum(0.0, stiffness_bound(equation))


def measure_spectrum(equation: Equation, iterations: int = 25) -> Spectrum:
    """Estimate and bound the eigenvalue by iterations, whose start vectors no partition changes. Collective."""
    if not equation.dofmap.n_global_rows:
        return Spectrum(0.0, 0.0)
    with Resources() as resources:
        work = Ghosted(equation.dofmap, resources)
        estimate = _lanczos_estimate(equation, work, iterations)
        bound = _collatz_bound(equation, work, enough=1.04 * estimate)
    return Spectrum(estimate * (1 - _ROUND_OFF), bound * (1 + _ROUND_OFF))


def _lanczos_estimate(equation: Equation, work: Ghosted, iterations: int) -> float:
    """Run the power iteration on S = M^-1/2 K M^-1/2, with Lanczos's recurrence to take the best mix of the iterates.

    The result is still a Rayleigh quotient, and so never above lambda_max.
    """
    dofmap = equation.dofmap
    scaling = equation.mass.lumped[: dofmap.n_rows] ** -0.5
    current = scramble(dofmap.row_keys) / 2.0**63 - 1
    current /= np.sqrt(global_sum(equation.comm, current @ current))
    following = np.zeros_like(current)
    tridiagonal = np.zeros((iterations + 1, iterations + 1))
    beta = 0.0
    for step in range(min(iterations, dofmap.n_global_rows)):
        np.multiply(scaling, current, out=work.rows)
        work.update()
        following *= -beta  # it held the iterate before `current`
        following += scaling * equation.times_stiffness(work.array)[: dofmap.n_rows]
        alpha = global_sum(equation.comm, following @ current)
        following -= alpha * current
        beta = np.sqrt(global_sum(equation.comm, following @ following))
        tridiagonal[step : step + 2, step] = alpha, beta
        if beta <= 1e-8 * abs(alpha):
            break
        following /= beta
        current, following = following, current
    return float(np.linalg.eigvalsh(tridiagonal[: step + 1, : step + 1])[-1])


def _collatz_bound(equation: Equation, work: Ghosted, enough: float) -> float:
    """Return the smaller of the terms' own bound and max_i (M^-1 |K| x)_i / x_i, which holds for any positive x."""
    rows = equation.dofmap.n_rows
    mass = equation.mass.lumped[:rows]
    bound = stiffness_bound(equation)
    if bound <= enough:
        return bound
    stiffness = sum_of([term.matrix for term in equation.stiffness_terms])
    work.rows[:] = mass**-0.5
    for _ in range(_BOUND_ITERATIONS):
        work.update()
        product = np.zeros(len(work.array))
        stiffness.add_absolute_product(product, work.array)
        ratio = _next_iterate(product, mass, work.rows, 1 / bound)
        bound = min(bound, global_max(equation.comm, ratio))
        if bound <= enough:
            break
    return bound


@kernel
def _next_iterate(product: Array, mass: Array, x: Array, scale: float) -> float:
    """Return the largest (M^-1 product)_i / x_i, and set x = scale * M^-1 product."""
    ratio = 0.0
    for row in range(len(x)):
        rate = product[row] / mass[row]
        ratio = max(ratio, rate / x[row])
        x[row] = rate * scale + 1e-9 * x[row] + 1e-290  # never zero, even by underflow
    return ratio
