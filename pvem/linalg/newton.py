"""Newton's method for a system G(u) = 0, through PETSc's SNES."""

import math

import numpy as np
from petsc4py import PETSc

from pvem.base.arrays import Array
from pvem.linalg.convergence import ConvergenceTest, Norms, System
from pvem.linalg.linear_solver import REMEDY, LinearSolver, reason_name
from pvem.parallel.options import PREFIX, default_options
from pvem.parallel.petsc import Resources, petsc_errors

_STALE_ITERATIONS = 4  # of the Krylov method, beyond which an old factorisation no longer pays
_MOST_STAGE_ITERATIONS = 15  # a shorter step is then the better remedy
_REASONS = PETSc.SNES.ConvergedReason
_SNES_OPTIONS: dict[str, object] = {"snes_lag_preconditioner": -2}
if PETSc.Sys.getVersion() < (3, 24):  # its limit on a step is absolute until then, and would depend on the units of u
    _SNES_OPTIONS["snes_linesearch_maxstep"] = 1e300


class NewtonSolver:
    """This owns the iteration, and decides when to factorise again. Every method is collective."""

    def __init__(self, linear: LinearSolver, resources: Resources, may_jump: bool) -> None:
        """`may_jump` tells whether G may be discontinuous."""
        self._linear = linear
        self._resources = resources
        self._has_several_fields = len(linear.dofmap.fields) > 1
        # The residual may have to grow for u to get past a jump, and its norm means nothing across fields.
        self._searches_line = not (may_jump or self._has_several_fields)
        self._is_stale = True  # whether the factors are those of quite another matrix
        self._keeps_jacobian = False  # for the next iteration, since the last one has gained two digits
        self._last_residual = np.inf
        self._snes: PETSc.SNES | None = None

    def solve(self, system: System, rows: Array, is_new_matrix: bool) -> str:
        """Improve the own `rows` in place. Return the reason for a failure, or nothing."""
        self._system = system
        self._is_stale |= is_new_matrix
        self._convergence = ConvergenceTest(system, self._linear, rows.copy())
        self._has_converged = False
        snes = self._snes = self._snes or self._create_snes(rows)
        self._iterate.array[:] = rows
        with petsc_errors(REMEDY):
            snes.solve(None, self._iterate)
        rows[:] = self._iterate.array_r
        self._linear.work.solves += snes.getIterationNumber()
        reason = snes.getConvergedReason()
        has_stalled = reason == _REASONS.DIVERGED_LINE_SEARCH
        is_solved = self._has_converged or self._convergence.has_reached_round_off(rows, has_stalled)
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:  # MUMPS does not recover from the analysis of a singular matrix
            snes.destroy()
            self._snes = None
            self._linear.destroy()
        if is_solved:
            return ""
        self._is_stale = True
        how = reason_name(_REASONS, reason) if reason < 0 else "it was stopped early"
        return f"Newton's method did not converge ({how})"

    def _create_snes(self, rows: Array) -> PETSc.SNES:
        keep = self._resources.keep
        self._linear.set_matrix(self._system.jacobian(rows))
        self._iterate, self._residual_vector = map(keep, self._linear.ksp.getOperators()[0].createVecs())
        snes = keep(PETSc.SNES().create(self._linear.dofmap.comm))
        snes.setOptionsPrefix(PREFIX)
        snes.setKSP(self._linear.ksp)
        snes.setFunction(self._evaluate_residual, self._residual_vector)
        snes.setJacobian(self._evaluate_jacobian, self._linear.matrix)
        snes.setTolerances(rtol=0, atol=0, stol=0, max_it=40 if self._has_several_fields else 200)
        snes.setMaxFunctionEvaluations(10**6)
        # SNES builds the preconditioner once; after that `_evaluate_jacobian` decides.
        options = dict(_SNES_OPTIONS)
        if not self._searches_line:
            options["snes_linesearch_type"] = "basic"
        with petsc_errors(REMEDY), default_options(options):
            snes.setFromOptions()
        snes.setConvergenceTest(self._reason_to_stop)
        return snes

    def _reason_to_stop(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Return one of SNES's reasons, or 0 to go on."""
        norms = Norms(*norms)
        if not math.isfinite(norms.residual):
            return _REASONS.DIVERGED_FUNCTION_DOMAIN
        is_steady = self._system.is_steady
        self._keeps_jacobian = iteration in (1, 2) and not is_steady and norms.residual < 1e-2 * self._last_residual
        self._last_residual = norms.residual
        arrays = self._iterate.array_r, self._residual_vector.array_r
        self._has_converged = self._convergence.has_converged(iteration, norms, *arrays)
        if self._has_converged:
            return _REASONS.CONVERGED_FNORM_ABS
        most = snes.max_it if is_steady else _MOST_STAGE_ITERATIONS
        return _REASONS.DIVERGED_MAX_IT if iteration >= min(snes.max_it, most) else 0

    def _evaluate_residual(self, snes: PETSc.SNES, guess: PETSc.Vec, residual: PETSc.Vec) -> None:
        residual.array[:] = self._system.residual(guess.array_r)[: self._linear.dofmap.n_rows]

    def _evaluate_jacobian(self, snes: PETSc.SNES, guess: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._keeps_jacobian:
            return
        self._linear.set_matrix(self._system.jacobian(guess.array_r))
        if self._is_stale or self._system.is_steady or self._linear.ksp.getIterationNumber() > _STALE_ITERATIONS:
            self._linear.prepare()
        self._is_stale = False
