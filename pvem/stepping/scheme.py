"""What a time-stepping scheme offers to the code that chooses its steps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pvem.arrays import Array
from pvem.errors import RunError
from pvem.parallel.halo import Ghosted
from pvem.system.assembly import System


class Scheme(ABC):
    """A step is first attempted, which leaves `current` alone, and then accepted. Every method is collective."""

    failure = ""  # why the last attempt failed

    # For schemes with error control.
    error_order = 0  # the power of dt in the estimate
    longest_step = np.inf
    steps_worth_a_change = 0  # what changing dt costs, counted in steps

    def __init__(self, name: str, system: System, states: Sequence[Ghosted] = ()) -> None:
        self.name, self.system = name, system
        self.current, self.trial = states or (Ghosted(system.numbering, system.resources) for _ in range(2))
        self.current.array[:] = system.initial

    @abstractmethod
    def attempt(self, time: float, dt: float) -> bool:
        """Step from `current` into `trial`. False if a shorter step is needed to get anywhere."""

    def accept(self) -> None:
        self.current, self.trial = self.trial, self.current

    def march(self, start: float, dt: float, steps: range) -> None:
        """Take these of the equal steps that begin at `start`."""
        for step in steps:
            if not self.attempt(start + step * dt, dt):
                self.system.raise_callback_errors()
                raise RunError(f"{self.failure} at t = {start + step * dt:.6g}; lower time.dt, or use scheme auto")
            self.accept()

    def error(self) -> Array:
        """The estimated error of the last attempt, on this rank's rows."""
        raise NotImplementedError

    def tolerance_per_step(self, tolerance: float, renewal: float) -> float:
        """`renewal` is the share of the solution that the step's sources replace, and with it old errors."""
        return tolerance

    @property
    @abstractmethod
    def applications(self) -> int:
        """Of the stiffness operator, so far."""

    def seconds(self) -> dict[str, float]:
        """Parts of the time spent integrating."""
        return {}


def stage_times(start: Array | float, dt: float, fractions: Array) -> Array:
    """A hair inside the step, so that data which jump at either end are read on the right side."""
    hair = 4 * np.spacing(start + dt)
    return np.clip(start + dt * fractions, start + hair, start + dt - hair)
