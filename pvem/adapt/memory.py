"""What an adaptive run remembers from one mesh to the next, and across a restart."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pvem.base.arrays import Array


@dataclass
class Memory:
    """The names are keys in the checkpoint. A steady run uses only the first four."""

    remeshings: int = 0
    most_cells: int = 0
    worst: tuple[float, float, str] = (0.0, 0.0, "")  # the largest error, its time, and the key that allowed it
    largest_norms: list[float] = field(default_factory=list)  # for each estimator
    dof_time: float = 0.0  # the integral of the number of unknowns

    # The present mesh.
    birth: float = 0.0  # the time of the latest state that it was made for
    life: float = 0.0  # for how long it is expected to serve
    longest_life: float = 0.0  # since the error of a new mesh was last measured
    planned_cells: float = 0.0  # the most that a plan has asked for since its birth
    capped_error: float = 0.0  # that it was born with, if `max_cells` has kept it from its plan

    # The present interval.
    due: float | None = None  # its end, or None between two
    repeats: int = 0
    is_calm: bool = False  # whether it continues a good one, with no jump in the data
    is_initial: bool = True  # whether it starts from the case's initial state


class Bookmark(NamedTuple):
    """This is all that a solution needs to go on from a time."""

    time: float
    rows: Array
    progress: dict[str, Any]
