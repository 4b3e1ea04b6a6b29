"""Cutting a mesh into batches of cells with the same number of vertices."""

from collections.abc import Iterator

import numpy as np

from pvem.arrays import Array
from pvem.element.geometry import Polygons
from pvem.mesh.polygons import Mesh


def equal_sized(mesh: Mesh, cells: Array, sides: int = 2**15) -> Iterator[tuple[Array, Polygons]]:
    """Batches of about `sides` sides, each with its indices into `cells`."""
    sizes = mesh.sizes[cells]
    for size in np.flatnonzero(np.bincount(sizes)):
        alike = np.flatnonzero(sizes == size)
        # Element matrices grow as the square of the size.
        count = max(1, sides // max(size, size**2 // 16))
        for start in range(0, len(alike), count):
            group = alike[start : start + count]
            corners = mesh.connectivity.take(mesh.offsets[cells[group], None] + np.arange(size))
            yield group, Polygons(mesh.points.take(corners, axis=0))
