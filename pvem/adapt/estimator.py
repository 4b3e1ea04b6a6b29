"""The residual estimate of the error in the energy norm, `|v|^2 = integral(K grad v . grad v)`.

With the flux q = K grad Pn u_h, the square of a cell's error is estimated as

    a * integral(R^2) / trace(K C^-1)    for the residual R = f + r - c u_t + div q, and the cell's second moments C,
  + b * sum(integral(J^2) g / (g + g')^2)    over its edges, for the flux J that an edge fails to balance,
  + c * the energy of its stabilisation.

g = n . K n / (the cell's extent along n) is a conductance, and g' that of the neighbour. So thin cells and jumps in K
need no special care.
"""

import copy
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.adapt.patch import Patch
from pvem.base.arrays import Array
from pvem.case.schedule import JUMP_ULPS
from pvem.element.base import dimension
from pvem.element.quadrature import gauss, polygon_rule
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.terms.base import Term
from pvem.equation.terms.strong_form import Conduction, ContactExchange, StrongForm, SurfaceFlux
from pvem.formula.formula import Formula
from pvem.kernels.compiled import kernel
from pvem.parallel.collective import together
from pvem.space.cells import Batch
from pvem.space.quadrature import edge_quadrature
from pvem.stepping.solution import Solution

# a, b and c for each order, by least squares on the true errors of ten problems.
WEIGHTS = {1: (0.1, 0.18, 0.56), 2: (0.33, 0.06, 0.45), 3: (0.08, 0.06, 0.52), 4: (0.06, 0.07, 0.4)}


class Instant(NamedTuple):
    """This is a state as the estimate needs it."""

    time: float
    state: Array
    rates: Array | None = None  # du/dt at the dofs; None for a steady state
    span: float = np.inf  # for how long a residual acts: in less than h^2 c / K it cannot build up its full error
    meets_equation: bool = True  # else only how well the mesh represents the function is judged

    @classmethod
    def of(cls, solution: Solution) -> "Instant":
        """Take the present state of a solution. Collective."""
        time = solution.discrete.case.settings.time
        state = solution.state(just_before(solution.time))
        if state.time > 0:
            return cls(state.time, state.values, solution.equation.rates(state, time.duration), span=state.time)
        return cls(0.0, state.values, meets_equation=time.is_steady)


class Residuals(NamedTuple):
    """These are this rank's shares of sums over all ranks."""

    squares: Array  # of the error, in each cell of the patch
    energy: float  # |u_h|^2
    least_conductivity: float  # above 0


