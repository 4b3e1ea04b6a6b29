"""What every term of the right-hand side offers. The steppers, the monitors and the solvers know terms only by this."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.dofmap import FieldDofs
from pvem.equation.terms.strong_form import Piece
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, add_scaled_row_sums, single_entries
from pvem.linalg.structure import Structure
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.space.dirichlet import PointData


class Term(ABC):
    """A term is one summand of F(t, u) in d/dt H(u) = F(t, u).

    Vectors are local arrays, shape (n_local,), and `values` holds u with its ghosts and Dirichlet values. A term must
    be right in the rows that this rank owns, fixed ones included. It never communicates.

    The defaults below claim nothing, and so are always safe. The subclasses in this file are the forms that the
    explicit schemes run faster, and `abilities` has what else a term may offer.
    """

    strong_form: list[Piece] | None = None  # its part of the differential equation
    boundary: str | None = None  # the name of the entry whose flow this is part of; else it counts as a source
    formulas: Sequence[Formula] = ()  # whose callables may be to blame for a state that is not finite
    structure = Structure.GENERAL  # of -dF/du
    is_linear = False  # whether dF/du is the same for all t and u
    is_conservative = False  # whether it only moves heat within the body, as diffusion does

    @abstractmethod
    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        """Add F(t, u) to `rhs`."""

    @abstractmethod
    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        """Yield dF/du. The blocks must lie at the same rows and columns on every call, and cover all that F reads."""

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, values: Array) -> None:
        """Add to each row a number whose maximum bounds the eigenvalues of M^-1 dF/du in size.

        `scaling` is S = M^-1/2 for the lumped mass, and 0 at the fixed dofs. By default the numbers are the row sums of
        S |dF/du| S, as in Gershgorin's theorem. A term may leave out what it gives as `couplings`.
        """
        for blocks in self.jacobian(time, values):
            add_scaled_row_sums(bound, blocks, scaling)

    def touched_dofs(self, values: Array) -> Iterator[Array]:
        """Yield the dofs that F reads or writes, which by default the Jacobian tells."""
        for blocks in self.jacobian(0.0, values):
            yield blocks.rows
            yield blocks.columns

    def check(self, times: Array, values: Array) -> None:  # noqa: B027
        """Refuse data that are bad at these times, as far as that is cheap to find out."""

    def raise_data_error(self) -> None:
        """Raise an error if the case's data are why F is not finite."""
        for formula in self.formulas:
            formula.raise_callback_error()


class StiffnessTerm(Term):
    """This is F = -A u, with A constant, symmetric and positive semi-definite. It becomes part of the stiffness K."""

    matrix: SymmetricMatrix
    cells: FieldDofs | None = None  # if all its entries lie within these, and fill them
    structure = Structure.DEFINITE
    is_linear = True

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        self.matrix.add_product(rhs, values, -1.0)

    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        entries = self.matrix.whole.tocoo()
        yield single_entries(entries.row, entries.col, -entries.data)


class Load(Term):
    """This is an F(t) that is free of u. The explicit schemes evaluate it ahead, for several stages at once."""

    structure = Structure.DEFINITE
    is_linear = True

    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        return iter(())

    def fill_rates(self, rates: Array, times: Array, inverse_mass: Array) -> None:
        """Set `rates[s, :n_rows]` to M^-1 F(times[s]), for up to eight times."""
        for rate, time in zip(rates, times):
            rate.fill(0)
            self.add_rhs(rate, time, rate[:0])
            rate[: len(inverse_mass)] *= inverse_mass


class SeparableLoad(Load):
    """This is F = g(t) b, for a vector b that is integrated once."""

    def __init__(self, factor: Formula, vector: Array, strong_form: list[Piece] | None = None) -> None:
        self.factor = factor
        self.vector = vector
        self.formulas = [factor]
        self.strong_form = strong_form

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        rhs += self.factor(t=time) * self.vector

    def check(self, times: Array, values: Array) -> None:
        self.factor.finite(t=times)


class PointLoad(Load):
    """This is F = B d(t), for data d at few points and a sparse B, shape (n_local, points)."""

    def __init__(
        self, data: PointData, matrix: csr_matrix, strong_form: list[Piece] | None = None, boundary: str | None = None
    ) -> None:
        self.data = data
        self.matrix = matrix.tocoo()
        self.strong_form = strong_form
        self.boundary = boundary
        self.formulas = [formula for formula, _ in data.parts]

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        rhs += self.matrix @ self.data.at(time)

    def check(self, times: Array, values: Array) -> None:
        self.data.check(few_of(times))


def few_of(times: Array) -> Array:
    """Return up to 17 of the times, for checks that cost more than a number at each."""
    return times[np.linspace(0, len(times) - 1, min(len(times), 17)).astype(int)]
