"""What a time-stepping scheme offers to the controller that chooses its steps."""

from abc import ABC, abstractmethod

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.case.schedule import JUMP_ULPS
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import NonlinearBounds, Operator


class Scheme(ABC):
    """A step is first attempted, which leaves the state alone, and then accepted. Every method is collective."""

    failure = ""  # why the last attempt failed
    applications = 0  # evaluations of the right-hand side so far

    # For schemes with error control.
    error_order = 0  # the power of dt in the estimate
    longest_step = np.inf
    steps_worth_a_change = 0  # what changing dt costs, counted in steps

    def __init__(self, name: str, operator: Operator, current: Ghosted, trial: Ghosted) -> None:
        self.name = name
        self.operator = operator
        self._current = current
        self._trial = trial

    @property
    def rows(self) -> Array:
        """The state on this rank's own rows, shape (n_rows,). It is a view, to be read only."""
        return self._current.rows

    @property
    def trial_rows(self) -> Array:
        """The same for the result of the last attempt."""
        return self._trial.rows

    def set_rows(self, rows: Array) -> None:
        self._current.rows[:] = rows

    def state(self, time: float) -> Array:
        """The complete state, shape (n_local,), with the Dirichlet values of `time`. It is a view, to be read only."""
        return self.operator.complete(self._current, time)

    def trial_state(self, time: float) -> Array:
        """The same for the result of the last attempt."""
        return self.operator.complete(self._trial, time)

    @abstractmethod
    def attempt(self, time: float, dt: float) -> bool:
        """Take a trial step. False if a shorter one is needed to get anywhere."""

    def accept(self) -> None:
        self._current, self._trial = self._trial, self._current

    def march(self, start: float, dt: float, steps: range) -> None:
        """Take these of the equal steps that begin at `start`."""
        for step in steps:
            time = start + step * dt
            if not self.attempt(time, dt):
                self.operator.raise_data_errors()
                raise RunError(f"{self.failure} at t = {time:.6g}; lower time.dt, or use scheme auto")
            self.accept()

    def error(self) -> Array:
        """The estimated error of the last attempt, shape (n_rows,)."""
        raise NotImplementedError

    def cheapest_step(self, time: float, longest: float) -> float:
        """Of the steps up to this length, the one with the least work for the time that it covers."""
        return longest

    def share_of_tolerance(self, tolerance: float) -> float:
        """The part of the tolerance that one step may use."""
        return 1.0

    def nonlinear_bounds(self, time: float, linear_bound: float) -> NonlinearBounds:
        """At the present state."""
        if not self.operator.is_nonlinear:
            return NonlinearBounds(0.0, 0.0)
        return self.operator.nonlinear_bounds(time, self.state(time), linear_bound)

    def seconds(self) -> dict[str, float]:
        """Parts of the time spent integrating."""
        return {}


def stage_times(start: Array | float, dt: float, fractions: Array) -> Array:
    """`start + c dt`, but a hair inside the step, so that data which jump at either end are read on the right side."""
    hair = JUMP_ULPS * np.spacing(start + dt)
    return np.clip(start + dt * fractions, start + hair, start + dt - hair)
