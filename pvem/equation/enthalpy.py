"""Heat that is not in proportion to u: a capacity that depends on u, and latent heat. Order 1 only.

A vertex holds the heat H_i(u) = sum(W_ik G_k(u)). Each G_k is a curve of one material, and W_ik its lumped volume at
the vertex, times any factor in x and y. The schemes step y = H / M with the constant lumped mass M. So heat is
conserved exactly, and a sharp melting point needs no smearing. H rises with u, and is inverted vertex by vertex.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_matrix, hstack

from pvem.base.arrays import Array
from pvem.base.errors import InputError, RunError
from pvem.case.physics import Material
from pvem.equation.curves import Curve, tabulate
from pvem.equation.heat_curves import RUN, Shares, capacity_at, heat_at, invert, least_capacity
from pvem.formula.calculus import separate
from pvem.formula.expression import ONE, ZERO, substitute, variable
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_min
from pvem.space.cells import Batch, Cells
from pvem.space.material_weights import MaterialWeights


class FieldCurves(NamedTuple):
    """One field's part of an `Enthalpy`."""

    curves: list[Curve]
    materials: list[Material]  # of each curve
    weights: csr_matrix  # W, shape (n_local, curves)


class Enthalpy:
    """Arrays are local, shape (n_local,). W is whole only at the dofs that this rank owns."""

    def __init__(self, fields: Sequence[FieldCurves], mass: Array, comm: MPI.Comm) -> None:
        self.materials = [material for field in fields for material in field.materials]
        counts = [len(field.curves) for field in fields]
        self.curves_of_fields = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self.table = tabulate([curve for field in fields for curve in field.curves])
        weights = self._weights = hstack([field.weights for field in fields], format="csr")
        self._shares = Shares(weights.indptr, weights.indices, weights.data / np.repeat(mass, np.diff(weights.indptr)))
        # Where in the table each dof was last found, which is where the next search starts.
        self._intervals = np.full(len(mass), np.searchsorted(self.table.knots, 0), np.int32)
        self._lines = np.zeros((-(-len(mass) // RUN), 4))
        sensible = self.table.sensible
        is_positive = bool((sensible > 0).all() and (weights.data > 0).all())
        self.is_always_valid = bool(global_min(comm, is_positive))  # so that `check` can find nothing
        self.has_constant_capacity = bool((sensible == sensible[0]).all())  # without the latent heat

    def _intervals_of(self, u: Array) -> Array:
        """In the table. A value on a knot lies in the interval below it."""
        return np.clip(np.searchsorted(self.table.knots, u) - 1, 0, len(self.table.knots) - 2)

    def to_state(self, u: Array, dofs: Array) -> Array:
        """y at these dofs. At a sharp melting point a vertex counts as solid."""
        places = self._intervals_of(u)
        return heat_at(self._shares, self.table, dofs, places, u - self.table.knots[places])

    def fill_values(self, state: Array, u: Array, rows: int) -> None:
        """u of the first `rows` dofs."""
        invert(self._shares, self.table, state, u[:rows], self._intervals, self._lines)

    def slopes(self, u: Array, rows: int) -> Array:
        """du/dy of the first `rows` dofs, whose values `fill_values` has just found. It is 0 while a vertex melts."""
        places = self._intervals[:rows]
        capacity = capacity_at(self._shares, self.table, np.arange(rows), places, u[:rows] - self.table.knots[places])
        return np.where(np.diff(self.table.knots)[places] > 0, 1 / capacity, 0)

    def capacities(self, u: Array, dofs: Array) -> Array:
        """dy/du at these dofs, away from a sharp melting point."""
        places = self._intervals_of(u)
        return capacity_at(self._shares, self.table, dofs, places, u - self.table.knots[places])

    def least_capacities(self, rows: int) -> Array:
        """The least dy/du without latent heat, near where `fill_values` has just found the first `rows` dofs."""
        return least_capacity(self._shares, self.table, self._intervals[:rows])

    def melted_shares(self, u: Array, state: Array, dofs: Array) -> Array:
        """How far each of these dofs has melted if it is at a sharp melting point, and else 0."""
        table = self.table
        places = self._intervals_of(u)
        # What the state holds beyond the solid at u has gone into melting.
        next_heat = heat_at(self._shares, table, dofs, np.minimum(places + 2, len(table.knots) - 2), 0 * u)
        solid = self.to_state(u, dofs)
        is_melting = (table.knots[np.minimum(places + 2, len(table.knots) - 1)] == u) & (next_heat > solid)
        return np.where(is_melting, (state - solid) / np.where(is_melting, next_heat - solid, 1), 0)

    def curve_heats(self, u: Array, shares: Array, curves: Array) -> Array:
        """G_k(u) for these `melted_shares`. The arguments broadcast."""
        table = self.table
        j = self._intervals_of(u)
        d = u - table.knots[j]
        latent = table.heat[np.minimum(j + 2, len(table.knots) - 1), curves] - table.heat[j + 1, curves]
        sensible = table.heat[j, curves] + d * (table.capacity[j, curves] + d * table.slope[j, curves] / 2)
        return sensible + shares * latent

    def heats_of(self, curve_heats: Array, field: int) -> Array:
        """H at each dof of a field, given every G_k of that field there, shape (n_local, curves)."""
        return np.asarray(self._weights[:, self.curves_of_fields[field]].multiply(curve_heats).sum(axis=1)).ravel()

    def by_curve(self, u: Array, state: Array, dofs: Array) -> list[Array]:
        """Summed over these dofs for each curve: the heat, the melted volume, and the volume that can melt."""
        table = self.table
        places = self._intervals_of(u)
        share = self.melted_shares(u, state, dofs)
        entries = self._weights[dofs].tocoo()
        j = places[entries.row]
        k = entries.col
        d = (u - table.knots[places])[entries.row]
        after = np.minimum(j + 2, len(table.knots) - 1)
        heat = self.curve_heats(u[entries.row], share[entries.row], k)
        along = d / np.maximum(np.diff(table.knots), 1e-300)[j]
        melted = table.melted[j, k] + along * np.diff(table.melted, axis=0)[j, k]
        melted += share[entries.row] * (table.melted[after, k] - table.melted[j + 1, k])
        count = len(self.materials)
        return [np.bincount(k, entries.data * part, count) for part in (heat, melted, table.melted[-1, k])]

    def check(self, u: Array, dofs: Array, kind: type[InputError | RunError]) -> None:
        """Refuse values at which a capacity is not positive."""
        capacities = self.capacities(u[dofs], dofs)
        for dof in dofs[~(capacities > 0)][:1]:
            curves = self._weights[dof].indices
            place = self._intervals_of(u[dof])
            material = self.materials[curves[self.table.sensible[place, curves].argmin()]]
            raise kind(
                f"{material.capacity.key} of the material '{material.name}' is not positive at u = {u[dof]:.6g}; "
                "make it positive over the range that u reaches, as with max(...)"
            )


class EnthalpyAssembler:
    def __init__(self, cells: Cells, materials: tuple[Material, ...]) -> None:
        self._curves: list[Curve] = []  # whose size is not yet known
        self._materials: list[Material] = []
        self._profiles: list[tuple[int, Formula]] = []
        for index, material in enumerate(materials):
            for curve, profile in _curves_of(material):
                self._curves.append(curve)
                self._materials.append(material)
                self._profiles.append((index, profile))
        self._weights = MaterialWeights(len(self._curves), cells.space.dofmap.n_local)

    def add(self, batch: Batch) -> None:
        for curve, inside, weights in self.cell_weights(batch):
            self._weights.add(np.full(len(weights), curve), batch.dofs[inside], weights)

    def cell_weights(self, batch: Batch) -> Iterator[tuple[int, Array, Array]]:
        """For each curve: a mask of the cells that have it, and their parts of W, shape (cells, dofs of a cell)."""
        volumes = batch.with_unit_capacity()[0].lumped_mass
        for curve, (material, profile) in enumerate(self._profiles):
            inside = batch.materials == material
            if inside.any():
                values = profile.finite(**{name: column[inside] for name, column in batch.at_rule.items()})
                weights = batch.weighted(batch.elements.rule.weights)[inside]
                means = (values * weights).sum(axis=1) / weights.sum(axis=1)
                yield curve, inside, means[:, None] * volumes[inside]

    def finish(self, size: float) -> FieldCurves:
        """`size` is that of the field."""
        self._weights.finish()
        size = max([size, *(abs(edge) for curve in self._curves if curve.melting for edge in curve.melting[1:])]) or 1
        weights = self._weights.as_matrix().T.tocsr()
        weights.eliminate_zeros()
        return FieldCurves([curve._replace(size=size) for curve in self._curves], self._materials, weights)


def _curves_of(material: Material) -> list[tuple[Curve, Formula]]:
    """c = sum(g(u) F(x, y)), as pairs of a curve and its F. Latent heat goes with F = 1."""
    capacity = material.capacity
    if not capacity.node.variables - {"u"}:
        return [(Curve(capacity, material.melting, 1), capacity.derived(ONE))]
    products, rest = separate(substitute(capacity.node, {"u": variable("t")}))
    if rest is not ZERO:
        raise InputError(
            f"{capacity.key} ties u and position together; write it as a formula that is a sum of products "
            "g(u) * F(x, y), or use several materials"
        )
    pairs = [
        (Curve(capacity.derived(substitute(factor, {"t": variable("u")})), None, 1), capacity.derived(profile))
        for factor, profile in products.items()
    ]
    if material.melting:
        pairs.append((Curve(capacity.derived(ZERO), material.melting, 1), capacity.derived(ONE)))
    return pairs
