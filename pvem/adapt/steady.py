"""A steady run with [adapt], which solves and refines in turns."""

from pvem.adapt.adaptor import Adaptor
from pvem.adapt.marking import refined_forest


class SteadyAdaptor(Adaptor):
    def solve(self) -> None:
        """Until the estimate meets the tolerance, or a limit allows no finer mesh. Collective."""
        while True:
            controller = self.now.controller
            with self._clock("integrate"):
                controller.advance(0.0, 1)
            self.note_new_state()
            errors = self._estimate()
            self._console.note(f"adapt: {self.mesh.cell_count:,} cells, estimated error {errors.total:.3g}")
            self.memory.worst = errors.total, 0.0, ""
            if errors.total <= self._settings.tolerance:
                return
            with self._clock("mesh"):
                forest = refined_forest(self.mesh, errors.squares, self._settings, self._order)
            if isinstance(forest, str):
                self.memory.worst = errors.total, 0.0, forest
                return
            # Only Newton's method needs a guess.
            self._move_to(forest, self._bookmark() if controller.scheme.operator.is_nonlinear else None)
