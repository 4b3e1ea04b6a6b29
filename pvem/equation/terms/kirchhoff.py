"""Diffusion at order 1 through Kirchhoff's potential phi = integral(K du): F = -A phi, where A is for K = 1.

phi is continuous even where K jumps, as it does at a freezing front. So Newton's method converges, and the front may
lie anywhere in a cell. phi comes from a table, which is exact where K is piecewise linear, and else right to 1e-7.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import triu

from pvem.base.arrays import Array
from pvem.case.physics import Material
from pvem.equation.curves import Curve, CurveTable, tabulate
from pvem.equation.scale import Scale
from pvem.equation.terms.base import Term
from pvem.equation.terms.conductivity import margins, unit_stiffness
from pvem.equation.terms.strong_form import Conduction, Piece
from pvem.formula.expression import apply
from pvem.formula.regularize import soften_powers
from pvem.kernels.compiled import kernel
from pvem.linalg.sparse import Blocks, add_entries
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.space.cells import Batch, Cells

_WINDOW = 64


def suits_kirchhoff(material: Material, order: int) -> bool:
    """Tell whether the conductivity is a scalar formula of u alone, at order 1."""
    tensor = material.conductivity
    return order == 1 and tensor.is_scalar and tensor.xx.node.variables == {"u"} and not tensor.xx.has_callable


class _UnitStiffness(NamedTuple):
    """This is A, the stiffness of one material for K = 1."""

    pairs: Array  # (entries, 2): the places of its entries above the diagonal
    couplings: Array  # (entries,)
    dofs: Array  # that the material touches
    eigenvalues: Array  # at those dofs, a diagonal matrix that bounds A
    size: int  # of a local array


class KirchhoffDiffusion(Term):
    """This acts in the cells of one material. A K below 0 counts as 0."""

    is_conservative = True

    def __init__(self, material: Material, stiffness: _UnitStiffness, scale: Scale, strong_form: list[Piece]) -> None:
        self.strong_form = strong_form
        self._material = material
        self._pairs, self._couplings, self._dofs, self._eigenvalues, size = stiffness
        given = material.conductivity.xx
        self._conductivity = given.derived(soften_powers(given.node, {"u": 1e-12 * scale.size}))
        clipped = given.derived(apply("max", self._conductivity.node, 0))
        # The potential keeps most digits near its origin, and needs them where K is least.
        origin = min(scale.high, scale.low, key=lambda u: float(np.nan_to_num(clipped(u=np.float64(u)), nan=np.inf)))
        self._table = tabulate([Curve(clipped, None, scale.size or 1)], origin)
        self._intervals = np.full(len(self._dofs), np.searchsorted(self._table.knots, origin), np.int32)
        self._potential = np.zeros(size)

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        _fill_potential(self._table, self._dofs, values, self._intervals, self._potential)
        _add_flows(self._pairs, self._couplings, self._potential, rhs)

    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        """Yield -A diag(K), as a block for each pair of vertices."""
        conductivity = np.zeros(len(values))
        conductivity[self._dofs] = np.maximum(self._at_vertices(values), 0)
        entries = self._couplings[:, None, None] * conductivity[self._pairs][:, None] * np.array([[1, -1], [-1, 1]])
        yield Blocks(self._pairs, self._pairs, entries)

    def touched_dofs(self, values: Array) -> Iterator[Array]:
        yield self._dofs

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, values: Array) -> None:
        """A diag(K) is similar to diag(K)^1/2 A diag(K)^1/2."""
        bound[self._dofs] += scaling[self._dofs] ** 2 * self._eigenvalues * np.maximum(self._at_vertices(values), 0)

    def check(self, times: Array, values: Array) -> None:
        self._conductivity.finite(u=values[self._dofs])

    def state_margins(self, time: float, values: Array) -> tuple[float, float, str]:
        conductivity = self._at_vertices(values)
        return margins(self._material, time, [(values[self._dofs], conductivity, conductivity)])

    def _at_vertices(self, values: Array) -> Array:
        return self._conductivity(u=values[self._dofs])


class KirchhoffAssembler:
    """This serves one material."""

    def __init__(self, cells: Cells, index: int) -> None:
        self.strong_form: list[Piece] = [Conduction(cells.space.field, index, cells.materials[index].conductivity)]
        self._cells = cells
        self._index = index
        self._matrix = SymmetricMatrix.on_cells(cells.space.dofmap, cells.space.dofs)
        self._eigenvalues = np.zeros(cells.space.dofmap.n_local)

    def add(self, batch: Batch) -> None:
        inside = batch.materials == self._index
        if inside.any():
            stiffness, eigenvalues = unit_stiffness(batch, inside, self._cells.method.stabilization)
            dofs = batch.dofs[inside]
            self._matrix.add_blocks(dofs, stiffness)
            add_entries(self._eigenvalues, dofs, eigenvalues)

    def finish(self) -> None:
        couplings = triu(self._matrix.upper, 1, format="csr")
        couplings.eliminate_zeros()
        # Within a window of rows the pairs take turns by row, so that no sum waits for the one before.
        entries = couplings.tocoo()
        place_in_row = np.arange(entries.nnz) - couplings.indptr[entries.row]
        order = np.argsort(entries.row // _WINDOW * np.int64(2**16) + place_in_row, kind="stable")
        pairs = np.column_stack([entries.row, entries.col])[order]
        dofs = np.flatnonzero(self._eigenvalues).astype(np.int32)
        size = len(self._eigenvalues)
        self._stiffness = _UnitStiffness(pairs, entries.data[order], dofs, self._eigenvalues[dofs], size)
        del self._matrix, self._eigenvalues

    def term(self, scale: Scale) -> Term:
        return KirchhoffDiffusion(self._cells.materials[self._index], self._stiffness, scale, self.strong_form)


@kernel
def _fill_potential(table: CurveTable, dofs: Array, values: Array, intervals: Array, potential: Array) -> None:
    """Each dof's search through the table starts where its last one ended."""
    knots, integrals, conductivities, slopes, _, _ = table
    last = np.uint32(len(knots) - 2)
    one = np.uint32(1)
    for position in range(len(dofs)):
        dof = np.uint32(dofs[position])
        u = values[dof]
        j = np.uint64(intervals[position])
        while u < knots[j] and j > 0:
            j -= one
        while u > knots[j + one] and j < last:
            j += one
        intervals[position] = j
        distance = u - knots[j]
        potential[dof] = integrals[j, 0] + distance * (conductivities[j, 0] + distance * slopes[j, 0] / 2)


@kernel
def _add_flows(pairs: Array, couplings: Array, potential: Array, rhs: Array) -> None:
    """Each pair of vertices trades heat in proportion to their difference, which conserves it exactly."""
    for index in range(len(couplings)):
        first = np.uint32(pairs[index, 0])
        second = np.uint32(pairs[index, 1])
        flow = couplings[index] * (potential[first] - potential[second])
        rhs[first] += flow
        rhs[second] -= flow
