"""Quadrature points that are kept, for terms that are integrated afresh at every stage."""

from dataclasses import dataclass, field

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import transposed
from pvem.element.quadrature import Rule, convex_rule, gauss, three_point_rule, trace_basis
from pvem.formula.formula import Formula
from pvem.kernels.compiled import kernel
from pvem.space.cells import Batch, Cells
from pvem.space.edges import Edges
from pvem.space.space import Space


@dataclass(frozen=True)
class Quadrature:
    """On a batch of cells or edges. The weights include the measure."""

    cells: Array  # (cells,): their indices, or for edges those of the cells beside them
    dofs: Array  # (cells, dofs)
    basis: Array  # (cells, points, dofs): psi_i at each point; in a cell, `Batch.test_functions`
    weights: Array  # (cells, points)
    variables: dict[str, Array]  # of formulas, each broadcasting to (cells, points)
    other_dofs: dict[str, Array] = field(default_factory=dict)  # on edges: like `dofs`, by the other fields' variables

    def dofs_of(self, variable: str) -> Array:
        return self.dofs if variable == "u" else self.other_dofs[variable]

    def values_of(self, state: Array, variable: str = "u") -> Array:
        """A field at the points."""
        return values_at_points(self.dofs_of(variable), self.basis, state)

    def evaluate(self, formula: Formula, time: float, state: Array, checked: bool = False) -> Array:
        """A formula of the fields, t, x and y at the points."""
        variables = {**self.variables, "t": time} | {name: self.values_of(state, name) for name in formula.fields}
        values = formula.finite(**variables) if checked else formula(**variables)
        return values if values.shape == self.weights.shape else np.full(self.weights.shape, values)

    def add_integrals(self, vector: Array, values: Array) -> None:
        """vector_i += integral(f psi_i), for f at the points."""
        _integrate(self.dofs, self.basis, self.weights, values, vector)

    def mass_blocks(self, coefficient: Array) -> Array:
        """integral(coefficient psi_i psi_j), shape (cells, dofs, dofs)."""
        return transposed(self.basis * (coefficient * self.weights)[..., None]) @ self.basis


def edge_quadrature(space: Space, edges: Edges, spans: Array | None = None) -> Quadrature:
    """Gauss's rule, exact to degree 2k + 1. Formulas may use the normal, and the labels of the edge's cell.

    With `spans`, shape (edges, 2), it covers only the part of each edge between these positions from 0 to 1.
    """
    positions, weights = gauss(space.order + 1)
    spans = np.tile([0.0, 1.0], (len(edges), 1)) if spans is None else spans
    shares = np.diff(spans, axis=1)
    positions = spans[:, :1] + shares * positions
    variables = edges.points(positions) | edges.normals()
    variables |= {name: values[edges.cells, None] for name, values in space.cell_labels.items()}
    fields = {name: space.dofmap.fields[index] for name, index in space.fields_by_variable.items()}
    dofs = {name: edges.along(each.offsets, each.cell_dofs, space.order) for name, each in fields.items()}
    if space.order == 1 and not space.measure.is_uniform:
        positions = positions - _weighted_middles(edges)
    basis = trace_basis(space.order, positions.ravel()).reshape(*positions.shape, space.order + 1)
    weights = space.measure.weighted(edges.length[:, None] * shares * weights, variables["x"])
    return Quadrature(edges.cells, dofs.pop("u"), basis, weights, variables, dofs)


def _weighted_middles(edges: Edges) -> Array:
    """How far the weight x moves each edge's middle, as a share of its length. See `Batch.test_functions`."""
    start = np.maximum(edges.start[:, :1], 0)
    end = np.maximum(edges.end[:, :1], 0)
    return (end - start) / (6 * (start + end) + 1e-300)


def cell_quadratures(cells: Cells, which: Array | None = None) -> list[Quadrature]:
    """The element's own rule, unless a convex cell allows one of degree 2k or more with far fewer points.

    At order 1 that has three points. At orders 3 and 4 it has 25 to a quadrilateral, and the degree 8.
    """
    order = cells.space.order
    quadratures = []
    for batch in cells.batches(which):
        cheap = batch.polygons.convex() & (order != 2)
        if cheap.any():
            rule = three_point_rule(batch.polygons) if order == 1 else convex_rule(batch.polygons, 5)
            quadratures.append(_in_cells(cells.space, batch, rule, cheap))
        if not cheap.all():
            quadratures.append(_in_cells(cells.space, batch, batch.elements.rule, ~cheap))
    return quadratures


def _in_cells(space: Space, batch: Batch, rule: Rule, chosen: Array) -> Quadrature:
    variables = {name: values[chosen] for name, values in batch.at(rule.x, rule.y).items()}
    basis = np.ascontiguousarray((batch.elements.basis(rule.x, rule.y) @ batch.test_functions)[chosen])
    return Quadrature(
        batch.indices[chosen],
        batch.dofs[chosen],
        basis,
        space.measure.weighted(rule.weights[chosen], variables["x"]),
        variables,
    )


@kernel
def values_at_points(dofs: Array, basis: Array, state: Array) -> Array:
    """Shape (cells, points), for `dofs` and `basis` as in `Quadrature`."""
    count, points, size = basis.shape
    values = np.empty((count, points))
    for c in range(count):
        for q in range(points):
            value = 0.0
            for i in range(size):
                value += basis[c, q, i] * state[np.uint32(dofs[c, i])]
            values[c, q] = value
    return values


@kernel
def _integrate(dofs: Array, basis: Array, weights: Array, values: Array, vector: Array) -> None:
    count, points, size = basis.shape
    for c in range(count):
        for i in range(size):
            entry = 0.0
            for q in range(points):
                entry += weights[c, q] * values[c, q] * basis[c, q, i]
            vector[np.uint32(dofs[c, i])] += entry