class Estimator:
    """This judges one field, whose equation it knows by the strong `form` of the terms.

    With `is_inert` it judges the materials in which the field does not diffuse instead. There K counts as 1, and the
    estimate is of how well the mesh represents the field.
    """

    def __init__(self, discrete: DiscreteCase, field: int, form: StrongForm, is_inert: bool) -> None:
        all_cells = [each.cells for each in discrete.fields]
        cells = all_cells[field]
        space = cells.space
        self.space = space
        self.is_inert = is_inert
        self._all_cells = all_cells
        self._cells = cells
        self._boundaries = discrete.fields[field].physics.boundaries
        by_material = {piece.material: piece.conductivity for piece in form.of_kind(Conduction)}
        self.tensors = [by_material[index] for index in range(len(by_material))]
        self._source, self._reaction = form.volume_rates()
        self._surface_fluxes = form.of_kind(SurfaceFlux)
        self._contacts = form.of_kind(ContactExchange)
        # At order 1 with uniform materials, one point in each triangle is enough for the residual.
        properties = [formula for tensor in self.tensors for formula in tensor]
        properties += [each.capacity for other in all_cells for each in other.materials]
        is_uniform = all(formula.node.variables <= {"cell"} for formula in properties) and space.measure.is_uniform
        self._is_plain = space.order == 1 and is_uniform

    def __call__(self, instant: Instant, patch: Patch) -> Residuals:
        """Estimate the error in the cells of a patch. Collective."""
        with_data = instant.meets_equation and not self.is_inert
        mesh = patch.mesh
        terms = np.zeros((mesh.cell_count, 3))
        energies = np.zeros(mesh.cell_count)
        inflows = np.empty_like(patch.side_weights)
        conductances = np.empty(len(inflows))
        least = np.inf
        with together(self.space.comm):
            for batch in self._cells.batches(None if patch.is_whole else patch.cells):
                places = batch.indices if patch.is_whole else batch.selection
                if self._is_plain:
                    batch = _with_one_point_rule(batch)
                conductivity, fluxes, energies[places] = self._fluxes(batch, instant)
                means = np.trace(conductivity, axis1=1, axis2=2) / 2
                least = min(least, means[means > 0].min(initial=np.inf))
                sides = mesh.offsets[places, None] + np.arange(batch.polygons.size)
                inflows[sides], conductances[sides] = _on_sides(batch, conductivity, fluxes)
                terms[places, 2] = _stabilization(batch, conductivity, instant.state[batch.dofs])
                if with_data:
                    terms[places, 0] = self._cell_residuals(batch, conductivity, fluxes, instant)
            terms *= patch.cell_weights[:, None]
            jumps = self._jumps(patch, inflows, conductances, instant, with_data)
            terms[:, 1] = np.bincount(mesh.side_cells(), jumps, mesh.cell_count)
        return Residuals(terms @ WEIGHTS[self.space.order], float(energies @ patch.cell_weights), least)

    def _variables(self, batch: Batch, instant: Instant, formulas: Sequence[Formula]) -> dict[str, Array | float]:
        """Return what the formulas read, at the points of the rule."""
        x, y, _ = batch.elements.rule
        variables: dict[str, Array | float] = {**batch.at_rule, "t": instant.time}
        for name in {name for formula in formulas for name in formula.fields}:
            is_alike = name == "u" or self.space.order == 1  # else the dofs inside depend on the field's capacity
            alike = batch if is_alike else self._all_cells[self.space.fields_by_variable[name]].like(batch)
            variables[name] = alike.elements.values(instant.state[batch.dofs_of(name)], x, y)
        return variables

    def _conductivity(self, batch: Batch, instant: Instant) -> tuple[Array, Array, Array]:
        """Return Kxx, Kxy and Kyy at the points of the rule, or as one column."""
        tensors = self.tensors
        if self.is_inert:
            unit = np.array([float(tensor.is_zero) for tensor in tensors])[batch.materials, None]
            return unit, 0 * unit, unit
        xx, xy, yy = batch.conductivity()
        for index in np.unique(batch.materials):
            if not (tensor := tensors[index]).is_constant:
                variables = self._variables(batch, instant, tensor)
                inside = (batch.materials == index)[:, None]
                xx, xy, yy = (
                    np.where(inside, entry(**variables), known)
                    for entry, known in ((tensor.xx, xx), (tensor.xy, xy), (tensor.yy, yy))
                )
                # As in the stiffness, a K that has strayed below 0 counts as 0.
                xx, xy, yy = (np.where((xx > 0) & (yy > 0), entry, 0) for entry in (xx, xy, yy))
        return xx, xy, yy

    def _fluxes(self, batch: Batch, instant: Instant) -> tuple[Array, Array, Array]:
        """Return the mean of K, (cells, 2, 2), the coefficients of q, (cells, dim P(k), 2), and |u_h|^2."""
        elements = batch.elements
        x, y, weights = elements.rule
        xx, xy, yy = self._conductivity(batch, instant)
        ux, uy = elements.gradient(instant.state[batch.dofs], x, y)
        qx = xx * ux + xy * uy
        qy = xy * ux + yy * uy
        means = [elements.mean(entry) for entry in (xx, xy, xy, yy)]
        energies = (batch.weighted(weights) * (qx * ux + qy * uy)).sum(axis=1)
        return np.stack(means, axis=1).reshape(-1, 2, 2), elements.coefficients_of(np.stack([qx, qy], axis=2)), energies

    def _cell_residuals(self, batch: Batch, conductivity: Array, fluxes: Array, instant: Instant) -> Array:
        elements = batch.elements
        x, y, weights = elements.rule
        basis = elements.basis(x, y)
        residual = (basis @ np.einsum("cdab,cbd->ca", elements.derivatives, fluxes)[..., None])[..., 0]
        if not self.space.measure.is_uniform:
            residual += (basis @ fluxes[..., :1])[..., 0] / batch.at_rule["x"]
        if self._source:
            residual += self._source.finite(t=instant.time, **batch.at_rule)
        if reaction := self._reaction:  # inside a cell, u may stray to where it is undefined
            residual += np.nan_to_num(reaction(**self._variables(batch, instant, [reaction])), posinf=0, neginf=0)
        if instant.rates is not None:
            residual -= batch.capacity * elements.values(instant.rates[batch.dofs], x, y)
        stiffness = np.einsum("cde,cde->c", conductivity, batch.polygons.inverse_covariance())
        damped = stiffness + elements.mean(batch.capacity) / instant.span
        return (batch.weighted(weights) * residual**2).sum(axis=1) * _ratio(stiffness, damped**2)

    def _jumps(self, patch: Patch, inflows: Array, conductances: Array, instant: Instant, with_data: bool) -> Array:
        """Return the term of each side, given q . n at its Gauss points."""
        space = self.space
        twin = patch.twins.copy()
        twin[patch.find(space.cuts.sides.ravel())[1]] = -1
        is_inner = twin >= 0
        supplies = np.zeros_like(inflows)
        counts = is_inner | with_data
        for entry, boundary in enumerate(self._boundaries):
            if boundary.is_dirichlet:
                counts[patch.find(space.edges_of(entry).sides)[1]] = False
        for surface in self._surface_fluxes if with_data else ():
            edges = space.edges_of(surface.entry)
            is_found, sides = patch.find(edges.sides)
            flux = edge_quadrature(space, edges).evaluate(surface.flux, instant.time, instant.state)
            flux = flux * space.stretches[surface.entry].shares[:, None]  # as if spread over the whole edge
            np.add.at(supplies, sides, flux[is_found])
        for contact in self._contacts if with_data else ():
            flux = contact.flux(instant.time, instant.state)
            for bank, supply in zip(space.cuts.sides[space.cuts.entries == contact.entry].T, (-flux, flux[:, ::-1])):
                is_found, sides = patch.find(bank)
                supplies[sides] += supply[is_found]
        misfits = inflows - supplies
        misfits += is_inner[:, None] * misfits.take(twin, axis=0)[:, ::-1]
        counts &= (conductances > 0) | (not self.is_inert)
        counts &= counts[twin] | ~is_inner
        shares = _ratio(conductances, (conductances + np.where(is_inner, conductances[twin], 0)) ** 2)
        return counts * shares * np.einsum("sq,sq,sq->s", patch.side_weights, misfits, misfits)


