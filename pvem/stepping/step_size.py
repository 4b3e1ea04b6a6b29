"""What every rule for the size of the steps offers, and the rule of equal steps."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from pvem.base.errors import RunError
from pvem.equation.equation import Equation
from pvem.formula.regularize import switches_in_u, without_modulo
from pvem.stepping.stepper import Step, Stepper

_WIDEN_THE_JUMP = "give the jump a width, as in (1 - tanh((u - 1)/0.01))/2 for u < 1"


class Position(NamedTuple):
    """This is where the integrator stands before a step."""

    time: float
    stop: float  # the next time on which a step must end
    sample_time: float  # the next at which a monitor needs the state
    longest_dt: float  # so far


class TimeGrid(NamedTuple):
    """The time from `start` to `until` is cut into `steps` equal steps."""

    start: float
    until: float
    steps: int

    @classmethod
    def with_steps_up_to(cls, longest: float, start: float, until: float) -> "TimeGrid":
        return cls(start, until, max(1, math.ceil((until - start) / longest - 1e-9)))

    @property
    def dt(self) -> float:
        return (self.until - self.start) / self.steps

    def time_after(self, steps: int) -> float:
        """Return the end of so many steps. That of the last is `until` exactly."""
        return self.until if steps == self.steps else self.start + steps * self.dt


class StepSize(ABC):
    """A rule only proposes steps and judges them. It changes neither the time nor the state. It is collective."""

    accepts_every_step = False  # so that many may be taken at once
    _failure = ""  # why the last step was rejected, if not for its error

    @abstractmethod
    def propose(self, stepper: Stepper, position: Position) -> TimeGrid:
        """Return a grid that ends at the next stop, and has the present time as one of its points."""

    def judge(self, stepper: Stepper, step: Step, position: Position) -> bool:
        """Tell whether to accept an attempt. If not, the next proposal is shorter."""
        return True

    def checks_interpolation(self) -> bool:
        """Tell whether a state within the next step will be as good as the run's tolerance."""
        return False

    def is_held_back(self) -> bool:
        """Tell whether the steps are shorter than stability alone would have them."""
        return True

    @abstractmethod
    def saved(self) -> dict[str, Any]:
        """Return what makes a restarted run take the same steps."""

    @abstractmethod
    def restore(self, saved: dict[str, Any]) -> None:
        """Take that up again. It may be another rule's, since a restart may add or drop time.dt."""

    def _grid(self, stepper: Stepper, position: Position, longest: float) -> TimeGrid:
        """Return equal steps to the stop, so that no sliver is left before it; or end a run that gets nowhere."""
        if not longest > max(1e-13 * position.time, 1e-24 * position.stop):
            stepper.equation.raise_data_errors()
            cause = self._failure or "the error stays too large"
            remedy = "the solution may blow up there: check the reaction and the source, or raise time.tolerance"
            remedy = remedy_for_jumps(stepper.equation) or remedy
            raise RunError(f"the step fell to nothing at t = {position.time:.9g} ({cause}); {remedy}")
        return TimeGrid.with_steps_up_to(longest, position.time, position.stop)


def remedy_for_jumps(equation: Equation) -> str:
    """Return what to do about the laws that jump with u, or nothing if there are none."""
    formulas = [formula for term in equation.other_terms for formula in term.formulas]
    keys = dict.fromkeys(formula.key for formula in formulas if switches_in_u(without_modulo(formula.node)))
    if equation.jumping_terms and len(keys) <= 1:
        return f"the reaction jumps with u, and may be switching on and off: {_WIDEN_THE_JUMP}"
    return f"{' or '.join(keys)} jumps with u: {_WIDEN_THE_JUMP}" if keys else ""


def rounded_down(factor: float) -> float:
    """Round to a power of 2^(1/16), so that round-off, which differs with the partition, does not steer the steps."""
    return 2 ** (math.floor(16 * math.log2(factor) + 1e-6) / 16)


class FixedSteps(StepSize):
    """The time between two stops is cut into the fewest equal steps that are no longer than `longest`."""

    accepts_every_step = True

    def __init__(self, longest: float) -> None:
        self._longest = longest
        self._present: TimeGrid | None = None

    def propose(self, stepper: Stepper, position: Position) -> TimeGrid:
        """A grid is kept until its end, so that neither batches nor restarts change the steps by round-off."""
        grid = self._present
        if grid is None or grid != TimeGrid.with_steps_up_to(self._longest, grid.start, position.stop):
            grid = self._present = TimeGrid.with_steps_up_to(self._longest, position.time, position.stop)
        return grid

    def saved(self) -> dict[str, Any]:
        return dict(zip(("start", "until", "count"), self._present or ()))

    def restore(self, saved: dict[str, Any]) -> None:
        self._present = TimeGrid(saved["start"], saved["until"], int(saved["count"])) if "count" in saved else None
