"""Heat that is not in proportion to u: a capacity that depends on u, and latent heat. Order 1 only.

A vertex holds the heat H_i(u) = sum(W_ik G_k(u)). Each G_k is a curve of one material, and W_ik its lumped volume at
the vertex, times any factor in x and y. The schemes step y = H / M with the constant lumped mass M. So heat is
conserved exactly, and a sharp melting point needs no smearing. H rises with u, and is inverted vertex by vertex.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, hstack

from pvem.base.arrays import Array
from pvem.base.errors import InputError, RunError
from pvem.case.physics import Material
from pvem.dofs.ghosted import Ghosted, update_ghosts
from pvem.equation.curves import Curve, tabulate
from pvem.equation.heat_curves import RUN, Shares, capacity_at, heat_at, invert, least_capacity
from pvem.equation.mass import Mass
from pvem.equation.scale import Scale
from pvem.equation.storage import LumpedStorage, MaterialHeats, State
from pvem.formula.calculus import separate
from pvem.formula.expression import ONE, ZERO, substitute, variable
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_min
from pvem.space.cells import Batch, Cells
from pvem.space.material_weights import MaterialWeights


class _Profile(NamedTuple):
    """A curve acts in the cells of one material, with a factor in x and y."""

    material: int
    factor: Formula


class FieldCurves(NamedTuple):
    """This is one field's part of an `Enthalpy`."""

    curves: list[Curve]
    profiles: list[_Profile]  # of each curve
    materials: tuple[Material, ...]  # of the field
    weights: csr_matrix  # W, shape (n_local, curves)


class Enthalpy(LumpedStorage):
    """Arrays are local, shape (n_local,). W is whole only at the dofs that this rank owns. Collective to build."""

    is_linear = False

    def __init__(self, mass: Mass, fields: Sequence[FieldCurves]) -> None:
        super().__init__(mass)
        self._fields = fields
        self._dofmap = mass.fields[0].cells.space.dofmap
        counts = [len(field.curves) for field in fields]
        self._curves_of_fields = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        self.table = tabulate([curve for field in fields for curve in field.curves])
        weights = self._weights = hstack([field.weights for field in fields], format="csr")
        masses = np.repeat(mass.lumped, np.diff(weights.indptr))
        self._shares = Shares(weights.indptr, weights.indices, weights.data / masses)
        # Where in the table each dof was last found, which is where the next search starts.
        self._intervals = np.full(len(mass.lumped), np.searchsorted(self.table.knots, 0), np.int32)
        self._lines = np.zeros((math.ceil(len(mass.lumped) / RUN), 4))
        sensible = self.table.sensible
        is_positive = bool((sensible > 0).all() and (weights.data > 0).all())
        self.needs_checks = not global_min(self._dofmap.comm, is_positive)
        self.has_constant_capacity = bool((sensible == sensible[0]).all())

    def rows_for(self, u: Array, dofs: Array | None = None) -> Array:
        dofs = np.arange(len(u)) if dofs is None else dofs
        places = self._intervals_of(u)
        return heat_at(self._shares, self.table, dofs, places, u - self.table.knots[places])

    def rows_between(self, low: Array, high: Array, dofs: Array | None = None) -> tuple[Array, Array]:
        """The number after `high` lies past a sharp melting point there, and so allows for all the latent heat."""
        least = np.where(np.isfinite(low), self.rows_for(low, dofs), low)
        largest = np.where(np.isfinite(high), self.rows_for(np.nextafter(high, np.inf), dofs), high)
        return least, largest

    def fill_values(self, rows: Array, values: Array) -> None:
        invert(self._shares, self.table, rows, values[: len(rows)], self._intervals, self._lines)

    def values_for(self, rows: Ghosted) -> Array:
        own = rows.rows.copy()
        self.fill_values(own, rows.array)
        rows.update()
        values = rows.array.copy()
        rows.rows[:] = own
        return values

    def chain_rule(self, jacobian: csr_matrix, state: State) -> None:
        """du/dy is 0 while a vertex melts."""
        places = self._intervals_of_rows(state.rows)
        own = np.arange(len(places))
        capacities = capacity_at(self._shares, self.table, own, places, state.values[own] - self.table.knots[places])
        slopes = np.zeros(self._dofmap.n_local)
        slopes[own] = np.where(np.diff(self.table.knots)[places] > 0, 1 / capacities, 0)
        update_ghosts(self._dofmap, slopes)
        jacobian.data *= slopes[jacobian.indices]

    def capacities(self, u: Array, dofs: Array) -> Array:
        places = self._intervals_of(u)
        return capacity_at(self._shares, self.table, dofs, places, u - self.table.knots[places])

    def least_capacities(self, state: State) -> Array:
        return least_capacity(self._shares, self.table, self._intervals_of_rows(state.rows))

    def check(self, state: State, kind: type[InputError | RunError]) -> None:
        dofs = self._dofmap.own_dofs()
        bad_dofs = dofs[~(self.capacities(state.values[dofs], dofs) > 0)]
        if len(bad_dofs):
            u = state.values[bad_dofs[0]]
            curves = self._weights[bad_dofs[0]].indices
            materials = [field.materials[profile.material] for field in self._fields for profile in field.profiles]
            material = materials[curves[self.table.sensible[self._intervals_of(u), curves].argmin()]]
            raise kind(
                f"{material.capacity.key} of the material '{material.name}' is not positive at u = {u:.6g}; "
                "make it positive over the range that u reaches, as with max(...)"
            )

    def material_heats(self, field: int, state: State, is_own: Array) -> MaterialHeats:
        table = self.table
        dofs = np.flatnonzero(is_own)
        entries = self._weights[dofs].tocoo()
        u = state.values[dofs[entries.row]]
        shares = self._melted_shares(state)[dofs[entries.row]]
        j = self._intervals_of(u)
        k = entries.col
        after = np.minimum(j + 2, len(table.knots) - 1)
        along = (u - table.knots[j]) / np.maximum(table.knots[j + 1] - table.knots[j], 1e-300)
        melted = table.melted[j, k] + along * (table.melted[j + 1, k] - table.melted[j, k])
        melted += shares * (table.melted[after, k] - table.melted[j + 1, k])
        material_of_curve = np.array([profile.material for each in self._fields for profile in each.profiles])
        count = len(self._fields[field].materials)
        parts = self._curve_heats(u, shares, k), melted, table.melted[-1, k]
        return MaterialHeats(*(np.bincount(material_of_curve[k], entries.data * part, count) for part in parts))

    def densities(self, field: int, state: State) -> Array:
        """They are the field's curves G_k(u)."""
        shares = self._melted_shares(state)
        update_ghosts(self._dofmap, shares)
        return self._curve_heats(state.values[:, None], shares[:, None], self._curves_of_fields[field])

    def rows_for_densities(self, field: int, densities: Array) -> Array:
        return np.asarray(self._fields[field].weights.multiply(densities).sum(axis=1)).ravel() / self.mass.lumped

    def cell_weights(self, field: int, batch: Batch) -> Array:
        profiles = self._fields[field].profiles
        weights = np.zeros((*batch.dofs.shape, len(profiles)))
        for curve, inside, part in _cell_weights(profiles, batch):
            weights[inside, :, curve] = part
        return weights

    def _intervals_of(self, u: Array) -> Array:
        """Find the values in the table. One on a knot lies in the interval below it."""
        return np.clip(np.searchsorted(self.table.knots, u) - 1, 0, len(self.table.knots) - 2)

    def _intervals_of_rows(self, rows: Array) -> Array:
        """Find the own rows in the table. Unlike its value, the row of a vertex tells whether that is melting."""
        self.fill_values(rows, np.empty(len(rows)))
        return self._intervals[: len(rows)]

    def _melted_shares(self, state: State) -> Array:
        """Return how far each own row has melted if it is at a sharp melting point, and 0 at all other dofs."""
        table = self.table
        own = np.arange(len(state.rows))
        u = state.values[own]
        places = self._intervals_of(u)
        # What the row holds beyond the solid at u has gone into melting.
        liquid = heat_at(self._shares, table, own, np.minimum(places + 2, len(table.knots) - 2), 0 * u)
        solid = self.rows_for(u)
        is_melting = (table.knots[np.minimum(places + 2, len(table.knots) - 1)] == u) & (liquid > solid)
        shares = np.zeros(self._dofmap.n_local)
        shares[own] = np.where(is_melting, (state.rows - solid) / np.where(is_melting, liquid - solid, 1), 0)
        return shares

    def _curve_heats(self, u: Array, shares: Array, curves: Array) -> Array:
        """Return G_k(u) for these `_melted_shares`. The arguments broadcast."""
        table = self.table
        j = self._intervals_of(u)
        d = u - table.knots[j]
        latent = table.heat[np.minimum(j + 2, len(table.knots) - 1), curves] - table.heat[j + 1, curves]
        sensible = table.heat[j, curves] + d * (table.capacity[j, curves] + d * table.slope[j, curves] / 2)
        return sensible + shares * latent


