"""A run with [adapt]."""

from collections import deque
from typing import TYPE_CHECKING, Any, cast

from mpi4py import MPI

from pvem.adapt.pace import PaceWatch
from pvem.adapt.steady import SteadyAdaptor
from pvem.adapt.transient import TransientAdaptor
from pvem.base.arrays import Array
from pvem.case.schedule import SAME_TIME, Stop, stops_after
from pvem.equation.discrete_case import Model
from pvem.linalg.linear_solver import LinearSolvers
from pvem.output.recorder import Recorder
from pvem.parallel.collective import global_max
from pvem.parallel.petsc import Resources
from pvem.parallel.stop_policy import Verdict
from pvem.solver.run import Simulation

if TYPE_CHECKING:
    from pvem.output.adaptive_recorder import AdaptiveRecorder


class AdaptiveSimulation(Simulation):
    """An interval ends wherever a state is saved or handed to the caller, so that each has passed the estimate."""

    def advance(self, until: float | None = None) -> None:
        was_finished = self._stops is not None and not self._stops
        super().advance(until)
        if not self._stops and not was_finished:
            self._adaptor.warn_if_short()

    def set_rows(self, rows: Array) -> None:
        super().set_rows(rows)
        self._adaptor.note_new_state()
        if isinstance(self._adaptor, TransientAdaptor):
            self._adaptor.abandon_interval()

    def summary(self) -> dict[str, Any]:
        summary = super().summary()
        if "adapt" not in summary:
            with self._working():
                summary |= self._adaptor.figures()
            for part, seconds in sorted(self._adaptor.earlier_seconds.items()):
                summary["seconds"][part] = (summary["seconds"][part] or 0) + global_max(self.model.comm, float(seconds))
        return summary

    def _recorder_type(self) -> type[Recorder]:
        from pvem.output.adaptive_recorder import AdaptiveRecorder

        return AdaptiveRecorder

    def _set_up(self, comm: MPI.Comm, model: Model | None, solvers: LinearSolvers | None, resources: Resources) -> bool:
        kind = SteadyAdaptor if self.case.settings.time.is_steady else TransientAdaptor
        adaptor = self._adaptor = kind(self.case, comm, self._console, self._clock, resources)
        self._pace = PaceWatch(self.case.settings.time.duration, self._console.warn)
        recorder = cast("AdaptiveRecorder | None", self._recorder)
        self._now = adaptor.now
        shape = None
        if recorder:
            recorder.check_mesh(self.model.space)
            recorder.adaptation = adaptor.saved
            shape = recorder.saved_shape()
        if shape is None:
            adaptor.begin()
        else:
            adaptor.grow_to(shape)
        self._follow_mesh(is_new=True)
        if recorder and shape is not None:
            adaptor.recall(*recorder.resume())
        return shape is not None

    def _solve_steady(self) -> None:
        assert isinstance(self._adaptor, SteadyAdaptor)
        self._adaptor.solve()
        self._follow_mesh()
        self._note_change()

    def _move_towards(self, stop: float, until: float) -> Verdict:
        adaptor = self._adaptor
        stops = self._stops
        assert stops is not None and isinstance(adaptor, TransientAdaptor)
        due = adaptor.open_interval()
        if self._follow_mesh() and stops[0].time < stop:
            stop = stops[0].time
        verdict = self._take_steps(stop if stop <= due * (1 + SAME_TIME) else due)
        adaptor.note_new_state()
        self._pace.look(self.controller, adaptor.mesh.levels)
        is_at_stop = self.time == stops[0].time
        adds_row = is_at_stop and stops[0].adds_row
        needs_estimate = (is_at_stop and stops[0].saves_state) or (adds_row and not adaptor.memory.is_calm)
        if needs_estimate or self.time >= min(due, until) * (1 - SAME_TIME):
            if not adaptor.close_interval():
                self._pace.start_again()
                self._follow_mesh(is_new=True)
        elif adds_row:
            adaptor.hold()
        return verdict

    def _follow_mesh(self, is_new: bool = False) -> bool:
        """True if the mesh or the time has changed, and with that the landings still to come."""
        earlier = self._now
        self._now = self._adaptor.now
        if self._now is earlier and not is_new:
            return False
        if self._recorder:
            self._recorder.follow([each.cells for each in self.model.fields], self.controller)
        self._monitors.clear()
        self._note_change()
        if self._stops and (len(earlier.landings) or len(self._now.landings)):
            self._stops.clear()
            self._stops.extend(stops_after(self.time, self.case.settings, self._now.landings))
        if self._stops and self._adaptor.memory.is_initial:
            self._record_start_again(self._stops)
        return True

    def _record_start_again(self, stops: deque[Stop]) -> None:
        """The initial state has been interpolated anew, and the results must begin with the heat that it has now."""
        stops.appendleft(Stop(0.0, saves_state=True, adds_row=True))
        self.history = []
        self._overshoots = None
        if self._recorder:
            with self._clock("output"):
                self._recorder.start_again(sum(stop.saves_state for stop in stops))
        self._record_if_due(stops)
