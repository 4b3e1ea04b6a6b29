"""Factorisations of many small matrices, for which a call to LAPACK each would cost more than the arithmetic.

The first axis of every array runs over the matrices.
"""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, load, multiply_add, splat, store


@kernel
def cholesky(matrices: Array) -> Array:
    """The lower triangular L with L L^T = A."""
    count, size, _ = matrices.shape
    lower = np.zeros((count, size, size))
    for c in range(count):
        for i in range(size):
            for j in range(i + 1):
                rest = matrices[c, i, j]
                for k in range(j):
                    rest -= lower[c, i, k] * lower[c, j, k]
                if i == j and rest <= 0:
                    raise np.linalg.LinAlgError("a matrix is not positive definite")
                lower[c, i, j] = np.sqrt(rest) if i == j else rest / lower[c, j, j]
    return lower


@kernel
def invert_lower(lower: Array) -> Array:
    """Of lower triangular matrices."""
    count, size, _ = lower.shape
    inverse = np.zeros((count, size, size))
    for c in range(count):
        for i in range(size):
            scale = 1 / lower[c, i, i]
            inverse[c, i, i] = scale
            for k in range(i):
                factor = scale * lower[c, i, k]
                for j in range(k + 1):
                    inverse[c, i, j] -= factor * inverse[c, k, j]
    return inverse


@kernel
def orthonormalize(rows: Array, weights: Array) -> Array:
    """Overwrite A with Q, and return the lower triangular L, where A = L Q and Q diag(weights) Q^T = I.

    By the modified Gram-Schmidt method, so Q is orthonormal to round-off times the condition number of A. Both arrays
    must be contiguous.
    """
    count, size, length = rows.shape
    lower = np.zeros((count, size, size))
    weighted = np.empty(length)
    lanes = np.empty(WIDTH)
    whole = length - length % WIDTH  # the part of a row that fills vector registers
    for c in range(count):
        for j in range(size):
            for q in range(length):
                weighted[q] = weights[c, q] * rows[c, j, q]
            for i in range(j, size):
                sums = splat(0.0)
                for q in range(0, whole, WIDTH):
                    sums = multiply_add(load(weighted, q), load(rows, (c * size + i) * length + q), sums)
                store(lanes, 0, sums)
                product = 0.0
                for lane in range(WIDTH):
                    product += lanes[lane]
                for q in range(whole, length):
                    product += weighted[q] * rows[c, i, q]
                lower[c, i, j] = product
            scale = 1 / np.sqrt(lower[c, j, j])
            for i in range(j, size):
                lower[c, i, j] *= scale
            for q in range(length):
                rows[c, j, q] *= scale
            for i in range(j + 1, size):
                overlap = lower[c, i, j]
                for q in range(0, whole, WIDTH):
                    own = (c * size + i) * length + q
                    finished = load(rows, (c * size + j) * length + q)
                    store(rows, own, multiply_add(splat(-overlap), finished, load(rows, own)))
                for q in range(whole, length):
                    rows[c, i, q] -= overlap * rows[c, j, q]
    return lower
