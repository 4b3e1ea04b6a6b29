"""Choosing the steps: equal ones, or ones that follow a reaction's stiffness."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pvem.arrays import Array
from pvem.errors import RunError
from pvem.stepping.explicit import StrongStability
from pvem.stepping.scheme import Scheme


class Stepper(ABC):
    """Advances a scheme in time, as PETSc's TS does. Every method is collective."""

    def __init__(self, scheme: Scheme) -> None:
        self.scheme, self.system = scheme, scheme.system
        self.time, self.steps = 0.0, 0
        self.dt = 0.0  # the longest step so far
        self.memory: dict[str, float] = {}  # what, besides the state, makes a restarted run take the same steps
        self._earlier_applications = 0

    @abstractmethod
    def advance(self, until: float, most: int) -> None:
        """Take at most `most` steps towards `until`, and land on it exactly. `most` does not affect the steps."""

    def state(self) -> Array:
        return self.system.complete(self.scheme.current, self.time)

    @property
    def applications(self) -> int:
        return self._earlier_applications + self.scheme.applications

    def progress(self) -> dict[str, Any]:
        """What a checkpoint keeps besides the time and the state."""
        counts = {"steps": self.steps, "dt": self.dt, "applications": self.applications}
        return counts | {"scheme": self.scheme.name, "memory": self.memory}

    def resume(self, time: float, progress: dict[str, Any]) -> None:
        self.time, self.steps, self.dt = time, progress["steps"], progress["dt"]
        self._earlier_applications = progress["applications"]
        if progress["scheme"] == self.scheme.name:
            self.memory |= progress["memory"]

    def _passed(self, steps: int, dt: float, time: float) -> None:
        self.time, self.steps, self.dt = time, self.steps + steps, max(self.dt, dt)


def step_count(span: float, longest: float) -> int:
    return max(1, math.ceil(span / longest - 1e-9))


class EqualSteps(Stepper):
    def __init__(self, scheme: Scheme, longest: float) -> None:
        super().__init__(scheme)
        self._longest = longest

    def advance(self, until: float, most: int) -> None:
        if not self._on_course(until):
            self.memory = {"start": self.time, "until": until, "count": step_count(until - self.time, self._longest)}
        start, count = self.memory["start"], int(self.memory["count"])
        dt = (until - start) / count
        done = round((self.time - start) / dt)
        steps = range(done, min(count, done + most))
        self.scheme.march(start, dt, steps)
        self._passed(len(steps), dt, until if steps.stop == count else start + steps.stop * dt)

    def _on_course(self, until: float) -> bool:
        memory = self.memory
        return memory.get("until") == until and memory["count"] == step_count(until - memory["start"], self._longest)


class VariableSteps(Stepper):
    def advance(self, until: float, most: int) -> None:
        for _ in range(most):
            while not self._try_step(until):
                pass
            if self.time == until:
                return

    @abstractmethod
    def _try_step(self, until: float) -> bool: ...

    def _divide(self, until: float, longest: float) -> float:
        """Equal steps to `until`, so that no sliver is left before it."""
        if not longest > max(1e-13 * self.time, 1e-24 * until):
            self.system.raise_callback_errors()
            reason = self.scheme.failure or "the error stays too large"
            raise RunError(
                f"the step fell to nothing at t = {self.time:.9g} ({reason}); "
                "the solution may blow up there: check the reaction and the source, or raise time.tolerance"
            )
        return (until - self.time) / step_count(until - self.time, longest)

    def _accept(self, dt: float, until: float) -> None:
        self.scheme.accept()
        self._passed(1, dt, until if dt == until - self.time else self.time + dt)


class ReactingSteps(VariableSteps):
    """An SSP scheme with a reaction: the bound on lambda_max moves with the solution."""

    scheme: StrongStability
    _ACCURACY = 8  # no error control watches the reaction, so it gets several steps in its own time scale

    def __init__(self, scheme: StrongStability, cfl: float, dt: float | None) -> None:
        super().__init__(scheme)
        self._cfl, self._given = cfl, dt
        self._cap = np.inf

    def _try_step(self, until: float) -> bool:
        scheme, spectrum, limit = self.scheme, self.scheme.spectrum, self.scheme.tableau.linear_limit
        stiffness = scheme.reaction_stiffness(scheme.current, self.time)
        longest = scheme.tableau.stable_step(spectrum.upper_bound + self._ACCURACY * stiffness, self._cfl)
        dt = self._divide(until, min(self._given or longest, self._cap))
        scheme.attempt(self.time, dt)
        reached = scheme.reaction_stiffness(scheme.trial, self.time + dt)
        if self._given and not dt * (spectrum.estimate + reached) <= limit:
            self.system.raise_callback_errors()
            raise RunError(
                f"at t = {self.time:.6g} the reaction is too stiff for time.dt = {self._given:g}; "
                "lower it, or leave it out so that the step follows the reaction"
            )
        if not self._given and not dt * (spectrum.upper_bound + self._ACCURACY / 2 * reached) <= limit:
            scheme.failure, self._cap = "the reaction is too stiff, or not finite", dt / 4
            return False
        self._cap = np.inf
        self._accept(dt, until)
        return True


class SteadyState(Stepper):
    def advance(self, until: float, most: int) -> None:
        if not self.scheme.attempt(0.0, np.inf):
            self.system.raise_callback_errors()
            raise RunError(
                f"{self.scheme.failure}; there may be no unique steady state: "
                "try another equation.initial as the first guess, or run in time towards it"
            )
        self.scheme.accept()
