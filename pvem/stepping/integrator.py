"""Choosing the steps: what all controllers share, and equal steps."""

import math
from abc import ABC, abstractmethod
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.formula.regularize import switches_in_u
from pvem.monitors.bounds.bounds import Bounds
from pvem.stepping.stepper import Scheme

_STEPS_BETWEEN_LOOKS = 100
_HOPELESS_STEPS = 1e6
_WIDEN_THE_JUMP = "give the jump a width, as in (1 - tanh((u - 1)/0.01))/2 for u < 1"
_SMOOTH_THE_JUMP = f"the reaction jumps with u, and may be switching on and off: {_WIDEN_THE_JUMP}"


class Controller(ABC):
    """Advances a scheme in time, as PETSc's TS does. Every method is collective."""

    bounds: Bounds | None = None

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme
        self.time = 0.0
        self.steps = 0
        self.longest_dt = 0.0  # so far
        self._earlier_applications = 0

    @abstractmethod
    def advance(self, until: float, most: int) -> None:
        """Take at most `most` steps towards `until`, and land on it exactly. `most` does not affect the steps."""

    def state(self) -> Array:
        return self.scheme.state(self.time)

    def set_rows(self, rows: Array) -> None:
        """Replace the state, at the present time."""
        self.scheme.set_rows(rows)

    @property
    def applications(self) -> int:
        return self._earlier_applications + self.scheme.applications

    def seconds(self) -> dict[str, float]:
        """Parts of the time spent integrating."""
        return self.scheme.seconds()

    def progress(self) -> dict[str, Any]:
        """What a checkpoint keeps besides the time and the state."""
        return {
            "steps": self.steps,
            "dt": self.longest_dt,
            "applications": self.applications,
            "scheme": self.scheme.name,
            "memory": self._memory(),
        } | ({"bounds": self.bounds.memory()} if self.bounds else {})

    def resume(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        self.scheme.set_rows(rows)
        self.time = time
        self.steps = progress["steps"]
        self.longest_dt = progress["dt"]
        self._earlier_applications = progress["applications"]
        if self.bounds:
            self.bounds.recall(progress["bounds"])
        if progress["scheme"] == self.scheme.name:
            self._recall(progress["memory"])

    def rewind(self, time: float, rows: Array, progress: dict[str, Any]) -> None:
        """The same for a controller that has taken steps itself."""
        self.resume(time, rows, progress)
        self._earlier_applications -= self.applications - progress["applications"]

    def _memory(self) -> dict[str, Any]:
        """What, besides the state, makes a restarted run take the same steps."""
        return {}

    def _recall(self, memory: dict[str, Any]) -> None:  # noqa: B027
        """The memory may be another controller's, since a restart may add or drop time.dt."""

    def _count_steps(self, steps: int, dt: float, time: float) -> None:
        self.time = time
        self.steps += steps
        self.longest_dt = max(self.longest_dt, dt)
        if self.bounds:
            self.bounds.enforce(self.scheme, time, dt)
        self._check_state()

    def _check_state(self) -> None:
        if self.scheme.operator.watches_state:
            self.scheme.operator.check_state(self.time, self.state())


def step_count(span: float, longest: float) -> int:
    return max(1, math.ceil(span / longest - 1e-9))


@dataclass(frozen=True)
class _Course:
    """`count` equal steps from `start` to `until`."""

    start: float
    until: float
    count: int


class EqualSteps(Controller):
    def __init__(self, scheme: Scheme, longest: float) -> None:
        super().__init__(scheme)
        self._longest = longest
        self._course: _Course | None = None

    def advance(self, until: float, most: int) -> None:
        course = self._course
        if course is None or course != self._course_from(course.start, until):
            course = self._course = self._course_from(self.time, until)
        dt = (until - course.start) / course.count
        done = round((self.time - course.start) / dt)
        most = 1 if self.bounds or self.scheme.operator.watches_state else most
        steps = range(done, min(course.count, done + most))
        self.scheme.march(course.start, dt, steps)
        self._count_steps(len(steps), dt, until if steps.stop == course.count else course.start + steps.stop * dt)

    def _course_from(self, start: float, until: float) -> _Course:
        return _Course(start, until, step_count(until - start, self._longest))

    def _memory(self) -> dict[str, Any]:
        return asdict(self._course) if self._course else {}

    def _recall(self, memory: dict[str, Any]) -> None:
        if "count" in memory:
            self._course = _Course(memory["start"], memory["until"], int(memory["count"]))


class VariableSteps(Controller):
    failure = ""  # why the last step was rejected

    def __init__(self, scheme: Scheme) -> None:
        super().__init__(scheme)
        self._may_jump = any(term.may_jump for term in scheme.operator.nonlinear)
        self._time_at_last_look = 0.0
        self._last_advance = 0.0

    def advance(self, until: float, most: int) -> None:
        for _ in range(most):
            while not self._try_step(until):
                pass
            if self._may_jump and self.steps % _STEPS_BETWEEN_LOOKS == 0:
                self._refuse_chatter(until)
            if self.time == until:
                return

    def _refuse_chatter(self, until: float) -> None:
        """A jump that holds u at its threshold is crossed back and forth for ever, in ever so short steps."""
        advance = self.time - self._time_at_last_look
        is_hopeless = (until - self.time) * _STEPS_BETWEEN_LOOKS > _HOPELESS_STEPS * advance
        if is_hopeless and advance < 2 * self._last_advance and self._is_held_back():
            raise RunError(f"at t = {self.time:.6g} the steps are too short to get anywhere; {_SMOOTH_THE_JUMP}")
        self._time_at_last_look = self.time
        self._last_advance = advance

    def _is_held_back(self) -> bool:
        """Whether the steps are shorter than stability alone would have them."""
        return True

    @abstractmethod
    def _try_step(self, until: float) -> bool: ...

    def _even_step(self, until: float, longest: float) -> float:
        """The first of equal steps to `until`, so that no sliver is left before it."""
        if not longest > max(1e-13 * self.time, 1e-24 * until):
            self.scheme.operator.raise_data_errors()
            remedy = "the solution may blow up there: check the reaction and the source, or raise time.tolerance"
            raise RunError(
                f"the step fell to nothing at t = {self.time:.9g} ({self.failure or 'the error stays too large'}); "
                + (_SMOOTH_THE_JUMP if self._may_jump else remedy)
            )
        return (until - self.time) / step_count(until - self.time, longest)

    def _accept(self, dt: float, until: float) -> None:
        self.scheme.accept()
        self.failure = ""
        self._count_steps(1, dt, until if dt == until - self.time else self.time + dt)


class SteadyState(Controller):
    def advance(self, until: float, most: int) -> None:
        if not self.scheme.attempt(0.0, np.inf):
            self.scheme.operator.raise_data_errors()
            if any(term.may_jump for term in self.scheme.operator.nonlinear):
                raise RunError(f"{self.scheme.failure}; {_SMOOTH_THE_JUMP}")
            formulas = [formula for term in self.scheme.operator.nonlinear for formula in term.formulas]
            if jumping := [formula for formula in formulas if switches_in_u(formula.node)]:
                raise RunError(f"{self.scheme.failure}; {jumping[0].key} jumps with u: {_WIDEN_THE_JUMP}")
            raise RunError(
                f"{self.scheme.failure}; there may be no unique steady state: "
                "try another equation.initial as the first guess, or run in time towards it"
            )
        self.scheme.accept()
        self._check_state()
