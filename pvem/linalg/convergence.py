"""When Newton's method has converged. Neither SNES's own tolerances nor the user's decide that."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.linalg.linear_solver import LinearSolver
from pvem.parallel.collective import global_sum

_EPSILON = float(np.finfo(float).eps)


class Norms(NamedTuple):
    """The 2-norms of an iteration, in the order in which SNES gives them."""

    iterate: float
    step: float
    residual: float


class System(Protocol):
    """This is the algebraic system G(u) = 0. Both methods take the own rows of u, and return local arrays."""

    load: Array  # the part of G that is free of u
    is_steady: bool

    def residual(self, rows: Array) -> Array: ...

    def jacobian(self, rows: Array) -> csr_matrix: ...


class ConvergenceTest:
    """This judges one solve, which starts from the own rows `first_guess`. Every method is collective."""

    def __init__(self, system: System, linear: LinearSolver, first_guess: Array) -> None:
        self._system = system
        self._linear = linear
        self._dofmap = linear.dofmap
        self._has_several_fields = len(linear.dofmap.fields) > 1
        self._first_guess = first_guess
        self._first_residual = np.inf
        self._last_iterate = first_guess
        self._last_steps: Array | float = np.inf

    def has_converged(self, iteration: int, norms: Norms, rows: Array, residual: Array) -> bool:
        """Tell whether each equation holds to its round-off, or the residual is gone and the last step was small."""
        if iteration == 0:
            self._first_residual = norms.residual
        round_off = self._round_off(rows, self._linear.diagonal)
        change = rows - self._first_guess
        sums = [np.count_nonzero(np.abs(residual) > round_off), round_off @ round_off, change @ change]
        exceeding, round_off_square, change_square = global_sum(self._dofmap.comm, sums)
        is_gone = norms.residual <= max(math.sqrt(round_off_square), 1e-9 * self._first_residual)
        if self._has_several_fields:
            return iteration > 0 and self._has_each_field_settled(rows) and is_gone
        if iteration > 0 and is_gone and norms.step <= self._small_step(norms.iterate, math.sqrt(change_square)):
            return True
        return not exceeding and self._is_round_off(rows, residual)

    def has_reached_round_off(self, rows: Array, has_stalled: bool) -> bool:
        """Tell, after SNES has given up, whether the residual is round-off or one more step would change nothing."""
        if self._has_several_fields:
            return False
        comm = self._dofmap.comm
        residual = self._system.residual(rows)[: len(rows)]
        self._linear.set_matrix(self._system.jacobian(rows))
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
        negligible = max((1e-10 if self._system.is_steady else 1e-12) * size, 1e-13 * first_size * has_stalled)
        return math.sqrt(global_sum(comm, step @ step)) <= negligible

    def _small_step(self, size: Array | float, change: Array | float) -> Array | float:
        """Return the longest negligible step, for an iterate of this norm and this distance from the first guess."""
        return 1e-9 * size if self._system.is_steady else np.maximum(1e-5 * change, 1e-12 * size)

    def _has_each_field_settled(self, rows: Array) -> bool:
        """Judge each field by its last step, since the round-off of a fast reaction can hide slow modes otherwise."""
        differences = rows, rows - self._first_guess, rows - self._last_iterate
        sizes, changes, steps = np.sqrt(self._dofmap.sums_by_field(*(each**2 for each in differences)))
        is_noise = (steps <= 1e-14 * sizes.max()) & (steps > self._last_steps / 2)  # from a larger field
        self._last_iterate = rows.copy()
        self._last_steps = steps
        return bool(((steps <= self._small_step(sizes, changes)) | is_noise).all())

    def _is_round_off(self, rows: Array, residual: Array) -> bool:
        """Judge by the Jacobian at these rows. The last one may be that of a wild iterate, and far larger."""
        diagonal = np.abs(self._system.jacobian(rows).diagonal()[: len(rows)])
        return not global_sum(self._dofmap.comm, np.count_nonzero(np.abs(residual) > self._round_off(rows, diagonal)))

    def _round_off(self, rows: Array, diagonal: Array) -> Array:
        """Return the round-off in each residual, with the Jacobian's diagonal standing for its row of |J|."""
        return 8 * _EPSILON * (diagonal * np.abs(rows) + np.abs(self._system.load[: len(rows)]))
