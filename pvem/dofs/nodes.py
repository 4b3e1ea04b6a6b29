"""Where one scalar field has its unknowns: at vertices, along edges and inside cells."""

import numpy as np

from pvem.base.arrays import Array, connected_labels, offsets_of, ranges
from pvem.dofs.owners import OwnerLookup
from pvem.element.base import dimension
from pvem.parallel.distribute import Subdomain


class Nodes:
    """Cell c has the nodes `cell_nodes[offsets[c]:offsets[c + 1]]`, in the element's order. Collective to build.

    `twin` gives each side's opposite, or -1. `joined`, shape (n, 2), lists further pairs of sides that are one edge
    for this field, besides the subdomain's periodic images. They run opposite ways, and their vertices merge.
    """

    def __init__(self, subdomain: Subdomain, order: int, twin: Array, joined: Array | None = None) -> None:
        mesh = subdomain.mesh
        self.order = order
        self.offsets = mesh.offsets
        self.cell_nodes = mesh.connectivity
        self.vertex_nodes = np.arange(len(mesh.points), dtype=np.int32)
        self.owners = subdomain.vertex_owners
        if subdomain.joined is not None:
            joined = subdomain.joined if joined is None else np.concatenate([subdomain.joined, joined])
        if joined is not None:
            twin = twin.copy()
            twin[joined] = joined[:, ::-1]
        if order > 1:
            self._add_edges_and_cells(subdomain, order, twin)
        if joined is not None:
            self._merge_vertices(subdomain, joined)
        lookup = OwnerLookup(subdomain, self.offsets, self.cell_nodes, self.owners)
        self.keys = lookup.keys
        self.from_owners = lookup.from_owners

    def __len__(self) -> int:
        return len(self.owners)

    def _add_edges_and_cells(self, subdomain: Subdomain, order: int, twin: Array) -> None:
        mesh = subdomain.mesh
        per_edge = order - 1
        per_cell = dimension(order - 2)

        # One side of each edge leads: its direction is the order of the edge's nodes.
        leads = twin < np.arange(len(twin))
        edge = np.cumsum(leads) - 1
        edge[~leads] = edge[twin[~leads]]
        along = np.where(leads[:, None], np.arange(per_edge), np.arange(per_edge)[::-1])
        side_nodes = np.column_stack([mesh.connectivity, len(mesh.points) + edge[:, None] * per_edge + along])
        edge_owners = np.minimum(self.owners[mesh.connectivity], self.owners[mesh.side_ends()])[leads]

        self.offsets = offsets_of(mesh.sizes * order + per_cell)
        self.cell_nodes = np.empty(self.offsets[-1], np.int32)
        self.cell_nodes[ranges(self.offsets[:-1], mesh.sizes * order)] = side_nodes.ravel()
        interior = (self.offsets[1:, None] - per_cell + np.arange(per_cell)).ravel()
        self.cell_nodes[interior] = len(mesh.points) + len(edge_owners) * per_edge + np.arange(len(interior))
        self.owners = np.concatenate(
            [self.owners, np.repeat(edge_owners, per_edge), np.repeat(subdomain.cell_owners, per_cell)]
        )

    def _merge_vertices(self, subdomain: Subdomain, joined: Array) -> None:
        starts = subdomain.mesh.connectivity[joined]
        ends = subdomain.mesh.side_ends()[joined]
        links = np.column_stack([starts.ravel(), ends[:, ::-1].ravel()])
        self._merge(connected_labels(len(self), links))
        # A rank may hold two images of a ghost without the edges that join them. Their owner knows.
        lookup = OwnerLookup(subdomain, self.offsets, self.cell_nodes, self.owners)
        self._merge(lookup.from_owners(lookup.keys))

    def _merge(self, labels: Array) -> None:
        """Make one node of all that have the same label."""
        _, first, merged = np.unique(labels, return_index=True, return_inverse=True)
        self.cell_nodes = merged[self.cell_nodes].astype(np.int32)
        self.vertex_nodes = merged[self.vertex_nodes].astype(np.int32)
        self.owners = self.owners[first]
