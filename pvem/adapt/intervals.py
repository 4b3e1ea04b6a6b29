"""When a run in time estimates its error, changes its mesh, and goes back.

It goes in *intervals*, each on one mesh, and estimates the error at the end of each. An interval that ends above the
tolerance is taken again on a finer mesh. One that ends near it, or on a mesh that has become far too fine, leaves a new
mesh to the next.
"""

import numpy as np

from pvem.adapt.errors import Errors
from pvem.adapt.memory import Bookmark
from pvem.adapt.remesher import Remesher
from pvem.adapt.sizing import SizePlan, graded, plan_sizes, sized_forest
from pvem.adapt.thresholds import ErrorThresholds, thresholds_for
from pvem.base.arrays import Array
from pvem.formula.formula import Formula
from pvem.formula.regularize import switches_in_space
from pvem.parallel.collective import global_max

_AIM = 0.6  # of the tolerance: the error that a new mesh is made for
_AIM_PER_REPEAT = 0.85
_MOST_REPEATS = 12
_WASTEFUL = 0.5  # a mesh is given up if this share of the cells that it has added would do
_OLD = 0.6  # of its life: a mesh of this age starts no more intervals
_FIRST_LIFE = 0.01  # of the run
_LONGEST_INTERVAL = 1 / 16  # of the run


