"""The diagonally implicit Runge-Kutta schemes."""

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Equation
from pvem.equation.spectrum import Spectrum
from pvem.linalg.linear_solver import LinearSolverCache
from pvem.linalg.structure import Structure
from pvem.parallel.petsc import Resources
from pvem.stepping.stage_solver import StageSolver
from pvem.stepping.stepper import Step, Stepper, stage_times
from pvem.stepping.tableaus import IMPLICIT


class DIRK(Stepper):
    """Stage i solves M y_i = M y_0 + dt sum(a_ij F(t_j, u_j)), and the last stage is the new state.

    It works on M y and on F, so the mass is never inverted, and moving Dirichlet values need no derivative.
    """

    refactor_cost_in_steps = 3

    def __init__(
        self,
        name: str,
        equation: Equation,
        spectrum: Spectrum,
        work: Work,
        resources: Resources,
        solvers: LinearSolverCache,
    ) -> None:
        dofmap = equation.dofmap
        super().__init__(name, equation, spectrum, work, Ghosted(dofmap, resources), Ghosted(dofmap, resources))
        self._solver = StageSolver(equation, "stages", solvers, work, resources)
        self._tableau = IMPLICIT[name]
        self.error_order = self._tableau.order
        count = len(self._tableau.rows)
        self._increments = np.zeros((count + 1, dofmap.n_local))  # dt F_i
        self._changes = np.zeros((count, dofmap.n_rows))  # y_i - y_0, from the second stage on

    def attempt(self, time: float, dt: float) -> Step:
        storage = self.equation.storage
        step = Step(time, dt, self._current.rows, self._trial.rows)
        rows = self._tableau.rows
        times = stage_times(time, dt, np.array([0, *map(sum, rows)]))
        start = self.state(times[0])
        heat = storage.times(self._current.array)
        self._trial.array[:] = self._current.array
        if rows[-1][0]:
            self._increments[0] = dt * self.equation.rhs(times[0], start.values)
            self.work.applications += 1
        for stage, (*known, diagonal) in enumerate(rows, start=1):
            load = heat + np.array(known) @ self._increments[:stage]
            if failure := self._solver.solve(diagonal * dt, times[stage], load, self._trial):
                return step._replace(failure=failure)
            self._increments[stage] = (storage.times(self._trial.array) - load) / diagonal
            self._changes[stage - 1] = step.new - step.old
        return step

    def error(self, step: Step) -> Array:
        """Return (M - gamma dt J)^-1 sum((b_j - b^_j) dt F_j), so that stiff modes, which are damped, do not count."""
        difference = np.subtract(self._tableau.rows[-1], self._tableau.embedded) @ self._increments
        try:
            return self._solver.linear.solve(difference, tolerance=1e-4)
        except RunError:
            if self.equation.structure == Structure.DEFINITE:
                raise
            return np.full(len(self.rows), np.nan)  # the Jacobian is near singular, and a shorter step mends that

    def rows_at(self, step: Step, time: float) -> Array:
        powers = step.fraction(time) ** np.arange(1, self._tableau.order + 1)
        return step.old + (self._tableau.interpolant @ powers) @ self._changes

    def interpolation_error(self, step: Step) -> Array:
        """A stiff mode is right at the end of a step, and so escapes `error`, but no polynomial follows it within."""
        return self._tableau.interpolation_error @ self._changes
