"""The roots of a forest in consecutive runs, one on each rank. Every function is collective."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.mesh.periodic import match_sides
from pvem.mesh.polygons import Mesh
from pvem.mesh.refine.roots import ROOT_CELL, ROOT_SIDE, Origins, Roots, records
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.distribute import migrate
from pvem.parallel.ordering import Ordering
from pvem.parallel.remote import run_starts
from pvem.parallel.route import Route, meet_by_edge


def in_runs(comm: MPI.Comm, share: Mesh) -> Mesh:
    """An equal run of the cells in the order of their ids, with the vertex ids closed up."""
    ordering = Ordering(comm, share.cell_ids)
    mesh = migrate(comm, share, ordering.positions() * comm.size // max(ordering.count, 1))
    mesh = mesh.take(np.argsort(mesh.cell_ids))
    return replace(mesh, vertex_ids=Ordering(comm, mesh.vertex_ids).positions())


def roots_of(comm: MPI.Comm, run: Mesh, origins: Origins, circles: Array, periodic: Sequence[str]) -> Roots:
    """From a run of cells whose vertex ids have no gaps, and whose sides match along the `periodic` axes."""
    first_side = int(run_starts(comm, len(run.connectivity))[comm.rank])
    starts = run.vertex_ids[run.connectivity]
    twins = _twins(comm, starts, run.vertex_ids[run.side_ends()], first_side)
    sides = records(ROOT_SIDE, start=run.points[run.connectivity], vertex=starts, twin=twins, label=run.side_labels)
    if periodic:
        here = match_sides(run, periodic, comm.allgather)[1].sides_in(run)
        pairs = global_max(comm, np.where(here < 0, -1, first_side + here))
        sides["twin"][here[here >= 0]] = pairs[:, ::-1][here >= 0]
        sides["is_image"][here[here >= 0]] = 1
    return Roots(
        records(ROOT_CELL, size=run.sizes, label=run.cell_labels),
        sides,
        origins,
        first_side,
        global_max(comm, starts.max(initial=-1)) + 1,
        circles,
        run.cell_tags,
        run.side_tags,
    )


def evened(comm: MPI.Comm, roots: Roots, weights: Array) -> tuple[Roots, Array]:
    """The roots in runs of equal weight, and the rank to which each has gone."""
    middles = run_starts(comm, int(weights.sum()))[comm.rank] + np.cumsum(weights) - weights / 2
    ranks = (middles * comm.size / global_sum(comm, int(weights.sum()))).astype(np.int64)
    cells = Route(comm, ranks)
    sides = Route(comm, np.repeat(ranks, roots.cells["size"]))
    origins = Origins(cells.send(roots.origins.cells), sides.send(roots.origins.sides))
    first_side = int(run_starts(comm, len(origins.sides))[comm.rank])
    moved = replace(roots, cells=cells.send(roots.cells), sides=sides.send(roots.sides), origins=origins)
    return replace(moved, first_side=first_side), ranks


def _twins(comm: MPI.Comm, starts: Array, ends: Array, first_side: int) -> Array:
    """For each side the global number of the other along its edge, or -1."""
    route, pairs = meet_by_edge(comm, starts, ends)
    numbers = route.send(first_side + np.arange(len(starts)))
    twins = np.full(len(numbers), -1)
    twins[pairs] = numbers[pairs[:, ::-1]]
    return route.reply(twins)
