"""The cells of a space as batches of elements that know their material."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Material
from pvem.case.schema import MethodSection
from pvem.element.base import Elements
from pvem.element.choice import elements_of_order
from pvem.formula.expression import Node
from pvem.formula.formula import Formula
from pvem.space.grouping import equal_sized
from pvem.space.space import Space


@dataclass(frozen=True)
class Cells:
    """The capacity is part of the basis, since above order 1 the interior dofs depend on it."""

    space: Space
    materials: tuple[Material, ...]
    method: MethodSection

    def batches(self, cells: Array | None = None, order: int | None = None) -> Iterator["Batch"]:
        """Of all local cells by default, each small enough for its quadrature points to stay in cache.

        A bad coefficient raises on this rank alone, so call it inside `together`.
        """
        order = order or self.space.order
        cells = self.space.dofmap.cell_order if cells is None else cells
        for group, polygons in equal_sized(self.space.subdomain.mesh, cells, sides=max(2**11, 2**14 // order**2)):
            yield Batch(self, cells[group], group, elements_of_order(polygons, order))

    def like(self, batch: "Batch") -> "Batch":
        """The cells of another field's batch, for this field."""
        return Batch(self, batch.indices, batch.selection, copy.copy(batch.elements))


class Batch:
    """Cells with the same number of vertices. The first axis of every array runs over them."""

    def __init__(self, cells: Cells, indices: Array, selection: Array, elements: Elements) -> None:
        self.indices = indices  # of the cells in the subdomain
        self.selection = selection  # their places among those that were asked for
        self.polygons = elements.polygons
        self.elements = elements
        self._space = cells.space
        self._materials = cells.materials
        self._labels = {name: values[indices, None] for name, values in cells.space.cell_labels.items()}
        self.materials = self._labels["material"][:, 0]
        (capacity,) = self._coefficients([(material.capacity,) for material in cells.materials], 1)
        self.capacity = capacity  # at the points of the rule, or as one column
        self._method = cells.method
        self._capacity_varies = capacity.shape[1] > 1
        self.elements.set_mass(self.weighted(capacity), cells.method.lumping, cells.method.delta)

    @cached_property
    def dofs(self) -> Array:
        """Shape (cells, dofs of a cell)."""
        return self.dofs_of("u")

    def dofs_of(self, variable: str) -> Array:
        """The same for any field, by its variable in this field's formulas."""
        offsets, cell_dofs, _, _ = self._space.dofmap.fields[self._space.fields_by_variable[variable]]
        size = offsets[self.indices[0] + 1] - offsets[self.indices[0]]
        return cell_dofs.take(offsets[self.indices, None] + np.arange(size))

    @property
    def is_own(self) -> Array:
        return self._space.subdomain.cell_owners[self.indices] == self._space.comm.rank

    def at(self, x: Array, y: Array) -> dict[str, Array]:
        """The variables of a formula, at points given about the centroids."""
        centroid = self.polygons.centroid
        return {"x": x + centroid[:, :1], "y": y + centroid[:, 1:], **self._labels}

    @cached_property
    def at_rule(self) -> dict[str, Array]:
        """The variables at the points of the element's quadrature rule."""
        return self.at(self.elements.rule.x, self.elements.rule.y)

    def weighted(self, density: Array) -> Array:
        """A density at the points of the rule, or constant in each cell, times the weight of the measure."""
        measure = self._space.measure
        return measure.weighted(density, None if measure.is_uniform else self.at_rule["x"])

    @cached_property
    def test_functions(self) -> Array:
        """What a source is integrated against, as coefficients: P0 psi_i, shape (cells, dim P(k), dofs).

        At order 1 the stiffness and the mass see only a cell's mean weight. So P0 psi_i is moved from the centroid to
        the weighted one, and a uniform source is then shared out as the mass is, on the axis too.
        """
        projector = self.elements.l2_projector
        if self._space.measure.is_uniform or self.elements.order > 1:
            return projector
        shift = self.polygons.covariance()[:, 0] / self.polygons.centroid[:, :1]
        moved = projector.copy()
        moved[:, 0] -= np.einsum("cd,cdn->cn", shift, projector[:, 1:])
        return moved

    def load(self, source: Array) -> Array:
        """Of f at the points of the rule, shape (cells, dofs of a cell)."""
        return self.elements.integrals(self.weighted(source), self.test_functions)

    def conductivity(self) -> tuple[Array, Array, Array]:
        """Kxx, Kxy and Kyy at the points of the rule, or as one column if none varies; 0 where K has u or t."""
        may_vanish = len(self._space.dofmap.fields) > 1
        tensors = [material.conductivity for material in self._materials]
        constant = [each if each.is_constant and not (each.is_zero and may_vanish) else () for each in tensors]
        xx, xy, _, yy = self._coefficients(constant, 4)
        return xx, xy, yy

    def with_unit_capacity(self) -> tuple[Elements, Array | None]:
        """The elements for c = 1, and the matrices that take our dofs to theirs, or None if those are the same."""
        elements = copy.copy(self.elements)
        elements.set_mass(self.weighted(np.ones((self.polygons.count, 1))), self._method.lumping, self._method.delta)
        if self.elements.order == 1 or not self._capacity_varies:
            return elements, None
        return elements, elements.change_from(self.elements)

    def interpolate(self, formula: Formula, from_inside: bool = False) -> Array:
        """The dofs of a function, shape (cells, dofs of a cell). At the nodes it may take limits `from_inside`."""
        nodes = self.elements.nodes()
        if from_inside:
            nodes += 1e-9 * ((self.polygons.inner_points() - self.polygons.centroid)[:, None] - nodes)
        places = self.at(nodes[..., 0], nodes[..., 1]), self.at_rule
        at_nodes, at_rule = (np.broadcast_to(formula.finite(**at), at["x"].shape) for at in places)
        return self.elements.interpolate(at_nodes, at_rule)

    def _coefficients(self, by_material: Sequence[Sequence[Formula]], count: int) -> Array:
        """Each material's formulas in its own cells, shape (formulas, cells, 1 or points)."""
        varies = any(formula.uses("x", "y") for formulas in by_material for formula in formulas)
        variables = self.at_rule if varies else self._labels
        values = np.zeros((count, len(self.indices), variables["x"].shape[1] if varies else 1))
        materials = self.materials
        present = np.flatnonzero(np.bincount(materials))
        for material in present:
            if not by_material[material]:
                continue
            rows = slice(None) if len(present) == 1 else materials == material
            inside = {name: array[rows] for name, array in variables.items()}
            entries = [formula.finite(**inside) for formula in by_material[material]]
            _check_definite(by_material[material], entries, inside)
            for target, entry in zip(values, entries):
                target[rows] = entry
        return values


def _check_definite(formulas: Sequence[Formula], entries: list[Array], variables: dict[str, Array]) -> None:
    whole = formulas[0].derived(Node("stack", tuple(formula.node for formula in formulas)))
    if len(entries) == 1 or (formulas[0] is formulas[3]):
        whole.require(entries[0] > 0, "is not positive", "give a value above 0", variables)
        return
    xx, xy, yx, yy = entries
    whole.require(abs(xy - yx) <= 1e-10 * abs(xx + yy), "is not symmetric", "make xy equal to yx", variables)
    definite = (xx > 0) & (yy > 0) & (abs(xy) < np.sqrt(abs(xx)) * np.sqrt(abs(yy)))
    whole.require(definite, "is not positive definite", "it needs xx > 0 and xx*yy > xy^2", variables)
