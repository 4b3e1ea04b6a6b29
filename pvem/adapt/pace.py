"""Noticing that refinement has made the steps so short that a run will take very long."""

from pvem.base.errors import Warn
from pvem.stepping.integrator import Integrator
from pvem.stepping.tableaus import SSP

_WINDOW = 10_000  # applications of the operator, over which the pace is taken
_TOO_MANY = 500_000  # still to come; a run under error control mostly needs under a tenth of that


class PaceWatch:
    """It counts work and reads no clock, so it warns alike on every machine."""

    def __init__(self, end: float, warn: Warn) -> None:
        self._end = end
        self._warn = warn
        self._has_warned = False
        self._mark: tuple[float, int] | None = None  # the time and the applications at the start of the window

    def start_again(self) -> None:
        """Forget the pace, since the run has gone back in time."""
        self._mark = None

    def look(self, integrator: Integrator, levels: int) -> None:
        """Take the pace after some steps, on a mesh of this depth. It warns once."""
        now = integrator.time
        time, applications = self._mark = self._mark or (now, integrator.work.applications)
        spent = integrator.work.applications - applications
        if spent < _WINDOW or now <= time or self._has_warned:
            return
        self._mark = now, integrator.work.applications
        remaining = spent * (self._end - now) / (now - time)
        if levels and remaining > _TOO_MANY:
            self._has_warned = True
            scheme = integrator.stepper.name
            other_scheme = "use --scheme auto, " if scheme in SSP else ""
            self._warn(
                f"adapt: on cells refined to level {levels}, the steps of {scheme} are so short that at the pace of "
                f"t = {now:.3g} about {float(f'{remaining:.2g}'):,.0f} operator applications remain; "
                f"{other_scheme}raise adapt.tolerance, or lower adapt.max_levels"
            )
