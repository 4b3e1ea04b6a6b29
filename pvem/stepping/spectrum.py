"""The largest eigenvalue of M^-1 K: an estimate from below, and a proven bound from above."""

from dataclasses import dataclass

import numpy as np

from pvem.arrays import Array, scramble
from pvem.compiled import kernel
from pvem.parallel.collective import largest
from pvem.parallel.halo import Ghosted, Resources
from pvem.system.assembly import System
from pvem.system.sparse import to_petsc

_ROUND_OFF = 1e-12
_BOUND_ITERATIONS = 15  # twice as many gain under 1%


@dataclass(frozen=True)
class Spectrum:
    estimate: float
    upper_bound: float


def measure_spectrum(system: System, iterations: int = 25) -> Spectrum:
    """Collective. No start vector depends on the partition."""
    if not system.numbering.global_rows:
        return Spectrum(0.0, 0.0)
    with Resources() as resources:
        estimate = _estimate(system, resources, iterations)
        bound = _bound(system, resources, enough=1.04 * estimate)
    return Spectrum(estimate * (1 - _ROUND_OFF), bound * (1 + _ROUND_OFF))


def _estimate(system: System, resources: Resources, iterations: int) -> float:
    """Power iteration on S = M^-1/2 K M^-1/2, with Lanczos's recurrence to take the best mix of the iterates.

    The result is still a Rayleigh quotient, and so never above lambda_max.
    """
    numbering = system.numbering
    matrix = resources.keep(to_petsc(numbering, system.stiffness))
    previous, current, following = (resources.keep(matrix.createVecRight()) for _ in range(3))
    current.array[:] = system.lumped_mass[: numbering.rows] ** -0.5
    matrix.diagonalScale(current, current)
    current.array[:] = scramble(numbering.keys[: numbering.rows]) / 2.0**63 - 1
    current.normalize()
    tridiagonal, beta = np.zeros((iterations + 1,) * 2), 0.0
    for step in range(min(iterations, numbering.global_rows)):
        matrix.mult(current, following)
        alpha = following.dot(current)
        following.maxpy([-alpha, -beta], [current, previous])
        beta = following.normalize()
        tridiagonal[step : step + 2, step] = alpha, beta
        if beta <= 1e-8 * abs(alpha):
            break
        previous, current, following = current, following, previous
    matrix.destroy()
    return float(np.linalg.eigvalsh(tridiagonal[: step + 1, : step + 1])[-1])


def _bound(system: System, resources: Resources, enough: float) -> float:
    """The smaller of the cells' bound and max_i (M^-1 |K| x)_i / x_i, which holds for any positive x."""
    numbering, stiffness, bound = system.numbering, system.stiffness, system.cell_bound
    current, following = Ghosted(numbering, resources), Ghosted(numbering, resources)
    current.array[: numbering.rows] = system.lumped_mass[: numbering.rows] ** -0.5
    for _ in range(_BOUND_ITERATIONS):
        if bound <= enough:
            break
        current.update()
        arrays = stiffness.indptr, stiffness.indices, stiffness.data, system.lumped_mass
        ratio = _absolute_product(*arrays, current.array, following.array[: numbering.rows], 1 / bound)
        bound = min(bound, largest(system.comm, ratio))
        current, following = following, current
    return bound


@kernel
def _absolute_product(
    starts: Array, columns: Array, values: Array, mass: Array, x: Array, result: Array, scale: float
) -> float:
    ratio = 0.0
    for row in range(len(result)):
        product = 0.0
        for slot in range(np.uint32(starts[row]), np.uint32(starts[row + 1])):
            product += abs(values[slot]) * x[np.uint32(columns[slot])]
        product /= mass[row]
        ratio = max(ratio, product / x[row])
        result[row] = product * scale + 1e-9 * x[row] + 1e-290  # never zero, even by underflow
    return ratio
