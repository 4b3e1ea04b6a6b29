"""Splitting vertices along inner edges, so that a field may jump there."""

from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array, connected_labels, successors
from pvem.dofs.owners import OwnerLookup
from pvem.parallel.collective import global_max
from pvem.parallel.distribute import Subdomain
from pvem.parallel.ordering import Ordering


def split_vertices(subdomain: Subdomain, twin: Array, cut: Array) -> Subdomain:
    """Open the edges whose sides are marked in `cut`. Cells and sides keep their indices. Collective.

    Side s starts at a *corner* of its cell. Round a vertex, the corners that uncut edges connect share one copy of it.
    The first copy keeps the vertex's id, and the others get ids beyond all old ones, the same on any partition.
    """
    comm = subdomain.comm
    mesh = subdomain.mesh
    following = successors(mesh.offsets)

    is_on_cut = np.zeros(len(mesh.points), bool)
    is_on_cut[mesh.connectivity[cut]] = True
    corners = np.flatnonzero(is_on_cut[mesh.connectivity])
    linked = corners[(twin[corners] >= 0) & ~cut[corners]]
    links = np.searchsorted(corners, np.column_stack([linked, following[twin[linked]]]))
    copy_of_corner = mesh.connectivity.astype(np.int64)
    copy_of_corner[corners] = len(mesh.points) + connected_labels(len(corners), links)

    # Only the owner sees the whole fan of cells round a vertex, so every corner asks it for the id.
    each_corner = np.arange(len(twin))
    lookup = OwnerLookup(subdomain, mesh.offsets, each_corner, subdomain.vertex_owners[mesh.connectivity])
    copy_keys = _smallest_in_group(lookup.keys, copy_of_corner)
    vertex_keys = _smallest_in_group(lookup.keys, mesh.connectivity)
    is_new = (copy_keys != vertex_keys) & (subdomain.vertex_owners[mesh.connectivity] == comm.rank)
    ids = mesh.vertex_ids[mesh.connectivity]
    ids[is_new] = global_max(comm, ids.max(initial=0)) + 1 + Ordering(comm, copy_keys[is_new]).positions()

    vertex_ids, first_corner, connectivity = np.unique(lookup.from_owners(ids), return_index=True, return_inverse=True)
    originals = mesh.connectivity[first_corner]
    split = replace(mesh, points=mesh.points[originals], connectivity=connectivity, vertex_ids=vertex_ids)
    return replace(subdomain, mesh=split, vertex_owners=subdomain.vertex_owners[originals])


def _smallest_in_group(values: Array, groups: Array) -> Array:
    smallest = np.full(groups.max(initial=0) + 1, np.iinfo(np.int64).max)
    np.minimum.at(smallest, groups, values)
    return smallest[groups]
