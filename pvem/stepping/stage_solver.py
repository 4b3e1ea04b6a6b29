"""The algebraic system of an implicit stage or a steady state, and the choice of its solver."""

import math

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.linalg.linear_solver import LinearSolverCache, Role
from pvem.linalg.linear_system import LinearSystemSolver
from pvem.linalg.newton import NewtonSolver
from pvem.linalg.sparse import linear_combination
from pvem.parallel.petsc import Resources


class _Stage:
    """This is G(y) = M y - shift F(t, u(y)) - load, or -F for an infinite shift. It puts each y into `iterate`."""

    def __init__(
        self, equation: Equation, shift: float, time: float, load: Array, iterate: Ghosted, work: Work
    ) -> None:
        self.load = load
        self.is_steady = shift == math.inf
        self._equation = equation
        self._shift = shift
        self._time = time
        self._iterate = iterate
        self._work = work

    def residual(self, rows: Array) -> Array:
        self._work.applications += 1
        rhs = self._equation.rhs(self._time, self.complete(rows).values)
        if self.is_steady:
            return -rhs
        return self._equation.storage.times(self._iterate.array) - self._shift * rhs - self.load

    def jacobian(self, rows: Array) -> csr_matrix:
        """Return M - shift dF/dy."""
        storage = self._equation.storage
        state = self.complete(rows)
        jacobian = self._equation.jacobian(self._time, state.values)
        storage.chain_rule(jacobian, state)
        if self.is_steady:
            return linear_combination([jacobian], [-1])
        return linear_combination([jacobian, storage.matrix], [-self._shift, 1])

    def complete(self, rows: Array) -> State:
        self._iterate.rows[:] = rows
        return self._equation.state(self._time, self._iterate)


class StageSolver:
    """This solves M y - shift F(t, u(y)) = load, where an infinite shift stands for F(t, u) = 0.

    A linear equation is factorised once for each shift. Only a nonlinear one goes to Newton's method.
    """

    def __init__(
        self, equation: Equation, role: Role, solvers: LinearSolverCache, work: Work, resources: Resources
    ) -> None:
        """`role` is that of the linear solver for a single linear field, which needs no outer iteration."""
        is_one_solve = equation.is_linear and len(equation.dofmap.fields) == 1
        self.linear = solvers.solver_for(
            equation.dofmap, role if is_one_solve else "correction", equation.structure, work
        )
        self.method: LinearSystemSolver | NewtonSolver = LinearSystemSolver(self.linear)
        if not equation.is_linear:
            self.method = NewtonSolver(self.linear, resources, may_jump=bool(equation.jumping_terms))
        self._equation = equation
        self._work = work
        work.seconds.setdefault("factorize", 0.0)
        self._shift = math.nan

    def solve(self, shift: float, time: float, load: Array, iterate: Ghosted) -> str:
        """Improve the guess in `iterate`, and leave it complete. Return the reason for a failure, or nothing."""
        stage = _Stage(self._equation, shift, time, load, iterate, self._work)
        failure = ""
        if self._equation.dofmap.n_global_rows:
            # A shift that differs in its last digits leaves a residual that far below the step's own change.
            is_new = not math.isclose(shift, self._shift, rel_tol=1e-9)
            if is_new:
                self._shift = shift
            failure = self.method.solve(stage, iterate.rows, is_new)
        if failure:
            self._shift = math.nan
        stage.complete(iterate.rows)
        return failure

    def linearize(self, shift: float, time: float, iterate: Ghosted) -> None:
        """Give the `linear` solver the matrix M - shift dF/dy at the rows of `iterate`."""
        stage = _Stage(self._equation, shift, time, np.zeros_like(iterate.array), iterate, self._work)
        self.linear.set_matrix(stage.jacobian(iterate.rows))
        self._shift = math.nan
