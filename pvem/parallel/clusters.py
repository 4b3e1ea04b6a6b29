"""Small, compact groups of cells and the graph between them, the same however the cells are shared among ranks."""

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, group_of, scramble
from pvem.kernels.compiled import kernel
from pvem.mesh.curve import hilbert_keys
from pvem.mesh.polygons import Mesh
from pvem.parallel.collective import global_max, global_min, global_sum, on_root
from pvem.parallel.route import Route, meet_by_edge

SAMPLES_PER_CLUSTER = 4
# A cluster of this many times the intended size is no accident of sampling.
CROWDED = 16


def cluster_cells(comm: MPI.Comm, mesh: Mesh, wanted: int) -> tuple[Array, int]:
    """The cluster of each cell, and their count: about `wanted`, numbered along a space-filling curve. Collective."""
    cells = global_sum(comm, mesh.cell_count)
    centres, stretch = _centres(mesh.points, mesh.offsets, mesh.connectivity)
    # Clusters should be square when counted in cells, also where cells are long and thin.
    aspect = 2.0 ** round(global_sum(comm, stretch) / cells)
    return _group(comm, centres, mesh.cell_ids, aspect, cells / wanted)


def cluster_links(comm: MPI.Comm, pairs: Array, count: int) -> Array:
    """Tally pairs of clusters as rows (a, b, times listed) with a < b: sorted on rank 0, none elsewhere. Collective."""
    keys, edges = np.unique(pairs.min(axis=1).astype(np.int64) * count + pairs.max(axis=1), return_counts=True)
    # Summing on the way to rank 0 spares it a copy of the graph from every rank.
    rows = Route(comm, keys * comm.size // count**2).send(np.column_stack([keys, edges]))
    keys, which = np.unique(rows[:, 0], return_inverse=True)
    links = np.column_stack([*np.divmod(keys, count), np.bincount(which, rows[:, 1]).astype(np.int64)])
    return _gather(comm, links)


def touching(comm: MPI.Comm, mesh: Mesh, neighbours: Array, clusters: Array) -> tuple[Array, Array]:
    """The two clusters at each edge between clusters, listed on one rank; and which cells touch another share.

    `neighbours` holds the cell of this share across each side, or -1. Collective.
    """
    own = np.repeat(clusters, mesh.sizes)
    other = clusters[neighbours]
    cut = (neighbours >= 0) & (own < other)
    # Sides without a neighbour here look for one at a rank chosen by their edge.
    sides = np.flatnonzero(neighbours < 0)
    start = mesh.vertex_ids[mesh.connectivity[sides]]
    end = mesh.vertex_ids[mesh.side_ends()[sides]]
    route, matches = meet_by_edge(comm, start, end)
    arrived = route.send(own[sides])
    is_matched = np.zeros(len(arrived), bool)
    is_matched[matches] = True
    touches_other_share = np.zeros(mesh.cell_count, bool)
    touches_other_share[group_of(mesh.offsets, sides[route.reply(is_matched)])] = True
    pairs = np.concatenate([np.column_stack([own[cut], other[cut]]), arrived[matches]])
    return pairs[pairs[:, 0] != pairs[:, 1]], touches_other_share


def _group(comm: MPI.Comm, centres: Array, ids: Array, aspect: float, size: float) -> tuple[Array, int]:
    """Cut the curve through these points into runs of about `size`, guided by a sample that their ids choose."""
    low = global_min(comm, [centres[:, axis].min(initial=np.inf) for axis in (0, 1)])
    high = global_max(comm, [centres[:, axis].max(initial=-np.inf) for axis in (0, 1)])
    shape = np.array([aspect, 1])
    keys = hilbert_keys(centres, low, shape * ((high - low) / shape).max())
    sample = _gather(comm, keys[scramble(ids) / 2**64 * size <= SAMPLES_PER_CLUSTER])
    splitters = on_root(comm, lambda: _splitters(np.sort(sample), max(round(1.4 * min(size, SAMPLES_PER_CLUSTER)), 1)))
    clusters = np.searchsorted(splitters, keys, side="right").astype(np.int32)
    count = len(splitters) + 1
    if count == 1:
        return clusters, count
    # In a strongly graded mesh many cells can share a key. They get a finer curve of their own.
    crowded = np.flatnonzero(global_sum(comm, np.bincount(clusters, minlength=count)) > CROWDED * max(size, 1))
    for cluster in crowded[::-1]:
        members = np.flatnonzero(clusters == cluster)
        finer, pieces = _group(comm, centres[members], ids[members], aspect, size)
        clusters[clusters > cluster] += pieces - 1
        clusters[members] += finer
        count += pieces - 1
    return clusters, count


def _splitters(keys: Array, most: int) -> Array:
    """The keys at which to halve the curve, and its halves in turn, until no piece has over `most` of these keys.

    Such pieces are rectangles, whose straight sides let a partition of clusters be as smooth as one of cells.
    """
    first = keys[:-most]
    last = keys[most:]
    differing = first ^ last
    for shift in (1, 2, 4, 8, 16, 32):
        differing |= differing >> shift
    return np.unique((last & ~(differing >> 1))[first < last])


def _gather(comm: MPI.Comm, rows: Array) -> Array:
    return Route(comm, np.zeros(len(rows), np.int32)).send(rows)


@kernel
def _centres(points: Array, offsets: Array, connectivity: Array) -> tuple[Array, int]:
    """The centre of each cell's bounding box, and the sum of log2(width / height), each rounded to add exactly."""
    centres = np.empty((len(offsets) - 1, 2))
    stretch = 0
    for cell in range(len(centres)):
        left = np.inf
        right = -np.inf
        bottom = np.inf
        top = -np.inf
        for side in range(offsets[cell], offsets[cell + 1]):
            x = points[connectivity[side], 0]
            y = points[connectivity[side], 1]
            left = min(left, x)
            right = max(right, x)
            bottom = min(bottom, y)
            top = max(top, y)
        centres[cell, 0] = (left + right) / 2
        centres[cell, 1] = (bottom + top) / 2
        if left < right and bottom < top:
            stretch += round(np.log2((right - left) / (top - bottom)))
    return centres, stretch
