"""An orthonormal basis of P(k) in each polygon, well conditioned in thin cells too."""

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import transposed
from pvem.element.geometry import Polygons
from pvem.element.quadrature import Rule
from pvem.element.small_matrices import cholesky, invert_lower, orthonormalize
from pvem.kernels.compiled import kernel


class OrthonormalBasis:
    """Ordered by degree, with mean(p_a p_b) = delta_ab: the first dim P(j) members span P(j), and p_0 = 1."""

    def __init__(self, polygons: Polygons, degree: int, rule: Rule) -> None:
        self._degree = degree
        self._whiten = invert_lower(cholesky(polygons.covariance()))
        weights = np.maximum(rule.weights, 0) / polygons.area[:, None]
        values = _monomials(self._whiten, rule.x, rule.y, degree)
        lower = orthonormalize(values, weights)
        self.at_rule = transposed(values)
        self._combination = transposed(invert_lower(lower)).copy()
        # derivatives[c, d] takes the coefficients of p to those of its derivative along axis d.
        self.derivatives = _derivatives(self._whiten, lower, self._combination, degree)

    def __call__(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        return self.monomials(x, y, cells) @ (self._combination if cells is None else self._combination[cells])

    def in_monomials(self, coefficients: Array) -> tuple[Array, Array]:
        return self._whiten, self._combination @ coefficients

    def values(self, coefficients: Array, x: Array, y: Array) -> Array:
        """Of polynomials with coefficients (cells, dim P(k), n), at points: (n, cells, points)."""
        whiten, of_monomials = self.in_monomials(coefficients)
        return _polynomials(whiten, of_monomials, np.ascontiguousarray(x), np.ascontiguousarray(y), self._degree)

    def monomials(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        """In coordinates about the centroid in which the polygon's covariance is the identity."""
        whiten = self._whiten if cells is None else self._whiten[cells]
        return transposed(_monomials(whiten, np.ascontiguousarray(x), np.ascontiguousarray(y), self._degree))


@kernel
def _fill_powers(powers: Array, whiten: Array, x: Array, y: Array, degree: int) -> None:
    """1, s, t, s^2, s t and so on at the points of one cell, shape (dim P(k), points)."""
    for q in range(len(x)):
        powers[0, q] = 1
        powers[1, q] = whiten[0, 0] * x[q]
        powers[2, q] = whiten[1, 0] * x[q] + whiten[1, 1] * y[q]
    for total in range(2, degree + 1):
        start = total * (total + 1) // 2
        for j in range(total + 1):
            below = np.uint32(start - total + min(j, total - 1))
            factor = 1 if j < total else 2
            for q in range(len(x)):
                powers[start + j, q] = powers[below, q] * powers[factor, q]


@kernel
def _monomials(whiten: Array, x: Array, y: Array, degree: int) -> Array:
    """Shape (cells, dim P(k), points)."""
    values = np.empty((len(x), (degree + 1) * (degree + 2) // 2, x.shape[1]))
    for c in range(len(x)):
        _fill_powers(values[c], whiten[c], x[c], y[c], degree)
    return values


@kernel
def _polynomials(whiten: Array, coefficients: Array, x: Array, y: Array, degree: int) -> Array:
    count, size, polynomials = coefficients.shape
    powers = np.empty((size, x.shape[1]))
    values = np.zeros((polynomials, count, x.shape[1]))
    for c in range(count):
        _fill_powers(powers, whiten[c], x[c], y[c], degree)
        for n in range(polynomials):
            for a in range(size):
                coefficient = coefficients[c, a, n]
                for q in range(x.shape[1]):
                    values[n, c, q] += coefficient * powers[a, q]
    return values


@kernel
def _derivatives(whiten: Array, lower: Array, combination: Array, degree: int) -> Array:
    """Polynomial b has `combination[m, b]` of monomial m, and monomial m has `lower[m, a]` of polynomial a."""
    count, size, _ = lower.shape
    derivatives = np.zeros((count, 2, size, size))
    for c in range(count):
        for total in range(1, degree + 1):
            start = total * (total + 1) // 2
            for j in range(total):
                # Monomial m = s^i t^j, of one degree less, comes from s^(i+1) t^j and from s^i t^(j+1).
                m = start - total + j
                for b in range(start, size):
                    along_s = (total - j) * combination[c, start + j, b]
                    along_t = (j + 1) * combination[c, start + j + 1, b]
                    along_x = whiten[c, 0, 0] * along_s + whiten[c, 1, 0] * along_t
                    along_y = whiten[c, 1, 1] * along_t
                    for a in range(m + 1):
                        derivatives[c, 0, a, b] += lower[c, m, a] * along_x
                        derivatives[c, 1, a, b] += lower[c, m, a] * along_y
    return derivatives
