"""The monitor that saves states into the series."""

import math

from pvem.output.recorder import Recorder
from pvem.output.stopwatch import Stopwatch
from pvem.stepping.integrator import Monitor
from pvem.stepping.solution import Solution


class SavedStates(Monitor):
    """The series knows the times that are still due."""

    def __init__(self, recorder: Recorder, clock: Stopwatch) -> None:
        self._recorder = recorder
        self._clock = clock

    def next_landing(self) -> float:
        due = self._recorder.series.due
        return due[0] if due else math.inf

    def after_step(self, solution: Solution) -> None:
        while self.next_landing() <= solution.time:
            with self._clock("output"):
                fields = [field.cells for field in solution.discrete.fields]
                self._recorder.series.append(fields, solution.state().values)
