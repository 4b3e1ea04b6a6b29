"""The unknowns of a subdomain, listed by entity: vertices, then edges, then cells."""

import numpy as np

from pvem.arrays import Array, offsets_of, ranges
from pvem.compiled import kernel
from pvem.element.base import dimension
from pvem.mesh.topology import twins
from pvem.parallel.distribute import Subdomain
from pvem.parallel.route import Route

_PLACES = 4096  # more than the unknowns of any cell


class Unknowns:
    """Cell `c` has the unknowns `of_cells[offsets[c]:offsets[c + 1]]`, in the element's order.

    A *key* names an unknown by a cell's id and a place in that cell. The owner sees all of an unknown's cells, so it
    understands any of its keys, and the smallest is a name that no partition changes.
    """

    def __init__(self, subdomain: Subdomain, order: int) -> None:
        self.subdomain, self.order = subdomain, order
        mesh, comm = subdomain.mesh, subdomain.comm
        twin, ends = twins(mesh), mesh.side_ends()
        self.offsets, self.of_cells, self.owners = mesh.offsets, mesh.connectivity, subdomain.vertex_owners
        if order > 1:
            self._add_edges_and_cells(twin, ends)
        self.keys = _smallest_keys(self.offsets, self.of_cells, mesh.cell_ids, len(self.owners))

        # The edges that a boundary entry may select. An edge's cells are all here if one of its ends is ours.
        sides = np.flatnonzero((twin < 0) | (mesh.side_labels > 0))
        start, end = mesh.connectivity[sides], ends[sides]
        ours = (subdomain.vertex_owners[start] == comm.rank) | (subdomain.vertex_owners[end] == comm.rank)
        self.sides = sides[ours & ((twin[sides] < 0) | (mesh.vertex_ids[start] < mesh.vertex_ids[end]))]
        self.side_is_outer = twin[self.sides] < 0

        self._ghosts = np.flatnonzero(self.owners != comm.rank)
        self._route = Route(comm, self.owners[self._ghosts])
        cell_ids, places = np.divmod(self._route.send(self.keys[self._ghosts]), _PLACES)
        by_id = np.argsort(mesh.cell_ids, kind="stable")
        cells = by_id[np.searchsorted(mesh.cell_ids, cell_ids, sorter=by_id)]
        self._asked = self.of_cells[self.offsets[cells] + places]

    def take_from_owners(self, values: Array) -> None:
        """Overwrite the value of each unknown that another rank owns with that rank's. Collective."""
        values[self._ghosts] = self._route.reply(values[self._asked])

    def _add_edges_and_cells(self, twin: Array, ends: Array) -> None:
        mesh, order = self.subdomain.mesh, self.order
        on_edge, in_cell = order - 1, dimension(order - 2)
        rising = mesh.vertex_ids[mesh.connectivity] < mesh.vertex_ids[ends]
        leads = (twin < 0) | rising
        edge = np.cumsum(leads) - 1
        edge[~leads] = edge[twin[~leads]]
        along = np.where(leads[:, None], np.arange(on_edge), np.arange(on_edge)[::-1])
        around = np.column_stack([mesh.connectivity, len(mesh.points) + edge[:, None] * on_edge + along])
        edge_owners = self.subdomain.vertex_owners[np.where(rising, mesh.connectivity, ends)[leads]]

        first_inner = len(mesh.points) + len(edge_owners) * on_edge
        self.offsets = offsets_of(mesh.sizes * order + in_cell)
        self.of_cells = np.empty(self.offsets[-1], np.int32)
        self.of_cells[ranges(self.offsets[:-1], mesh.sizes * order)] = around.ravel()
        inner = (self.offsets[1:, None] - in_cell + np.arange(in_cell)).ravel()
        self.of_cells[inner] = first_inner + np.arange(len(inner))
        self.owners = np.concatenate(
            [self.owners, np.repeat(edge_owners, on_edge), np.repeat(self.subdomain.cell_owners, in_cell)]
        )


@kernel
def _smallest_keys(offsets: Array, of_cells: Array, cell_ids: Array, count: int) -> Array:
    keys = np.full(count, 2**63 - 1, np.int64)
    for cell in range(len(cell_ids)):
        for slot in range(offsets[cell], offsets[cell + 1]):
            keys[of_cells[slot]] = min(keys[of_cells[slot]], cell_ids[cell] * _PLACES + slot - offsets[cell])
    return keys
