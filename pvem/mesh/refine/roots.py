"""The cells that refinement starts from, and what their descendants inherit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.mesh.polygons import TagSets

# A `where` condition is tested at `point`, or on an edge at `middle` and `ends`, to a tolerance that goes with `size`.
CELL_ORIGIN = np.dtype([("given_id", "i8"), ("point", "f8", 2), ("size", "f8")])
# `middle` is NaN on an edge that nothing may select. `circle` is the one that the edge follows, or -1.
SIDE_ORIGIN = np.dtype([("middle", "f8", 2), ("ends", "f8", (2, 2)), ("circle", "i8")])

ROOT_CELL = np.dtype([("size", "i4"), ("label", "i4")])
# `twin` is the side that runs the other way along the edge, or -1. An *image* lies across a periodic boundary.
ROOT_SIDE = np.dtype([("start", "f8", 2), ("vertex", "i8"), ("twin", "i8"), ("label", "i4"), ("is_image", "i4")])


class Origins(NamedTuple):
    """What each cell and side of a refined mesh keeps of the one that it came from."""

    cells: Array  # CELL_ORIGIN
    sides: Array  # SIDE_ORIGIN


@dataclass(frozen=True, eq=False)
class Roots:
    """A run of consecutive cells of a mesh. Its vertices, cells and sides are numbered from 0 without gaps.

    The records name no local index, so a run is cut and joined by cutting and joining them.
    """

    cells: Array  # ROOT_CELL
    sides: Array  # ROOT_SIDE
    origins: Origins
    first_side: int
    vertex_count: int  # of the whole mesh
    circles: Array  # rows of x, y, radius
    cell_tags: TagSets
    side_tags: TagSets

    @property
    def offsets(self) -> Array:
        return offsets_of(self.cells["size"])


def records(dtype: np.dtype, **columns: Array | float) -> Array:
    """The first column sets the length. Those that are left out are 0."""
    table = np.zeros(len(np.asarray(next(iter(columns.values())))), dtype)
    for name, column in columns.items():
        table[name] = column
    return table
