"""One run of a model from its start: the time loop, and what is recorded on the way."""

from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, RunError
from pvem.case.load import Case
from pvem.case.schedule import SAME_TIME, Stop, stops_after
from pvem.equation.discrete_case import Model
from pvem.equation.discrete_field import FieldModel
from pvem.equation.equation import Operator
from pvem.linalg.linear_solver import LinearSolvers
from pvem.monitors.bounds.build import check_within_bounds
from pvem.monitors.range_check import OvershootWatch
from pvem.monitors.readings import Monitor, Reading
from pvem.output.console import Console
from pvem.output.history import as_row
from pvem.output.recorder import Recorder
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.petsc import Resources
from pvem.parallel.stop_policy import Verdict, Watch
from pvem.solver.discretization import Discretization
from pvem.solver.summary import summarize
from pvem.stepping.integrator import Controller


class Simulation:
    """Every method is collective. `stack` owns the PETSc objects and the lock on the output folder."""

    def __init__(
        self,
        case: Case,
        comm: MPI.Comm,
        console: Console,
        stack: ExitStack,
        *,
        restart: bool = False,
        overwrite: bool = False,
        watch: Watch | None = None,
        clock: Stopwatch | None = None,
        model: Model | None = None,
        solvers: LinearSolvers | None = None,
    ) -> None:
        output = case.settings.output
        if case.directory is None and (restart or output.wall_seconds):
            wish = "--restart" if restart else "a wall-time limit"
            raise InputError(f"{wish} needs checkpoints; name a folder with --output")
        self.case = case
        self.history: list[dict[str, float]] = []
        self.stopped_by = ""  # the signal or limit that has ended the run early
        self._console = console
        self._clock = clock or Stopwatch()
        self._watch = watch or Watch(comm, output.checkpoint_seconds, output.wall_seconds)
        self._stops: deque[Stop] | None = None  # still to come; None until the run begins
        self._is_saved = True  # whether the last checkpoint holds the present state
        self._monitors: dict[Operator, dict[str, Monitor]] = {}  # `auto` may change the mass on the way
        self._readings: dict[str, Reading] | None = None
        self._summary: dict[str, Any] | None = None

        resources = stack.enter_context(Resources())
        with self._working():
            # The folder comes first, so that no time is spent on a run that could not be saved.
            self._recorder = None
            if case.directory:
                self._recorder = self._recorder_type()(case, case.directory, comm, console, restart, overwrite, stack)
            self._is_resumed = self._set_up(comm, model, solvers, resources)
        # Made at the first reading. A mesh that has since been coarsened would not tell the initial range.
        self._overshoots: list[OvershootWatch] | None = [] if self._is_resumed and case.settings.adapt else None

    @property
    def model(self) -> Model:
        return self._now.model

    @property
    def controller(self) -> Controller:
        return self._now.controller

    @property
    def time(self) -> float:
        return self.controller.time

    def advance(self, until: float | None = None) -> None:
        """To a time within the run; by default to its end, or to the steady state. It may be stopped earlier."""
        with self._working():
            if self._stops is None:
                self._begin()
            if not self.stopped_by:
                self._run_to(self.case.settings.time.duration if until is None else until)
            if self.stopped_by or not self._stops:
                self.save_checkpoint()
                if self._recorder:
                    self._recorder.save_summary(self.summary())

    def set_rows(self, rows: Array) -> None:
        """Replace u on this rank's own rows. For a steady problem it is the next solve's first guess."""
        if not self.case.settings.time.is_steady:
            check_within_bounds(self.model, rows, "set_values: a value")
            self._overshoots = []  # the case no longer tells the range
        if self.case.settings.time.is_steady and (self._stops is not None or self._is_resumed):
            if self._recorder:
                raise InputError(f"set_values: the steady state is saved in {self.case.directory}; call reset() first")
            self._stops = None
            self.history = []
        scheme = self.controller.scheme
        # A vertex that is left at its melting point keeps its melted fraction.
        is_unchanged = rows == self.controller.state()[: len(rows)]
        self.controller.set_rows(np.where(is_unchanged, scheme.rows, scheme.operator.rows_for(rows)))
        self._note_change()

    def save_checkpoint(self) -> None:
        """Unless there is nothing new to save."""
        if self._recorder and self._stops is not None and not self._is_saved:
            with self._clock("output"):
                self._recorder.save_checkpoint()
        self._is_saved = True

    def summary(self) -> dict[str, Any]:
        if self._summary is None:
            with np.errstate(all="ignore"):
                readings = self._read()
                fields = [(each.cells, each.physics.exact, readings[each.physics.name]) for each in self.model.fields]
                self._summary = summarize(self.controller, fields, self._now.spectrum, self.stopped_by, self._clock)
        return self._summary

    def _recorder_type(self) -> type[Recorder]:
        return Recorder

    def _set_up(self, comm: MPI.Comm, model: Model | None, solvers: LinearSolvers | None, resources: Resources) -> bool:
        """True if the run goes on from a checkpoint."""
        model = model or Model(self.case, comm, self._console.warn, self._clock)
        self._now = Discretization(model, solvers, resources, self._console, self._clock)
        if self._recorder is None:
            return False
        with self._clock("output"):
            return self._recorder.attach([each.cells for each in model.fields], self.controller)

    @contextmanager
    def _working(self) -> Iterator[None]:
        """What is not finite is caught and explained where it matters. With a folder, a stop signal means: save."""
        with np.errstate(all="ignore"), ExitStack() as stack:
            if self.case.directory:
                stack.enter_context(self._watch.listening())
            yield

    def _begin(self) -> None:
        """Plan the stops, and only then clear the output folder: by now all input has passed its checks."""
        settings = self.case.settings
        stops = [] if self._is_resumed else [Stop(0.0, saves_state=True, adds_row=True)]
        if not settings.time.is_steady:
            stops += stops_after(self.time, settings, self._now.landings)
        elif not self._is_resumed:
            self._solve_steady()
        if self._recorder:
            with self._clock("output"):
                self.history = self._recorder.begin(sum(stop.saves_state for stop in stops))
        self._stops = deque(stops)

    def _run_to(self, until: float) -> None:
        """In batches of steps, between which the ranks settle whether to save or to stop."""
        stops = self._stops
        assert stops is not None
        with self._console.progress(self.time, until) as show:
            self._record_if_due(stops)
            while stops and self.time < until * (1 - SAME_TIME):
                is_next_stop = stops[0].time <= until * (1 + SAME_TIME)
                verdict = self._move_towards(stops[0].time if is_next_stop else until, until)
                show(self.time, self.controller.steps)
                self._record_if_due(stops)
                if stops and verdict.stop:
                    self.stopped_by = verdict.stop
                    return
                if stops and verdict.checkpoint:
                    self.save_checkpoint()

    def _move_towards(self, stop: float, until: float) -> Verdict:
        """By one batch of steps to the next stop, on the way to `until`."""
        return self._take_steps(stop)

    def _solve_steady(self) -> None:
        self._take_steps(0.0)

    def _take_steps(self, until: float) -> Verdict:
        controller = self.controller
        time_before = controller.time
        steps_before = controller.steps
        self._note_change()
        with self._clock("integrate"):
            controller.advance(until, self._watch.batch)
            is_finite = bool(np.isfinite(controller.scheme.rows).all())
            verdict = self._watch.confer(is_finite, controller.steps - steps_before)
        if not verdict.finite:
            controller.scheme.operator.raise_data_errors()
            raise RunError(
                f"the solution stopped being finite between t = {time_before:.6g} and {controller.time:.6g}; "
                "check that the source, the reaction and the boundary values stay finite, or lower the step"
            )
        return verdict

    def _record_if_due(self, stops: deque[Stop]) -> None:
        if not stops or stops[0].time != self.time:
            return
        stop = stops.popleft()
        with self._clock("output"):
            if stop.saves_state and self._recorder:
                self._recorder.save_state(stop.time, self.controller.state())
            if stop.adds_row:
                row = as_row(self._read())
                # A history that an earlier release began keeps its columns.
                self.history.append({name: row.get(name, np.nan) for name in (self.history or [row])[0]})
                if self._recorder:
                    self._recorder.save_row(self.history[-1])

    def _read(self) -> dict[str, Reading]:
        """By field."""
        if self._readings is None:
            operator = self.controller.scheme.operator
            if operator not in self._monitors:
                self._monitors[operator] = {
                    field.physics.name: self._monitor_for(field, operator) for field in self.model.fields
                }
            state = self.controller.state()
            rows = self.controller.scheme.rows
            self._readings = {
                name: each.read(self.time, state, rows) for name, each in self._monitors[operator].items()
            }
            if self._overshoots is None:
                self._overshoots = [OvershootWatch(self.model, each, self._console.warn) for each in self.model.fields]
            for watch, reading in zip(self._overshoots, self._readings.values()):
                watch.look(self.time, reading.min, reading.max)
        return self._readings

    def _monitor_for(self, field: FieldModel, operator: Operator) -> Monitor:
        enthalpy = self.model.enthalpy
        return Monitor(self.case, operator, field.mass, field.dirichlet, field.probes, field.contacts, enthalpy)

    def _note_change(self) -> None:
        self._is_saved = False
        self._readings = None
        self._summary = None
