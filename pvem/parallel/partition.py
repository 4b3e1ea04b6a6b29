"""Which rank gets each cell. METIS partitions a graph of clusters, whose size does not grow with the mesh."""

from collections.abc import Iterator

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, offsets_of
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import twins
from pvem.parallel.clusters import cluster_cells, cluster_links, touching
from pvem.parallel.collective import global_sum, on_root
from pvem.parallel.smoothing import smooth_borders

MIN_CLUSTERS = 10_000
CLUSTERS_PER_PART = 300
TOLERATED_LOAD = 1.03
MAX_SWEEPS = 1000


def partition(comm: MPI.Comm, mesh: Mesh, parts: int | None = None) -> Array:
    """The part of each cell in this rank's share, out of `parts` (by default, one for each rank). Collective."""
    parts = comm.size if parts is None else parts
    if parts == 1 or (cells := global_sum(comm, mesh.cell_count)) == 0:
        return np.zeros(mesh.cell_count, np.int32)
    clusters, count = cluster_cells(comm, mesh, max(MIN_CLUSTERS, CLUSTERS_PER_PART * parts))
    # By Euler's formula a cell of n sides brings (n - 2) / 2 vertices, so this balances unknowns on mixed meshes too.
    weights = global_sum(comm, np.bincount(clusters, mesh.sizes - 2, minlength=count).astype(np.int64))
    neighbours = _neighbours(mesh)
    pairs, touches_other_share = touching(comm, mesh, neighbours, clusters)
    links = cluster_links(comm, pairs, count)
    owners = on_root(comm, lambda: _divide(weights, links, parts))[clusters]
    # A step as long as a cluster's side wanders off in a few sweeps for each of the cluster's cells.
    smooth_borders(mesh.offsets, neighbours, touches_other_share, owners, parts, min(4 * cells // count, MAX_SWEEPS))
    return owners


def _neighbours(mesh: Mesh) -> Array:
    """The cell across each side, or -1 where this share has none."""
    twin = twins(mesh)
    return np.where(twin < 0, twin, mesh.side_cells()[twin])


def _divide(weights: Array, links: Array, parts: int) -> Array:
    """The first candidate partition of the clusters that is balanced, or else the best balanced."""
    best = np.empty(0)
    least = np.inf
    for owners in _candidates(weights, links, parts):
        load = np.bincount(owners, weights).max() * parts / weights.sum()
        if load < least:
            best = owners
            least = load
        if least <= TOLERATED_LOAD:
            break
    return best.astype(np.int32)


def _candidates(weights: Array, links: Array, parts: int) -> Iterator[Array]:
    """Partitions in order of their usual halo. The later ones matter only when a part has few cells."""
    if len(weights) <= parts:
        yield np.arange(len(weights))
        return
    # With under a few clusters to a part, METIS runs out of them and complains on standard output.
    if len(links) and 3 * parts * weights.max() <= weights.sum():
        yield _with_metis(weights, links, parts, recursive=True)
        yield _with_metis(weights, links, parts, recursive=False)
    yield (2 * np.cumsum(weights) - weights) * parts // (2 * weights.sum())  # equal lengths of the curve


def _with_metis(weights: Array, links: Array, parts: int, *, recursive: bool) -> Array:
    import pymetis

    source, target, edges = np.concatenate([links, links[:, [1, 0, 2]]]).T
    order = np.argsort(source, kind="stable")
    graph = pymetis.CSRAdjacency(offsets_of(np.bincount(source, minlength=len(weights))), target[order])
    weights = -(-weights // (1 + weights.sum() // 2**28))  # METIS may have been built with 32-bit sums
    # The best of several cuts wins back what clustering loses. Imbalance, in thousandths, compounds over bisections.
    options = pymetis.Options(seed=0, ncuts=8 if parts <= 64 else 3, ufactor=3 if recursive else 30)
    result = pymetis.part_graph(
        parts, graph, vweights=weights, eweights=edges[order], recursive=recursive, options=options
    )
    return np.array(result.vertex_part)
