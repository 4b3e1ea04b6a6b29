"""The equation of an implicit stage, and of a steady state."""

import math

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Operator
from pvem.linalg.convergence import ConvergenceTest, Norms
from pvem.linalg.linear_solver import REMEDY, LinearSolver, reason_name
from pvem.linalg.sparse import linear_combination
from pvem.parallel.collective import global_sum
from pvem.parallel.petsc import Resources, default_options, petsc_errors

_STALE_ITERATIONS = 4  # beyond which an old factorisation no longer pays
_MOST_STAGE_ITERATIONS = 15  # a shorter step is then the better remedy
_REASONS = PETSc.SNES.ConvergedReason
# PETSc's own limit on a step is absolute, and would depend on the units of u.
_SNES_OPTIONS = {"snes_lag_preconditioner": -2, "snes_linesearch_maxstep": 1e300}


class _Stage:
    """G(u) = M u - shift F(t, u) - load, or -F(t, u) for an infinite shift. Both methods put the rows into `state`."""

    def __init__(self, operator: Operator, shift: float, time: float, load: Array, state: Ghosted) -> None:
        self.load = load
        self.state = state
        self.is_steady = shift == np.inf
        self.applications = 0
        self._operator = operator
        self._shift = shift
        self._time = time

    def residual(self, rows: Array) -> Array:
        operator = self._operator
        self.applications += 1
        rhs = operator.rhs(self._time, self.complete(rows))
        return -rhs if self.is_steady else operator.times_mass(self.state.array) - self._shift * rhs - self.load

    def jacobian(self, rows: Array) -> csr_matrix:
        """M - shift dF/du."""
        jacobian = self._operator.jacobian(self._time, self.complete(rows))
        if self.is_steady:
            return linear_combination([jacobian], [-1])
        return linear_combination([jacobian, self._operator.mass_matrix], [-self._shift, 1])

    def complete(self, rows: Array) -> Array:
        self.state.rows[:] = rows
        return self._operator.complete(self.state, self._time)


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
        stage = self._stage = _Stage(operator, shift, time, load, state)
        solved = True
        if operator.dofmap.n_global_rows:
            # A shift that differs in its last digits leaves a residual that far below the step's own change.
            if not math.isclose(shift, self._shift, rel_tol=1e-9):
                self._set_shift(shift)
            if operator.is_nonlinear:
                solved = self._newton()
            else:
                state.rows[:] -= self._linear.solve(stage.residual(state.rows), noise=self._noise(state.rows))
        stage.complete(state.rows)
        self.applications += stage.applications
        return solved

    def _set_shift(self, shift: float) -> None:
        self._shift = shift
        self._is_stale = True
        if not self._operator.is_nonlinear:
            self._linear.set_matrix(self._stage.jacobian(self._stage.state.rows))
            self._linear.prepare()

    def _noise(self, rows: Array) -> float:
        """The round-off in a residual. No projection on earlier solutions can get below it, nor needs to."""
        if not self._linear.projects:
            return 0.0
        terms = self._linear.diagonal * rows
        return 1e-15 * global_sum(self._operator.comm, terms @ terms) ** 0.5

    def _newton(self) -> bool:
        rows = self._stage.state.rows
        snes = self._snes = self._snes or self._create_snes()
        self._convergence = ConvergenceTest(self._stage, self._linear, rows.copy())
        self._has_converged = False
        self._iterate.array[:] = rows
        with petsc_errors(REMEDY):
            snes.solve(None, self._iterate)
        rows[:] = self._iterate.array_r
        reason = snes.getConvergedReason()
        solved = self._has_converged or self._convergence.is_at_its_best(rows, reason == _REASONS.DIVERGED_LINE_SEARCH)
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
        """SNES's reason to stop, or 0."""
        norms = Norms(*norms)
        if not math.isfinite(norms.residual):
            return _REASONS.DIVERGED_FNORM_NAN
        is_steady = self._stage.is_steady
        self._keeps_jacobian = iteration in (1, 2) and not is_steady and norms.residual < 1e-2 * self._last_residual
        self._last_residual = norms.residual
        arrays = self._iterate.array_r, self._residual_vector.array_r
        self._has_converged = self._convergence.has_converged(iteration, norms, *arrays)
        if self._has_converged:
            return _REASONS.CONVERGED_FNORM_ABS
        most = self.most_steady_iterations if is_steady else _MOST_STAGE_ITERATIONS
        return _REASONS.DIVERGED_MAX_IT if iteration >= min(snes.max_it, most) else 0

    def _create_snes(self) -> PETSc.SNES:
        keep = self._resources.keep
        self._linear.set_matrix(self._stage.jacobian(self._stage.state.rows))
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
        residual.array[:] = self._stage.residual(guess.array_r)[: self._operator.dofmap.n_rows]

    def _evaluate_jacobian(self, snes: PETSc.SNES, guess: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        if self._keeps_jacobian:
            return
        self._linear.set_matrix(self._stage.jacobian(guess.array_r))
        if self._is_stale or self._stage.is_steady or self._linear.ksp.getIterationNumber() > _STALE_ITERATIONS:
            self._linear.prepare()
        self._is_stale = False
