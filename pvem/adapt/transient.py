"""A run in time with [adapt]. Every method is collective.

It goes in *intervals*, each on one mesh, and estimates the error at the end of each. An interval that ends above the
tolerance is taken again on a finer mesh. One that ends near it, or on a mesh that has become far too fine, leaves a new
mesh to the next.
"""

import numpy as np

from pvem.adapt.adaptor import Adaptor
from pvem.adapt.errors import Errors
from pvem.adapt.memory import Bookmark
from pvem.adapt.sizing import Plan, graded, plan_sizes, sized_forest
from pvem.adapt.thresholds import Wear, wear_of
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


class TransientAdaptor(Adaptor):
    def begin(self) -> None:
        """Resolve the initial state."""
        super().begin()
        self.memory.life = _FIRST_LIFE * self._time.duration
        may_jump = any(_may_jump(physics.initial) for physics in self._case.fields)
        last_error = np.inf
        for _ in range(self._settings.max_levels):
            errors = self._estimate()
            # A jump has no finite energy. The first interval shows how fine its cells must be.
            is_jump = may_jump and errors.total > 0.75 * last_error
            if is_jump or errors.total <= self._wear(self._plan(errors)).worn or not self._refine(errors, _AIM):
                break
            last_error = errors.total
        self.memory.remeshings = 0

    def open_interval(self) -> float:
        """The end of the present interval. Between two, this begins the next, on a new mesh if need be."""
        memory = self.memory
        if memory.due is not None:
            return memory.due
        now = self.now.controller.time
        errors = self._estimate()
        plan = self._plan(errors)
        memory.planned_cells = max(memory.planned_cells, plan.cells)
        is_old = now - memory.birth > _OLD * memory.life
        is_worn = errors.total > self._wear(plan).worn and not memory.is_initial
        is_wasteful = plan.cells - self._root_count < _WASTEFUL * (memory.planned_cells - self._root_count) - 1
        self._start = self._bookmark()
        memory.repeats = 0
        memory.due = self._end_of_interval(now, memory.birth + memory.life)
        with self._clock("mesh"):
            needs_mesh = is_old or is_worn or is_wasteful or not self._look_ahead.is_seen_by(self.mesh, now, memory.due)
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
        start = self._start
        assert start is not None
        now = self.now.controller.time
        errors = self._estimate()
        aim = _AIM * _AIM_PER_REPEAT**memory.repeats
        plan = self._plan(errors, aim)
        wear = self._wear(plan)
        if now > memory.birth:
            self._update_life(wear, start)
        most_repeats = 2 if memory.capped_error else _MOST_REPEATS
        if errors.total > wear.allowed and memory.repeats < most_repeats and self._repeat(start, wear, aim):
            return False
        if errors.total > memory.worst[0]:
            memory.worst = errors.total, now, "max_cells" if memory.capped_error else plan.limit
        memory.largest_norms = np.maximum(errors.norms, memory.largest_norms or 0).tolist()
        memory.is_calm = True
        memory.due = None
        self.hold()
        return True

    def abandon_interval(self) -> None:
        """Since the caller has replaced the state."""
        self.memory.due = None
        self.memory.is_calm = False
        self.hold()

    def hold(self) -> None:
        """Never go back behind the present state, since it has been recorded or set."""
        now = self.now.controller.time
        if self._start:
            self.memory.dof_time += (now - self._start.time) * self.now.model.space.dofmap.n_global
        self.memory.is_initial = False
        self._start = self._bookmark()

    def _end_of_interval(self, now: float, wanted: float) -> float:
        duration = self._time.duration
        shortest = max(self._time.dt or 0, 1e-9 * duration)
        end = max(min(wanted, now + _LONGEST_INTERVAL * duration), now + shortest)
        end = min(end, self._look_ahead.horizon(now))
        return duration if end - now > 0.9 * (duration - now) else end

    def _update_life(self, wear: Wear, start: Bookmark) -> None:
        """From the error at the end of the interval, within 0.4 and 2.5 times the mesh's age."""
        memory = self.memory
        end = self._bookmark()
        errors = self._estimate()
        growth = errors.total - wear.fresh
        age = end.time - memory.birth
        memory.longest_life = max(memory.longest_life, memory.life)
        if errors.total > wear.worn and wear.life(age, growth) < _OLD * memory.longest_life:
            memory.longest_life = 0.0
            # It may have been born that poor, and then ever shorter intervals would not help.
            self._rewind(start)
            at_start = self._estimate(as_given=False).total
            if start.time <= memory.birth or at_start > wear.worn:
                growth = min(growth, errors.total - at_start)
            self._rewind(end, errors)
        memory.life = min(max(wear.life(age, growth), 0.4 * age), max(2.5 * age, memory.life))

    def _repeat(self, start: Bookmark, wear: Wear, aim: float) -> bool:
        """Go back to the start, on a mesh that suits both ends of the interval. False if there is no other mesh."""
        memory = self.memory
        end = self._bookmark()
        at_end = self._estimate()
        self._rewind(start._replace(progress=start.progress | {"applications": end.progress["applications"]}))
        at_start = self._estimate(as_given=False)
        # A feature that has far outrun the mesh needs a shorter interval. A layer that is just forming does not.
        was_there = any(2 * before >= after > 0 for before, after in zip(at_start.norms, at_end.norms))
        is_far_off = at_start.total <= 1.5 * wear.allowed < at_end.total
        has_outrun = was_there and is_far_off and (memory.is_calm or not start.time)
        memory.due = self._end_of_interval(start.time, (start.time + end.time) / 2) if has_outrun else end.time
        may_merge = memory.repeats == 0 and not memory.is_initial
        if not self._refine(at_end, aim, self._plan(at_start).widths if may_merge else None) and memory.due >= end.time:
            self._rewind(end, at_end)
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

    def _remesh(self, plan: Plan, widths: Array, may_merge: bool) -> bool:
        """With the present state. False if the mesh would stay as it is."""
        memory = self.memory
        start = self._bookmark()
        memory.planned_cells = plan.cells
        with self._clock("mesh"):
            for_data = self._look_ahead.forest_for(self.mesh, start.time, memory.due or start.time)
            widths = graded(self.mesh, widths, self.now.model.space)
            forest, is_capped = sized_forest(self.mesh, widths, for_data, self._settings, may_merge)
            is_new = bool(global_max(self._comm, not np.array_equal(forest.shape(), self.mesh.forest.shape())))
        if is_new:
            self._move_to(forest, None if memory.is_initial else start)
            self._start = self._bookmark()
        memory.capped_error = self._estimate().total if is_capped else 0.0
        return is_new

    def _plan(self, errors: Errors, aim: float = _AIM) -> Plan:
        with self._clock("mesh"):
            return plan_sizes(self.mesh, errors.squares, aim * self._settings.tolerance, self._settings, self._order)

    def _wear(self, plan: Plan) -> Wear:
        return wear_of(self._settings.tolerance, plan.error, self.memory.capped_error)

    def _rewind(self, bookmark: Bookmark, errors: Errors | None = None) -> None:
        self.now.controller.rewind(*bookmark)
        self._errors = errors


def _may_jump(formula: Formula) -> bool:
    return formula.has_callable or formula.uses("material", "saved") or bool(switches_in_space(formula.node))
