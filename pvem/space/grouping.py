"""Cutting a mesh into batches of cells with the same number of vertices."""

from collections.abc import Iterator

import numpy as np

from pvem.base.arrays import Array
from pvem.element.geometry import Polygons
from pvem.mesh.polygons import Mesh

_STRETCH = 2**14


def equal_sized(mesh: Mesh, cells: Array, sides: int = 2**15) -> Iterator[tuple[Array, Polygons]]:
    """Batches of about `sides` sides, each with its indices into `cells`."""
    # Sorting by size only within a stretch of cells keeps what neighbouring batches touch in cache.
    for first in range(0, len(cells), _STRETCH):
        sizes = mesh.sizes[cells[first : first + _STRETCH]]
        for size in np.flatnonzero(np.bincount(sizes)):
            alike = first + np.flatnonzero(sizes == size)
            count = max(1, sides // max(size, size**2 // 16))  # element matrices grow as the square of the size
            for group in np.array_split(alike, -(-len(alike) // count)):
                corners = mesh.connectivity.take(mesh.offsets[cells[group], None] + np.arange(size))
                yield group, Polygons(mesh.points.take(corners, axis=0))
