"""The source f(t, x, y): the parts that separate as g(t) F(x, y), and the rest."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.equation.terms.base import Load, SeparableLoad, Term
from pvem.equation.terms.narrow_source import refined_loads
from pvem.equation.terms.strong_form import VolumeRate
from pvem.equation.terms.support import Support
from pvem.formula.calculus import separate
from pvem.formula.formula import Formula
from pvem.kernels.compiled import kernel
from pvem.kernels.lanes import WIDTH, aligned_zeros, load, load_strided, multiply_add, splat, store
from pvem.linalg.sparse import add_entries
from pvem.parallel.collective import global_max, global_sum, together
from pvem.space.cells import Batch, Cells
from pvem.space.quadrature import Quadrature
from pvem.space.space import Space

_NEGLIGIBLE = 1e-16  # of a source's peak


class SeparableSourceAssembler:
    """This integrates each F(x, y) once: b_i = integral(F P0 psi_i)."""

    def __init__(self, source: Formula, cells: Cells) -> None:
        products, _ = separate(source.node)
        self._cells = cells
        self._factors = [source.derived(factor) for factor in products]
        self._profiles = [source.derived(profile) for profile in products.values()]
        self._vectors = [np.zeros(cells.space.dofmap.n_local) for _ in products]
        self._own_totals = np.zeros(len(products))  # of |F|

    def add(self, batch: Batch) -> None:
        for index, (profile, vector) in enumerate(zip(self._profiles, self._vectors)):
            density = profile.finite(**batch.at_rule)
            add_entries(vector, batch.dofs, batch.load(density))
            self._own_totals[index] += (np.abs(density) * batch.elements.rule.weights).sum(axis=1) @ batch.is_own

    def finish(self, warn: Warn) -> list[Term]:
        """Integrate again wherever a profile is too narrow for the element's rule. Collective."""
        comm = self._cells.space.comm
        for profile, vector, total in zip(self._profiles, self._vectors, global_sum(comm, self._own_totals)):
            sums = np.zeros(2)
            with together(comm):
                for batch, refined, power, doubt in refined_loads(self._cells, profile, total):
                    coarse = batch.load(profile(**batch.at_rule))
                    add_entries(vector, batch.dofs, refined - coarse)
                    sums += np.array([np.abs(power), doubt]) @ batch.is_own
            refined_total, total_doubt = global_sum(comm, sums)
            if total_doubt > 0.01 * max(total, refined_total) > 0:
                warn(f"{profile.key} varies too finely to be integrated to 1%; smooth it, or refine the mesh there")
        field = self._cells.space.field
        return [
            SeparableLoad(factor, vector, [VolumeRate(field, factor.derived(factor.node * profile.node))])
            for factor, profile, vector in zip(self._factors, self._profiles, self._vectors)
        ]


def moving_part(source: Formula) -> Formula:
    """Return what is left of a source when its separable parts are taken out."""
    return source.derived(separate(source.node)[1])


def least_peak(source: Formula, quadratures: Sequence[Quadrature], times: Sequence[float], comm: MPI.Comm) -> float:
    """Return the least of the largest |f| at these times, leaving out those at which f is 0. Collective."""
    peaks = np.zeros(len(times))
    for quadrature in () if source.has_callable else quadratures:
        peaks = np.fmax(peaks, [np.abs(source(t=time, **quadrature.variables)).max() for time in times])
    return min((peak for peak in global_max(comm, peaks) if 0 < peak < np.inf), default=0.0)


class MovingSource(Load):
    """This is F_i = integral(f P0 psi_i), taken afresh at each time, wherever f is more than negligible."""

    def __init__(self, source: Formula, quadratures: Sequence[Quadrature], space: Space, peak: float) -> None:
        """`peak` is at most the largest |f| of the run."""
        self.strong_form = [VolumeRate(space.field, source)]
        self.formulas = [source]
        self._source = source
        self._quadratures = quadratures
        self._support = Support(source, quadratures, space.label_ranges, _NEGLIGIBLE * peak)
        self._size = space.dofmap.n_local

    @cached_property
    def _sums(self) -> Array:
        """This is scratch for eight times side by side, which only the explicit schemes ask for."""
        return aligned_zeros(self._size * WIDTH)

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        for quadrature in self._support.during(time, time):
            quadrature.add_integrals(rhs, quadrature.evaluate(self._source, time, values))

    def fill_rates(self, rates: Array, times: Array, inverse_mass: Array) -> None:
        """Each vector lane takes one time, so that the basis is read once for all."""
        for quadrature in self._support.during(times.min(), times.max()):
            values = np.zeros((WIDTH, *quadrature.weights.shape))
            values[: len(times)] = self._source(t=times[:, None, None], **quadrature.variables)
            _integrate(quadrature.dofs, quadrature.basis, quadrature.weights, values, self._sums)
        _deal_out(self._sums, inverse_mass, rates)

    def check(self, times: Array, values: Array) -> None:
        for quadrature in self._quadratures:
            quadrature.evaluate(self._source, times[0], values, checked=True)


@kernel
def _integrate(dofs: Array, basis: Array, weights: Array, values: Array, sums: Array) -> None:
    count, points, size = basis.shape
    weighted = np.empty(points * WIDTH)
    for c in range(count):
        for q in range(points):
            at_point = load_strided(values, c * points + q, count * points)
            store(weighted, q * WIDTH, multiply_add(splat(weights[c, q]), at_point, splat(0.0)))
        for i in range(size):
            entry = load(sums, dofs[c, i] * WIDTH)
            for q in range(points):
                entry = multiply_add(splat(basis[c, q, i]), load(weighted, q * WIDTH), entry)
            store(sums, dofs[c, i] * WIDTH, entry)


@kernel
def _deal_out(sums: Array, inverse_mass: Array, rates: Array) -> None:
    """Move each lane into its own vector, and leave the sums at zero."""
    rows = len(inverse_mass)
    for row in range(0, rows - WIDTH + 1, WIDTH):
        for stage in range(len(rates)):
            lane = load_strided(sums, row * WIDTH + stage, WIDTH)
            store(rates, stage * rates.shape[1] + row, multiply_add(lane, load(inverse_mass, row), splat(0.0)))
        for offset in range(WIDTH):
            store(sums, (row + offset) * WIDTH, splat(0.0))
    for row in range(rows - rows % WIDTH, len(sums) // WIDTH):
        for stage in range(len(rates) if row < rows else 0):
            rates[stage, row] = sums[row * WIDTH + stage] * inverse_mass[row]
        store(sums, row * WIDTH, splat(0.0))
