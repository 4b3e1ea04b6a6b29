"""Keeping fields within their bounds after each step, and the record of what that took."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.equation.equation import Equation
from pvem.monitors.bounds.data_check import DataCheck
from pvem.monitors.bounds.limiter import Limiter, LimiterScratch, Weights
from pvem.parallel.collective import global_max, global_sum
from pvem.stepping.integrator import Integrator, Monitor
from pvem.stepping.step_size import Position
from pvem.stepping.stepper import Step

_ROUND_OFF = 4 * float(np.finfo(float).eps)
# Found by trial. With a ratio of 2 in place of 7, `rkl2` creeps where the limiting never ends.
_STEP_MULTIPLE = 0.03
_CHANGE_MULTIPLE = 0.2


@dataclass
class Record:
    """This is what limiting has done to one field since t = 0."""

    heat_moved: float = 0.0
    heat_added: float = 0.0
    last_change: float = 0.0  # the 2-norm of what limiting did after the last step
    # For the lower and the upper bound: when the data first left it, and the warning that said so.
    left_at: list[float | None] = field(default_factory=lambda: [None, None])
    warnings: list[str] = field(default_factory=list)


@dataclass
class BoundedField:
    name: str
    bounds: tuple[float, float]
    dofs: Array
    limiter: Limiter
    data: DataCheck
    record: Record = field(default_factory=Record)

    def summary(self) -> dict[str, Any]:
        lower, upper = (bound if math.isfinite(bound) else None for bound in self.bounds)
        record = self.record
        return {
            "lower": lower,
            "upper": upper,
            "heat_moved": record.heat_moved,
            "heat_added": record.heat_added,
            "data_outside_from": min((time for time in record.left_at if time is not None), default=None),
        }


class Bounds(Monitor):
    """This limits the state after every step. It is also the `ErrorDiscount` for what that does to error control."""

    watches_every_step = True

    def __init__(self, fields: Sequence[BoundedField], workspace: LimiterScratch, warn: Callable[[str], None]) -> None:
        self.fields = fields
        self._workspace = workspace
        self._warn = warn
        self._weights: dict[Equation, Weights] = {}  # `auto` may change the mass on the way

    def after_step(self, integrator: Integrator) -> None:
        """A state that is not finite is left for the run to report."""
        surveys = self._survey(integrator.rows)
        if not np.isfinite(surveys).all():
            return
        self._watch_data(integrator, _passed_sides(surveys))
        for each in self.fields:
            each.record.last_change = 0.0
        if not surveys[:, :2].any():
            return
        rows = integrator.rows.copy()
        heats = self._limit(integrator.equation, rows, surveys)
        for each, (moved, added), change in zip(self.fields, heats, self._norms(rows - integrator.rows)):
            each.record.heat_moved += moved
            each.record.heat_added += added
            each.record.last_change = change
        integrator.set_rows(rows)

    def constrain(self, equation: Equation, rows: Array) -> None:
        if (surveys := self._survey(rows))[:, :2].any():
            self._limit(equation, rows, surveys)

    def is_active(self) -> bool:
        return any(each.record.last_change for each in self.fields)

    def discounted_error(self, step: Step, error: Array) -> Array:
        """Return the estimated error of a step, less what stems from limiting the state before it.

        Limiting excites the fastest modes, and the next limiting undoes their decay. Steps that followed this would be
        as short as those of the SSP schemes. So a field that was limited may err by a multiple of that change. And
        since the estimate of `rkl2` magnifies such modes, a row's error counts only up to a multiple of its own step.
        """
        limited = [each for each in self.fields if each.record.last_change]
        if not limited:
            return error
        error = np.abs(error)
        for rows in (each.limiter.rows for each in limited):
            error[rows] = np.minimum(error[rows], _STEP_MULTIPLE * np.abs(step.new[rows] - step.old[rows]))
        for each, norm in zip(self.fields, self._norms(error)):
            if norm > 0:
                error[each.limiter.rows] *= max(0.0, 1 - _CHANGE_MULTIPLE * each.record.last_change / norm)
        return error

    def longest_step(self, position: Position) -> float:
        """While the error is discounted, steps grow with the time, and by powers of 2 to spare factorising."""
        if not self.is_active():
            return math.inf
        return max(position.longest_dt, 2.0 ** math.floor(math.log2(position.time / 4) + 1e-6))

    def _survey(self, rows: Array) -> Array:
        """Return how far each field lies below and above its limits, and its size, shape (fields, 3)."""
        return global_max(self._workspace.dofmap.comm, [each.limiter.survey(rows) for each in self.fields])

    def _limit(self, equation: Equation, rows: Array, surveys: Array) -> list[tuple[float, float]]:
        """Limit the rows in place, and return the heat that this has moved and added in each field."""
        heats = []
        for each, sides in zip(self.fields, _passed_sides(surveys)):
            may_add = [left_at is None for left_at in each.record.left_at]
            heats.append(each.limiter.apply(rows, self._weights_of(equation), sides.tolist(), may_add))
        return heats

    def _norms(self, rows: Array) -> list[float]:
        squares = [np.square(rows[each.limiter.rows]).sum() for each in self.fields]
        return np.sqrt(global_sum(self._workspace.dofmap.comm, squares)).tolist()

    def field_summary(self, name: str) -> dict[str, Any]:
        return {"bounds": next((each.summary() for each in self.fields if each.name == name), None)}

    def saved(self) -> dict[str, Any]:
        return {"bounds": [asdict(each.record) for each in self.fields]}

    def restore(self, integrator: Integrator, progress: dict[str, Any]) -> None:
        for each, saved in zip(self.fields, progress["bounds"]):
            each.record = Record(**copy.deepcopy(saved))
            for warning in each.record.warnings:
                self._warn(warning)

    def _watch_data(self, integrator: Integrator, all_sides: list[Array]) -> None:
        assert integrator.last_step is not None
        time = integrator.time
        dt = integrator.last_step.dt
        state = None
        for each, sides in zip(self.fields, all_sides):
            record = each.record
            for side in (0, 1):
                if record.left_at[side] is not None:
                    continue
                warning = each.data.fixed_values(side, time)
                if not warning and side in sides:
                    state = integrator.state().values if state is None else state
                    # Steps land on the jumps of the data, so the middle of a step lies inside any pulse.
                    warning = each.data.pushes(side, integrator.equation, time - dt / 2, self._clipped(state, each))
                if warning:
                    self._warn(warning)
                    record.left_at[side] = time
                    record.warnings.append(warning)

    def _clipped(self, state: Array, spared: BoundedField) -> Array:
        """Return a copy with the other fields within their bounds, so that their overshoots do not count as data."""
        state = state.copy()
        for each in self.fields:
            if each is not spared:
                state[each.dofs] = np.clip(state[each.dofs], *each.bounds)
        return state

    def _weights_of(self, equation: Equation) -> Weights:
        if equation not in self._weights:
            row_sums = equation.storage.times(equation.mass.unit)
            self._weights[equation] = self._workspace.weights(row_sums, equation.mass.lumped)
        return self._weights[equation]


def _passed_sides(surveys: Array) -> list[Array]:
    """Return, for each field, the bounds that it passes by more than round-off."""
    return [np.flatnonzero(excess > _ROUND_OFF * size) for *excess, size in surveys]
