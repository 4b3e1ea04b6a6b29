"""How far the error of a mesh may grow in time, and how long that takes."""

import math
from typing import NamedTuple

_WEAR = 0.7  # of the room between a new mesh's error and the allowed one: how much it should use up in its life


class Wear(NamedTuple):
    """Three levels of the estimated error."""

    fresh: float  # of a new mesh
    worn: float  # at which it is given up
    allowed: float  # above which an interval is taken again

    def life(self, age: float, growth: float) -> float:
        """When a mesh will be worn whose error has grown by so much at this age.

        As a feature leaves the fine cells, the error grows about as the square of the time.
        """
        room = self.worn - self.fresh
        return age * math.sqrt(room / max(growth, 1e-3 * room))


def wear_of(tolerance: float, planned_error: float, capped_error: float) -> Wear:
    """A limit may put the tolerance out of reach. Then the plan's error is above it, or that of a capped mesh."""
    fresh = max(0.9 * planned_error, capped_error)  # the grading makes a mesh a little finer than planned
    allowed = max(tolerance, 1.3 * planned_error, 1.3 * capped_error)
    return Wear(fresh, fresh + _WEAR * (allowed - fresh), allowed)
