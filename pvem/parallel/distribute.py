"""Moving cells to the ranks that own them, and giving each rank the ghost cells that complete its rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, group_of, offsets_of
from pvem.mesh.periodic import match_sides
from pvem.mesh.polygons import Mesh
from pvem.mesh.refine.roots import Origins
from pvem.mesh.topology import twins
from pvem.parallel.route import exchange, route_by_hash


@dataclass(frozen=True)
class Subdomain:
    """A rank's own cells, and every other cell that touches one of its own vertices.

    With those *ghost cells* a rank assembles whole rows by itself, so loads need no communication while stepping.

    `joined`, shape (n, 2), pairs the sides that are periodic images. It is None on all ranks, or on none.
    """

    comm: MPI.Comm
    mesh: Mesh
    cell_owners: Array
    vertex_owners: Array
    origins: Origins | None = None  # of the cells and sides of a refined mesh
    joined: Array | None = None

    @property
    def own_cells(self) -> Array:
        return np.flatnonzero(self.cell_owners == self.comm.rank)

    @property
    def given_ids(self) -> Array:
        """Of each cell, or of the given cell that it is a part of."""
        return self.mesh.cell_ids if self.origins is None else self.origins.cells["given_id"]

    @property
    def own_vertices(self) -> Array:
        return np.flatnonzero(self.vertex_owners == self.comm.rank)

    def own_shares(self, ends: Array) -> Array:
        """Of the edges with these vertices, shape (edges, 2), in a global sum: a half for each end that is own."""
        return (self.vertex_owners[ends] == self.comm.rank).mean(axis=1)


def migrate(comm: MPI.Comm, share: Mesh, destinations: Array) -> Mesh:
    """Send each cell to its destination; return the cells that arrive."""
    if comm.size == 1:
        return share
    cell_tags, side_tags = comm.bcast((share.cell_tags, share.side_tags))
    share = replace(share, cell_tags=cell_tags, side_tags=side_tags)
    no_owners = np.zeros(len(share.points), np.int32)
    return _send_cells(comm, share, np.arange(share.cell_count), destinations, no_owners).mesh


def subdomain_around(comm: MPI.Comm, own: Mesh, periodic: Sequence[str]) -> Subdomain:
    """With the sides of the bounding box joined along the `periodic` axes. Collective."""
    if not periodic:
        return add_ghost_cells(comm, own)
    own, images = match_sides(own, periodic, comm.allgather)
    subdomain = add_ghost_cells(comm, own, images.names(own.vertex_ids))
    return replace(subdomain, joined=images.joined_sides(subdomain.mesh))


def add_ghost_cells(comm: MPI.Comm, own: Mesh, names: Array | None = None) -> Subdomain:
    """Collective. Vertices that share one of the `names`, by default their ids, are to merge: they get one owner."""
    if comm.size == 1:
        return Subdomain(comm, own, np.zeros(own.cell_count, np.int32), np.zeros(len(own.points), np.int32))
    owners = _vertex_owners(comm, own, own.vertex_ids if names is None else names)
    foreign = np.flatnonzero((owners != comm.rank)[own.connectivity])
    wanted = np.column_stack([group_of(own.offsets, foreign), owners[own.connectivity[foreign]]])
    cells, ranks = np.unique(wanted, axis=0).T
    # Sending the own cells to this rank itself lets one step merge them with the ghost cells.
    cells = np.concatenate([np.arange(own.cell_count), cells])
    ranks = np.concatenate([np.full(own.cell_count, comm.rank), ranks])
    return _send_cells(comm, own, cells, ranks, owners)


def _vertex_owners(comm: MPI.Comm, own: Mesh, names: Array) -> Array:
    """A vertex belongs to the lowest rank that has it. Only the outline can be shared; its holders meet by hash."""
    outline = np.unique(own.connectivity[twins(own) < 0])
    route = route_by_hash(comm, names[outline])
    _, first, which = np.unique(route.send(names[outline]), return_index=True, return_inverse=True)
    owners = np.full(len(own.points), comm.rank, np.int32)
    owners[outline] = route.reply(route.senders()[first][which])
    return owners


def _send_cells(comm: MPI.Comm, mesh: Mesh, cells: Array, destinations: Array, vertex_owners: Array) -> Subdomain:
    """Send `cells[i]` to `destinations[i]`, and merge what arrives. The sender of a cell counts as its owner."""
    order = np.argsort(destinations, kind="stable")
    groups = np.split(cells[order], np.cumsum(np.bincount(destinations, minlength=comm.size))[:-1])
    indexed = replace(mesh, vertex_ids=np.arange(len(mesh.points)))
    nothing = Mesh.empty()
    pieces = [indexed.take(group) if len(group) else nothing for group in groups]
    del order, groups, indexed

    def send(field: str, table: Array | None = None) -> tuple[Array, Array]:
        arrays = [getattr(piece, field) for piece in pieces]
        rows = np.concatenate(arrays)
        return exchange(comm, rows if table is None else table[rows], np.array([len(array) for array in arrays]))

    vertex_ids, vertex_counts = send("vertex_ids", mesh.vertex_ids)
    vertex_ids, first, merged = np.unique(vertex_ids, return_index=True, return_inverse=True)
    connectivity, side_counts = send("connectivity")
    connectivity += np.repeat(offsets_of(vertex_counts)[:-1].astype(np.int32), side_counts)
    cell_ids, cell_counts = send("cell_ids")
    arrived = replace(
        mesh,
        points=send("points")[0][first],
        offsets=offsets_of(send("sizes")[0]),
        connectivity=merged.astype(np.int32)[connectivity],
        vertex_ids=vertex_ids,
        cell_ids=cell_ids,
        cell_labels=send("cell_labels")[0],
        side_labels=send("side_labels")[0],
    )
    senders = np.repeat(np.arange(comm.size, dtype=np.int32), cell_counts)
    return Subdomain(comm, arrived, senders, send("vertex_ids", vertex_owners)[0][first])
