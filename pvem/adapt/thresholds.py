"""How far the error of a mesh may grow in time, and how long that takes."""

import math
from typing import NamedTuple

_USABLE = 0.7  # of the room between a new mesh's error and the rejected one: how much a mesh should use up in its life


class ErrorThresholds(NamedTuple):
    """These are three levels of the estimated error."""

    after_remesh: float  # that of a new mesh
    remesh_at: float  # at which the mesh is given up
    reject_at: float  # above which an interval is taken again

    def life(self, age: float, growth: float) -> float:
        """Return the age at which a mesh will be given up whose error has grown by so much at this age.

        As a feature leaves the fine cells, the error grows about as the square of the time.
        """
        room = self.remesh_at - self.after_remesh
        return age * math.sqrt(room / max(growth, 1e-3 * room))


def thresholds_for(tolerance: float, planned_error: float, capped_error: float) -> ErrorThresholds:
    """A limit may put the tolerance out of reach. Then the plan's error is above it, or that of a capped mesh."""
    after_remesh = max(0.9 * planned_error, capped_error)  # the grading makes a mesh a little finer than planned
    reject_at = max(tolerance, 1.3 * planned_error, 1.3 * capped_error)
    return ErrorThresholds(after_remesh, after_remesh + _USABLE * (reject_at - after_remesh), reject_at)
