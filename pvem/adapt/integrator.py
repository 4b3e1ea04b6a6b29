"""A run in time with [adapt], which wraps one integrator after another."""

from collections.abc import Callable, Sequence
from typing import Any

from pvem.adapt.intervals import Intervals
from pvem.adapt.pace import PaceWatch
from pvem.adapt.remesher import Remesher
from pvem.base.arrays import Array
from pvem.case.schedule import SAME_TIME
from pvem.monitors.history import History
from pvem.output.checkpoint import Checkpoint
from pvem.stepping.integrator import Integrator, Monitor


class AdaptiveIntegrator:
    """This `Driver` ends an interval wherever a state is saved or handed to the caller, so that each is estimated.

    The history follows the steps, and is wound back with them. The `final_monitors` see only states that will stand.
    """

    def __init__(
        self, remesher: Remesher, history: History, final_monitors: Sequence[Monitor], record_again: Callable[[], None]
    ) -> None:
        """`record_again` is called when the run has gone back to its initial state, on another mesh."""
        self._remesher = remesher
        self._intervals = Intervals(remesher)
        self._history = history
        self._final_monitors = final_monitors
        self._record_again = record_again
        self._end = remesher.case.settings.time.duration
        self._pace = PaceWatch(self._end, remesher.warn)

    @property
    def solution(self) -> Integrator:
        assert isinstance(self._remesher.solution, Integrator)
        return self._remesher.solution

    def resolve_initial_state(self) -> None:
        self._intervals.resolve_initial_state()

    def has_reached(self, until: float) -> bool:
        return self.solution.has_reached(until)

    def advance(self, until: float, most_steps: int) -> int:
        remesher = self._remesher
        earlier = self.solution
        due = self._intervals.open()
        integrator = self.solution
        if integrator is not earlier and remesher.memory.is_initial:
            self._record_again()
        state_time = self._history.next_landing()
        output_time = integrator.next_output_landing()
        stop = integrator.next_stop(until)
        steps = integrator.advance(stop if stop <= due * (1 + SAME_TIME) else due, most_steps)
        remesher.note_new_state()
        self._pace.look(integrator, remesher.mesh.levels)

        now = integrator.time
        is_at_row = now == output_time
        if now in (state_time, until) or now >= due * (1 - SAME_TIME) or (is_at_row and not remesher.memory.is_calm):
            if not self._intervals.close():
                self._follow_back()
                return steps
        elif is_at_row:
            self._intervals.hold()
        else:
            return steps
        for monitor in self._final_monitors:
            monitor.after_step(integrator)
        if now == self._end:
            remesher.warn_if_short()
        return steps

    def set_rows(self, rows: Array) -> None:
        self.solution.set_rows(rows)
        self._remesher.note_new_state()
        self._intervals.abandon()

    def checkpoint(self) -> Checkpoint:
        return self._remesher.checkpoint()

    def restore(self, saved: Checkpoint) -> None:
        self._remesher.restore(saved)

    def summary(self) -> dict[str, Any]:
        return self._remesher.summary()

    def _follow_back(self) -> None:
        """The interval is to be taken again."""
        self._pace.start_again()
        if self._remesher.memory.is_initial:
            self._record_again()
        else:
            self._history.rewind(self.solution.time)
