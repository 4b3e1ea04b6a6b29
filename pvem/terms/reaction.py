"""The reaction r(u, t, x, y)."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pvem.base.arrays import Array, ranges
from pvem.base.errors import RunError
from pvem.case.expression import variable
from pvem.case.formula import Formula
from pvem.case.regularize import replace_parts, soften_powers, switches_in_space, switches_in_u, without_modulo
from pvem.space.cells import Cells
from pvem.space.collocation import collocation
from pvem.space.sparse import Blocks
from pvem.terms.base import Term
from pvem.terms.slopes import slope_in_u

_POINTS = 2**14  # at a time: enough to hide the interpreter, and few enough to stay in cache
_RESOLUTION = 1e-7  # of the solution's size: below it a fractional power is taken as linear


class Reaction(Term):
    """F = M1 I(r): r is interpolated, and multiplied by the run's own mass for a capacity of 1."""

    def __init__(self, reaction: Formula, cells: Cells, lumped: bool, typical_size: float) -> None:
        self.formulas = [reaction]
        switches = switches_in_space(reaction.node)
        self._points = collocation(
            cells, lumped, [reaction.derived(switch) for switch in switches], reaction.uses("x", "y")
        )
        self.is_symmetric = lumped and cells.space.order == 1
        node = replace_parts(reaction.node, {switch: variable(f"switch{i}") for i, switch in enumerate(switches)})
        self._as_given = reaction.derived(node)
        self._rate = reaction.derived(soften_powers(node, _RESOLUTION * typical_size))
        self._slope = slope_in_u(self._rate, typical_size)
        self._variables = {name: values for name, values in self._points.variables.items() if self._rate.uses(name)}
        self._points = self._points._replace(variables={})
        self.may_jump = bool(switches_in_u(without_modulo(node)))
        self._undefined = ""

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        u = self._points.values @ state
        rates = self._evaluate(self._rate, time, u=u)
        self._note_if_undefined(rates, u)
        rhs += self._points.weights @ rates

    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        rows, columns, points, factors = self._products
        yield Blocks(rows[:, None], columns[:, None], (factors * self._slopes(time, state)[points])[:, None, None])

    def touched_dofs(self, state: Array) -> Iterator[Array]:
        yield np.arange(len(state))

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, state: Array) -> None:
        """With the lumped mass, M^-1 dF/du is similar to the diagonal matrix of r' / c at the points."""
        volume_slopes = self._points.volumes * np.abs(self._slopes(time, state))
        bound += scaling**2 * np.bincount(self._points.dofs, volume_slopes, len(bound))

    def change_by_jumps(self, time: float, before: Array, after: Array) -> Array:
        as_before = self._points.values @ before
        u = self._points.values @ after
        return self._points.weights @ self._evaluate(self._jump, time, u=u, u_before=as_before)

    def check(self, times: Array, state: Array) -> None:
        """At the nodes, since the values inside a cell may undershoot even at the start."""
        at_nodes = np.diff(self._points.values.indptr) == 1
        variables = {name: values[at_nodes] for name, values in self._variables.items()}
        self._as_given.finite(u=(self._points.values @ state)[at_nodes], t=times[0], **variables)

    def raise_data_error(self) -> None:
        super().raise_data_error()
        if self._undefined:
            raise RunError(self._undefined)

    def _evaluate(self, formula: Formula, time: float, **fields: Array) -> Array:
        variables = self._variables | fields
        values = np.empty(len(fields["u"]))
        for start in range(0, len(values), _POINTS):
            part = slice(start, start + _POINTS)
            values[part] = formula(t=time, **{name: column[part] for name, column in variables.items()})
        return values

    def _slopes(self, time: float, state: Array) -> Array:
        slopes = self._evaluate(self._slope, time, u=self._points.values @ state)
        return np.nan_to_num(slopes, copy=False, posinf=0, neginf=0)

    def _note_if_undefined(self, rates: Array, u: Array) -> None:
        """Keep the cause for the message, in case the run cannot get past it."""
        if not np.isnan(rates.sum()):
            self._undefined = ""
        elif np.abs(u).max() < 1e100 and np.isnan(rates).any():
            self._undefined = (
                f"{self._rate.key} is undefined at u = {u[np.isnan(rates).argmax()]:.3g}, which the solution has "
                "reached; if it only strays there, guard the formula with max or min, as in log(max(u, 1e-9))"
            )

    @cached_property
    def _jump(self) -> Formula:
        """r at u, less r at u with its switches as they were at `u_before`."""
        node = without_modulo(self._rate.node)
        earlier = {variable("u"): variable("u_before")}
        frozen = replace_parts(node, {switch: replace_parts(switch, earlier) for switch in switches_in_u(node)})
        return self._rate.derived(node - frozen)

    @cached_property
    def _products(self) -> tuple[Array, Array, Array, Array]:
        """dF/du = weights diag(r') values, as entries sorted by row: their rows, columns, points and factors."""
        weights = self._points.weights.tocoo()
        values = self._points.values
        counts = np.diff(values.indptr)[weights.col]
        slots = ranges(values.indptr[weights.col], counts)
        rows, points, factors = (np.repeat(column, counts) for column in (weights.row, weights.col, weights.data))
        return rows, values.indices[slots], points, factors * values.data[slots]
