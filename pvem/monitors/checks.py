"""Monitors that end a run which cannot go on."""

from pvem.base.errors import RunError
from pvem.stepping.integrator import Integrator, Monitor
from pvem.stepping.step_size import SMOOTH_THE_JUMP

_STEPS_BETWEEN_LOOKS = 100
_HOPELESS_STEPS = 1e6


class CoefficientCheck(Monitor):
    """This stops at the first state that takes a conductivity or a capacity out of its valid range."""

    watches_every_step = True

    def after_step(self, integrator: Integrator) -> None:
        integrator.equation.check_state(integrator.state())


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
            raise RunError(f"at t = {now:.6g} the steps are too short to get anywhere; {SMOOTH_THE_JUMP}")
        self._time_at_last_look = now
        self._last_advance = advance
