"""Steps under error control."""

import math

import numpy as np

from pvem.arrays import Array
from pvem.case.signals import Signals
from pvem.parallel.collective import total
from pvem.stepping.scheme import Scheme
from pvem.stepping.steppers import VariableSteps


class ControlledSteps(VariableSteps):
    """Keeps each step's error, relative to the solution, under the tolerance. Both are root mean squares."""

    _FIRST_STEPS = 8
    _FADED = 1e-6  # a solution this far below its peak needs no more relative accuracy

    def __init__(self, scheme: Scheme, tolerance: float, end: float, signals: Signals, stiffness: float) -> None:
        super().__init__(scheme)
        self._tolerance, self._end, self._signals = tolerance, end, signals
        self._rejections = 0
        # A solution that starts from zero is measured against what a rejected, longer step showed to be `ahead`.
        # So the first attempt is long, unless there is a solution already and short steps cost nothing extra.
        size = self._norm(scheme.current.array)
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
        start, busy = (system.rate(time, system.complete(state, time)) for time in (0.0, self._signals.busiest))
        change = self._norm((busy - start) / system.lumped_mass)
        return change / (stiffness + 1e4 / self._end) if math.isfinite(change) else 0.0

    def _try_step(self, until: float) -> bool:
        scheme, memory = self.scheme, self.memory
        dt = self._divide(until, min(memory["wish"], scheme.longest_step, self._signals.longest_step(self.time)))
        error, size, renewal = self._measure(dt) if scheme.attempt(self.time, dt) else (np.nan, np.nan, np.nan)
        if not math.isfinite(error + size):
            scheme.failure = scheme.failure or "the solution is not finite"
            memory["wish"] = dt / 4
            return False
        scale = max(size, self._FADED * memory["peak"], memory["ahead"] * (self.time < memory["ahead_until"]))
        excess = max(error / (scheme.tolerance_per_step(self._tolerance, renewal) * scale + 1e-150), 1e-12)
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

    def _measure(self, dt: float) -> tuple[float, float, float]:
        """The step's one reduction: its error, the solution's size, and the share of it that sources have renewed."""
        scheme, system, rows = self.scheme, self.system, self.system.numbering.rows
        error, old, new = scheme.error(), scheme.current.array[:rows], scheme.trial.array[:rows]
        power = sum(float(g(t=self.time + dt)) * (load[:rows] @ new) for g, load in system.separable)
        energy = np.einsum("i,i,i", system.lumped_mass[:rows], new, new)
        *squares, power, energy = total(system.comm, [error @ error, old @ old, new @ new, power, energy]).tolist()
        return math.sqrt(squares[0]), math.sqrt(max(squares[1:])), dt * power / energy if energy else 0.0

    def _norm(self, vector: Array) -> float:
        own = vector[: self.system.numbering.rows]
        return math.sqrt(total(self.system.comm, own @ own))


def _rung(factor: float) -> float:
    """Round down to a ladder, so that round-off, which differs with the partition, does not steer the steps."""
    return 2 ** (math.floor(16 * math.log2(factor) + 1e-6) / 16)
