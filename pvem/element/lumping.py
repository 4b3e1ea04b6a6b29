"""Positive diagonal masses. docs/method.md derives them."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import transposed
from pvem.element.small_matrices import cholesky, invert_lower


def blend(weights: Array, even: Array, delta: float) -> Array:
    """Move each cell's weights towards `even`, just far enough that none is under `delta * even`."""
    ratio = weights.min(axis=1, keepdims=True) / even
    short = ratio < delta
    if not short.any():
        return weights
    return weights + np.divide(delta - ratio, 1 - ratio, where=short, out=np.zeros_like(ratio)) * (even - weights)


def floored(row_sums: Array, total: Array, delta: float) -> Array:
    """The paper's remedy for small weights, which adds capacity."""
    return np.maximum(row_sums, delta * total / row_sums.shape[1])


def quadratic_weights(at_nodes: Array, integrals: Array, total: Array, delta: float) -> Array:
    """Boundary weights for k = 2, from the five non-constant monomials about the centroid and their integrals."""
    even = total / (2 * at_nodes.shape[1])
    defect = integrals - even * at_nodes.sum(axis=1)
    correction = np.einsum("cna,ca->cn", np.linalg.pinv(transposed(at_nodes), 1e-10), defect)
    weights = blend(even + correction, even, delta)
    return weights * np.minimum(1, 0.8 * total / weights.sum(axis=1, keepdims=True))


def equal_weights(at_nodes: Array, gram: Array) -> Array:
    """Boundary weights for k >= 3, under which no polynomial of P(k-2) has over half its mass on the boundary."""
    scaled = invert_lower(cholesky(np.ascontiguousarray(gram))) @ transposed(at_nodes)
    largest = np.linalg.eigvalsh(scaled @ transposed(scaled))[:, -1:]
    return np.repeat(0.5 / largest, at_nodes.shape[1], axis=1)


def interior_unknowns(weights: Array, at_nodes: Array, gram: Array, moments: Array) -> Array:
    """The map z = L^-1 (m - V^T diag(d) vb) from a cell's unknowns, where L L^T = H2 - V^T diag(d) V.

    `weights` is d, `at_nodes` is V, `gram` is H2, and `moments` takes the unknowns to m.
    """
    weighted = transposed(at_nodes * weights[..., None])
    remainder = moments.copy()
    remainder[:, :, : weights.shape[1]] -= weighted
    return invert_lower(cholesky(gram - weighted @ at_nodes)) @ remainder
