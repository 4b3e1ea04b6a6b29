"""A steady run with [adapt], which solves and refines in turns."""

from typing import Any

from pvem.adapt.marking import refined_forest
from pvem.adapt.remesher import Remesher
from pvem.base.arrays import Array
from pvem.mesh.refine.forest import Forest
from pvem.output.checkpoint import Checkpoint
from pvem.output.console import Console
from pvem.stepping.solution import Solution


class AdaptiveSteadySolver:
    """This `Driver` goes on until the estimate meets the tolerance, or a limit allows no finer mesh."""

    def __init__(self, remesher: Remesher, console: Console) -> None:
        self._remesher = remesher
        self._console = console
        self._next_forest: Forest | None = None  # if the present solution is not good enough

    @property
    def solution(self) -> Solution:
        return self._remesher.solution

    def has_reached(self, until: float) -> bool:
        return self.solution.has_reached(until) and self._next_forest is None

    def advance(self, until: float, most_steps: int) -> int:
        """Make one pass, so that the run can save or stop between any two."""
        remesher = self._remesher
        if self._next_forest:
            needs_guess = not self.solution.equation.is_linear
            remesher.move_to(self._next_forest, remesher.bookmark() if needs_guess else None)
        self.solution.advance(until, most_steps)
        remesher.note_new_state()
        self._console.note(
            f"adapt: {remesher.mesh.cell_count:,} cells, estimated error {remesher.estimate().total:.3g}"
        )
        self._plan()
        if self._next_forest is None:
            remesher.warn_if_short()
        return 0

    def set_rows(self, rows: Array) -> None:
        self.solution.set_rows(rows)
        self._remesher.note_new_state()
        self._next_forest = None

    def checkpoint(self) -> Checkpoint:
        saved = self._remesher.checkpoint()
        saved.header["adapt"]["needs_more_passes"] = self._next_forest is not None
        return saved

    def restore(self, saved: Checkpoint) -> None:
        self._remesher.restore(saved)
        self._remesher.start = None  # no pass is ever taken again
        if saved.header["adapt"].get("needs_more_passes"):
            self._plan()

    def summary(self) -> dict[str, Any]:
        return self._remesher.summary()

    def _plan(self) -> None:
        """Choose the next forest, if the present solution needs one and may have it."""
        remesher = self._remesher
        errors = remesher.estimate()
        self._next_forest = None
        limit = ""
        if errors.total > remesher.settings.tolerance:
            with remesher.clock("mesh"):
                found = refined_forest(
                    remesher.mesh, errors.squares, remesher.settings, remesher.case.settings.method.order
                )
            if isinstance(found, str):
                limit = found
            else:
                self._next_forest = found
        remesher.memory.worst = errors.total, 0.0, limit
