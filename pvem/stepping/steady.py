"""The steady state, F(0, u) = 0."""

import math
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.anchors import check_anchored
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.equation import Equation
from pvem.equation.spectral_bound import ExcessBound, stiffness_bound
from pvem.equation.storage import State
from pvem.formula.regularize import switches_in_u
from pvem.linalg.linear_solver import LinearSolverCache
from pvem.linalg.newton import NewtonSolver
from pvem.parallel.petsc import Resources
from pvem.stepping.solution import Solution
from pvem.stepping.stage_solver import StageSolver
from pvem.stepping.step_size import SMOOTH_THE_JUMP, WIDEN_THE_JUMP

_MOST_PSEUDO_STEPS = 80
_ITERATIONS_FROM_A_GOOD_GUESS = 12


def solve_steady(equation: Equation, guess: Array, solvers: LinearSolverCache, work: Work) -> Array:
    """Return the own rows of the steady state, from those of a first guess. Collective."""
    with Resources() as resources:
        solver = StageSolver(equation, "steady", solvers, work, resources)
        iterate = Ghosted(equation.dofmap, resources)
        if not equation.is_linear:  # else no guess is needed, and a wild one would only cost digits
            iterate.rows[:] = guess
        failure = solver.solve(math.inf, 0.0, np.zeros_like(iterate.array), iterate)
        if failure and not _continue_in_pseudo_time(equation, solver, guess, iterate):
            equation.raise_data_errors()
            raise RunError(f"{failure}; {_remedy(equation)}")
        equation.check_state(equation.state(0.0, iterate))
        return iterate.rows


def _continue_in_pseudo_time(equation: Equation, solver: StageSolver, guess: Array, iterate: Ghosted) -> bool:
    """Carry the guess towards the steady state by implicit Euler steps of growing length, and try again from there.

    That serves where the Jacobian at the guess is singular, too. Return whether `iterate` ends as the steady state.
    """
    if isinstance(solver.method, NewtonSolver):
        solver.method.most_steady_iterations = _ITERATIONS_FROM_A_GOOD_GUESS
    iterate.rows[:] = guess
    bound = stiffness_bound(equation)
    dt = 10 / (bound + sum(ExcessBound(equation, bound)(equation.state(0.0, iterate))) or 1)
    for step in range(1, _MOST_PSEUDO_STEPS + 1):
        if not 0 < dt < math.inf:
            break
        iterate.rows[:] = guess
        if solver.solve(dt, 0.0, equation.storage.times(equation.state(0.0, iterate).values), iterate):
            dt /= 10
            continue
        guess = iterate.rows.copy()
        dt *= 4
        if step % 4 == 0 and not solver.solve(math.inf, 0.0, np.zeros_like(iterate.array), iterate):
            return True
    return False


def _remedy(equation: Equation) -> str:
    if equation.jumping_terms:
        return SMOOTH_THE_JUMP
    formulas = [formula for term in equation.other_terms for formula in term.formulas]
    if jumping := [formula for formula in formulas if switches_in_u(formula.node)]:
        return f"{jumping[0].key} jumps with u: {WIDEN_THE_JUMP}"
    return (
        "there may be no unique steady state: "
        "try another equation.initial as the first guess, or run in time towards it"
    )


class SteadySolution(Solution):
    """This holds the first guess of a steady case, and after `advance` its steady state."""

    def __init__(self, discrete: DiscreteCase, solvers: LinearSolverCache, work: Work, resources: Resources) -> None:
        super().__init__(discrete, work)
        self._equation = discrete.equation(lumped=False)
        check_anchored(self._equation, discrete.spaces, discrete.case.origin)
        self._solvers = solvers
        self._rows = Ghosted(self._equation.dofmap, resources)
        self.set_rows(discrete.initial_rows(self._equation))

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
        self._rows.rows[:] = solve_steady(self._equation, self.rows, self._solvers, self.work)
        self._is_solved = True
        return 0

    def progress(self) -> dict[str, Any]:
        return {"steps": 0, "dt": 0.0, "scheme": "steady", "memory": {}}

    def resume(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        self.set_rows(rows)
        self._is_solved = True

    def summary(self) -> dict[str, Any]:
        return {"scheme": "steady", "dt": None, "steps": None, "time": None, "lambda_max": None}
