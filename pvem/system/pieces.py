"""Checking that a steady problem has one solution."""

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from pvem.arrays import Array
from pvem.errors import InputError
from pvem.parallel.collective import on_root, together
from pvem.parallel.halo import Ghosted, Resources
from pvem.system.assembly import System
from pvem.system.sparse import with_values


def check_anchored(system: System) -> None:
    """Every connected piece of the mesh needs a Dirichlet or Robin edge, or any constant could be added to it."""
    comm, numbering = system.comm, system.numbering
    count, piece = connected_components(with_values(system.stiffness, np.ones(system.stiffness.nnz)), directed=False)
    piece = piece + (comm.exscan(count) or 0)
    anchored = np.unique(piece[(np.arange(numbering.size) >= numbering.free) | (system.robin_rows > 0)])
    with Resources() as resources:
        owners_piece = Ghosted(numbering, resources, piece.astype(np.float64))
        owners_piece.update()
    ghosts = slice(numbering.rows, numbering.free)
    links = np.unique(np.column_stack([piece[ghosts], owners_piece.array[ghosts].astype(np.int64)]), axis=0)
    gathered = comm.gather((count, links, anchored))
    adrift = on_root(comm, lambda: _adrift(gathered or []))
    with together(comm):
        points = system.space.subdomain.mesh.points
        for x, y in points[np.isin(piece[numbering.place[: len(points)]], adrift)][:1]:
            raise InputError(
                f"{system.space.case.origin}: the steady problem has no unique solution, since the part of the mesh at "
                f"({x:.9g}, {y:.9g}) has no dirichlet or robin boundary; add one, or use a transient time.scheme"
            )


def _adrift(gathered: list[tuple[int, Array, Array]]) -> Array:
    counts, links, anchored = zip(*gathered)
    pairs = np.concatenate(links)
    graph = coo_matrix((np.ones(len(pairs)), tuple(pairs.T)), shape=(sum(counts),) * 2)
    whole = connected_components(graph, directed=False)[1]
    return np.flatnonzero(~np.isin(whole, whole[np.concatenate(anchored)]))
