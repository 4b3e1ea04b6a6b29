"""Choosing the steps: equal ones, ones that follow a reaction's stiffness, or ones under error control."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from pvem.arrays import Array
from pvem.case.signals import Signals
from pvem.errors import RunError
from pvem.parallel.collective import total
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
        self._reach, self._given = cfl * 2 * scheme.tableau.ssp_coefficient, dt
        self._cap = np.inf

    def _try_step(self, until: float) -> bool:
        scheme, spectrum, limit = self.scheme, self.scheme.spectrum, self.scheme.tableau.linear_limit
        stiffness = scheme.reaction_stiffness(scheme.current, self.time)
        longest = self._reach / (spectrum.upper_bound + self._ACCURACY * stiffness or 1e-300)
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


class ControlledSteps(VariableSteps):
    """Keeps each step's error, relative to the solution, under the tolerance. Both are root mean squares."""

    _FIRST_STEPS = 8
    _FADED = 1e-6  # a solution this far below its peak needs no more relative accuracy

    def __init__(self, scheme: Scheme, tolerance: float, end: float, signals: Signals, stiffness: float) -> None:
        super().__init__(scheme)
        self._tolerance, self._end, self._signals = scheme.tolerance_per_step(tolerance), end, signals
        self._rejections = 0
        # A solution that starts from zero is measured against what a rejected, longer step showed to be `ahead`.
        # So the first attempt is long, unless there is a solution already and short steps cost nothing extra.
        (size,) = self._norms(scheme.current.array)
        first = end / self._FIRST_STEPS
        if scheme.steps_worth_a_change:  # aim at a step that can be kept
            first = min(first, 2 * end * tolerance ** (1 / scheme.error_order))
        elif size:
            first = min(first, 4 / (stiffness or 1e-300))
        self.memory = {"wish": first, "peak": self._response(stiffness), "ahead": 0.0, "ahead_until": 0.0}

    def _response(self, stiffness: float) -> float:
        """The least that the data will move the solution. It spares resolving the far tail of a coming pulse."""
        if not self._signals.swings:
            return 0.0
        system, state = self.system, self.scheme.trial
        with np.errstate(all="ignore"):
            start, busy = (system.rate(time, system.complete(state, time)) for time in (0.0, self._signals.busiest))
            (change,) = self._norms((busy - start) / system.lumped_mass)
        return change / (stiffness + 1e4 / self._end) if math.isfinite(change) else 0.0

    def _try_step(self, until: float) -> bool:
        scheme, memory = self.scheme, self.memory
        dt = self._divide(until, min(memory["wish"], scheme.longest_step, self._signals.longest_step(self.time)))
        error, size = self._measure() if scheme.attempt(self.time, dt) else (np.nan, np.nan)
        if not math.isfinite(error + size):
            scheme.failure = scheme.failure or "the solution is not finite"
            memory["wish"] = dt / 4
            return False
        scale = max(size, self._FADED * memory["peak"], memory["ahead"] * (self.time < memory["ahead_until"]))
        excess = max(error / (self._tolerance * scale + 1e-150), 1e-12)
        if excess > 1:
            if size >= scale:
                memory["ahead"], memory["ahead_until"] = size, self.time + dt
            # After a second rejection the data are rough, and the error falls more slowly than its order says.
            self._rejections += 1
            power = 1 / scheme.error_order if self._rejections == 1 else 1 / 2
            memory["wish"] = dt * _rung(max(0.8 * excess**-power, 0.01))
            return False
        self._accept(dt, until)
        memory["peak"], self._rejections, scheme.failure = max(memory["peak"], size), 0, ""
        self._wish_after(dt, _rung(min(0.85 * excess ** (-1 / scheme.error_order), 8)))
        return True

    def _wish_after(self, dt: float, factor: float) -> None:
        cost, wish = self.scheme.steps_worth_a_change, self.memory["wish"]
        saved = (self._end - self.time) / dt * (1 - 1 / factor)
        if cost and (factor < 2 or saved < cost):
            self.memory["wish"] = dt if dt > wish / 2 else wish
        else:  # a step cut short by an output time says nothing against a longer one
            self.memory["wish"] = max(dt * factor, wish if factor == 8 else 0)

    def _measure(self) -> tuple[float, float]:
        """The error of the last attempt, and the size of the solution: the step's one reduction."""
        error, before, after = self._norms(self.scheme.error(), self.scheme.current.array, self.scheme.trial.array)
        return error, max(after, before)

    def _norms(self, *vectors: Array) -> list[float]:
        rows = self.system.numbering.rows
        return np.sqrt(total(self.system.comm, [vector[:rows] @ vector[:rows] for vector in vectors])).tolist()


def _rung(factor: float) -> float:
    """Round down to a ladder, so that round-off, which differs with the partition, does not steer the steps."""
    return 2 ** (math.floor(16 * math.log2(factor) + 1e-6) / 16)


class SteadyState(Stepper):
    def advance(self, until: float, most: int) -> None:
        if not self.scheme.attempt(0.0, np.inf):
            self.system.raise_callback_errors()
            raise RunError(
                f"{self.scheme.failure}; there may be no unique steady state: "
                "try another equation.initial as the first guess, or run in time towards it"
            )
        self.scheme.accept()