def estimators_of(discrete: DiscreteCase, terms: Sequence[Term]) -> list[Estimator]:
    """Return one for each field where it diffuses, and one for where it does not."""
    estimators = []
    for field in range(len(discrete.fields)):
        form = StrongForm(terms, field, f"{discrete.case.origin}: the error cannot be estimated")
        kinds = sorted({piece.conductivity.is_zero for piece in form.of_kind(Conduction)})
        estimators += [Estimator(discrete, field, form, is_inert) for is_inert in kinds]
    return estimators


def just_before(time: float) -> float:
    """The state at a jump in the data belongs to the data before it."""
    return time and time - JUMP_ULPS * math.ulp(time)


def _with_one_point_rule(batch: Batch) -> Batch:
    plain = copy.copy(batch)
    plain.elements = copy.copy(batch.elements)
    plain.elements.rule = polygon_rule(batch.polygons, 1)
    vars(plain).pop("at_rule", None)
    return plain


def _on_sides(batch: Batch, conductivity: Array, fluxes: Array) -> tuple[Array, Array]:
    """Return q . n at the Gauss points, shape (cells, sides, points), and the conductances g, shape (cells, sides)."""
    polygons = batch.polygons
    positions = gauss(batch.elements.order + 1)[0]
    x, y = (
        (polygons.vertices[..., axis, None] + positions * polygons.edges[..., axis, None]).reshape(polygons.count, -1)
        for axis in range(2)
    )
    basis = np.ascontiguousarray(batch.elements.basis(x, y))
    return _across_sides(polygons.edges, basis, fluxes, conductivity, polygons.covariance())


@kernel
def _across_sides(
    edges: Array, basis: Array, fluxes: Array, conductivity: Array, moments: Array
) -> tuple[Array, Array]:
    count, size, _ = edges.shape
    points = basis.shape[1] // size
    inflows = np.zeros((count, size, points))
    conductances = np.empty((count, size))
    for c in range(count):
        for i in range(size):
            length = np.sqrt(edges[c, i, 0] ** 2 + edges[c, i, 1] ** 2)
            nx = edges[c, i, 1] / length
            ny = -edges[c, i, 0] / length
            along = nx * nx * conductivity[c, 0, 0] + 2 * nx * ny * conductivity[c, 0, 1]
            along += ny * ny * conductivity[c, 1, 1]
            variance = nx * nx * moments[c, 0, 0] + 2 * nx * ny * moments[c, 0, 1] + ny * ny * moments[c, 1, 1]
            conductances[c, i] = along / np.sqrt(12 * variance)
            for q in range(points):
                for a in range(basis.shape[2]):
                    inflows[c, i, q] += basis[c, i * points + q, a] * (nx * fluxes[c, a, 0] + ny * fluxes[c, a, 1])
    return inflows, conductances


def _stabilization(batch: Batch, conductivity: Array, dofs: Array) -> Array:
    """Work from the remainder R u, since the matrix R^T R would lose a small one beside a large constant."""
    elements = batch.elements
    nodes = elements.nodes()
    polynomial = elements.energy_projector @ dofs[..., None]
    at_nodes = dofs[:, : nodes.shape[1]] - (elements.basis(nodes[..., 0], nodes[..., 1]) @ polynomial)[..., 0]
    moments = (elements.l2_projector @ dofs[..., None] - polynomial)[:, : dimension(elements.order - 2), 0]
    scale = elements.stabilization_scale(*(conductivity[:, i, j] for i, j in ((0, 0), (0, 1), (1, 1))))
    weight = elements.mean(batch.weighted(np.ones((len(dofs), 1))))
    return scale * weight * ((at_nodes**2).sum(axis=1) + (moments**2).sum(axis=1))


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Divide, and give 0 where nothing conducts."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
