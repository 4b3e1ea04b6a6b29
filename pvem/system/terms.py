"""Terms that are integrated afresh at every stage: moving sources, reactions, and Robin coefficients in time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from pvem.arrays import Array
from pvem.case.calculus import derivative
from pvem.case.expression import apply, variable
from pvem.case.formula import Formula
from pvem.compiled import kernel
from pvem.element.base import transposed
from pvem.element.quadrature import Rule, three_point_rule
from pvem.system.cells import Batch, Cells
from pvem.system.sparse import add_blocks, add_entries

_POINTS = 2**14  # of a batch: enough to hide the interpreter, and few enough to stay in cache


@dataclass(frozen=True)
class Samples:
    """Quadrature on a batch of cells or edges. `table[c, q, i]` is basis function `unknowns[c, i]` at point q."""

    unknowns: Array
    table: Array
    weights: Array
    variables: dict[str, Array]

    def evaluate(self, formula: Formula, time: float, state: Array, checked: bool = False) -> Array:
        variables = {**self.variables, "t": time}
        if formula.uses("u"):
            variables["u"] = _interpolate(self.unknowns, self.table, state)
        values = formula.finite(**variables) if checked else formula(**variables)
        return values if values.shape == self.weights.shape else np.full(self.weights.shape, values)

    def blocks(self, coefficient: Array) -> Array:
        """integral(coefficient psi_i psi_j)."""
        return transposed(self.table * (coefficient * self.weights)[..., None]) @ self.table


@dataclass(frozen=True)
class Term:
    """The load integral(formula(u, t, x, y) psi_i)."""

    formula: Formula
    samples: list[Samples]

    def add_to(self, load: Array, time: float, state: Array, checked: bool = False) -> None:
        for batch in self.samples:
            values = batch.evaluate(self.formula, time, state, checked)
            _integrate(batch.unknowns, batch.table, batch.weights, values, load)

    @cached_property
    def slope(self) -> Formula:
        step = (apply("abs", variable("u")) + 1e-3) * 1e-6
        return self.formula.derived(derivative(self.formula.node, "u", step))

    def add_jacobian(self, matrix: csr_matrix, scale: float, time: float, state: Array) -> None:
        for batch in self.samples:
            add_blocks(matrix, batch.unknowns, batch.blocks(scale * self._slopes(batch, time, state)))

    def add_jacobian_bound(self, bound: Array, weights: Array, time: float, state: Array) -> None:
        """Add an upper bound on |Jacobian| @ weights."""
        for batch in self.samples:
            table = np.abs(batch.table)
            values = np.abs(self._slopes(batch, time, state)) * _interpolate(batch.unknowns, table, weights)
            _integrate(batch.unknowns, table, batch.weights, values, bound)

    def _slopes(self, batch: Samples, time: float, state: Array) -> Array:
        # A term such as sqrt(u) is finite where its slope is not.
        slopes = batch.evaluate(self.slope, time, state)
        return np.where(np.isfinite(slopes), slopes, 0)


def cell_samples(cells: Cells) -> list[Samples]:
    """At order 1, three points in a convex cell keep the order at a fraction of the cost."""
    samples = []
    for batch in cells.batches():
        cheap = batch.polygons.convex() & (cells.method.order == 1)
        if cheap.any():
            samples.append(_sample(batch, three_point_rule(batch.polygons), cheap))
        if not cheap.all():
            samples.append(_sample(batch, batch.elements.rule, ~cheap))
    return samples


def vertex_samples(cells: Cells) -> list[Samples]:
    """Order 1 with the lumped mass: each vertex reacts by itself, as a point of an ordinary differential equation."""
    weights = np.zeros(cells.numbering.size)
    for batch in cells.batches():
        mass = batch.elements.lumped_mass
        add_entries(weights, batch.unknowns, mass * (batch.polygons.area / mass.sum(axis=1))[:, None])
    vertices = np.arange(len(weights), dtype=np.int32)[:, None]
    batches = [slice(start, start + _POINTS) for start in range(0, len(weights), _POINTS)]
    return [Samples(vertices[part], np.ones((len(weights[part]), 1, 1)), weights[part, None], {}) for part in batches]


def _sample(batch: Batch, rule: Rule, chosen: Array) -> Samples:
    variables = {name: values[chosen] for name, values in batch.at(rule.x, rule.y).items()}
    table = np.ascontiguousarray(batch.elements.table(rule.x, rule.y)[chosen])
    return Samples(batch.unknowns[chosen], table, rule.weights[chosen], variables)


@kernel
def _interpolate(unknowns: Array, table: Array, state: Array) -> Array:
    count, points, size = table.shape
    values = np.empty((count, points))
    for c in range(count):
        for q in range(points):
            value = 0.0
            for i in range(size):
                value += table[c, q, i] * state[np.uint32(unknowns[c, i])]
            values[c, q] = value
    return values


@kernel
def _integrate(unknowns: Array, table: Array, weights: Array, values: Array, load: Array) -> None:
    count, points, size = table.shape
    for c in range(count):
        for i in range(size):
            entry = 0.0
            for q in range(points):
                entry += weights[c, q] * values[c, q] * table[c, q, i]
            load[np.uint32(unknowns[c, i])] += entry
