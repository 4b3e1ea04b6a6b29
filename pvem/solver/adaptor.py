"""Runs whose mesh follows the estimated error. Every method is collective.

A steady run solves and refines in turns. A transient one goes in *intervals*, each on one mesh, and estimates the error
at the end of each. An interval that ends above the tolerance is taken again on a finer mesh. One that ends near it, or
on a mesh that has become far too fine, leaves a new mesh to the next.
"""

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.adapt.errors import Errors, rates_of, relative_errors
from pvem.adapt.estimator import Instant, estimators_of
from pvem.adapt.look_ahead import LookAhead
from pvem.adapt.marking import refined_forest
from pvem.adapt.mesh import AdaptedMesh, starting_roots
from pvem.adapt.sizing import Plan, graded, plan_sizes, sized_forest
from pvem.adapt.transfer import Field, transfer
from pvem.base.arrays import Array
from pvem.case.formula import Formula
from pvem.case.load import Case
from pvem.case.regularize import switches_in_space
from pvem.case.schedule import JUMP_ULPS
from pvem.mesh.refine.forest import Forest
from pvem.output.console import Console
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.collective import global_max
from pvem.parallel.forest import balance, grown_to
from pvem.parallel.petsc import Resources
from pvem.solver.discretization import Discretization
from pvem.solver.model import Model

_AIM = 0.6  # of the tolerance: the error that a new mesh is made for
_WEAR = 0.7  # of the room between that and the tolerance: how much a mesh should use up in its life
_WASTEFUL = 0.5  # a mesh is given up if this share of the cells that it has added would do
_FIRST_LIFE = 0.01  # of the run
_LONGEST_INTERVAL = 1 / 16
_MOST_REPEATS = 12
_FAINTEST = 1e-3  # of its largest norm: how far down a field's decay is followed


@dataclass
class Memory:
    """What a checkpoint keeps of the adaptation, besides the mesh and the states."""

    life: float = 0.0  # for how long a mesh is expected to serve
    longest_life: float = 0.0  # since the error of a new mesh was last measured
    birth: float = 0.0  # the time of the latest state that the present mesh was made for
    due: float | None = None  # the end of the present interval, or None between two
    repeats: int = 0  # of the present interval
    is_calm: bool = False  # whether the interval continues a good one, with no jump in the data
    is_initial: bool = True  # whether it starts from the case's initial state
    planned_cells: float = 0.0
    capped_error: float = 0.0  # that the mesh was born with, if `max_cells` has kept it from its plan
    largest_norms: list[float] = field(default_factory=list)
    remeshings: int = 0
    most_cells: int = 0
    dof_time: float = 0.0  # the integral of the number of unknowns
    worst: tuple[float, float, str] = (0.0, 0.0, "")  # the largest error, its time, and the key that allowed it