class Intervals:
    """This decides on the intervals, and has the remesher carry that out. Every method is collective."""

    def __init__(self, remesher: Remesher) -> None:
        self._remesher = remesher
        self._settings = remesher.settings
        self._time = remesher.case.settings.time
        self._order = remesher.case.settings.method.order
        self._root_count = remesher.root_count

    def resolve_initial_state(self) -> None:
        remesher = self._remesher
        remesher.memory.life = _FIRST_LIFE * self._time.duration
        may_jump = any(_may_jump(physics.initial) for physics in remesher.case.fields)
        last_error = np.inf
        for _ in range(self._settings.max_levels):
            errors = remesher.estimate()
            # A jump has no finite energy. The first interval shows how fine its cells must be.
            is_jump = may_jump and errors.total > 0.75 * last_error
            if (
                is_jump
                or errors.total <= self._thresholds(self._plan(errors)).remesh_at
                or not self._refine(errors, _AIM)
            ):
                break
            last_error = errors.total
        remesher.memory.remeshings = 0

    def open(self) -> float:
        """Return the end of the present interval. Between two, this begins the next, on a new mesh if need be."""
        remesher = self._remesher
        memory = remesher.memory
        if memory.due is not None:
            return memory.due
        now = remesher.solution.time
        errors = remesher.estimate()
        plan = self._plan(errors)
        memory.planned_cells = max(memory.planned_cells, plan.cells)
        is_old = now - memory.birth > _OLD * memory.life
        is_too_coarse = errors.total > self._thresholds(plan).remesh_at and not memory.is_initial
        is_wasteful = plan.cells - self._root_count < _WASTEFUL * (memory.planned_cells - self._root_count) - 1
        remesher.start = remesher.bookmark()
        memory.repeats = 0
        memory.due = self._end_of_interval(now, memory.birth + memory.life)
        with remesher.clock("mesh"):
            needs_mesh = (
                is_old
                or is_too_coarse
                or is_wasteful
                or not remesher.look_ahead.is_seen_by(remesher.mesh, now, memory.due)
            )
        if needs_mesh:
            memory.due = self._end_of_interval(now, now + memory.life)
            memory.birth = now
            self._remesh(plan, plan.widths, may_merge=not memory.is_initial)
        jumps = remesher.solution.discrete.timeline.jumps
        memory.is_calm &= not ((jumps >= now) & (jumps < memory.due)).any()
        return memory.due

    def close(self) -> bool:
        """End the interval now. If its error is too large, go back to its start on a finer mesh, and return False."""
        remesher = self._remesher
        memory = remesher.memory
        start = remesher.start
        assert start is not None
        now = remesher.solution.time
        errors = remesher.estimate()
        aim = _AIM * _AIM_PER_REPEAT**memory.repeats
        plan = self._plan(errors, aim)
        thresholds = self._thresholds(plan)
        if now > memory.birth:
            self._update_life(thresholds, start)
        most_repeats = 2 if memory.capped_error else _MOST_REPEATS
        if (
            errors.total > thresholds.reject_at
            and memory.repeats < most_repeats
            and self._repeat(start, thresholds, aim)
        ):
            return False
        if errors.total > memory.worst[0]:
            memory.worst = errors.total, now, "max_cells" if memory.capped_error else plan.limit
        memory.largest_norms = np.maximum(errors.norms, memory.largest_norms or 0).tolist()
        memory.is_calm = True
        memory.due = None
        self.hold()
        return True

    def abandon(self) -> None:
        """End the interval without an estimate, since the caller has replaced the state."""
        self._remesher.memory.due = None
        self._remesher.memory.is_calm = False
        self.hold()

    def hold(self) -> None:
        """Never go back behind the present state, since it has been recorded or set."""
        remesher = self._remesher
        now = remesher.solution.time
        if remesher.start:
            remesher.memory.dof_time += (now - remesher.start.time) * remesher.solution.discrete.space.dofmap.n_global
        remesher.memory.is_initial = False
        remesher.start = remesher.bookmark()

    def _end_of_interval(self, now: float, wanted: float) -> float:
        duration = self._time.duration
        shortest = max(self._time.dt or 0, 1e-9 * duration)
        end = max(min(wanted, now + _LONGEST_INTERVAL * duration), now + shortest)
        end = min(end, self._remesher.look_ahead.horizon(now))
        return duration if end - now > 0.9 * (duration - now) else end

    def _update_life(self, thresholds: ErrorThresholds, start: Bookmark) -> None:
        """Expect the mesh to serve as the growth of its error suggests, within 0.4 and 2.5 times its age."""
        remesher = self._remesher
        memory = remesher.memory
        end = remesher.bookmark()
        errors = remesher.estimate()
        growth = errors.total - thresholds.after_remesh
        age = end.time - memory.birth
        memory.longest_life = max(memory.longest_life, memory.life)
        if errors.total > thresholds.remesh_at and thresholds.life(age, growth) < _OLD * memory.longest_life:
            memory.longest_life = 0.0
            # It may have been born that poor, and then ever shorter intervals would not help.
            remesher.go_to(start)
            at_start = remesher.estimate(as_given=False).total
            if start.time <= memory.birth or at_start > thresholds.remesh_at:
                growth = min(growth, errors.total - at_start)
            remesher.go_to(end, errors)
        memory.life = min(max(thresholds.life(age, growth), 0.4 * age), max(2.5 * age, memory.life))

    def _repeat(self, start: Bookmark, thresholds: ErrorThresholds, aim: float) -> bool:
        """Go back to the start, on a mesh that suits both ends of the interval. False if there is no other mesh."""
        remesher = self._remesher
        memory = remesher.memory
        end = remesher.bookmark()
        at_end = remesher.estimate()
        remesher.go_to(start)
        at_start = remesher.estimate(as_given=False)
        # A feature that has far outrun the mesh needs a shorter interval. A layer that is just forming does not.
        was_there = any(2 * before >= after > 0 for before, after in zip(at_start.norms, at_end.norms))
        is_far_off = at_start.total <= 1.5 * thresholds.reject_at < at_end.total
        has_outrun = was_there and is_far_off and (memory.is_calm or not start.time)
        memory.due = self._end_of_interval(start.time, (start.time + end.time) / 2) if has_outrun else end.time
        may_merge = memory.repeats == 0 and not memory.is_initial
        if not self._refine(at_end, aim, self._plan(at_start).widths if may_merge else None) and memory.due >= end.time:
            remesher.go_to(end, at_end)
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
            if plan.limit or self._remesher.memory.capped_error:
                break
        return False

    def _remesh(self, plan: SizePlan, widths: Array, may_merge: bool) -> bool:
        """Carry the present state to a mesh of these widths. Return False if the mesh would stay as it is."""
        remesher = self._remesher
        memory = remesher.memory
        start = remesher.bookmark()
        memory.planned_cells = plan.cells
        with remesher.clock("mesh"):
            for_data = remesher.look_ahead.forest_for(remesher.mesh, start.time, memory.due or start.time)
            widths = graded(remesher.mesh, widths, remesher.solution.discrete.space)
            forest, is_capped = sized_forest(remesher.mesh, widths, for_data, self._settings, may_merge)
            is_new = bool(
                global_max(remesher.mesh.comm, not np.array_equal(forest.shape(), remesher.mesh.forest.shape()))
            )
        if is_new:
            remesher.move_to(forest, None if memory.is_initial else start)
            remesher.start = remesher.bookmark()
        memory.capped_error = remesher.estimate().total if is_capped else 0.0
        return is_new

    def _plan(self, errors: Errors, aim: float = _AIM) -> SizePlan:
        with self._remesher.clock("mesh"):
            return plan_sizes(
                self._remesher.mesh, errors.squares, aim * self._settings.tolerance, self._settings, self._order
            )

    def _thresholds(self, plan: SizePlan) -> ErrorThresholds:
        return thresholds_for(self._settings.tolerance, plan.error, self._remesher.memory.capped_error)


def _may_jump(formula: Formula) -> bool:
    return formula.has_callable or formula.uses("material", "saved") or bool(switches_in_space(formula.node))
