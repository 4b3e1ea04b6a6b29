"""One state of a saved result, as plots and exports take it."""

from dataclasses import dataclass, replace
from typing import Any

from pvem.base.arrays import Array
from pvem.mesh.polygons import Mesh
from pvem.output import vtkhdf
from pvem.output.reader import SavedResult, field_of, saved_state
from pvem.output.saved_state import SavedState


def mesh_of(result: SavedResult, state: int = -1) -> Mesh:
    """The mesh of a state. The label of a cell is its [[material]] entry."""
    points, offsets, connectivity, material = result.mesh(state)
    return replace(Mesh.untagged(points, offsets, connectivity), cell_labels=material)


def case_of(result: SavedResult) -> dict[str, Any]:
    """The resolved case, also of a run that has no summary yet. It is empty if the files do not say."""
    return (result.summary or vtkhdf.identity(result.path) or {}).get("case", {})


@dataclass(frozen=True)
class Snapshot:
    """It holds no arrays, so a list of them costs nothing."""

    result: SavedResult
    state: int
    chosen: str | None = None  # the field; by default the first

    @property
    def field(self) -> str:
        return field_of(self.result, self.chosen)

    @property
    def time(self) -> float | None:
        """None in the steady state."""
        summary = self.result.summary or {}
        return None if summary.get("scheme") == "steady" else float(self.result.times[self.state])

    def mesh(self) -> Mesh:
        return mesh_of(self.result, self.state)

    def function(self) -> SavedState:
        return saved_state(self.result, self.state, self.field)

    def flux(self) -> Array:
        return self.result.flux(self.state, self.field)
