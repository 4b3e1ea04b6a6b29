"""The largest eigenvalue of any one cell, which bounds that of the assembled system."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import transposed
from pvem.kernels.compiled import kernel

_MARGIN = 1 + 1e-12


def largest_eigenvalue(stiffness: Array, mass: Array, known: float) -> float:
    """The larger of `known` and a tight upper bound on lambda_max of diag(mass)^-1 stiffness over a batch.

    A Cholesky test rules out most cells far more cheaply than an eigensolver could.
    """
    suspects = np.flatnonzero(_exceeds(stiffness, mass, known))
    while len(suspects):
        sample = suspects[:: max(1, len(suspects) // 16)]
        scale = mass[sample, None] ** -0.5
        found = np.linalg.eigvalsh(stiffness[sample] * scale * transposed(scale)).max()
        known = max(known, float(found) * _MARGIN)
        suspects = np.setdiff1d(suspects, sample, assume_unique=True)
        suspects = suspects[_exceeds(stiffness[suspects], mass[suspects], known)]
    return known


@kernel
def _exceeds(stiffness: Array, mass: Array, level: float) -> Array:
    """Whether level * M - K fails to be positive definite."""
    count, size = mass.shape
    exceeds = np.zeros(count, np.bool_)
    lower = np.empty((size, size))  # of the factorisation L D L^T
    scaled = np.empty(size)  # one row of L D
    inverse_pivots = np.empty(size)
    for c in range(count):
        for i in range(size):
            pivot = level * mass[c, i] - stiffness[c, i, i]
            for j in range(i):
                rest = -stiffness[c, i, j]
                for k in range(j):
                    rest -= scaled[k] * lower[j, k]
                scaled[j] = rest
                lower[i, j] = rest * inverse_pivots[j]
                pivot -= rest * lower[i, j]
            if not pivot > 0:
                exceeds[c] = True
                break
            inverse_pivots[i] = 1 / pivot
    return exceeds
