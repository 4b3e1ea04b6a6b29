"""The terms' own upper bounds on the size of the eigenvalues of M^-1 dF/dy, for the lumped mass M."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.equation.terms.abilities import BoundsItsBlocks, CouplesFields
from pvem.equation.terms.base import Term
from pvem.linalg.sparse import add_scaled_row_sums
from pvem.parallel.collective import global_max


def stiffness_bound(equation: Equation) -> float:
    """Return the stiffness terms' bound on the eigenvalues of M^-1 K. Collective."""
    bounds = _bounds_by_field(equation, equation.stiffness_terms, _scaling(equation), 0.0, equation.mass.unit)
    return global_max(equation.comm, bounds.max())


class Excess(NamedTuple):
    """These are upper bounds on what the other terms and the storage add to the largest eigenvalue of M^-1 K."""

    diffusive: float  # from conservative terms, whose fast modes need only be stable
    other: float  # from reactions and boundary fluxes, whose modes have to be followed


class ExcessBound:
    """This finds the `Excess` at any state. Calling it is collective."""

    def __init__(self, equation: Equation, bound_of_stiffness: float) -> None:
        """A capacity that has fallen makes the stiffness terms faster too, in proportion to their bound."""
        self._equation = equation
        self._bound_of_stiffness = bound_of_stiffness
        self._diffusive = [term for term in equation.other_terms if term.is_conservative]
        others = [term for term in equation.other_terms if not term.is_conservative]
        self._by_blocks = [term for term in others if isinstance(term, BoundsItsBlocks)]
        self._by_rows = [term for term in others if not isinstance(term, BoundsItsBlocks)]
        self._coupling = [term for term in self._by_rows if isinstance(term, CouplesFields)]
        self._constant_scaling: tuple[Array, float] | None = None
        # That of a linear equation, once it is known.
        self.constant: Excess | None = None if equation.other_terms or not equation.is_linear else Excess(0.0, 0.0)

    def __call__(self, state: State) -> Excess:
        """Return the bounds. For a nonlinear equation they are infinite if the state is not finite."""
        if self.constant is not None:
            return self.constant
        equation = self._equation
        time, _, values = state
        scaling, least_capacity = self._constant_scaling or self._scaling_at(state)
        stiffening = self._bound_of_stiffness * max(0, 1 / least_capacity - 1)
        diffusive = _bounds_by_field(equation, self._diffusive, scaling, time, values)
        norms = [self._norms_by_rows(scaling, time, values)]
        norms += [term.block_norms(scaling, time, values) for term in self._by_blocks]
        bounds = np.array([diffusive.max(), stiffening, *np.ravel(norms)])
        if not equation.is_linear and not np.isfinite(values[: equation.dofmap.n_rows]).all():
            bounds[-1] = np.inf
        bounds = global_max(equation.comm, np.where(np.isnan(bounds), np.inf, bounds))
        other = _spectral_radius(bounds[2:].reshape(np.shape(norms)).sum(axis=0))
        excess = Excess(float(bounds[0] + bounds[1]), other)
        if equation.is_linear:
            self.constant = excess
        return excess

    def _scaling_at(self, state: State) -> tuple[Array, float]:
        """Return (M dy/du)^-1/2, and the least dy/du on this rank, up to 1."""
        equation = self._equation
        capacities = np.maximum(equation.storage.least_capacities(state), 1e-6)
        scaling = _scaling(equation)
        scaling[: len(capacities)] /= np.sqrt(capacities)
        update_ghosts(equation.dofmap, scaling)
        found = scaling, float(capacities.min(initial=1))
        if equation.storage.has_constant_capacity:
            self._constant_scaling = found
        return found

    def _norms_by_rows(self, scaling: Array, time: float, values: Array) -> Array:
        """Return a matrix whose entry (k, l) bounds the norm of the block of S dF/du S from field l to field k."""
        dofmap = self._equation.dofmap
        row_sums: dict[int, Array] = defaultdict(lambda: np.zeros(dofmap.n_local))
        for term in self._coupling:
            for field, blocks in term.couplings(time, values):
                add_scaled_row_sums(row_sums[field], blocks, scaling)
        norms = np.diag(_bounds_by_field(self._equation, self._by_rows, scaling, time, values))
        for field, sums in row_sums.items():
            norms[:, field] += dofmap.largest_by_field(sums)
        return norms


def _scaling(equation: Equation) -> Array:
    """Return S = M^-1/2, with 0 at the fixed dofs."""
    scaling = 1 / np.sqrt(equation.mass.lumped)
    scaling[equation.dofmap.n_free :] = 0
    return scaling


def _bounds_by_field(equation: Equation, terms: Sequence[Term], scaling: Array, time: float, values: Array) -> Array:
    """Return this rank's bound for these terms within each field, shape (fields,)."""
    if not terms:
        return np.zeros(len(equation.dofmap.fields))
    bound = np.zeros(equation.dofmap.n_local)
    for term in terms:
        term.add_spectral_bound(bound, scaling, time, values)
    return equation.dofmap.largest_by_field(bound)


def _spectral_radius(norms: Array) -> float:
    """By Perron and Frobenius, this bounds the spectral radius of every matrix whose blocks have these norms."""
    if len(norms) == 1 or not np.isfinite(norms).all():
        return float(norms.max())
    return float(np.abs(np.linalg.eigvals(norms)).max())
