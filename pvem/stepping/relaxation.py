"""Following a run in time, with the data of t = 0, until it comes to rest.

The steps are implicit Euler's. They need only stay in the basin of the right steady state, so their error may be a few
percent of their own change. That still follows the growth of the faintest seed.
"""

import math
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Equation
from pvem.equation.features import Features
from pvem.equation.physical_range import PhysicalRange
from pvem.equation.spectral_bound import ExcessBound, stiffness_bound
from pvem.equation.storage import State
from pvem.linalg.linear_solver import LinearSolverCache
from pvem.parallel.collective import global_max
from pvem.parallel.petsc import Resources
from pvem.stepping.stability import Stability, fastest_rate, stability_of
from pvem.stepping.stage_solver import StageSolver
from pvem.stepping.step_size import rounded_down

_MOST_STEPS = 3000
_MOST_FAILURES = 200
_SHORTEST_START = 1e-80  # of the step that the slopes at the start propose
_SINGULAR = 1e12  # times the time scale of conduction: the mass is lost in the round-off of a longer step's matrix
_ERROR_SHARE = 0.1  # of a step's change
_MOST_GROWTH = 8
_EPSILON = float(np.finfo(float).eps)


class Outcome(NamedTuple):
    state: State  # the last that was reached
    failure: str = ""  # why that is not at rest
    runs_away: bool = False  # whether the failure is that of the case, and not of the method


class Relaxation:
    """Every method is collective."""

    def __init__(
        self,
        equation: Equation,
        features: Features,
        physical_range: PhysicalRange,
        solvers: LinearSolverCache,
        work: Work,
        resources: Resources,
    ) -> None:
        self._equation = equation
        self._features = features
        self._range = physical_range
        self._solver = StageSolver(equation, "stages", solvers, work, resources)
        self._iterate = Ghosted(equation.dofmap, resources)
        self._dt = math.nan  # of the last step

    def run(self, start: State, tolerance: float) -> Outcome:
        """`start` is a state of this equation. A step may also err by `tolerance` times the way its field has come."""
        equation = self._equation
        state = start
        fastest = fastest_rate(equation, state)
        dt = first_dt = proposed = 0.1 / fastest if 0 < fastest < math.inf else 1.0
        time = 0.0
        rates = None
        sizes = self._largest(state.rows)
        failure = ""
        failures = 0
        for _ in range(_MOST_STEPS):
            if dt < 1e-13 * max(time, first_dt) or failures == _MOST_FAILURES:
                return Outcome(state, failure or "its steps fall to nothing", runs_away=not failure)
            reached, failure = self._step(state, dt)
            if failure:
                failures += 1
                dt /= 4
                # The slopes at the start may be far below those that a step meets.
                if rates is None and dt > _SHORTEST_START * proposed:
                    dt = first_dt = dt / 25
                    fastest = 0.1 / dt
                continue
            if rates is None and dt * (rate := fastest_rate(equation, reached)) > 1:
                # The first step has no estimate of its error, and the slopes at the start may all have been 0.
                dt = first_dt = max(0.1 / rate, dt / 100)
                fastest = 0.1 / dt
                continue
            change = reached.rows - state.rows
            moved = self._largest(change)
            # A step multiplies the round-off of the rate by its length.
            noise = np.fmax(sizes, moved) * min(_EPSILON * (1e3 + 4 * dt * fastest), 1e-7)
            factor = 1.0
            if rates is not None:
                error = self._largest(change - dt * rates) * dt / (dt + self._dt)
                way = self._largest(reached.rows - start.rows)
                ratio = (error / (_ERROR_SHARE * moved + tolerance * way + noise + 1e-300)).max()
                factor = min(0.8 / math.sqrt(ratio + 1e-12), _MOST_GROWTH)
            share = self._features.passage(state, reached).share
            if share < 1 or factor < 0.5:
                dt *= rounded_down(max(min(share, factor, 0.9), 0.01))
                continue
            state = reached
            try:
                self._range.check(state)
            except RunError as error:
                return Outcome(state, str(error).partition(";")[0])
            rates = change / dt
            is_growing = (self._largest(state.rows) > 1.001 * sizes).any()
            sizes = np.maximum(sizes, self._largest(state.rows))
            time += dt
            self._dt = dt
            if (moved <= noise).all() and dt >= 1e8 * first_dt:  # over a shorter step, a slow mode would not show
                return Outcome(state)
            if (
                sizes.max() > 1e100
                or dt > 1e40 * first_dt
                or (is_growing and dt * self._conduction_rate(state) > _SINGULAR)
            ):
                return Outcome(state, "it grows without end", runs_away=True)
            dt *= rounded_down(factor)
        return Outcome(state, f"it still moves after {_MOST_STEPS} steps")

    def stability(self, state: State) -> Stability:
        """Judge the state at which the last run has come to rest."""
        self._iterate.rows[:] = state.rows
        self._solver.linearize(self._dt, 0.0, self._iterate)
        return stability_of(self._equation, state, self._solver.linear, self._dt)

    def _step(self, state: State, dt: float) -> tuple[State, str]:
        """Return the state after a step, and the reason if there is none."""
        equation = self._equation
        self._iterate.rows[:] = state.rows
        equation.state(0.0, self._iterate)
        if failure := self._solver.solve(dt, 0.0, equation.storage.times(self._iterate.array), self._iterate):
            return state, failure
        reached = State(0.0, self._iterate.rows.copy(), equation.state(0.0, self._iterate).values.copy())
        if not np.isfinite(self._largest(reached.rows)).all():
            return state, "the solution is not finite"
        return reached, self._features.pole_between(state, reached)

    def _conduction_rate(self, state: State) -> float:
        bound = stiffness_bound(self._equation)
        return bound + ExcessBound(self._equation, bound)(state).diffusive

    def _largest(self, rows: Array) -> Array:
        """Return the largest size in each field, which is infinite for NaN."""
        largest = self._equation.dofmap.largest_by_field(np.abs(rows))
        return global_max(self._equation.comm, np.where(np.isnan(largest), np.inf, largest))
