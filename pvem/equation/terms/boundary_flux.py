"""Flux, Robin and radiation boundaries: F_i = integral(q psi_i), for the inward flux q = K grad u . n."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_matrix

from pvem.base.arrays import Array
from pvem.case.physics import Boundary, Condition, NeumannBC, RadiationBC, RobinBC
from pvem.equation.terms.base import MatrixTerm, PointLoad, Term, few_of
from pvem.equation.terms.integral import Integral
from pvem.formula.calculus import separate
from pvem.formula.expression import apply, parts_free_of_fields, variable
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, add_entries, sum_of_blocks
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.parallel.collective import global_sum, together
from pvem.space.adaptive_quadrature import refined_spans
from pvem.space.dirichlet import PointData
from pvem.space.edges import Edges
from pvem.space.quadrature import Quadrature, edge_quadrature
from pvem.space.space import Space

STEFAN_BOLTZMANN = 5.670374419e-8  # W / (m^2 K^4)


def boundary_terms(space: Space, boundary: Boundary, entry: int, is_steady: bool) -> list[Term]:
    """Collective."""
    if boundary.is_dirichlet:
        return []
    quadrature = _resolving_quadrature(space, space.edges_of(entry), boundary.formulas)
    terms = []
    with together(space.comm):
        for condition in boundary.conditions:
            terms += _terms_of(condition, space, quadrature, boundary.name, is_steady)
    return terms


def _terms_of(condition: Condition, space: Space, quadrature: Quadrature, name: str, is_steady: bool) -> list[Term]:
    match condition:
        case NeumannBC(flux):
            return _given_flux(flux, space, quadrature, name)
        case RobinBC(coefficient, ambient):
            gain = _given_flux(ambient.derived(coefficient.node * ambient.node), space, quadrature, name)
            if coefficient.fields or (coefficient.uses("t") and not is_steady):
                return [*gain, ChangingRobinLoss(coefficient, space, quadrature, name)]
            return [*gain, RobinLoss(coefficient, quadrature, space.dofmap.n_local, name)] if coefficient else gain
        case RadiationBC():
            return [Radiation(condition, space, quadrature, name)]
    return []


class RobinLoss(MatrixTerm):
    """q = -h u, for a coefficient h that depends on position alone."""

    def __init__(self, coefficient: Formula, quadrature: Quadrature, size: int, boundary: str) -> None:
        self.boundary = boundary
        blocks = quadrature.mass_blocks(_checked_coefficient(coefficient, quadrature, 0.0, np.empty(0)))
        whole = sum_of_blocks([Blocks(quadrature.dofs, quadrature.dofs, blocks)], (size, size))
        self.matrix = SymmetricMatrix.from_whole(whole)
        self._dofs = quadrature.dofs
        self._row_sums = np.abs(blocks).sum(axis=2)

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, state: Array) -> None:
        """The row sums of M^-1 |A|."""
        add_entries(bound, self._dofs, self._row_sums * scaling[self._dofs] ** 2)


class ChangingRobinLoss(Integral):
    """q = -h(u, t) u."""

    def __init__(self, coefficient: Formula, space: Space, quadrature: Quadrature, boundary: str) -> None:
        super().__init__(coefficient.derived(-coefficient.node * variable("u")), space, quadrature, boundary)
        self._coefficient = coefficient

    def check(self, times: Array, state: Array) -> None:
        for time in few_of(times):
            _checked_coefficient(self._coefficient, self._quadrature, time, state)


class Radiation(Integral):
    """q = emissivity sigma (A^4 - |T|^3 T), which still falls with T if an iterate strays below absolute zero."""

    def __init__(self, condition: RadiationBC, space: Space, quadrature: Quadrature, boundary: str) -> None:
        super().__init__(radiated_flux(condition), space, quadrature, boundary)
        self._condition = condition

    def check(self, times: Array, state: Array) -> None:
        emissivity, ambient, absolute_zero = self._condition
        quadrature = self._quadrature
        if len(times) > 1 and ambient.node.variables == {"t"}:  # then its coldest time is cheap to find
            self.check(times[[ambient.finite(t=times).argmin()]], state)
        for time in few_of(times):
            variables = {**quadrature.variables, "t": time}
            values = quadrature.evaluate(emissivity, time, state, checked=True)
            emissivity.require(
                (values >= 0) & (values <= 1), "is outside 0 to 1", "give a share of black body", variables
            )
            is_warm = quadrature.evaluate(ambient, time, state, checked=True) >= absolute_zero.node.value
            ambient.require(is_warm, "is below absolute zero", 'check it, and unit = "C" or "K"', variables)


def radiated_flux(condition: RadiationBC) -> Formula:
    emissivity, ambient, absolute_zero = condition
    surface = variable("u") - absolute_zero.node
    exchange = (ambient.node - absolute_zero.node) ** 4 - apply("abs", surface) ** 3 * surface
    return emissivity.derived(emissivity.node * STEFAN_BOLTZMANN * exchange)


def _checked_coefficient(coefficient: Formula, quadrature: Quadrature, time: float, state: Array) -> Array:
    values = quadrature.evaluate(coefficient, time, state, checked=True)
    remedy = "heat flows towards the ambient value for a coefficient above 0"
    coefficient.require(values >= 0, "is negative", remedy, {**quadrature.variables, "t": time})
    return values


def _given_flux(flux: Formula, space: Space, quadrature: Quadrature, boundary: str) -> list[Term]:
    """If it is free of u: its values at the quadrature points, and the matrix that integrates them."""
    if not flux:
        return []
    if flux.fields:
        return [Integral(flux, space, quadrature, boundary)]
    shape = quadrature.weights.shape
    variables = {name: np.broadcast_to(values, shape).reshape(-1, 1) for name, values in quadrature.variables.items()}
    points = np.arange(quadrature.weights.size).reshape(*shape, 1)
    rows, columns = np.broadcast_arrays(quadrature.dofs[:, None], points)
    entries = quadrature.basis * quadrature.weights[..., None]
    matrix = coo_matrix((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(space.dofmap.n_local, points.size))
    return [PointLoad(PointData([(flux, variables)]), matrix, boundary)]


def _resolving_quadrature(space: Space, edges: Edges, formulas: Iterable[Formula]) -> Quadrature:
    """With the edges cut up wherever a profile in space is too narrow for their own rule. Collective."""
    pieces = np.arange(len(edges))
    spans = np.tile([0.0, 1.0], (len(edges), 1))
    own_share = space.subdomain.own_shares(edges.vertices)
    parts = [formula.derived(part) for formula in formulas for part in parts_free_of_fields(formula.node)]
    for profile in [part.derived(node) for part in parts for node in separate(part.node)[0].values()]:
        if profile.has_callable or not profile.uses("x", "y"):
            continue
        quadrature = edge_quadrature(space, edges[pieces], spans)
        sizes = np.abs(quadrature.evaluate(profile, 0.0, np.empty(0))).mean(axis=1)
        lengths = edges.length[pieces] * (spans[:, 1] - spans[:, 0])
        total = global_sum(space.comm, np.nansum(sizes * lengths * own_share[pieces]))
        starts, ends = np.moveaxis(np.stack(list(edges[pieces].points(spans).values()), axis=2), 1, 0)
        parents, parts_of_parents = refined_spans(profile, starts, ends, space.label_ranges, total)
        pieces = pieces[parents]
        spans = spans[parents, :1] + np.diff(spans[parents], axis=1) * parts_of_parents
    return edge_quadrature(space, edges[pieces], spans)
