"""Which rank gets each cell. METIS partitions a graph of clusters, whose size does not grow with the mesh."""

import numpy as np
from mpi4py import MPI

from pvem.arrays import Array, offsets_of
from pvem.mesh.polygons import Mesh
from pvem.parallel.clusters import cluster_cells, cluster_links
from pvem.parallel.collective import on_root, total

MIN_CLUSTERS = 20_000
CLUSTERS_PER_PART = 400
TOLERATED_LOAD = 1.03


def partition(comm: MPI.Comm, mesh: Mesh, parts: int | None = None) -> Array:
    """The part of each cell in this rank's share, out of `parts` (by default, one for each rank). Collective.

    The result depends on the whole mesh and on `parts`, but not on which rank holds which cell.
    """
    parts = comm.size if parts is None else parts
    if parts == 1 or total(comm, mesh.cell_count) == 0:
        return np.zeros(mesh.cell_count, np.int32)
    clusters, count = cluster_cells(comm, mesh, max(MIN_CLUSTERS, CLUSTERS_PER_PART * parts))
    # By Euler's formula a cell of n sides brings (n - 2) / 2 vertices, so this balances unknowns on mixed meshes too.
    weights = total(comm, np.bincount(clusters, mesh.sizes - 2, minlength=count).astype(np.int64))
    links = cluster_links(comm, mesh, clusters, count)
    return on_root(comm, lambda: _divide(weights, links, parts))[clusters]


def _divide(weights: Array, links: Array, parts: int) -> Array:
    """Of several partitions of the clusters, the balanced one that cuts fewest edges, or else the best balanced."""
    if len(weights) <= parts:
        return np.arange(len(weights), dtype=np.int32)
    candidates = [_along_curve(weights, parts)]
    # With only a few clusters to a part METIS leaves parts empty, and complains on standard output.
    if len(links) and 3 * parts * weights.max() <= weights.sum():
        candidates += _with_metis(weights, links, parts)

    def cost(owners: Array) -> tuple[float, int]:
        load = np.bincount(owners, weights).max() * parts / weights.sum()
        return max(load, TOLERATED_LOAD), links[owners[links[:, 0]] != owners[links[:, 1]], 2].sum()

    return min(candidates, key=cost).astype(np.int32)


def _along_curve(weights: Array, parts: int) -> Array:
    return (2 * np.cumsum(weights) - weights) * parts // (2 * weights.sum())


def _with_metis(weights: Array, links: Array, parts: int) -> list[Array]:
    """METIS's k-way partition and its recursive bisection; neither is always the better."""
    import pymetis

    source, target, edges = np.concatenate([links, links[:, [1, 0, 2]]]).T
    order = np.argsort(source, kind="stable")
    graph = pymetis.CSRAdjacency(offsets_of(np.bincount(source, minlength=len(weights))), target[order])
    weights = -(-weights // (1 + weights.sum() // 2**28))  # METIS may have been built with 32-bit sums
    results = (
        pymetis.part_graph(
            parts,
            graph,
            vweights=weights,
            eweights=edges[order],
            recursive=recursive,
            options=pymetis.Options(seed=0, ncuts=2, ufactor=2 if recursive else 20),
        )
        for recursive in (False, True)
    )
    return [np.array(result.vertex_part) for result in results]
