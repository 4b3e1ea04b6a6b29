"""The time loop: batches of steps between the times at which something is recorded."""

import numpy as np

from pvem.case.schedule import Stop, stops_after
from pvem.case.signals import Signals
from pvem.errors import RunError
from pvem.output.console import Console
from pvem.output.history import as_row
from pvem.output.recorder import Recorder
from pvem.output.summary import Stopwatch
from pvem.parallel.watch import Verdict, Watch
from pvem.stepping.steppers import Stepper
from pvem.system.monitor import Monitor, Reading


class Journal:
    """Keeps the history, and passes it and the states on to the output folder if there is one."""

    def __init__(self, stepper: Stepper, recorder: Recorder | None, clock: Stopwatch) -> None:
        self._stepper, self._recorder, self._clock = stepper, recorder, clock
        self._monitor = Monitor(stepper.system)
        self._last: Reading | None = None
        self.rows: list[dict[str, float]] = []

    def restore(self) -> bool:
        with self._clock("output"):
            return bool(self._recorder and self._recorder.restore(self._stepper))

    def begin(self, stops: list[Stop]) -> None:
        if self._recorder:
            with self._clock("output"):
                self.rows = self._recorder.begin(sum(stop.state for stop in stops))

    def reading(self) -> Reading:
        if self._last is None or self._last.time != self._stepper.time:
            self._last = self._monitor.read(self._stepper.time, self._stepper.state())
        return self._last

    def record(self, stop: Stop) -> None:
        with self._clock("output"):
            if stop.state and self._recorder:
                self._recorder.save_state(stop.time, self._stepper.state())
            if stop.row:
                self.rows.append(as_row(self.reading()))
                if self._recorder:
                    self._recorder.save_row(self.rows[-1])

    def checkpoint(self) -> None:
        if self._recorder:
            with self._clock("output"):
                self._recorder.save_checkpoint()


def integrate(
    stepper: Stepper, signals: Signals, journal: Journal, watch: Watch, console: Console, clock: Stopwatch
) -> str:
    """Run to the end time. Return what stopped the run early, or nothing."""
    settings, resumed = stepper.system.space.case.settings, journal.restore()
    steady = settings.time.scheme == "steady"
    stops = [] if resumed else [Stop(0.0, True, True)]
    stops += [] if steady else stops_after(stepper.time, settings, signals.switches)
    if steady and not resumed:
        _advance(stepper, 0.0, watch, clock)
    journal.begin(stops)
    with console.progress(stepper.time, stops[-1].time if stops else 0) as show:
        for stop in stops:
            if stop.time == stepper.time:
                journal.record(stop)
            while stepper.time < stop.time:
                verdict = _advance(stepper, stop.time, watch, clock)
                show(stepper.time, stepper.steps)
                if stepper.time == stop.time:
                    journal.record(stop)
                if (verdict.stop or verdict.checkpoint) and stepper.time < stops[-1].time:
                    journal.checkpoint()
                    if verdict.stop:
                        return verdict.stop
    if stops:
        journal.checkpoint()
    return ""


def _advance(stepper: Stepper, until: float, watch: Watch, clock: Stopwatch) -> Verdict:
    system, before, steps = stepper.system, stepper.time, stepper.steps
    with clock("integrate"):
        stepper.advance(until, watch.batch)
        finite = np.isfinite(stepper.scheme.current.array[: system.numbering.rows]).all()
        verdict = watch.confer(bool(finite), stepper.steps - steps)
    if not verdict.finite:
        system.raise_callback_errors()
        raise RunError(
            f"the solution stopped being finite between t = {before:.6g} and {stepper.time:.6g}; "
            "check that the source, the reaction and the boundary values stay finite, or lower the step"
        )
    return verdict
