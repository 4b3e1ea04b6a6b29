"""The output folder of a run whose mesh changes."""

import base64
import zlib
from collections.abc import Callable
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.output import checkpoint, folder
from pvem.output.identity import mesh_differences, mesh_identity
from pvem.output.recorder import Recorder
from pvem.output.series import ChangingSeries
from pvem.space.cells import Cells
from pvem.stepping.integrator import Controller


class AdaptiveRecorder(Recorder):
    """The forest's shape goes into the header. It takes a few bits for each cell."""

    # Gives this rank's part of that shape, the adaptor's memory, and the rows that the run may go back to.
    adaptation: Callable[[], tuple[Array, dict[str, Any], Array]]
    _series: ChangingSeries

    def follow(self, fields: list[Cells], controller: Controller) -> None:
        super().follow(fields, controller)
        self._series_is_behind = True

    def saved_shape(self) -> Array | None:
        """A part of the checkpoint's, if there is one. The ranks' parts follow each other."""
        if not self._saved:
            return None
        parts = np.array_split(self._saved[1]["adapt"]["shape"], self._comm.size)[self._comm.rank]
        return np.frombuffer(b"".join(zlib.decompress(base64.b64decode(part)) for part in parts), np.uint8)

    def resume(self) -> tuple[dict[str, Any], Array]:
        """On the mesh of that shape. Returns the rest of the `adaptation`."""
        assert self._saved
        saved = self._saved[1]["adapt"]
        self._refuse(list(mesh_differences(saved["mesh"], mesh_identity(self._fields[0].space))))
        return saved["memory"], self._resume(columns=2)

    def save_state(self, time: float, state: Array) -> None:
        if self._series_is_behind:
            self._series.change_mesh(self._fields)
            self._series_is_behind = False
        super().save_state(time, state)

    def save_checkpoint(self) -> None:
        shape, memory, rows = self.adaptation()
        parts = self._comm.gather(base64.b64encode(zlib.compress(shape.tobytes())).decode())
        adapt = {"memory": memory, "mesh": mesh_identity(self._fields[0].space), "shape": parts}
        columns = np.column_stack([self._controller.scheme.rows, rows])
        checkpoint.save(self._writers, self._folder, self._header() | {"adapt": adapt}, self._ordering, columns)

    def _new_series(self) -> ChangingSeries:
        self._series_is_behind = False
        return ChangingSeries(self._folder / folder.SERIES, self._writers, self._fields)