class Start(NamedTuple):
    """The state from which the present interval can be taken again."""

    time: float
    rows: Array
    progress: dict[str, Any]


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
        self._once = _SaidOnce(console)
        self._clock = clock
        self._resources = resources.keep(Resources())
        self.memory = Memory(_FIRST_LIFE * self._time.duration)
        self.start: Start | None = None
        self.earlier_seconds: Counter[str] = Counter()  # `Controller.seconds` of the meshes before this
        self._errors: Errors | None = None  # of the present state
        with clock("mesh"):
            forest = Forest(starting_roots(case, comm, console.warn))
        with clock("partition"):
            self.mesh = AdaptedMesh(comm, forest, case.settings.mesh.periodic)
        self._root_count = self.mesh.cell_count
        self._absolute_tolerance: Callable[[float], Array] | None = None
        self._take_up(Model(case, comm, self._once.warn, clock, subdomain=self.mesh.subdomain))
        self._look_ahead = LookAhead(case, self.now.model.spaces, self.now.model.timeline, self.mesh)
        self._initial_extremes = self._extremes(self.now.model.initial)

    def begin(self) -> None:
        """Resolve the data, and in time the initial state."""
        with self._clock("mesh"):
            forest = self._look_ahead.forest_for_start(self.mesh)
        if forest:
            self._move_to(forest)
        may_jump = any(_may_jump(physics.initial) for physics in self._case.fields)
        last_error = np.inf
        for _ in range(0 if self._time.is_steady else self._settings.max_levels):
            plan = self._plan(self._estimate())
            error = self._estimate().total
            # A jump has no finite energy. The first interval shows how fine its cells must be.
            if error <= self._worn(plan) or (may_jump and error > 0.75 * last_error):
                break
            last_error = error
            if not self._refine(self._estimate(), _AIM):
                break
        self.memory.remeshings = 0

    def saved(self) -> tuple[Array, dict[str, Any], Array]:
        """For a checkpoint: this rank's part of the forest's shape, the memory, and the rows of the start."""
        start = self.start or self._here()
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
        self.start = Start(time, rows, progress)

    def solve_steady(self) -> None:
        while True:
            with self._clock("integrate"):
                self.now.controller.advance(0.0, 1)
            self._errors = None
            error = self._estimate().total
            self._console.note(f"adapt: {self.mesh.cell_count:,} cells, estimated error {error:.3g}")
            self.memory.worst = error, 0.0, ""
            if error <= self._settings.tolerance:
                return
            with self._clock("mesh"):
                forest = refined_forest(self.mesh, self._estimate().squares, self._settings, self._order)
            if isinstance(forest, str):
                self.memory.worst = error, 0.0, forest
                return
            # Only Newton's method needs a guess.
            self._move_to(forest, self._here() if self.now.controller.scheme.operator.is_nonlinear else None)

    def open_interval(self) -> float:
        """The end of the present interval. Between two, this begins the next, on a new mesh if need be."""
        memory = self.memory
        if memory.due is not None:
            return memory.due
        now = self.now.controller.time
        errors = self._estimate()
        plan = self._plan(errors)
        memory.planned_cells = max(memory.planned_cells, plan.cells)
        is_worn = now - memory.birth > 0.6 * memory.life or (errors.total > self._worn(plan) and not memory.is_initial)
        is_wasteful = plan.cells - self._root_count < _WASTEFUL * (memory.planned_cells - self._root_count) - 1
        self.start = self._here()
        memory.repeats = 0
        memory.due = self._end_of_interval(now, memory.birth + memory.life)
        with self._clock("mesh"):
            needs_mesh = is_worn or is_wasteful or not self._look_ahead.is_seen_by(self.mesh, now, memory.due)
        if needs_mesh:
            memory.due = self._end_of_interval(now, now + memory.life)
            memory.birth = now
            self._remesh(plan, plan.widths, may_merge=not memory.is_initial)
        jumps = self.now.model.timeline.jumps
        memory.is_calm &= not ((jumps >= now) & (jumps < memory.due)).any()
        return memory.due

    def close_interval(self) -> bool:
        """At its end or before. False if the error is too large: the run is then back at its start, on a finer mesh."""
        memory = self.memory
        start = self.start
        assert start is not None
        now = self.now.controller.time
        self._errors = None
        errors = self._estimate()
        plan = self._plan(errors, _AIM * 0.85**memory.repeats)
        if now > memory.birth:
            self._update_life(plan, start)
        most_repeats = 2 if memory.capped_error else _MOST_REPEATS
        if errors.total > self._allowed(plan) and memory.repeats < most_repeats and self._repeat(plan, start):
            return False
        if errors.total > memory.worst[0]:
            memory.worst = errors.total, now, "max_cells" if memory.capped_error else plan.limit
        memory.largest_norms = np.maximum(errors.norms, memory.largest_norms or 0).tolist()
        memory.is_calm = True
        memory.due = None
        self.hold()
        return True

    def hold(self) -> None:
        """Never go back behind the present state, since it has been recorded or set."""
        now = self.now.controller.time
        if self.start:
            self.memory.dof_time += (now - self.start.time) * self.now.model.space.dofmap.n_global
        self.memory.is_initial = False
        self.start = self._here()

    def note_new_state(self) -> None:
        """After the caller has replaced it."""
        self._errors = None
        self.memory.due = None
        self.memory.is_calm = False
        self.hold()

    def figures(self) -> dict[str, Any]:
        """For the summary."""
        memory = self.memory
        now = self.now.controller.time
        if memory.due is not None:
            self._errors = None
        error = self._estimate().total
        return {
            "estimated_error": error,
            "adapt": {
                "largest_estimated_error": memory.worst[0] or error,
                "levels": self.mesh.levels,
                "remeshings": memory.remeshings,
                "most_cells": memory.most_cells,
                "mean_dofs": memory.dof_time / self.start.time if now and self.start and self.start.time else None,
            },
        }

    def warn_if_short(self) -> None:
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

    def _allowed(self, plan: Plan) -> float:
        """The tolerance, unless a limit puts it out of reach."""
        return max(self._settings.tolerance, 1.3 * plan.error, 1.3 * self.memory.capped_error)

    def _fresh(self, plan: Plan) -> float:
        """The error of a new mesh, which its grading makes a little finer than planned."""
        return max(0.9 * plan.error, self.memory.capped_error)

    def _worn(self, plan: Plan) -> float:
        """The error at which a mesh is given up."""
        return self._fresh(plan) + _WEAR * (self._allowed(plan) - self._fresh(plan))

    def _update_life(self, plan: Plan, start: Start) -> None:
        """As a feature leaves the fine cells, the error grows about as the square of the time."""
        memory = self.memory
        end = self._here()
        errors = self._estimate()
        room = self._worn(plan) - self._fresh(plan)
        growth = errors.total - self._fresh(plan)
        age = end.time - memory.birth
        memory.longest_life = max(memory.longest_life, memory.life)
        if growth > room and age * math.sqrt(room / growth) < 0.6 * memory.longest_life:
            memory.longest_life = 0.0
            # It may have been born that poor, and then ever shorter intervals would not help.
            self._put(start)
            at_start = self._estimate(as_given=False).total
            if start.time <= memory.birth or at_start > self._worn(plan):
                growth = min(growth, errors.total - at_start)
            self._put(end)
            self._errors = errors
        factor = math.sqrt(room / max(growth, 1e-3 * room))
        memory.life = min(max(factor, 0.4) * age, max(2.5 * age, memory.life))

    def _end_of_interval(self, now: float, wanted: float) -> float:
        duration = self._time.duration
        end = max(min(wanted, now + _LONGEST_INTERVAL * duration), now + max(self._time.dt or 0, 1e-9 * duration))
        end = min(end, self._look_ahead.horizon(now))
        return duration if end - now > 0.9 * (duration - now) else end

    def _repeat(self, plan: Plan, start: Start) -> bool:
        """Go back to the start, on a mesh that suits both ends of the interval. False if there is no other mesh."""
        memory = self.memory
        end = self._here()
        at_end = self._estimate()
        start = start._replace(progress=start.progress | {"applications": end.progress["applications"]})
        self._put(start)
        at_start = self._estimate(as_given=False)
        may_merge = memory.repeats == 0 and not memory.is_initial
        # A feature that has far outrun the mesh needs a shorter interval. A layer that is just forming does not.
        was_resolved = at_start.total <= 1.5 * self._allowed(plan) and any(
            2 * a >= b > 0 for a, b in zip(at_start.norms, at_end.norms)
        )
        has_outrun = at_end.total > 1.5 * self._allowed(plan) and was_resolved and (memory.is_calm or not start.time)
        memory.due = self._end_of_interval(start.time, (start.time + end.time) / 2) if has_outrun else end.time
        widths = self._plan(at_start).widths if may_merge else None
        if not self._refine(at_end, _AIM * 0.85**memory.repeats, widths) and memory.due >= end.time:
            self._put(end)
            return False
        memory.birth = start.time if has_outrun else end.time
        memory.repeats += 1
        return True

    def _refine(self, errors: Errors, aim: float, others: Array | None = None) -> bool:
        """Go to a mesh for these errors. With `others`, it meets those widths too, and may merge cells.

        At a high order a cell may be too coarse by too little to be split, so the aim falls until one is.
        """
        for attempt in range(4):
            plan = self._plan(errors, aim / 2**attempt)
            widths = plan.widths if others is None else np.minimum(plan.widths, others)
            if self._remesh(plan, widths, may_merge=others is not None):
                return True
            if plan.limit or self.memory.capped_error:
                break
        return False

    def _plan(self, errors: Errors, aim: float = _AIM) -> Plan:
        with self._clock("mesh"):
            return plan_sizes(self.mesh, errors.squares, aim * self._settings.tolerance, self._settings, self._order)

    def _remesh(self, plan: Plan, widths: Array, may_merge: bool) -> bool:
        """With the present state. False if the mesh would stay as it is."""
        memory = self.memory
        start = self._here()
        memory.planned_cells = plan.cells
        with self._clock("mesh"):
            data = self._look_ahead.forest_for(self.mesh, start.time, memory.due or start.time)
            widths = graded(self.mesh, widths, self.now.model.space)
            forest, is_capped = sized_forest(self.mesh, widths, data, self._settings, may_merge)
            is_new = bool(global_max(self._comm, not np.array_equal(forest.shape(), self.mesh.forest.shape())))
        if is_new:
            self._move_to(forest, None if memory.is_initial else start)
            self.start = self._here()
        memory.capped_error = self._estimate().total if is_capped else 0.0
        return is_new

    def _move_to(self, forest: Forest, start: Start | None = None, is_related: bool = True) -> None:
        """Without a state to carry over, the new mesh gets the case's initial one."""
        if start:
            old = _fields_of(self.now)
            time = _just_before(start.time)
            state = self.now.controller.scheme.state(time).copy()
        timeline = self.now.model.timeline
        self.earlier_seconds.update(self.now.controller.seconds())
        self._resources.destroy()
        with self._clock("partition"):
            self.mesh = AdaptedMesh(
                self._comm, forest, self._case.settings.mesh.periodic, self.mesh if is_related else None
            )
        subdomain = self.mesh.subdomain
        self._take_up(
            Model(self._case, self._comm, self._once.warn, self._clock, subdomain=subdomain, timeline=timeline)
        )
        if start:
            controller = self.now.controller
            controller.resume(start.time, controller.scheme.rows, start.progress)  # this settles the mass
            assert self.mesh.overlaps is not None
            with self._clock("mesh"):
                rows = controller.scheme.rows.copy()
                for before, after in zip(old, _fields_of(self.now)):
                    transfer(before, after, self.mesh.overlaps, time, state, start.rows, rows)
                controller.set_rows(rows)
        self.memory.remeshings += 1

    def _take_up(self, model: Model) -> None:
        self.now = Discretization(model, None, self._resources, self._once, self._clock, self._absolute_tolerance)
        self._absolute_tolerance = self.now.absolute_tolerance
        with self._clock("mesh"):
            all_cells = [each.cells for each in model.fields]
            self._estimators = [
                estimator
                for index, each in enumerate(model.fields)
                for estimator in estimators_of(all_cells, index, each.physics, each.contacts)
            ]
        self._errors = None
        self.memory.most_cells = max(self.memory.most_cells, self.mesh.cell_count)

    def _here(self) -> Start:
        controller = self.now.controller
        return Start(controller.time, controller.scheme.rows.copy(), controller.progress())

    def _put(self, start: Start) -> None:
        self.now.controller.rewind(*start)
        self._errors = None

    def _estimate(self, as_given: bool = True) -> Errors:
        """Of the present state. The initial one need not meet the equation, nor `as_given` the Dirichlet values."""
        if self._errors is not None:
            return self._errors
        controller = self.now.controller
        time = _just_before(controller.time)
        with_data = self._time.is_steady or time > 0
        state = controller.scheme.state(time)
        instant = Instant(
            time, self.now.model.initial if as_given and self.memory.is_initial and not with_data else state
        )
        with self._clock("mesh"):
            if time > 0:
                rates = rates_of(controller.scheme.operator, time, state, self._time.duration)
                instant = Instant(time, state, rates, span=time)
            extremes = self._extremes(state)
            changes = np.abs(extremes - self._initial_extremes).max(axis=1) if time else 0
            ranges = (1e-6 * extremes.max(axis=1) + 1e-2 * changes)[[each.field for each in self._estimators]]
            norms = [_FAINTEST * norm for norm in self.memory.largest_norms or [0.0] * len(ranges)]
            self._errors = relative_errors(self.mesh, self._estimators, instant, ranges, norms, with_data)
        return self._errors

    def _extremes(self, state: Array) -> Array:
        """Of each field, its least value with the sign changed and its largest: shape (fields, 2)."""
        values = [space.at_own_vertices(state) for space in self.now.model.spaces]
        return global_max(self._comm, [[-each.min(initial=np.inf), each.max(initial=-np.inf)] for each in values])


class _SaidOnce(Console):
    """Each mesh would say the same again, with other numbers."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._said: set[str] = set()

    def note(self, message: str) -> None:
        if self._is_new(message):
            self._console.note(message)

    def warn(self, message: str) -> None:
        if self._is_new(message):
            self._console.warn(message)

    def _is_new(self, message: str) -> bool:
        words = re.sub(r"(?<![\w\[])[-+]?\d[\d.,e+-]*", "", message)
        is_new = words not in self._said
        self._said.add(words)
        return is_new


def _fields_of(now: Discretization) -> list[Field]:
    return [Field(each.cells, each.physics, now.controller.scheme.operator) for each in now.model.fields]


def _may_jump(formula: Formula) -> bool:
    return formula.has_callable or formula.uses("material", "saved") or bool(switches_in_space(formula.node))


def _just_before(time: float) -> float:
    """The state at a jump in the data belongs to the data before it."""
    return time and time - JUMP_ULPS * math.ulp(time)
