"""The solution of a linear system G(u) = 0 whose matrix is assembled and factorised once."""

import math

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.linalg.convergence import ConvergenceTest, Norms, System
from pvem.linalg.linear_solver import LinearSolver
from pvem.linalg.structure import Structure
from pvem.parallel.collective import global_sum

_MOST_CORRECTIONS = 15


class LinearSystemSolver:
    """One solve serves a single field. Several are corrected until each has settled, whatever their units.

    Every method is collective.
    """

    def __init__(self, linear: LinearSolver) -> None:
        self._linear = linear

    def solve(self, system: System, rows: Array, is_new_matrix: bool) -> str:
        """Improve the own `rows` in place. Return the reason for a failure, or nothing."""
        linear = self._linear
        if is_new_matrix:
            linear.set_matrix(system.jacobian(rows))
            linear.prepare()
        try:
            if linear.role == "correction":
                return self._correct(system, rows)
            rows -= linear.solve(system.residual(rows), noise=self._noise(rows))
        except RunError as error:
            if linear.structure == Structure.DEFINITE:
                raise
            linear.destroy()  # MUMPS does not recover from the analysis of a singular matrix
            return str(error).partition(";")[0]
        return ""

    def _correct(self, system: System, rows: Array) -> str:
        test = ConvergenceTest(system, self._linear, rows.copy())
        for iteration in range(_MOST_CORRECTIONS):
            residual = system.residual(rows)[: len(rows)]
            norm = math.sqrt(global_sum(self._linear.dofmap.comm, residual @ residual))
            if not math.isfinite(norm):
                return "the solution is not finite"
            if test.has_converged(iteration, Norms(math.nan, math.nan, norm), rows, residual):
                return ""
            rows -= self._linear.solve(residual)
        return "the linear solver did not converge for every field"

    def _noise(self, rows: Array) -> float:
        """Return the round-off in a residual. No projection on earlier solutions can get below it, nor needs to."""
        if not self._linear.projects:
            return 0.0
        terms = self._linear.diagonal * rows
        return 1e-15 * global_sum(self._linear.dofmap.comm, terms @ terms) ** 0.5
