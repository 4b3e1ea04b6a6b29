"""Flux, Robin and radiation boundaries: F_i = integral(q psi_i), for the inward flux q = K grad u . n."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from pvem.base.arrays import Array
from pvem.case.physics import Boundary, Condition, NeumannBC, RadiationBC, RobinBC
from pvem.case.schema import TimeSection
from pvem.equation.terms.base import PointLoad, StiffnessTerm, Term, few_of
from pvem.equation.terms.integral import Integral
from pvem.equation.terms.laws import Coefficient
from pvem.equation.terms.strong_form import SurfaceFlux
from pvem.formula.expression import apply, variable
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, add_entries, sum_of_blocks
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.parallel.collective import together
from pvem.space.boundary_quadrature import resolving_quadrature
from pvem.space.dirichlet import PointData
from pvem.space.quadrature import Quadrature
from pvem.space.space import Space

STEFAN_BOLTZMANN = 5.670374419e-8  # W / (m^2 K^4)


class Surface(NamedTuple):
    """These are the edges of one boundary entry, with a quadrature that resolves its data."""

    space: Space
    entry: int
    name: str
    quadrature: Quadrature

    def piece(self, flux: Formula, ambient: Formula | None) -> SurfaceFlux:
        return SurfaceFlux(self.space.field, self.entry, flux, ambient)


def boundary_terms(space: Space, boundary: Boundary, entry: int, time: TimeSection) -> list[Term]:
    """Return the terms of one boundary entry. Collective."""
    if boundary.is_dirichlet:
        return []
    quadrature = resolving_quadrature(space, entry, boundary.formulas, time.duration)
    surface = Surface(space, entry, boundary.name, quadrature)
    with together(space.comm):
        terms = [term for condition in boundary.conditions for term in _terms_of(condition, surface, time.is_steady)]
    return terms


def _terms_of(condition: Condition, surface: Surface, is_steady: bool) -> list[Term]:
    match condition:
        case NeumannBC(flux):
            return _given_flux(flux, surface, None)
        case RobinBC(coefficient, ambient):
            named = coefficient if coefficient.fields or not ambient.node.variables else ambient
            gain = _given_flux(named.derived(coefficient.node * ambient.node), surface, ambient)
            if coefficient.fields or (coefficient.uses("t") and not is_steady):
                return [*gain, ChangingRobinLoss(condition, surface)]
            return [*gain, RobinLoss(condition, surface)] if coefficient else gain
        case RadiationBC():
            return [Radiation(condition, surface)]
    return []


class RobinLoss(StiffnessTerm):
    """This is q = -h u, for a coefficient h that depends on position alone."""

    def __init__(self, condition: RobinBC, surface: Surface) -> None:
        self.boundary = surface.name
        self.strong_form = [surface.piece(_robin_loss(condition), condition.ambient)]
        quadrature = surface.quadrature
        blocks = quadrature.mass_blocks(_checked_coefficient(condition.coefficient, quadrature, 0.0, np.empty(0)))
        size = surface.space.dofmap.n_local
        whole = sum_of_blocks([Blocks(quadrature.dofs, quadrature.dofs, blocks)], (size, size))
        self.matrix = SymmetricMatrix.from_whole(whole)
        self._dofs = quadrature.dofs
        self._row_sums = np.abs(blocks).sum(axis=2)

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, values: Array) -> None:
        """Add the row sums of M^-1 |A|."""
        add_entries(bound, self._dofs, self._row_sums * scaling[self._dofs] ** 2)


class ChangingRobinLoss(Integral):
    """This is q = -h(u, t) u."""

    def __init__(self, condition: RobinBC, surface: Surface) -> None:
        piece = surface.piece(_robin_loss(condition), condition.ambient)
        super().__init__(piece, surface.space, surface.quadrature, surface.name)
        self.coefficient = Coefficient(condition.coefficient, surface.quadrature, surface.space.field)

    def check(self, times: Array, values: Array) -> None:
        for time in few_of(times):
            _checked_coefficient(self.coefficient.formula, self._quadrature, time, values)


class Radiation(Integral):
    """This is q = emissivity sigma (A^4 - |T|^3 T), which still falls with T if an iterate strays below 0 K."""

    def __init__(self, condition: RadiationBC, surface: Surface) -> None:
        piece = surface.piece(_radiated_flux(condition), condition.ambient)
        super().__init__(piece, surface.space, surface.quadrature, surface.name)
        self.coefficient = Coefficient(condition.emissivity, surface.quadrature, surface.space.field, most=1)
        self._condition = condition

    def check(self, times: Array, values: Array) -> None:
        emissivity, ambient, absolute_zero = self._condition
        quadrature = self._quadrature
        if len(times) > 1 and ambient.node.variables == {"t"}:  # then its coldest time is cheap to find
            self.check(times[[ambient.finite(t=times).argmin()]], values)
        for time in few_of(times):
            variables = {**quadrature.variables, "t": time}
            shares = quadrature.evaluate(emissivity, time, values, checked=True)
            emissivity.require(
                (shares >= 0) & (shares <= 1), "is outside 0 to 1", "give a share of black body", variables
            )
            is_warm = quadrature.evaluate(ambient, time, values, checked=True) >= absolute_zero.node.value
            ambient.require(is_warm, "is below absolute zero", 'check it, and unit = "C" or "K"', variables)


def _robin_loss(condition: RobinBC) -> Formula:
    return condition.coefficient.derived(-condition.coefficient.node * variable("u"))


def _radiated_flux(condition: RadiationBC) -> Formula:
    emissivity, ambient, absolute_zero = condition
    surface = variable("u") - absolute_zero.node
    exchange = (ambient.node - absolute_zero.node) ** 4 - apply("abs", surface) ** 3 * surface
    return emissivity.derived(emissivity.node * STEFAN_BOLTZMANN * exchange)


def _checked_coefficient(coefficient: Formula, quadrature: Quadrature, time: float, values: Array) -> Array:
    coefficients = quadrature.evaluate(coefficient, time, values, checked=True)
    remedy = "heat flows towards the ambient value for a coefficient above 0"
    coefficient.require(coefficients >= 0, "is negative", remedy, {**quadrature.variables, "t": time})
    return coefficients


def _given_flux(flux: Formula, surface: Surface, ambient: Formula | None) -> list[Term]:
    """A flux that is free of u becomes its values at the quadrature points, and the matrix that integrates them."""
    if not flux:
        return []
    space, _, boundary, quadrature = surface
    piece = surface.piece(flux, ambient)
    if flux.fields:
        return [Integral(piece, space, quadrature, boundary)]
    shape = quadrature.weights.shape
    variables = {name: np.broadcast_to(values, shape).reshape(-1, 1) for name, values in quadrature.variables.items()}
    points = np.arange(quadrature.weights.size).reshape(*shape, 1)
    rows, columns = np.broadcast_arrays(quadrature.dofs[:, None], points)
    entries = quadrature.basis * quadrature.weights[..., None]
    matrix = coo_matrix((entries.ravel(), (rows.ravel(), columns.ravel())), shape=(space.dofmap.n_local, points.size))
    return [PointLoad(PointData([(flux, variables)]), matrix, [piece], boundary)]
