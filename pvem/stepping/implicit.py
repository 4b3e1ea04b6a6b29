"""The diagonally implicit schemes, on the consistent mass, and the steady state."""

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Operator
from pvem.linalg.linear_solver import LinearSolver
from pvem.parallel.petsc import Resources
from pvem.stepping.stage_solver import StageSolver
from pvem.stepping.stepper import Scheme, stage_times
from pvem.stepping.tableaus import IMPLICIT


class Implicit(Scheme):
    def __init__(self, name: str, operator: Operator, linear: LinearSolver, resources: Resources) -> None:
        super().__init__(name, operator, Ghosted(operator.dofmap, resources), Ghosted(operator.dofmap, resources))
        self._linear = linear
        self._earlier_seconds = linear.setup_seconds
        self._solver = StageSolver(operator, linear, resources)

    def seconds(self) -> dict[str, float]:
        return {"factorize": self._linear.setup_seconds - self._earlier_seconds}

    def _solve_stage(self, shift: float, time: float, load: Array) -> bool:
        """M u - shift F(t, u) = load, from the trial state into it."""
        before = self._solver.applications
        solved = self._solver.solve(shift, time, load, self._trial)
        self.applications += self._solver.applications - before
        self.failure = "" if solved else self._solver.failure
        return solved


class DIRK(Implicit):
    """Stage i solves M u_i = M u_0 + dt sum(a_ij F(t_j, u_j)), and the last stage is the new state.

    It works on M u and on F, so the mass is never inverted, and moving Dirichlet values need no derivative.
    """

    steps_worth_a_change = 3

    def __init__(self, name: str, operator: Operator, linear: LinearSolver, resources: Resources) -> None:
        super().__init__(name, operator, linear, resources)
        self._tableau = IMPLICIT[name]
        self.error_order = self._tableau.order

    def attempt(self, time: float, dt: float) -> bool:
        operator = self.operator
        rows = self._tableau.rows
        times = stage_times(time, dt, np.array([0, *map(sum, rows)]))
        start = self.state(times[0])
        heat = operator.times_mass(self._current.array)
        self._trial.array[:] = self._current.array
        self._increments = np.zeros((len(times), len(start)))  # dt F of each stage
        if rows[-1][0]:
            self._increments[0] = dt * operator.rhs(times[0], start)
            self.applications += 1
        for stage, (*known, diagonal) in enumerate(rows, start=1):
            load = heat + np.array(known) @ self._increments[:stage]
            if not self._solve_stage(diagonal * dt, times[stage], load):
                return False
            self._increments[stage] = (operator.times_mass(self._trial.array) - load) / diagonal
        return True

    def error(self) -> Array:
        """(M - gamma dt J)^-1 sum((b_j - b^_j) dt F_j): stiff modes, which the step damps, do not count."""
        difference = np.subtract(self._tableau.rows[-1], self._tableau.embedded) @ self._increments
        try:
            return self._linear.solve(difference, tolerance=1e-4)
        except RunError:
            if not self.operator.is_nonlinear:
                raise
            return np.full(len(self.rows), np.nan)  # the Jacobian is near singular, and a shorter step mends that


class Steady(Implicit):
    """Its one step solves F(0, u) = 0.

    If Newton's method fails from the first guess, as it must where the Jacobian is singular, implicit Euler steps of
    growing length carry the guess towards the steady state. That is pseudo-transient continuation.
    """

    _MOST_STEPS = 80

    def __init__(self, operator: Operator, linear: LinearSolver, resources: Resources) -> None:
        super().__init__("steady", operator, linear, resources)

    def attempt(self, time: float, dt: float) -> bool:
        # A linear problem needs no guess, and a wild one would only cost it digits.
        guess = self.rows.copy() if self.operator.is_nonlinear else np.zeros_like(self.rows)
        self._solver.most_steady_iterations = np.inf
        if self._solve_from(guess, np.inf):
            return True
        failure = self.failure
        self._solver.most_steady_iterations = 12  # from a good guess that is enough
        linear_bound = self.operator.linear_bound()
        pseudo_dt = 10 / (linear_bound + sum(self.nonlinear_bounds(0.0, linear_bound)) or 1)
        for step in range(1, self._MOST_STEPS + 1):
            if not 0 < pseudo_dt < np.inf:
                break
            if not self._solve_from(guess, pseudo_dt):
                pseudo_dt /= 10
                continue
            guess = self.trial_rows.copy()
            pseudo_dt *= 4
            if step % 4 == 0 and self._solve_from(guess, np.inf):
                return True
        self.failure = failure
        return False

    def _solve_from(self, guess: Array, pseudo_dt: float) -> bool:
        self._trial.rows[:] = guess
        if pseudo_dt == np.inf:
            return self._solve_stage(pseudo_dt, 0.0, np.zeros_like(self._trial.array))
        return self._solve_stage(pseudo_dt, 0.0, self.operator.times_mass(self.trial_state(0.0)))
