"""Steps under error control.

A step from u to v is accepted if its estimated error e satisfies

    |e| <= absolute_tolerance + tolerance * max(spread(u), spread(v), change) + round-off,
    spread(u) = |u - mean(u)|,    change = min(|v - u(0)|, (t + dt) |v - u| / dt),

where |.| is the root mean square over the free unknowns. A constant added to the solution drops out of both. `change`
serves a solution that is uniform in space, and its second part lets the control follow a decay. Each field has to pass
by itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.equation.data_limits.timeline import Timeline
from pvem.kernels.compiled import kernel
from pvem.parallel.collective import global_sum
from pvem.stepping.integrator import VariableSteps
from pvem.stepping.stepper import Scheme

_EPSILON = float(np.finfo(float).eps)
_MOST_GROWTH = 8


class Accuracy(NamedTuple):
    tolerance: float
    absolute_tolerance: Callable[[float], Array]  # of each field, at a time
    initial: Array  # the own rows at t = 0
    timeline: Timeline
    end: float
    max_dt: float
    lambda_max: float  # of the linear terms


class ErrorControl(VariableSteps):
    def __init__(self, scheme: Scheme, accuracy: Accuracy) -> None:
        super().__init__(scheme)
        self._accuracy = accuracy
        self._rejections = 0
        # Short steps cost an explicit scheme nothing extra. An implicit one aims at a step that it can keep.
        if scheme.steps_worth_a_change:
            self._dt_next = accuracy.end * min(1 / 8, 2 * accuracy.tolerance ** (1 / scheme.error_order))
        else:
            self._dt_next = min(accuracy.end / 8, 4 / (accuracy.lambda_max or 1e-300))

    def _try_step(self, until: float) -> bool:
        scheme = self.scheme
        accuracy = self._accuracy
        longest = min(self._dt_next, accuracy.max_dt, scheme.longest_step, accuracy.timeline.longest_step(self.time))
        if self.bounds:
            longest = min(longest, self.bounds.longest_step(self.time, self.longest_dt))
        dt = self._even_step(until, scheme.cheapest_step(self.time, longest))
        solved = scheme.attempt(self.time, dt)
        error_ratio = self._error_ratio(dt) if solved else np.nan
        self._attempted(dt)
        if not math.isfinite(error_ratio):
            self.failure = "the solution is not finite" if solved else scheme.failure
            self._dt_next = dt / 4
            return False
        if error_ratio > 1:
            # After a second rejection the solution is rough, and the error falls more slowly than its order says.
            self.failure = ""
            self._rejections += 1
            power = 1 / scheme.error_order if self._rejections == 1 else 1 / 2
            self._dt_next = dt * _on_ladder(max(0.8 * error_ratio**-power, 0.01))
            return False
        self._accept(dt, until)
        self._rejections = 0
        growth = 0.85 * max(error_ratio, 1e-12) ** (-1 / scheme.error_order)
        self._choose_next(dt, _on_ladder(min(growth, _MOST_GROWTH)))
        return True

    def _attempted(self, dt: float) -> None:
        """For a controller that counts the work."""

    def _choose_next(self, dt: float, factor: float) -> None:
        cost = self.scheme.steps_worth_a_change
        planned = self._dt_next
        steps_saved = (self._accuracy.end - self.time) / dt * (1 - 1 / factor)
        if cost and (factor < 2 or steps_saved < cost):
            self._dt_next = dt if dt > planned / 2 else planned
        else:  # a step that was cut short says nothing against a longer one
            self._dt_next = max(dt * factor, planned if factor == _MOST_GROWTH else 0)

    def _error_ratio(self, dt: float) -> float:
        """The two sides of the formula above, divided."""
        scheme = self.scheme
        operator = scheme.operator
        accuracy = self._accuracy
        fields = operator.dofmap.field_of, len(operator.dofmap.fields)
        arrays = scheme.rows, scheme.trial_rows, operator.mass.unit
        old_sum, new_sum, unit_sum, count = global_sum(operator.comm, _sums(*fields, *arrays)).T
        means = np.array([old_sum, new_sum]) / np.where(unit_sum > 0, unit_sum, 1)
        errors = self.bounds.discounted_error(scheme) if self.bounds else scheme.error()
        squares = global_sum(operator.comm, _squares(*fields, *arrays, means, accuracy.initial, errors)).T
        error, old_spread, new_spread, since_start, in_step, size = np.sqrt(squares / np.maximum(count, 1))
        change = np.minimum(since_start, (self.time + dt) * in_step / dt)
        scale = np.maximum(np.maximum(old_spread, new_spread), change)
        # The estimate multiplies the last bit of the state by dt * lambda_max.
        round_off = 2 * _EPSILON * size * (50 + min(dt * accuracy.lambda_max, 2e6))
        allowed = accuracy.absolute_tolerance(self.time) + accuracy.tolerance * scale
        allowed *= scheme.share_of_tolerance(accuracy.tolerance)
        return float((error / (allowed + round_off + 1e-150)).max()) if np.isfinite(size).all() else np.nan

    def _memory(self) -> dict[str, Any]:
        return {"dt_next": self._dt_next}

    def _recall(self, memory: dict[str, Any]) -> None:
        self._dt_next = memory.get("dt_next", memory.get("wish", self._dt_next))  # the latter in format 1


def _on_ladder(factor: float) -> float:
    """Round down to a ladder, so that round-off, which differs with the partition, does not steer the steps."""
    return 2 ** (math.floor(16 * math.log2(factor) + 1e-6) / 16)


@kernel
def _sums(field_of: Array, fields: int, old: Array, new: Array, unit: Array) -> Array:
    """For each field: the dot products of the three with `unit`, the dofs of the function 1, and the count of rows."""
    sums = np.zeros((fields, 4))
    row = np.uint64(0)
    while row < len(old):  # a run of rows of one field at a time, which keeps the sums in registers
        field = field_of[row]
        old_sum = new_sum = unit_sum = count = 0.0
        while row < len(old) and field_of[row] == field:
            old_sum += old[row] * unit[row]
            new_sum += new[row] * unit[row]
            unit_sum += unit[row] ** 2
            count += 1
            row += np.uint64(1)
        for index, part in enumerate((old_sum, new_sum, unit_sum, count)):
            sums[field, index] += part
    return sums


@kernel
def _squares(
    field_of: Array, fields: int, old: Array, new: Array, unit: Array, means: Array, initial: Array, errors: Array
) -> Array:
    """For each field: the squared norms in the formula above, and that of the new state."""
    squares = np.zeros((fields, 6))
    row = np.uint64(0)
    while row < len(old):
        field = field_of[row]
        old_mean = means[0, field]
        new_mean = means[1, field]
        error = old_spread = new_spread = since_start = in_step = size = 0.0
        while row < len(old) and field_of[row] == field:
            error += errors[row] ** 2
            old_spread += (old[row] - old_mean * unit[row]) ** 2
            new_spread += (new[row] - new_mean * unit[row]) ** 2
            since_start += (new[row] - initial[row]) ** 2
            in_step += (new[row] - old[row]) ** 2
            size += new[row] ** 2
            row += np.uint64(1)
        for index, part in enumerate((error, old_spread, new_spread, since_start, in_step, size)):
            squares[field, index] += part
    return squares
