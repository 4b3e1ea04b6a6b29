"""Interpolating a function of the solution, as if every unknown were a value at a point.

A cell's points are its boundary nodes, and as many points inside as it has interior unknowns. The solution there is
u itself at the nodes, and P0 u inside. That map from a cell's dofs to its point values is invertible, and its inverse I
interpolates. So the load M I(r) of r = -s u is exactly -s M u, and every mode decays.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.case.condition import TOLERANCE
from pvem.case.formula import Formula
from pvem.element.base import Elements
from pvem.space.cells import Batch, Cells
from pvem.space.sparse import Blocks, sum_of_blocks


class Collocation(NamedTuple):
    """The load of a function r is `weights @ r(values @ u)`. Cells share a node's point, unless a switch parts them."""

    values: csr_matrix  # (points, n_local)
    weights: csr_matrix  # (n_local, points)
    dofs: Array  # (points,): the dof that each point stands for
    volumes: Array  # (points,): its part of that dof's lumped mass, for a capacity of 1
    variables: dict[str, Array]  # x and y at the points, and each switch as `switch0`, `switch1`, ...


def collocation(cells: Cells, lumped: bool, switches: Sequence[Formula], uses_position: bool) -> Collocation:
    """`switches` are the parts of r that jump with position. At a node they are read just inside each cell.

    If r `uses_position`, each periodic image of a node is a point of its own.
    """
    size = cells.space.dofmap.n_local
    points = _Points(size, len(switches), uses_position and cells.space.subdomain.joined is not None)
    values = []
    weights = []
    volumes = [(np.empty(0, np.int32), np.empty(0))]
    for batch in cells.batches():
        x, y, inner_values = _cell_points(batch)
        outer = x.shape[1] - inner_values.shape[1]
        indices = points.number(batch.dofs, batch.at(x, y), _switch_values(batch, x, y, outer, switches))
        values.append(Blocks(indices[:, outer:], batch.dofs, inner_values))
        volume_elements, change = batch.with_unit_capacity()
        weights += _load_blocks(batch.dofs, indices, inner_values, volume_elements, change, lumped)
        volumes.append((indices.ravel(), volume_elements.lumped_mass.ravel()))
    count = len(points.dofs)
    values_matrix = sum_of_blocks(values, (count, size))
    at_nodes = np.flatnonzero(np.diff(values_matrix.indptr) == 0)
    values_matrix += csr_matrix((np.ones(len(at_nodes)), (at_nodes, points.dofs[at_nodes])), shape=(count, size))
    names = ["x", "y", *(f"switch{index}" for index in range(len(switches)))]
    volume_points, volume_parts = map(np.concatenate, zip(*volumes))
    return Collocation(
        values_matrix,
        sum_of_blocks(weights, (size, count)),
        points.dofs,
        np.bincount(volume_points, volume_parts, count),
        dict(zip(names, points.variables)),
    )


class _Points:
    """Point i belongs to dof i. A cell whose switches differ from those already there gets a further point."""

    def __init__(self, size: int, switch_count: int, parts_images: bool) -> None:
        self._parts_images = parts_images
        self.dofs = np.arange(size)
        self.variables = np.zeros((2 + switch_count, size))
        self._is_set = np.zeros(size, bool)

    def number(self, dofs: Array, places: dict[str, Array], switches: list[Array]) -> Array:
        variables = np.array([places["x"], places["y"], *switches])
        is_new = ~self._is_set[dofs]
        self.variables[:, dofs[is_new]] = variables[:, is_new]
        self._is_set[dofs] = True
        differs = (self.variables[2:, dofs] != variables[2:]).any(axis=0)
        if self._parts_images:
            round_off = 1e-13 * np.abs(variables[:2]).max(axis=2, keepdims=True)
            differs |= (np.abs(self.variables[:2, dofs] - variables[:2]) > round_off).any(axis=0)
        indices = dofs.copy()
        if differs.any():
            indices[differs] = len(self.dofs) + np.arange(differs.sum())
            self.dofs = np.append(self.dofs, dofs[differs])
            self.variables = np.concatenate([self.variables, variables[:, differs]], axis=1)
        return indices


