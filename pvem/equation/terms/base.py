"""What every term of the right-hand side offers. The schemes, the monitor and the solvers know terms only by this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.dofmap import DofMap, FieldDofs
from pvem.equation.terms.pointwise import PointwiseRates
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, add_scaled_row_sums, single_entries
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.space.dirichlet import PointData


class Term(ABC):
    """One summand of F(t, u) in M du/dt = F(t, u).

    Vectors are local arrays, shape (n_local,), and `state` has its ghosts and Dirichlet values. A term must be right in
    the rows that this rank owns, fixed ones included. It never communicates.

    A term that depends on u derives from this class, and is evaluated at every stage. The subclasses below are the
    forms that the explicit schemes can run faster.
    """

    boundary: str | None = None  # the name of the entry whose flow this is part of; else it counts as a source
    formulas: Sequence[Formula] = ()  # whose callables may be to blame for a state that is not finite
    is_symmetric = False  # whether the Jacobian is
    may_jump = False  # whether F may jump as u changes
    is_diffusive = False  # whether its fast modes need only be stable, and not be followed closely
    is_conservative = False  # whether it only moves heat within the body
    knows_norms = False  # whether it has `block_norms`
    watches_state = False  # whether it has `state_margins`

    @abstractmethod
    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        """rhs += F(t, u)."""

    @abstractmethod
    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        """dF/du. The blocks must lie at the same rows and columns on every call, and cover all that F reads."""

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, state: Array) -> None:
        """Add to each row a number whose maximum bounds the eigenvalues of M^-1 dF/du in size.

        `scaling` is S = M^-1/2 for the lumped mass, and 0 at the fixed dofs. By default the numbers are the row sums of
        S |dF/du| S, as in Gershgorin's theorem. A term may leave out what it gives as `couplings`.
        """
        for blocks in self.jacobian(time, state):
            add_scaled_row_sums(bound, blocks, scaling)

    def couplings(self, time: float, state: Array) -> Iterator[tuple[int, Blocks]]:
        """The parts of dF/du that lead from one field to another, each with the number of the field that it reads.

        They are bounded apart, so that the bound does not depend on the units of the fields.
        """
        return iter(())

    def block_norms(self, scaling: Array, time: float, state: Array) -> Array:
        """In place of the last two: on this rank, bounds on the blocks of S dF/du S, shape (fields, fields)."""
        raise NotImplementedError

    def as_pointwise(self, inverse_mass: Array) -> PointwiseRates | None:
        """M^-1 F on the own rows in a form that runs inside the wavefront, if it has one."""
        return None

    def touched_dofs(self, state: Array) -> Iterator[Array]:
        """The dofs that F reads or writes, which by default the Jacobian tells."""
        for blocks in self.jacobian(0.0, state):
            yield blocks.rows
            yield blocks.columns

    def change_by_jumps(self, time: float, before: Array, after: Array) -> Array:
        """For a term that may jump: the part of F(after) - F(before) that its jumps make."""
        raise NotImplementedError

    def heat_input(self, dofmap: DofMap, unit: Array, time: float, state: Array) -> float:
        """This rank's share of the heat put in per unit time: F tested with `unit`, the dofs of the function 1."""
        if self.is_conservative:
            return 0.0
        rhs = np.zeros(dofmap.n_local)
        self.add_rhs(rhs, time, state)
        return dofmap.own_dot(unit, rhs)

    def check(self, times: Array, state: Array) -> None:  # noqa: B027
        """Refuse data that are bad at these times, as far as that is cheap to find out."""

    def state_margins(self, time: float, state: Array) -> tuple[float, float, str]:
        """On this rank: how far a property is out of its range, how far it may be, and the message if it is further."""
        raise NotImplementedError

    def raise_data_error(self) -> None:
        """If the case's data are why F is not finite, say so."""
        for formula in self.formulas:
            formula.raise_callback_error()


class MatrixTerm(Term):
    """F = -A u, with A constant, symmetric and positive semi-definite. It becomes part of the stiffness."""

    matrix: SymmetricMatrix
    cells: FieldDofs | None = None  # if all its entries lie within these, and fill them
    is_symmetric = True

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        self.matrix.add_product(rhs, state, -1.0)

    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        entries = self.matrix.whole.tocoo()
        yield single_entries(entries.row, entries.col, -entries.data)


class Load(Term):
    """F(t), free of u. The explicit schemes evaluate it ahead, for several stages at once."""

    is_symmetric = True

    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        return iter(())

    def fill_rates(self, rates: Array, times: Array, inverse_mass: Array) -> None:
        """Set `rates[s, :n_rows]` to M^-1 F(times[s]), for up to eight times."""
        for rate, time in zip(rates, times):
            rate.fill(0)
            self.add_rhs(rate, time, rate[:0])
            rate[: len(inverse_mass)] *= inverse_mass


class SeparableLoad(Load):
    """F = g(t) b, for a vector b that is integrated once."""

    def __init__(self, factor: Formula, vector: Array) -> None:
        self.factor = factor
        self.vector = vector
        self.formulas = [factor]

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        rhs += self.factor(t=time) * self.vector

    def check(self, times: Array, state: Array) -> None:
        self.factor.finite(t=times)


class PointLoad(Load):
    """F = B d(t), for data d at few points and a sparse B, shape (n_local, points)."""

    def __init__(self, data: PointData, matrix: csr_matrix, boundary: str | None = None) -> None:
        self.data = data
        self.matrix = matrix.tocoo()
        self.boundary = boundary
        self.formulas = [formula for formula, _ in data.parts]

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        rhs += self.matrix @ self.data.at(time)

    def check(self, times: Array, state: Array) -> None:
        self.data.check(few_of(times))


def few_of(times: Array) -> Array:
    """For checks that cost more than a number at each time."""
    return times[np.linspace(0, len(times) - 1, min(len(times), 17)).astype(int)]
