"""What steady and transient adaptive runs share: the present mesh, its estimated error, and the move to the next.

Every method is collective.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
from mpi4py import MPI

from pvem.adapt.errors import Errors, extremes_of, rates_of, relative_errors
from pvem.adapt.estimator import Instant, estimators_of
from pvem.adapt.look_ahead import LookAhead
from pvem.adapt.memory import Bookmark, Memory
from pvem.adapt.mesh import AdaptedMesh, starting_roots
from pvem.adapt.transfer import Field, transfer
from pvem.base.arrays import Array
from pvem.case.load import Case
from pvem.case.schedule import JUMP_ULPS
from pvem.equation.data_limits.timeline import Timeline
from pvem.equation.discrete_case import Model
from pvem.mesh.refine.forest import Forest
from pvem.output.console import Console
from pvem.output.said_once import SaidOnce
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.forest import balance, grown_to
from pvem.parallel.petsc import Resources
from pvem.solver.discretization import Discretization

_FAINTEST = 1e-3  # of its largest norm: how far down a field's decay is followed


class Adaptor:
    """`now` is the present discretisation. It starts on the coarsest mesh, until `begin` or `grow_to`."""

    def __init__(self, case: Case, comm: MPI.Comm, console: Console, clock: Stopwatch, resources: Resources) -> None:
        assert case.settings.adapt is not None
        self._case = case
        self._settings = case.settings.adapt
        self._time = case.settings.time
        self._order = case.settings.method.order
        self._comm = comm
        self._console = console
        self._once = SaidOnce(console)
        self._clock = clock
        self._resources = resources.keep(Resources())
        self.memory = Memory()
        self.earlier_seconds: Counter[str] = Counter()  # `Controller.seconds` of the meshes before this
        self._start: Bookmark | None = None  # from which the run can be taken again
        self._errors: Errors | None = None  # of the present state, once they are estimated
        with clock("mesh"):
            forest = Forest(starting_roots(case, comm, console.warn))
        with clock("partition"):
            self.mesh = AdaptedMesh(comm, forest, case.settings.mesh.periodic)
        self._root_count = self.mesh.cell_count
        self._discretize()
        model = self.now.model
        self._look_ahead = LookAhead(case, model.spaces, model.timeline, self.mesh)
        self._initial_extremes = extremes_of(model.spaces, model.initial)

    def begin(self) -> None:
        """Go to a mesh that sees the data and the initial state."""
        with self._clock("mesh"):
            forest = self._look_ahead.forest_for_start(self.mesh)
        if forest:
            self._move_to(forest)
        self.memory.remeshings = 0

    def saved(self) -> tuple[Array, dict[str, Any], Array]:
        """For a checkpoint: this rank's part of the forest's shape, the memory, and the rows of the start."""
        start = self._start or self._bookmark()
        return self.mesh.forest.shape(), asdict(self.memory) | {"start": [start.time, start.progress]}, start.rows

    def grow_to(self, shape: Array) -> None:
        """Go to a checkpoint's mesh."""
        with self._clock("mesh"):
            forest = grown_to(self._comm, self.mesh.forest.roots, shape)
            balance(self._comm, forest)
        self._move_to(forest, is_related=False)

    def recall(self, memory: dict[str, Any], rows: Array) -> None:
        """The rest of what was `saved`."""
        memory = memory.copy()
        time, progress = memory.pop("start")
        self.memory = Memory(**memory)
        self._start = Bookmark(time, rows, progress)

    def note_new_state(self) -> None:
        """After the state has been advanced or replaced."""
        self._errors = None

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        memory = self.memory
        error = self._estimate().total
        return {
            "estimated_error": error,
            "adapt": {
                "largest_estimated_error": memory.worst[0] or error,
                "levels": self.mesh.levels,
                "remeshings": memory.remeshings,
                "most_cells": memory.most_cells,
                "mean_dofs": memory.dof_time / self._start.time if self._start and self._start.time else None,
            },
        }

    def warn_if_short(self) -> None:
        """Of the tolerance, at the end of the run."""
        error, time, key = self.memory.worst
        tolerance = self._settings.tolerance
        if error <= tolerance:
            return
        when = "" if self._time.is_steady else f" at t = {time:.6g}"
        cause = "the mesh could not follow the solution; lower time.tolerance, or raise adapt.tolerance"
        if key:
            cause = f"adapt.{key} = {getattr(self._settings, key):,} allows no finer mesh; raise it, or adapt.tolerance"
        self._console.warn(
            f"the estimated error{when} is {error:.3g}, {error / tolerance:.3g} times adapt.tolerance, since {cause}"
        )

    def _move_to(self, forest: Forest, carried: Bookmark | None = None, is_related: bool = True) -> None:
        """The new mesh gets the present state if that is `carried`, and else the case's initial one.

        A forest that `is_related` has grown on the runs of roots of the present one.
        """
        if carried:
            old_fields = self._fields
            time = _just_before(carried.time)
            state = self.now.controller.scheme.state(time).copy()
        self.earlier_seconds.update(self.now.controller.seconds())
        self._resources.destroy()
        with self._clock("partition"):
            earlier = self.mesh if is_related else None
            self.mesh = AdaptedMesh(self._comm, forest, self._case.settings.mesh.periodic, earlier)
        self._discretize(self.now.model.timeline, self.now.absolute_tolerance)
        self.memory.remeshings += 1
        if carried:
            controller = self.now.controller
            controller.resume(carried.time, controller.scheme.rows, carried.progress)  # this settles the mass
            assert self.mesh.overlaps is not None
            with self._clock("mesh"):
                rows = controller.scheme.rows.copy()
                for old, new in zip(old_fields, self._fields):
                    transfer(old, new, self.mesh.overlaps, time, state, carried.rows, rows)
                controller.set_rows(rows)

    def _discretize(
        self, timeline: Timeline | None = None, absolute_tolerance: Callable[[float], Array] | None = None
    ) -> None:
        """On the present mesh. The arguments are found on the first mesh, and handed on."""
        model = Model(
            self._case, self._comm, self._once.warn, self._clock, subdomain=self.mesh.subdomain, timeline=timeline
        )
        self.now = Discretization(model, None, self._resources, self._once, self._clock, absolute_tolerance)
        all_cells = [field.cells for field in model.fields]
        with self._clock("mesh"):
            self._estimators = [
                estimator
                for index, field in enumerate(model.fields)
                for estimator in estimators_of(all_cells, index, field.physics, field.contacts)
            ]
        self._errors = None
        self.memory.most_cells = max(self.memory.most_cells, self.mesh.cell_count)

    @property
    def _fields(self) -> list[Field]:
        operator = self.now.controller.scheme.operator
        return [Field(each.cells, each.physics, operator) for each in self.now.model.fields]

    def _bookmark(self) -> Bookmark:
        controller = self.now.controller
        return Bookmark(controller.time, controller.scheme.rows.copy(), controller.progress())

    def _estimate(self, as_given: bool = True) -> Errors:
        """Of the present state. The initial one need not meet the equation, nor `as_given` the Dirichlet values."""
        if self._errors is not None:
            return self._errors
        model = self.now.model
        scheme = self.now.controller.scheme
        time = _just_before(self.now.controller.time)
        state = scheme.state(time)
        with self._clock("mesh"):
            extremes = extremes_of(model.spaces, state)
            least_ranges = 1e-6 * np.abs(extremes).max(axis=1)
            if time > 0:
                instant = Instant(time, state, rates_of(scheme.operator, time, state, self._time.duration), span=time)
                least_ranges += 1e-2 * np.abs(extremes - self._initial_extremes).max(axis=1)
            elif self._time.is_steady:
                instant = Instant(time, state)
            else:
                is_given = as_given and self.memory.is_initial
                instant = Instant(time, model.initial if is_given else state, meets_equation=False)
            least_norms = _FAINTEST * np.array(self.memory.largest_norms or [0.0] * len(self._estimators))
            self._errors = relative_errors(self.mesh, self._estimators, instant, least_ranges, least_norms)
        return self._errors


def _just_before(time: float) -> float:
    """The state at a jump in the data belongs to the data before it."""
    return time and time - JUMP_ULPS * math.ulp(time)
