"""The equation of an implicit stage, and of a steady state."""

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.operator.linear_solver import REMEDY, LinearSolver, reason_name
from pvem.operator.operator import Operator
from pvem.parallel.collective import global_sum
from pvem.parallel.petsc import Resources, default_options, petsc_errors
from pvem.space.ghosted import Ghosted
from pvem.space.sparse import linear_combination

_STALE_ITERATIONS = 4  # beyond which an old factorisation no longer pays
_EPSILON = float(np.finfo(float).eps)
_REASONS = PETSc.SNES.ConvergedReason
# PETSc's own limit on a step is absolute, and would depend on the units of u.
_SNES_OPTIONS = {"snes_lag_preconditioner": -2, "snes_linesearch_maxstep": 1e300}


class _Stage(NamedTuple):
    shift: float
    time: float
    load: Array
    state: Ghosted


class StageSolver:
    """Solves M u - shift F(t, u) = load: through KSP, or through SNES if F is nonlinear.

    An infinite shift stands for F(t, u) = 0.
    """

    def __init__(self, operator: Operator, linear: LinearSolver, resources: Resources) -> None:
        self.applications = 0
        self.failure = ""
        self.most_steady_iterations = np.inf
        self._operator = operator
        self._linear = linear
        self._resources = resources
        self._shift = np.nan
        self._is_stale = True
        self._keeps_jacobian = False  # for the next iteration, since the last one has gained two digits
        self._last_residual = np.inf
        self._snes: PETSc.SNES | None = None

    def solve(self, shift: float, time: float, load: Array, state: Ghosted) -> bool:
        """Improve `state` from a guess to the solution, and leave it complete. False if Newton's method fails."""
        operator = self._operator
        self._stage = _Stage(shift, time, load, state)
        # A shift that differs in its last digits leaves a residual that far below the step's own change.
        if not math.isclose(shift, self._shift, rel_tol=1e-9):
            self._set_shift(shift)
        if operator.is_nonlinear and operator.dofmap.n_global_rows:
            return self._newton()
        if operator.dofmap.n_global_rows:
            state.rows[:] -= self._linear.solve(self._residual(), noise=self._noise(state.rows))
        operator.complete(state, time)
        return True

    @property
    def _is_steady(self) -> bool:
        return self._shift == np.inf

    def _set_shift(self, shift: float) -> None:
        self._shift = shift
        self._is_stale = True
        if not self._operator.is_nonlinear and self._operator.dofmap.n_global_rows:
            self._linear.set_matrix(self._matrix())
            self._linear.prepare()

    def _noise(self, rows: Array) -> float:
        """The round-off in a residual. No projection on earlier solutions can get below it, nor needs to."""
        if not self._linear.projects:
            return 0.0
        terms = self._linear.diagonal * rows
        return 1e-15 * global_sum(self._operator.comm, terms @ terms) ** 0.5

    def _residual(self) -> Array:
        """M u - shift F(t, u) - load."""
        shift, time, load, state = self._stage
        self.applications += 1
        rhs = self._operator.rhs(time, self._operator.complete(state, time))
        return -rhs if self._is_steady else self._operator.times_mass(state.array) - shift * rhs - load

    def _matrix(self) -> csr_matrix:
        """The residual's Jacobian, M - shift dF/du."""
        _, time, _, state = self._stage
        jacobian = self._operator.jacobian(time, self._operator.complete(state, time))
        if self._is_steady:
            return linear_combination([jacobian], [-1])
        return linear_combination([jacobian, self._operator.mass_matrix], [-self._shift, 1])

    def _newton(self) -> bool:
        """Neither SNES's own tolerances nor the user's decide what has converged, but `_test` and `_is_at_its_best`."""
        _, time, _, state = self._stage
        snes = self._snes = self._snes or self._create_snes()
        self._first_guess = state.rows.copy()
        self._iterate.array[:] = state.rows
        self._has_converged = False
        self._last_iterate = self._first_guess
        self._last_steps: Array | float = np.inf
        with petsc_errors(REMEDY):
            snes.solve(None, self._iterate)
        state.rows[:] = self._iterate.array_r
        reason = snes.getConvergedReason()
        solved = self._has_converged or self._is_at_its_best(reason == _REASONS.DIVERGED_LINE_SEARCH)
        self._operator.complete(state, time)
        if not solved:
            self._is_stale = True
            how = reason_name(_REASONS, reason) if reason < 0 else "it was stopped early"
            self.failure = f"Newton's method did not converge ({how})"
        if reason == _REASONS.DIVERGED_LINEAR_SOLVE:  # MUMPS does not recover from the analysis of a singular matrix
            snes.destroy()
            self._snes = None
            self._linear.destroy()
        return solved

    def _test(self, snes: PETSc.SNES, iteration: int, norms: tuple[float, float, float]) -> int:
        """Converged: every equation holds to its own round-off, or the residual is gone and the last step was small."""
        size, step, residual = norms
        if not math.isfinite(residual):
            return _REASONS.DIVERGED_FNORM_NAN
        if iteration == 0:
            self._first_residual = residual
        rows = self._iterate.array_r
        round_off = self._round_off(rows, self._linear.diagonal)
        change = rows - self._first_guess
        exceeding = np.count_nonzero(np.abs(self._residual_vector.array_r) > round_off)
        sums = global_sum(self._operator.comm, [exceeding, round_off @ round_off, change @ change])
        small_step = 1e-9 * size if self._is_steady else max(1e-5 * math.sqrt(sums[2]), 1e-12 * size)
        is_gone = residual <= max(math.sqrt(sums[1]), 1e-9 * self._first_residual)
        self._keeps_jacobian = iteration in (1, 2) and not self._is_steady and residual < 1e-2 * self._last_residual
        self._last_residual = residual
        if self._operator.is_system:
            self._has_converged = iteration > 0 and self._has_each_field_settled(rows) and is_gone
        else:
            has_settled = iteration > 0 and is_gone and step <= small_step
            self._has_converged = has_settled or (not sums[0] and self._is_round_off(rows))
        if self._has_converged:
            return _REASONS.CONVERGED_FNORM_ABS
        return (
            _REASONS.DIVERGED_MAX_IT
            if iteration >= min(snes.max_it, self.most_steady_iterations if self._is_steady else 15)
            else 0
        )

    def _has_each_field_settled(self, rows: Array) -> bool:
        """By its own last step, since the round-off of a fast reaction can hide the slow modes in the residual."""
        differences = rows, rows - self._first_guess, rows - self._last_iterate
        sizes, changes, steps = np.sqrt(self._operator.dofmap.sums_by_field(*(each**2 for each in differences)))
        small = 1e-9 * sizes if self._is_steady else np.maximum(1e-5 * changes, 1e-12 * sizes)
        is_noise = (steps <= 1e-14 * sizes.max()) & (steps > self._last_steps / 2)  # from a larger field
        self._last_iterate = rows.copy()
        self._last_steps = steps
        return bool(((steps <= small) | is_noise).all())

    def _round_off(self, rows: Array, diagonal: Array) -> Array:
        """Of each equation's residual, with the Jacobian's diagonal standing for its row of |J|."""
        return 8 * _EPSILON * (diagonal * np.abs(rows) + np.abs(self._stage.load[: len(rows)]))

    def _is_round_off(self, rows: Array) -> bool:
        """The residual, by the Jacobian at these rows. The last one may be that of a wild iterate, and far larger."""
        self._stage.state.rows[:] = rows
        round_off = self._round_off(rows, np.abs(self._matrix().diagonal()[: len(rows)]))
        return not global_sum(self._operator.comm, np.count_nonzero(np.abs(self._residual_vector.array_r) > round_off))

    def _is_at_its_best(self, has_stalled: bool) -> bool:
        """After SNES has ended by itself: whether the residual is round-off, or one more step would change nothing."""
        if self._operator.is_system:
            return False
        comm = self._operator.comm
        rows = self._stage.state.rows
        residual = self._residual()[: len(rows)]
        self._linear.set_matrix(self._matrix())
        round_off = self._round_off(rows, self._linear.diagonal)
        squares = [residual @ residual, round_off @ round_off, rows @ rows, self._first_guess @ self._first_guess]
        residual_norm, round_off_norm, size, first_size = np.sqrt(global_sum(comm, squares)).tolist()
        if not math.isfinite(residual_norm) or residual_norm <= round_off_norm:
            return math.isfinite(residual_norm)
        try:
            self._linear.prepare()
            step = self._linear.solve(residual)
        except RunError:  # the Jacobian is singular
            return False
        # Near a root at 0, a line search stalls on the round-off of the formula, which the Jacobian does not show.
        negligible = max((1e-10 if self._is_steady else 1e-12) * size, 1e-13 * first_size * has_stalled)
        return math.sqrt(global_sum(comm, step @ step)) <= negligible

    def _create_snes(self) -> PETSc.SNES:
        keep = self._resources.keep
        self._linear.set_matrix(self._matrix())
        self._iterate, self._residual_vector = map(keep, self._linear.ksp.getOperators()[0].createVecs())
        snes = keep(PETSc.SNES().create(self._operator.comm))
        snes.setKSP(self._linear.ksp)
        snes.setFunction(self._evaluate_residual, self._residual_vector)
        snes.setJacobian(self._evaluate_jacobian, self._linear.matrix)
        snes.setTolerances(rtol=0, atol=0, stol=0, max_it=40 if self._operator.is_system else 200)
        snes.setMaxFunctionEvaluations(10**6)
        # SNES builds the preconditioner once; after that `_evaluate_jacobian` decides.
        options: dict[str, object] = dict(_SNES_OPTIONS)
        # The residual may have to grow for u to get past a jump, and its norm means nothing across fields.
        if self._operator.is_system or any(term.may_jump for term in self._operator.nonlinear):
            options["snes_linesearch_type"] = "basic"
        with petsc_errors(REMEDY), default_options(options):
            snes.setFromOptions()
        snes.setConvergenceTest(self._test)
        return snes

    def _evaluate_residual(self, snes: PETSc.SNES, guess: PETSc.Vec, residual: PETSc.Vec) -> None:
        self._stage.state.rows[:] = guess.array_r
        residual.array[:] = self._residual()[: self._operator.dofmap.n_rows]

    def _evaluate_jacobian(self, snes: PETSc.SNES, guess: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._keeps_jacobian:
            return
        self._stage.state.rows[:] = guess.array_r
        self._linear.set_matrix(self._matrix())
        if self._is_stale or self._is_steady or self._linear.ksp.getIterationNumber() > _STALE_ITERATIONS:
            self._linear.prepare()
        self._is_stale = False