class EnthalpyAssembler:
    """This assembles W for one field."""

    def __init__(self, cells: Cells, materials: tuple[Material, ...]) -> None:
        self._materials = materials
        self._curves: list[Curve] = []  # whose size is not yet known
        self._profiles: list[_Profile] = []
        for index, material in enumerate(materials):
            for curve, factor in _curves_of(material):
                self._curves.append(curve)
                self._profiles.append(_Profile(index, factor))
        self._weights = MaterialWeights(len(self._curves), cells.space.dofmap.n_local)

    def add(self, batch: Batch) -> None:
        for curve, inside, weights in _cell_weights(self._profiles, batch):
            self._weights.add(np.full(len(weights), curve), batch.dofs[inside], weights)

    def finish(self, scale: Scale) -> FieldCurves:
        self._weights.finish()
        melting_points = [edge for curve in self._curves if curve.melting for edge in curve.melting[1:]]
        size = max([scale.size, *map(abs, melting_points)]) or 1
        weights = self._weights.as_matrix().T.tocsr()
        weights.eliminate_zeros()
        curves = [curve._replace(size=size) for curve in self._curves]
        return FieldCurves(curves, self._profiles, self._materials, weights)


def _cell_weights(profiles: Sequence[_Profile], batch: Batch) -> Iterator[tuple[int, Array, Array]]:
    """Yield each curve with a mask of the cells that have it, and their parts of W, shape (cells, dofs of a cell)."""
    volumes = batch.with_unit_capacity()[0].lumped_mass
    for curve, (material, factor) in enumerate(profiles):
        inside = batch.materials == material
        if inside.any():
            values = factor.finite(**{name: column[inside] for name, column in batch.at_rule.items()})
            weights = batch.weighted(batch.elements.rule.weights)[inside]
            means = (values * weights).sum(axis=1) / weights.sum(axis=1)
            yield curve, inside, means[:, None] * volumes[inside]


def _curves_of(material: Material) -> list[tuple[Curve, Formula]]:
    """Write c = sum(g(u) F(x, y)) as pairs of a curve and its F. Latent heat goes with F = 1."""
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
