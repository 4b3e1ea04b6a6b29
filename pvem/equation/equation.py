"""The semi-discrete equation M du/dt = F(t, u), with F a sum of terms."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix, diags

from pvem.base.arrays import Array
from pvem.base.errors import InputError, RunError
from pvem.dofs.dofmap import DofMap
from pvem.dofs.ghosted import Ghosted, update_ghosts
from pvem.equation.enthalpy import Enthalpy
from pvem.equation.mass import Mass
from pvem.equation.terms.base import Load, MatrixTerm, Term, few_of
from pvem.linalg.sparse import add_blocks, add_scaled_row_sums, linear_combination, sum_of_blocks, with_values
from pvem.parallel.collective import global_max, together
from pvem.space.dirichlet import Dirichlet


class NonlinearBounds(NamedTuple):
    """Upper bounds on what the nonlinear terms add to lambda_max."""

    diffusive: float
    other: float


class Operator:
    """F(t, u) = -K u + loads(t) + nonlinear(t, u), on the free dofs; the fixed ones have their Dirichlet values.

    Vectors are local arrays, shape (n_local,), and are right in the rows that this rank owns. A *complete* state has u
    at all dofs, with its ghosts and Dirichlet values. "Nonlinear" stands for every term whose Jacobian is not constant.

    With an `enthalpy`, the equation is M dy/dt = F(t, u(y)), and the rows that the schemes step are y. Else y is u.
    """

    def __init__(
        self,
        dofmap: DofMap,
        mass: Mass,
        is_lumped: bool,
        dirichlet: Dirichlet,
        terms: Sequence[Term],
        enthalpy: Enthalpy | None = None,
    ) -> None:
        self.enthalpy = enthalpy
        self.dofmap = dofmap
        self.comm = dofmap.comm
        self.mass = mass
        self.is_lumped = is_lumped
        self.dirichlet = dirichlet
        self.terms = terms
        self.matrix_terms = [term for term in terms if isinstance(term, MatrixTerm)]
        self.loads = [term for term in terms if isinstance(term, Load)]
        self.nonlinear = [term for term in terms if not isinstance(term, MatrixTerm | Load)]

    @property
    def is_nonlinear(self) -> bool:
        """Several fields count, since only Newton's method judges each by its own scale."""
        return bool(self.nonlinear or self.enthalpy) or self.is_system

    @property
    def is_system(self) -> bool:
        return len(self.dofmap.fields) > 1

    @property
    def is_symmetric(self) -> bool:
        return not self.enthalpy and all(term.is_symmetric for term in self.terms)

    @property
    def watches_state(self) -> bool:
        """Whether `check_state` has anything to check."""
        may_fail = self.enthalpy is not None and not self.enthalpy.is_always_valid
        return may_fail or any(term.watches_state for term in self.nonlinear)

    def complete(self, state: Ghosted, time: float) -> Array:
        """The complete state that goes with the own rows of `state`, whose other entries it may use. Collective."""
        if self.enthalpy is None:
            state.update()
            self.dirichlet.impose(state.array, time)
            return state.array
        rows = state.rows.copy()
        self.enthalpy.fill_values(rows, state.array, len(rows))
        state.update()
        u = state.array.copy()
        state.rows[:] = rows
        self.dirichlet.impose(u, time)
        return u

    def rows_for(self, u: Array) -> Array:
        """The own rows y that go with these values of u."""
        own = u[: self.dofmap.n_rows]
        return self.enthalpy.to_state(own, np.arange(len(own))) if self.enthalpy else own

    def rhs(self, time: float, state: Array) -> Array:
        """F(t, u), for a complete state."""
        rhs = np.zeros(self.dofmap.n_local)
        for term in self.terms:
            term.add_rhs(rhs, time, state)
        return rhs

    def times_mass(self, values: Array) -> Array:
        """M v, in the mass that the run uses."""
        return self.mass.lumped * values if self.is_lumped else self.mass.consistent @ values

    @cached_property
    def mass_matrix(self) -> csr_matrix:
        return diags(self.mass.lumped, format="csr") if self.is_lumped else self.mass.consistent

    def stiffness(self) -> csr_matrix:
        """K, the sum of the constant matrices. It shares its pattern with the consistent mass if it can."""
        matrices = [term.matrix.whole for term in self.matrix_terms]
        return matrices[0] if len(matrices) == 1 else linear_combination(matrices, [1] * len(matrices))

    def times_stiffness(self, values: Array) -> Array:
        """K v."""
        product = np.zeros(self.dofmap.n_local)
        for term in self.matrix_terms:
            term.matrix.add_product(product, values)
        return product

    def jacobian(self, time: float, state: Array) -> csr_matrix:
        """dF/dy for the state that was last completed, always in the same pattern."""
        jacobian = with_values(self.padded_stiffness, -self.padded_stiffness.data)
        for term in self.nonlinear:
            for blocks in term.jacobian(time, state):
                add_blocks(jacobian, blocks)
        if self.enthalpy:
            slopes = np.zeros(self.dofmap.n_local)
            slopes[: self.dofmap.n_rows] = self.enthalpy.slopes(state, self.dofmap.n_rows)
            update_ghosts(self.dofmap, slopes)
            jacobian.data *= slopes[jacobian.indices]
        return jacobian

    @cached_property
    def padded_stiffness(self) -> csr_matrix:
        """K, with zeros wherever else the Jacobian has an entry."""
        blocks = [blocks for term in self.nonlinear for blocks in term.jacobian(0.0, self.mass.unit)]
        if not blocks:
            return self.stiffness()
        room = with_values(sum_of_blocks(blocks, (self.dofmap.n_local,) * 2), 0)
        return linear_combination([self.stiffness(), room], [1, 1])

    def dofs_touched_by(self, terms: Sequence[Term]) -> Array:
        """A mask of those that they read or write."""
        touched = np.zeros(self.dofmap.n_local, bool)
        for term in terms:
            for dofs in term.touched_dofs(self.mass.unit):
                touched[dofs] = True
        return touched

    def linear_bound(self) -> float:
        """The matrix terms' own upper bound on the eigenvalues of M^-1 K, with the lumped mass. Collective."""
        return global_max(self.comm, self._local_bounds(self.matrix_terms, self._scaling(), 0.0, self.mass.unit).max())

    def nonlinear_bounds(self, time: float, state: Array, linear_bound: float) -> NonlinearBounds:
        """For the state that was last completed. They are infinite if it is not finite. Collective.

        A capacity that has fallen makes the linear terms, with their bound `linear_bound`, stiffer too.
        """
        if not self.is_nonlinear:
            return NonlinearBounds(0.0, 0.0)
        rows = self.dofmap.n_rows
        is_constant = not self.enthalpy or self.enthalpy.has_constant_capacity
        scaling, least_capacity = self._constant_scaling if is_constant else self._present_scaling()
        stiffening = linear_bound * max(0, 1 / least_capacity - 1)
        diffusive = self._local_bounds([term for term in self.nonlinear if term.is_diffusive], scaling, time, state)
        others = [term for term in self.nonlinear if not term.is_diffusive]
        norms = [self._local_couplings([term for term in others if not term.knows_norms], scaling, time, state)]
        norms += [term.block_norms(scaling, time, state) for term in others if term.knows_norms]
        bounds = np.array([diffusive.max(), stiffening, *np.ravel(norms)])
        if not np.isfinite(state[:rows]).all():
            bounds[-1] = np.inf
        bounds = global_max(self.comm, np.where(np.isnan(bounds), np.inf, bounds))
        other = _spectral_radius(bounds[2:].reshape(np.shape(norms)).sum(axis=0))
        return NonlinearBounds(float(bounds[0] + bounds[1]), other)

    @cached_property
    def _constant_scaling(self) -> tuple[Array, float]:
        return self._present_scaling()

    def _present_scaling(self) -> tuple[Array, float]:
        """`_scaling` with dy/du as a further factor of M, and the least dy/du on this rank, up to 1. Collective."""
        scaling = self._scaling()
        if not self.enthalpy:
            return scaling, 1.0
        rows = self.dofmap.n_rows
        capacities = np.maximum(self.enthalpy.least_capacities(rows), 1e-6)
        scaling[:rows] /= np.sqrt(capacities)
        update_ghosts(self.dofmap, scaling)
        return scaling, float(capacities.min(initial=1))

    def _scaling(self) -> Array:
        """M^-1/2, and 0 at the fixed dofs."""
        scaling = 1 / np.sqrt(self.mass.lumped)
        scaling[self.dofmap.n_free :] = 0
        return scaling

    def _local_bounds(self, terms: Sequence[Term], scaling: Array, time: float, state: Array) -> Array:
        """Within each field, shape (fields,)."""
        if not terms:
            return np.zeros(len(self.dofmap.fields))
        bound = np.zeros(self.dofmap.n_local)
        for term in terms:
            term.add_spectral_bound(bound, scaling, time, state)
        return self.dofmap.largest_by_field(bound)

    def _local_couplings(self, terms: Sequence[Term], scaling: Array, time: float, state: Array) -> Array:
        """Entry (k, l) bounds the norm of the block of S dF/du S from field l to field k."""
        row_sums: dict[int, Array] = defaultdict(lambda: np.zeros(self.dofmap.n_local))
        for term in terms if self.is_system else ():
            for field, blocks in term.couplings(time, state):
                add_scaled_row_sums(row_sums[field], blocks, scaling)
        norms = np.diag(self._local_bounds(terms, scaling, time, state))
        for field, sums in row_sums.items():
            norms[:, field] += self.dofmap.largest_by_field(sums)
        return norms

    def check_state(self, time: float, state: Array, kind: type[InputError | RunError] = RunError) -> None:
        """Stop at a complete state for which a material's property is out of its range. Collective."""
        for term in self.nonlinear:
            if term.watches_state:
                own_excess, allowed, message = term.state_margins(time, state)
                excess, allowed = global_max(self.comm, [float(own_excess), float(allowed)]).tolist()
                if excess > allowed:
                    with together(self.comm):
                        if own_excess == excess:
                            raise kind(message)
        if self.enthalpy and not self.enthalpy.is_always_valid:
            with together(self.comm):
                self.enthalpy.check(state, self.dofmap.own_dofs(), kind)

    def leak_rate(self) -> float:
        """The rate at which a uniform excess on the free dofs would start to lose its heat, in the slowest field.

        Collective.
        """
        own = slice(self.dofmap.n_rows)
        excess = self.mass.unit.copy()
        excess[self.dofmap.n_free :] = 0
        loss = self.times_stiffness(excess)[own] * excess[own]
        losses, heats = self.dofmap.sums_by_field(loss, self.mass.lumped[own] * excess[own] ** 2)
        return float((losses / np.where(heats > 0, heats, 1)).min())

    def check(self, times: Array, state: Array) -> None:
        """Refuse data that are bad at these times, as far as that is cheap to find out. Collective."""
        with together(self.comm):
            self.dirichlet.data.check(few_of(times))
            for term in self.terms:
                term.check(times, state)

    def raise_data_errors(self) -> None:
        """Call this before reporting a state that is not finite, since the case's data may be why. Collective."""
        with together(self.comm):
            for formula, _ in self.dirichlet.data.parts:
                formula.raise_callback_error()
            for term in self.terms:
                term.raise_data_error()


def _spectral_radius(norms: Array) -> float:
    """By Perron and Frobenius, it bounds that of every matrix whose blocks have at most these norms."""
    if len(norms) == 1 or not np.isfinite(norms).all():
        return float(norms.max())
    return float(np.abs(np.linalg.eigvals(norms)).max())
