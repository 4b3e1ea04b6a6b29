"""The cells over which a rank sums the estimate, and what each of them counts for.

The estimate is a sum over the vertices. Each has half of the edges that end at it, and an equal part of each cell round
it. The owner of a vertex has all those cells, so no rank needs another's. A sample weights some vertices, and leaves
out the rest.
"""

from collections.abc import Sequence

import numpy as np

from pvem.base.arrays import Array, group_of, ranges, successors
from pvem.element.quadrature import gauss
from pvem.mesh.measures import side_lengths
from pvem.mesh.topology import twins
from pvem.space.edges import Edges
from pvem.space.space import Space


class Patch:
    """This holds the `cells` round the vertices that have a weight, as a `mesh` of their own.

    `weights` has one for each local vertex. Without it, each own vertex counts once.
    """

    def __init__(self, spaces: Sequence[Space], weights: Array | None = None) -> None:
        space = spaces[0]
        subdomain = space.subdomain
        whole = subdomain.mesh
        # These sides face each other across a periodic seam or a contact.
        pairs = np.concatenate([each.cuts.sides for each in spaces])
        if subdomain.joined is not None:
            pairs = np.concatenate([pairs, subdomain.joined])
        self.is_whole = weights is None
        if weights is None:
            weights = (subdomain.vertex_owners == space.comm.rank).astype(float)
            self.cells = np.arange(whole.cell_count)
            self.mesh = whole
        else:
            cells = group_of(whole.offsets, np.flatnonzero((weights > 0)[whole.connectivity]))
            facing = group_of(whole.offsets, pairs)
            self.cells = np.union1d(cells, facing[np.isin(facing, cells).any(axis=1)])
            self.mesh = whole.take(self.cells)
        mesh = self.mesh
        self._sides = ranges(whole.offsets[self.cells], mesh.sizes)

        self.twins = twins(mesh)
        is_pair_found = self.find(pairs)[0].all(axis=1)
        places = np.searchsorted(self._sides, pairs[is_pair_found])
        self.twins[places] = places[:, ::-1]

        corners = whole.connectivity[self._sides]
        at_starts = weights[corners]
        self.cell_weights = np.bincount(mesh.side_cells(), at_starts, mesh.cell_count) / mesh.sizes
        lengths = side_lengths(mesh) * (at_starts + at_starts[successors(mesh.offsets)]) / 2
        positions, shares = gauss(space.order + 1)
        x = None if space.measure.is_uniform else Edges(mesh, np.arange(len(lengths))).points(positions)["x"]
        self.side_weights = space.measure.weighted(lengths[:, None] * shares, x)  # at the Gauss points

    def find(self, sides: Array) -> tuple[Array, Array]:
        """Return a mask of those sides of the subdomain that the patch has, and their indices in its mesh."""
        places = np.searchsorted(self._sides, sides)
        is_found = np.searchsorted(self._sides, sides, "right") > places
        return is_found, places[is_found]
