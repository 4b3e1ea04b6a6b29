"""Monitors of the laws in u."""

from pvem.base.errors import Warn
from pvem.equation.physical_range import PhysicalRange
from pvem.stepping.feature_limit import FeatureLimit
from pvem.stepping.integrator import Integrator, Monitor


class PhysicalRangeCheck(Monitor):
    """This stops at the first state that has a negative coefficient, or is far below 0 K. It warns of a little."""

    watches_every_step = True

    def __init__(self, physical_range: PhysicalRange, warn: Warn) -> None:
        self._range = physical_range
        self._warn = warn
        self._has_warned = False

    def after_step(self, integrator: Integrator) -> None:
        if (warning := self._range.check(integrator.state())) and not self._has_warned:
            self._warn(warning)
            self._has_warned = True


class SkippedFeatureCheck(Monitor):
    """This warns once if a step that cannot be shortened has passed over a feature of a law."""

    watches_every_step = True

    def __init__(self, limit: FeatureLimit, warn: Warn) -> None:
        self._limit = limit
        self._warn = warn
        self._has_warned = False

    def after_step(self, integrator: Integrator) -> None:
        step = integrator.last_step
        assert step is not None
        if not self._has_warned and (passage := self._limit.passage(step)).share < 1:
            self._warn(
                f"the step of {step.dt:.3g} from t = {step.start:.6g} passes over a peak or a switch of {passage.key}, "
                "so the result may be far off; lower time.dt, or use scheme auto without it"
            )
            self._has_warned = True