def _cell_points(batch: Batch) -> tuple[Array, Array, Array]:
    """x and y about the centroid, shape (cells, dofs), and the rows that give P0 u at the inner points."""
    elements = batch.elements
    x, y = np.moveaxis(elements.nodes(), -1, 0)
    outer = x.shape[1]
    if outer == batch.dofs.shape[1]:
        return x, y, np.empty((len(x), 0, outer))
    rule = elements.rule
    table = elements.table(rule.x, rule.y)
    # Ties go by position, so that the choice does not depend on where a cell's list of vertices starts.
    preference = 1 + 1e-4 * (rule.x + 0.618 * rule.y) / np.sqrt(batch.polygons.area)[:, None]
    chosen = _pivot_rows(table[:, :, outer:], preference)
    x = np.concatenate([x, np.take_along_axis(rule.x, chosen, 1)], axis=1)
    y = np.concatenate([y, np.take_along_axis(rule.y, chosen, 1)], axis=1)
    return x, y, np.take_along_axis(table, chosen[..., None], 1)


def _pivot_rows(matrices: Array, preference: Array) -> Array:
    """Of each tall matrix, the rows that greedily span the largest volume, as for approximate Fekete points."""
    left = matrices.copy()
    chosen = np.empty((len(left), left.shape[2]), np.int64)
    for step in range(left.shape[2]):
        chosen[:, step] = np.argmax(np.einsum("cqi,cqi->cq", left, left) * preference, axis=1)
        row = left[np.arange(len(left)), chosen[:, step]]
        row /= np.linalg.norm(row, axis=1, keepdims=True)
        left -= (left @ row[..., None]) * row[:, None]
    return chosen


def _switch_values(batch: Batch, x: Array, y: Array, outer: int, switches: Sequence[Formula]) -> list[Array]:
    if not switches:
        return []
    inside = batch.polygons.inner_points() - batch.polygons.centroid
    pull = np.where(np.arange(x.shape[1]) < outer, 10 * TOLERANCE, 0)
    places = batch.at(x + pull * (inside[:, :1] - x), y + pull * (inside[:, 1:] - y))
    return [np.broadcast_to(switch.finite(**places), x.shape) for switch in switches]


def _load_blocks(
    dofs: Array, indices: Array, inner_values: Array, volume_elements: Elements, change: Array | None, lumped: bool
) -> list[Blocks]:
    """M1 I, where M1 is the run's mass for a capacity of 1, since r is per unit of volume."""
    size = dofs.shape[1]
    outer = size - inner_values.shape[1]
    inverse = np.linalg.inv(inner_values[:, :, outer:]) if outer < size else inner_values[:, :, :0]
    interpolation = np.concatenate([-inverse @ inner_values[:, :, :outer], inverse], axis=2)
    if lumped and change is None:
        diagonal = volume_elements.lumped_mass
        nodes = Blocks(
            dofs[:, :outer].reshape(-1, 1), indices[:, :outer].reshape(-1, 1), diagonal[:, :outer].reshape(-1, 1, 1)
        )
        return [nodes, Blocks(dofs[:, outer:], indices, diagonal[:, outer:, None] * interpolation)]
    whole = np.concatenate([np.broadcast_to(np.eye(outer, size), (len(dofs), outer, size)), interpolation], axis=1)
    return [Blocks(dofs, indices, _mass(volume_elements, lumped, change) @ whole)]


def _mass(elements: Elements, lumped: bool, change: Array | None) -> Array:
    mass = (
        elements.lumped_mass[:, None] * np.eye(elements.lumped_mass.shape[1]) if lumped else elements.consistent_mass()
    )
    return mass if change is None else np.swapaxes(change, 1, 2) @ mass @ change
