"""A forest on many ranks, each of which has the whole trees of a run of roots. Every function is collective."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.mesh.polygons import Mesh
from pvem.mesh.refine.forest import Forest
from pvem.mesh.refine.roots import Origins, Roots
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.remote import RemoteRows, run_starts
from pvem.parallel.roots import evened
from pvem.parallel.route import Route

_TOLERATED_LOAD = 1.5


class Leaves(NamedTuple):
    """This rank's run of the refined mesh. Its ids have no gaps, and are the same on any number of ranks."""

    mesh: Mesh
    roots: Array  # the local root of each cell
    root_sides: Array  # the local root side that each side lies along, or -1 inside a root

    def origins(self, roots: Roots) -> Origins:
        sides = roots.origins.sides.take(self.root_sides)
        sides["middle"][self.root_sides < 0] = np.nan
        sides["circle"][self.root_sides < 0] = -1
        return Origins(roots.origins.cells.take(self.roots), sides)


def leaf_count(comm: MPI.Comm, forest: Forest) -> int:
    return global_sum(comm, int(forest.is_leaf.sum()))


def balance(comm: MPI.Comm, forest: Forest) -> None:
    """Split leaves until no edge has more than one hanging node. The result is the coarsest such forest."""
    while True:
        pieces = _pieces_shared(forest)
        across, codes = _ask_across(comm, forest, pieces)
        forest.halve_pieces(across.asked, codes)
        count = len(forest.cells)
        while len(forest.split(forest.crowded_leaves())):
            pass
        if not global_max(comm, len(forest.cells) - count):
            return


def grown_to(comm: MPI.Comm, roots: Roots, shape: Array) -> Forest:
    """The forest whose shape is the ranks' parts of `shape` end to end, in runs of equal load. Balance it next."""
    is_root = shape == 0
    first_root = run_starts(comm, int(is_root.sum()))[comm.rank]
    trees = RemoteRows(comm, len(roots.cells), first_root + np.cumsum(is_root) - 1)
    counts = np.bincount(trees.asked, minlength=len(roots.cells))
    roots, ranks = evened(comm, roots, counts)
    forest = Forest(roots)
    forest.grow_to(Route(comm, trees.get(ranks)).send(shape))
    return forest


def spread(comm: MPI.Comm, forest: Forest) -> Forest:
    """The same forest, with its trees moved if one rank has too many cells. Balance it next."""
    count = len(forest.cells)
    if global_max(comm, count) * comm.size <= _TOLERATED_LOAD * global_sum(comm, count):
        return forest
    return grown_to(comm, forest.roots, forest.shape())


def leaves_of(comm: MPI.Comm, forest: Forest) -> Leaves:
    """Of a balanced forest."""
    roots = forest.roots
    leaves = forest.leaves()
    offsets, arrows = forest.with_hanging_nodes(forest.outlines(leaves))
    connectivity = forest.tails(arrows)
    root_sides = forest.edges["side"][arrows >> 1]
    leaf_roots = forest.cells["root"][leaves]
    mesh = Mesh(
        forest.points,
        offsets,
        connectivity,
        _vertex_ids(comm, forest, connectivity),
        run_starts(comm, len(leaves))[comm.rank] + np.arange(len(leaves)),
        roots.cells["label"][leaf_roots],
        np.where(root_sides < 0, 0, roots.sides["label"][root_sides]),
        roots.cell_tags,
        roots.side_tags,
    )
    return Leaves(mesh, leaf_roots, root_sides)


def _pieces_shared(forest: Forest) -> Array:
    """The halved edges of which the cell on the other side has a copy of its own."""
    roots = forest.roots
    pieces = np.flatnonzero((forest.edges["half"] >= 0) & (forest.edges["side"] >= 0))
    sides = roots.sides[forest.edges["side"][pieces]]
    local = sides["twin"] - roots.first_side
    return pieces[(sides["twin"] >= 0) & ((local < 0) | (local >= len(roots.sides)) | (sides["is_image"] > 0))]


def _ask_across(comm: MPI.Comm, forest: Forest, pieces: Array) -> tuple[RemoteRows, Array]:
    """The way to the other side of these edges, and the codes of the pieces that arrive here."""
    sides = forest.roots.sides
    across = RemoteRows(comm, len(sides), sides["twin"][forest.edges["side"][pieces]])
    return across, across.send(forest.edges["code"][pieces])


def _vertex_ids(comm: MPI.Comm, forest: Forest, connectivity: Array) -> Array:
    """First the roots' vertices, then those along their leading sides, then those inside in the order of their use."""
    roots = forest.roots
    edges = forest.edges
    ids = np.full(len(forest.points), -1)
    ids[: len(forest.root_vertices)] = forest.root_vertices

    pieces = np.flatnonzero((edges["half"] >= 0) & (edges["side"] >= 0))
    sides = roots.sides[edges["side"][pieces]]
    is_foreign = (sides["twin"] >= 0) & (sides["twin"] < roots.first_side) & (sides["is_image"] == 0)
    own = pieces[~is_foreign]
    own = own[np.lexsort((edges["code"][own], edges["side"][own]))]
    on_sides = roots.vertex_count + run_starts(comm, len(own))
    ids[forest.middle_vertices(own)] = on_sides[comm.rank] + np.arange(len(own))
    across, codes = _ask_across(comm, forest, pieces[is_foreign])
    ids[forest.middle_vertices(pieces[is_foreign])] = across.reply(ids[forest.halve_pieces(across.asked, codes)])

    inside, first_use = np.unique(connectivity[ids[connectivity] < 0], return_index=True)
    first = on_sides[-1] + run_starts(comm, len(inside))[comm.rank]
    ids[inside[np.argsort(first_use)]] = first + np.arange(len(inside))
    return ids
