"""The steady state, F(0, u) = 0, that a run in time would reach."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError, Warn
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.anchors import FloatingPieces
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.equation import Equation
from pvem.equation.features import Features
from pvem.equation.first_guess import starts_at_zero
from pvem.equation.physical_range import PhysicalRange
from pvem.equation.storage import LumpedStorage, State
from pvem.equation.trends import Trend, common_trend
from pvem.linalg.linear_solver import LinearSolver, LinearSolverCache
from pvem.linalg.structure import Structure
from pvem.parallel.collective import global_max, global_range
from pvem.parallel.petsc import Resources
from pvem.stepping.feature_limit import PARTS_UNDER_CONTROL
from pvem.stepping.relaxation import Outcome, Relaxation
from pvem.stepping.solution import Solution
from pvem.stepping.stability import stability_of
from pvem.stepping.stage_solver import StageSolver
from pvem.stepping.step_size import remedy_for_jumps

_TOLERANCES = 1e-3, 1e-7  # of the relaxation; the second if the first has ended at an unstable state
_ANY_ERROR = 1e30
_FARTHEST = 1e12  # times a field's scale: round-off there hides the data, so that any state may pass for a root
_UNSTABLE = (
    "the steady state is unstable: a small disturbance would grow, so no run in time comes to rest there; "
    "check the reactions and the fluxes that rise with u, or use a transient time.scheme"
)
_PARTLY_MOLTEN = (
    "the steady state rests at a sharp melting point, so its u is right, but not its heat or its melted fraction; "
    "give melting a range, or use a transient time.scheme"
)


class SteadySolver:
    """This solves F = 0 directly where only one answer is possible, and else follows a run in time. Collective."""

    def __init__(self, discrete: DiscreteCase, solvers: LinearSolverCache, work: Work, warn: Warn) -> None:
        self.equation = equation = discrete.equation(lumped=False)
        self._discrete = discrete
        self._solvers = solvers
        self._work = work
        self._warn = warn
        self._range = PhysicalRange(discrete, equation)
        floating = FloatingPieces(equation)
        self._balance = [floating.balancing_load(discrete.spaces, discrete.case.origin)] if floating else []

    @cached_property
    def _features(self) -> Features:
        return Features(self._discrete, self.equation, PARTS_UNDER_CONTROL)

    def solve(self, rows: Array) -> Array:
        """Return the own rows of the steady state, from those of the initial state."""
        start = self.equation.state_of_rows(0.0, rows)
        with Resources() as resources:
            state = None if self._balance else self._only_root(start, resources)
            state = state or self._state_at_rest(start, resources)
        if warning := self._check(state):
            self._warn(warning)
        return state.rows

    def _root(self, start: State, resources: Resources) -> tuple[State | None, StageSolver]:
        """Solve F = 0 from a guess. Return any root that is found, and the solver with its factors."""
        equation = self.equation
        solver = StageSolver(equation, "steady", self._solvers, self._work, resources)
        iterate = Ghosted(equation.dofmap, resources)
        if not equation.is_linear:  # else no guess is needed, and a wild one would only cost digits
            iterate.rows[:] = start.rows
        failure = solver.solve(math.inf, 0.0, np.zeros_like(iterate.array), iterate)
        return None if failure else equation.state(0.0, iterate), solver

    def _only_root(self, start: State, resources: Resources) -> State | None:
        """Return the root, unless a run might come to rest elsewhere."""
        equation = self.equation
        root, solver = self._root(start, resources)
        if root is None or equation.structure == Structure.DEFINITE:
            return root
        if not (equation.is_linear or self._is_admissible(start, root)):
            return None
        trend = common_trend(self._features, start, root) if len(equation.dofmap.fields) == 1 else Trend(0)
        if Trend.FALLING in trend:
            return root
        if not (equation.is_linear or trend or self._is_nearly_linear(start, root, solver.linear)):
            return None
        stability = stability_of(equation, root, solver.linear, math.inf)
        if equation.is_linear and stability.grows and not stability.is_singular:
            self._warn(_UNSTABLE)
            return root
        return None if any(stability) else root

    def _is_nearly_linear(self, start: State, root: State, linear: LinearSolver) -> bool:
        """Tell whether the Jacobian at the root explains F on the way there, so that no other root lies between.

        No feature of a law may lie on that way, and a Newton step with that Jacobian must halve each field's distance.
        """
        equation = self.equation
        if self._features.passage(start, root).share < 1:
            return False
        for values in (start.values, (start.values + root.values) / 2):
            distance = root.rows - values[: equation.dofmap.n_rows]
            self._work.applications += 1
            try:
                left = distance - linear.solve(equation.rhs(0.0, values))
            except RunError:  # the Jacobian is singular
                return False
            own = [equation.dofmap.largest_by_field(np.abs(each)) for each in (left, distance, root.rows)]
            after, before, size = global_max(equation.comm, np.nan_to_num(own, nan=np.inf))
            if not (after <= before / 2 + 1e-9 * size).all():
                return False
        return True

    def _is_admissible(self, start: State, root: State) -> bool:
        """Tell whether a root is physical, lies near enough and on this side of every pole, and has its level held."""
        sizes = global_max(self.equation.comm, self.equation.dofmap.largest_by_field(np.abs(root.rows)))
        if any(size > _FARTHEST * scale.size > 0 for size, scale in zip(sizes, self.equation.scales)):
            return False
        try:
            self._check(root)
        except RunError:
            return False
        return not (self._features.pole_between(start, root) or FloatingPieces(self.equation, root.values))

    def _state_at_rest(self, start: State, resources: Resources) -> State:
        in_time = self._equation_in_time()
        relaxation = Relaxation(in_time, self._features, self._range, self._solvers, self._work, resources)
        first = self._start_in_time(in_time, start)
        if state := self._only_rest(start, first, relaxation):
            return state
        rest = None
        for tolerance in _TOLERANCES:
            outcome = relaxation.run(first, tolerance)
            if outcome.failure:
                break
            rest = self._steady_state(outcome.state)
            if not relaxation.stability(outcome.state).grows:
                return rest
        if rest is None:
            return self._root_instead(start, outcome, resources)
        self._warn(_UNSTABLE)
        return rest

    def _start_in_time(self, in_time: Equation, start: State) -> State:
        """A vertex between materials may start partly molten, which its u does not tell."""
        state = in_time.state_of_values(0.0, start.values)
        own = slice(len(state.rows))
        is_initial = start.values[own] == self._discrete.initial[own]
        return in_time.state_of_rows(0.0, np.where(is_initial, self._discrete.initial_rows(in_time), state.rows))

    def _steady_state(self, rest: State) -> State:
        """Keep only the u of a state at rest, and warn if its heat is lost with the rest."""
        state = self.equation.state_of_values(0.0, rest.values)
        if self._balance and (enthalpy := self._discrete.enthalpy):
            sizes = [np.abs(rows).max(initial=0) for rows in (enthalpy.rows_for(state.rows) - rest.rows, rest.rows)]
            lost, size = global_max(self.equation.comm, sizes)
            if lost > 1e-6 * size:
                self._warn(_PARTLY_MOLTEN)
        return state

    def _only_rest(self, start: State, first: State, relaxation: Relaxation) -> State | None:
        """Where a single steady state is possible, the way there does not matter, and the steps may grow freely."""
        if len(self.equation.dofmap.fields) > 1 or Trend.FALLING not in common_trend(self._features, start, start):
            return None
        outcome = relaxation.run(first, _ANY_ERROR)
        if outcome.failure or Trend.FALLING not in common_trend(self._features, start, outcome.state):
            return None
        rest = self._steady_state(outcome.state)
        has_sources_in_u = any(marks.law.kind == "source" for marks in self._features.laws)
        return rest if not has_sources_in_u or self._is_admissible(start, rest) else None

    def _equation_in_time(self) -> Equation:
        """Return the equation with the true heat where that may be conserved, and else with the plainest mass."""
        equation = self.equation
        storage = equation.storage if self._balance else LumpedStorage(equation.mass)
        if self._discrete.enthalpy and (self._balance or len(equation.dofmap.fields) > 1):
            storage = self._discrete.enthalpy
        terms = [*equation.terms, *self._balance]
        return Equation(equation.dofmap, storage, equation.dirichlet, terms, equation.scales)

    def _root_instead(self, start: State, outcome: Outcome, resources: Resources) -> State:
        """After a run that has not come to rest, return a root with a warning, or else say what went wrong."""
        equation = self.equation
        root, solver = (None, None) if self._balance else self._root(start, resources)
        if root and solver and self._is_admissible(start, root):
            if stability_of(equation, root, solver.linear, math.inf).grows:
                self._warn(_UNSTABLE)
                return root
            if not outcome.runs_away:
                self._warn(
                    "this steady state is stable, but a run in time may reach another, or none: it could not be "
                    f"followed from the initial state, since {outcome.failure}; compare with a transient time.scheme"
                )
                return root
        equation.check_state(outcome.state)
        self._range.check(outcome.state)
        equation.raise_data_errors()
        low, high = global_range(equation.comm, outcome.state.values[self._discrete.space.dofs.vertex_dofs])
        raise RunError(
            f"no steady state was found: a run in time from the initial state takes {self._discrete.space.name} to "
            f"between {low:.6g} and {high:.6g}, where {outcome.failure}; {_remedy(equation)}"
        )

    def _check(self, state: State) -> str:
        """Refuse a state that has no physical meaning. Return a warning if it is doubtful."""
        self.equation.check_state(state)
        return self._range.check(state, is_at_rest=True)


def _remedy(equation: Equation) -> str:
    return remedy_for_jumps(equation) or (
        "there may be none: check that the losses can balance the sources, "
        "try another equation.initial, or use a transient time.scheme"
    )


class SteadySolution(Solution):
    """This holds the initial state of a steady case, and after `advance` its steady state."""

    def __init__(
        self, discrete: DiscreteCase, solvers: LinearSolverCache, work: Work, resources: Resources, warn: Warn
    ) -> None:
        super().__init__(discrete, work)
        self._solver = SteadySolver(discrete, solvers, work, warn)
        self._equation = self._solver.equation
        dofmap = self._equation.dofmap
        self._rows = Ghosted(dofmap, resources)
        is_zero = np.array([starts_at_zero(physics, discrete.case.settings) for physics in discrete.case.fields])
        self.set_rows(np.where(is_zero[dofmap.field_of[: dofmap.n_rows]], 0.0, discrete.initial_rows(self._equation)))

    @property
    def equation(self) -> Equation:
        return self._equation

    @property
    def rows(self) -> Array:
        return self._rows.rows

    def state(self, time: float | None = None) -> State:
        return self._equation.state(0.0, self._rows)

    def set_rows(self, rows: Array) -> None:
        self._rows.rows[:] = rows
        self._is_solved = False

    def has_reached(self, until: float) -> bool:
        return self._is_solved

    def advance(self, until: float, most_steps: int) -> int:
        self._rows.rows[:] = self._solver.solve(self.rows)
        self._is_solved = True
        return 0

    def progress(self) -> dict[str, Any]:
        return {"steps": 0, "dt": 0.0, "scheme": "steady", "memory": {}}

    def resume(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        self.set_rows(rows)
        self._is_solved = True

    def summary(self) -> dict[str, Any]:
        return {"scheme": "steady", "dt": None, "steps": None, "time": None, "lambda_max": None}
