"""Monitors that end a run which cannot go on, or warn of one that goes wrong."""

from pvem.base.errors import RunError, Warn
from pvem.equation.terms.abilities import MayLockFronts
from pvem.parallel.collective import global_max
from pvem.stepping.integrator import Integrator, Monitor
from pvem.stepping.solution import Solution
from pvem.stepping.step_size import remedy_for_jumps

_STEPS_BETWEEN_LOOKS = 100
_HOPELESS_STEPS = 1e6
_LOOKS_AT_FRONTS = 10  # in a run


class CoefficientCheck(Monitor):
    """This stops at the first state that takes a conductivity or a capacity out of its valid range."""

    watches_every_step = True

    def after_step(self, integrator: Integrator) -> None:
        integrator.equation.check_state(integrator.state())


class FrontCheck(Monitor):
    """This warns, once, if a cell that should carry much of a material's flow misses most of its conductivity.

    It looks after each tenth of the run. A front that is too sharp only just after the start does little harm.
    """

    def __init__(self, warn: Warn) -> None:
        self._warn = warn
        self._looks = 0
        self._has_warned = False

    def after_step(self, solution: Solution) -> None:
        end = solution.discrete.case.settings.time.duration
        looks = int(solution.time / end * _LOOKS_AT_FRONTS) if end else self._looks + 1
        if self._has_warned or looks == self._looks:
            return
        self._looks = looks
        for term in solution.equation.other_terms:
            if isinstance(term, MayLockFronts):
                *flows, warning = term.missed_flows(solution.time, solution.state().values)
                missed, largest = global_max(solution.equation.comm, flows)
                if missed > largest / 2:
                    self._warn(warning)
                    self._has_warned = True


class ChatterCheck(Monitor):
    """A jump that holds u at its threshold is crossed back and forth for ever, in ever so short steps."""

    watches_every_step = True

    def __init__(self, end: float) -> None:
        self._end = end
        self._time_at_last_look = 0.0
        self._last_advance = 0.0

    def after_step(self, integrator: Integrator) -> None:
        if integrator.steps % _STEPS_BETWEEN_LOOKS:
            return
        now = integrator.time
        advance = now - self._time_at_last_look
        is_hopeless = (integrator.next_stop(self._end) - now) * _STEPS_BETWEEN_LOOKS > _HOPELESS_STEPS * advance
        if is_hopeless and advance < 2 * self._last_advance and integrator.step_size.is_held_back():
            remedy = remedy_for_jumps(integrator.equation)
            raise RunError(f"at t = {now:.6g} the steps are too short to get anywhere; {remedy}")
        self._time_at_last_look = now
        self._last_advance = advance
