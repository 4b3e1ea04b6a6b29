"""The cells of a subdomain as batches of elements that know their material."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvem.arrays import Array
from pvem.case.expression import Node
from pvem.case.formula import Formula
from pvem.case.physics import Physics
from pvem.case.schema import MethodSection
from pvem.element.base import Elements
from pvem.element.geometry import Polygons
from pvem.element.higher import HigherElements
from pvem.element.linear import LinearElements
from pvem.parallel.distribute import Subdomain
from pvem.parallel.numbering import Numbering
from pvem.system.grouping import equal_sized


@dataclass(frozen=True)
class Cells:
    subdomain: Subdomain
    numbering: Numbering
    physics: Physics
    method: MethodSection
    labels: dict[str, Array]  # what formulas may know of a cell: its `material`, and its index `cell` in users' arrays

    def batches(self, cells: Array | None = None, order: int | None = None) -> Iterator["Batch"]:
        """Of all local cells by default, each small enough for its quadrature points to stay in cache."""
        mesh, order = self.subdomain.mesh, order or self.method.order
        cells = self.numbering.cell_order if cells is None else cells
        for group, polygons in equal_sized(mesh, cells, sides=2**14 // order**2):
            yield Batch(self, cells[group], polygons, order)


class Batch:
    def __init__(self, cells: Cells, indices: Array, polygons: Polygons, order: int) -> None:
        self._cells, self.indices, self.polygons = cells, indices, polygons
        self._labels = {name: values[indices, None] for name, values in cells.labels.items()}
        self.elements: Elements = LinearElements(polygons) if order == 1 else HigherElements(polygons, order)
        (capacity,) = self._coefficients([(formula,) for formula in cells.physics.capacity])
        self.elements.set_mass(capacity, cells.method.lumping, cells.method.delta)

    @cached_property
    def unknowns(self) -> Array:
        offsets, first = self._cells.numbering.offsets, self.indices[0]
        places = offsets[self.indices, None] + np.arange(offsets[first + 1] - offsets[first])
        return self._cells.numbering.of_cells.take(places)

    def at(self, x: Array, y: Array) -> dict[str, Array]:
        """The variables of a formula, at points given about the centroids."""
        centroid = self.polygons.centroid
        return {"x": x + centroid[:, :1], "y": y + centroid[:, 1:], **self._labels}

    @cached_property
    def at_rule(self) -> dict[str, Array]:
        return self.at(self.elements.rule.x, self.elements.rule.y)

    def conductivity(self) -> tuple[Array, Array, Array]:
        xx, xy, _, yy = self._coefficients(self._cells.physics.conductivity)
        return xx, xy, yy

    def _coefficients(self, by_material: Sequence[Sequence[Formula]]) -> Array:
        """Each material's formulas in its own cells: one column if none varies, else one for each point."""
        varies = any(formula.uses("x", "y") for formulas in by_material for formula in formulas)
        variables = self.at_rule if varies else self._labels
        values = np.empty((len(by_material[0]), len(self.indices), variables["x"].shape[1] if varies else 1))
        materials = self._labels["material"][:, 0]
        present = np.flatnonzero(np.bincount(materials))
        for material in present:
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
