"""An orthonormal basis of P(k) in each polygon, well conditioned in thin cells too."""

from functools import cache

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import dimension
from pvem.element.geometry import Polygons
from pvem.element.quadrature import Rule


class OrthonormalBasis:
    """Ordered by degree, with mean(p_a p_b) = delta_ab: the first dim P(j) members span P(j), and p_0 = 1."""

    def __init__(self, polygons: Polygons, degree: int, rule: Rule) -> None:
        self._degree = degree
        self._whiten = np.linalg.inv(np.linalg.cholesky(polygons.covariance()))
        monomials = self.monomials(rule.x, rule.y)
        weights = np.sqrt(np.maximum(rule.weights, 0) / polygons.area[:, None])
        factor = np.linalg.qr(monomials * weights[..., None], mode="r")
        factor *= np.sign(np.diagonal(factor, axis1=1, axis2=2))[..., None]
        self._combination = np.linalg.inv(factor)
        self.at_rule = monomials @ self._combination
        # derivatives[c, d] takes the coefficients of p to those of its derivative along axis d.
        by_monomial = np.einsum("ced,eab->cdab", self._whiten, _monomial_derivatives(degree))
        self.derivatives = factor[:, None] @ by_monomial @ self._combination[:, None]

    def __call__(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        return self.monomials(x, y, cells) @ (self._combination if cells is None else self._combination[cells])

    def in_monomials(self, coefficients: Array) -> tuple[Array, Array]:
        return self._whiten, self._combination @ coefficients

    def monomials(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        """In coordinates about the centroid in which the polygon's covariance is the identity."""
        whiten = (self._whiten if cells is None else self._whiten[cells])[..., None]
        first = whiten[:, 0, 0] * x
        second = whiten[:, 1, 0] * x + whiten[:, 1, 1] * y
        values = np.ones((dimension(self._degree), *x.shape))
        for degree in range(1, self._degree + 1):
            below = dimension(degree - 2)
            start = dimension(degree - 1)
            values[start : start + degree] = values[below:start] * first
            values[start + degree] = values[start - 1] * second
        return np.ascontiguousarray(np.moveaxis(values, 0, -1))


@cache
def _monomial_derivatives(degree: int) -> Array:
    powers = [(total - j, j) for total in range(degree + 1) for j in range(total + 1)]
    derivatives = np.zeros((2, len(powers), len(powers)))
    for column, (i, j) in enumerate(powers):
        if i:
            derivatives[0, powers.index((i - 1, j)), column] = i
        if j:
            derivatives[1, powers.index((i, j - 1)), column] = j
    return derivatives
