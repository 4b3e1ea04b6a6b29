"""The consistent-mass schemes, and the steady state."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.arrays import Array
from pvem.parallel.collective import total
from pvem.parallel.halo import Ghosted, petsc_errors
from pvem.stepping.scheme import Scheme, stage_times
from pvem.stepping.tableaus import IMPLICIT
from pvem.system.assembly import System
from pvem.system.solvers import REMEDY, LinearSolver, Role, default_options, reason_name
from pvem.system.sparse import with_values

_STALE_ITERATIONS = 4  # beyond which an old factorisation no longer pays


class StageSolver:
    """Solves M u - shift * rate(t, u) = load: through KSP, or through SNES if the rate is nonlinear."""

    def __init__(self, system: System, mass: csr_matrix, steady: bool) -> None:
        self._system, self._mass, self._steady = system, mass, steady
        self._shift, self._stale = np.nan, True
        self._snes: PETSc.SNES | None = None
        self.applications, self.failure = 0, ""
        self._diagonal = system.stiffness.diagonal()[: system.numbering.rows]
        role: Role = "newton" if system.nonlinear else "steady" if steady else "stages"
        self.linear = LinearSolver(system.numbering, system.resources, mass, role)

    def solve(self, shift: float, time: float, load: Array, state: Ghosted) -> bool:
        """Improve `state` from a guess to the solution, and leave it complete. False if Newton's method fails."""
        system, rows = self._system, self._system.numbering.rows
        if not abs(shift / self._shift - 1) < 1e-9:
            self._set_shift(shift)
        self._problem = shift, time, load, state
        if system.nonlinear and system.numbering.global_rows:
            return self._newton()
        # A shift that differs in its last digits leaves a residual that far below the step's own change.
        state.array[:rows] -= self.linear.solve(self._residual(), noise=self._noise(state.array[:rows]))
        system.complete(state, time)
        return True

    def _noise(self, state: Array) -> float:
        """The round-off in a residual. No projection on earlier solutions can get below it, nor needs to."""
        if not self.linear.projects:
            return 0.0
        terms = self._diagonal * state
        return 1e-15 * self._shift * total(self._system.comm, terms @ terms) ** 0.5

    def _matrix(self) -> csr_matrix:
        return with_values(self._mass, self._mass.data + self._shift * self._system.stiffness.data)

    def _set_shift(self, shift: float) -> None:
        self._shift, self._stale = shift, True
        if not self._system.nonlinear:
            self.linear.update(self._matrix())
            self.linear.prepare()

    def _residual(self) -> Array:
        shift, time, load, state = self._problem
        self.applications += 1
        complete = self._system.complete(state, time)
        return self._mass @ complete - shift * self._system.rate(time, complete) - load

    def _newton(self) -> bool:
        system, rows = self._system, self._system.numbering.rows
        _, time, _, state = self._problem
        snes = self._snes = self._snes or self._create_snes()
        self._guess.array[:] = state.array[:rows]
        with petsc_errors(REMEDY):
            snes.solve(None, self._guess)
        state.array[:rows] = self._guess.array_r
        system.complete(state, time)
        if (reason := snes.getConvergedReason()) < 0:
            self._stale = True
            self.failure = f"Newton's method did not converge ({reason_name(PETSc.SNES.ConvergedReason, reason)})"
        return reason > 0

    def _create_snes(self) -> PETSc.SNES:
        keep = self._system.resources.keep
        self._guess, residual = map(keep, self.linear.matrix.createVecs())
        snes = keep(PETSc.SNES().create(self._system.comm))
        snes.setKSP(self.linear.ksp)
        snes.setFunction(self._evaluate_residual, residual)
        snes.setJacobian(self._evaluate_jacobian, self.linear.matrix)
        snes.setTolerances(rtol=1e-11, atol=1e-300, stol=1e-12, max_it=100 if self._steady else 15)
        # SNES builds the preconditioner once; after that `_evaluate_jacobian` decides.
        with petsc_errors(REMEDY), default_options({"snes_lag_preconditioner": -2}):
            snes.setFromOptions()
        return snes

    def _evaluate_residual(self, snes: PETSc.SNES, guess: PETSc.Vec, residual: PETSc.Vec) -> None:
        rows = self._system.numbering.rows
        self._problem[3].array[:rows] = guess.array_r
        residual.array[:] = self._residual()[:rows]

    def _evaluate_jacobian(self, snes: PETSc.SNES, guess: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        shift, time, _, state = self._problem
        state.array[: self._system.numbering.rows] = guess.array_r
        jacobian, complete = self._matrix(), self._system.complete(state, time)
        for term in self._system.nonlinear:
            term.add_jacobian(jacobian, -shift, time, complete)
        self.linear.update(jacobian)
        if self._stale or self._steady or self.linear.ksp.getIterationNumber() > _STALE_ITERATIONS:
            self.linear.prepare()
        self._stale = False


class Implicit(Scheme):
    """Works on M u and on rates, so the mass is never inverted, and moving Dirichlet values need no derivative."""

    steps_worth_a_change = 3

    def __init__(self, name: str, system: System) -> None:
        super().__init__(name, system)
        self._tableau, self._mass = IMPLICIT[name], system.consistent_mass
        self.error_order = self._tableau.order
        self._solver = StageSolver(system, self._mass, steady=False)
        self._first_rates = 0

    @property
    def applications(self) -> int:
        return self._solver.applications + self._first_rates

    def seconds(self) -> dict[str, float]:
        return {"factorize": self._solver.linear.setup_seconds}

    def attempt(self, time: float, dt: float) -> bool:
        rows = self._tableau.rows
        times = stage_times(time, dt, np.array([0, *map(sum, rows)]))
        start = self.system.complete(self.current, times[0])
        heat, self.trial.array[:] = self._mass @ start, start
        self._changes = np.zeros((len(times), len(start)))  # dt times the rate of each stage
        if rows[-1][0]:
            self._changes[0] = dt * self.system.rate(times[0], start)
            self._first_rates += 1
        for stage, (*known, diagonal) in enumerate(rows, start=1):
            load = heat + np.array(known) @ self._changes[:stage]
            if not self._solver.solve(diagonal * dt, times[stage], load, self.trial):
                self.failure = self._solver.failure
                return False
            self._changes[stage] = (self._mass @ self.trial.array - load) / diagonal
        return True

    def error(self) -> Array:
        """Filtered through the stage matrix, so that stiff modes which the step damps do not count."""
        difference = np.subtract(self._tableau.rows[-1], self._tableau.embedded) @ self._changes
        return self._solver.linear.solve(difference, tolerance=1e-4)


class Steady(Scheme):
    """Its one step solves rate(0, u) = 0."""

    def __init__(self, system: System) -> None:
        super().__init__("steady", system)
        self._solver = StageSolver(system, with_values(system.stiffness, np.zeros(system.stiffness.nnz)), steady=True)

    @property
    def applications(self) -> int:
        return self._solver.applications

    def seconds(self) -> dict[str, float]:
        return {"factorize": self._solver.linear.setup_seconds}

    def attempt(self, time: float, dt: float) -> bool:
        self.trial.array[:] = self.current.array
        solved = self._solver.solve(1.0, time, np.zeros_like(self.trial.array), self.trial)
        self.failure = self._solver.failure
        return solved
