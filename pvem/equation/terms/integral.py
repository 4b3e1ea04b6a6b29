"""The integral of a formula in u, taken afresh at every stage."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.equation.terms.base import Term
from pvem.equation.terms.slopes import slope_in
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks
from pvem.space.quadrature import Quadrature
from pvem.space.space import Space


class Integral(Term):
    """F_i = integral(f(u, t, x, y) psi_i) along the edges of a boundary entry. f may read the other fields too."""

    def __init__(self, integrand: Formula, space: Space, quadrature: Quadrature, boundary: str) -> None:
        self.boundary = boundary
        self.formulas = [integrand]
        self.is_symmetric = set(integrand.fields) <= {"u"}
        self._integrand = integrand
        self._quadrature = quadrature
        self._slopes = {name: slope_in(integrand, name) for name in integrand.fields}
        self._others = {name: space.fields_by_variable[name] for name in integrand.fields if name != "u"}

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        self._quadrature.add_integrals(rhs, self._quadrature.evaluate(self._integrand, time, state))

    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        return (self._blocks(name, time, state) for name in self._slopes)

    def couplings(self, time: float, state: Array) -> Iterator[tuple[int, Blocks]]:
        return ((field, self._blocks(name, time, state)) for name, field in self._others.items())

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, state: Array) -> None:
        """With |psi| in place of psi, which spares forming the blocks."""
        if "u" not in self._slopes:
            return
        row_sums = np.zeros_like(bound)
        absolute = replace(self._quadrature, basis=np.abs(self._quadrature.basis))
        absolute.add_integrals(row_sums, np.abs(self._slope("u", time, state)) * absolute.values_of(scaling))
        bound += scaling * row_sums

    def check(self, times: Array, state: Array) -> None:
        self._quadrature.evaluate(self._integrand, times[0], state, checked=True)

    def _blocks(self, name: str, time: float, state: Array) -> Blocks:
        quadrature = self._quadrature
        return Blocks(quadrature.dofs, quadrature.dofs_of(name), quadrature.mass_blocks(self._slope(name, time, state)))

    def _slope(self, name: str, time: float, state: Array) -> Array:
        # A term such as sqrt(u) is finite where its slope is not.
        slopes = self._quadrature.evaluate(self._slopes[name], time, state)
        return np.where(np.isfinite(slopes), slopes, 0)
