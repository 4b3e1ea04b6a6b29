"""From a case's mesh to a refined one, and from that to this rank's subdomain. Every function is collective."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.load import Case
from pvem.case.values import ValueReader
from pvem.formula.formula import Formula
from pvem.mesh.checks import place
from pvem.mesh.measures import centres
from pvem.mesh.periodic import match_sides
from pvem.mesh.polygons import Mesh
from pvem.mesh.refine.forest import Forest
from pvem.mesh.refine.roots import CELL_ORIGIN, SIDE_ORIGIN, Origins, Roots, records
from pvem.mesh.refine.sizes import is_too_large
from pvem.parallel.collective import global_max, global_sum, together
from pvem.parallel.distribute import Subdomain, migrate, subdomain_around
from pvem.parallel.forest import balance, leaves_of, spread
from pvem.parallel.limits import check_memory
from pvem.parallel.partition import partition
from pvem.parallel.remote import RemoteRows
from pvem.parallel.roots import in_runs, roots_of
from pvem.space.domain.chords import with_circles
from pvem.space.domain.matching import inner_points
from pvem.space.domain.subdomain import mesh_share


class Refined(NamedTuple):
    """This rank's run of consecutive cells of a refined mesh."""

    mesh: Mesh
    origins: Origins
    circles: Array


def size_formula(case: Case) -> Formula | None:
    size = case.settings.mesh.size
    return None if size is None else ValueReader(f"{case.origin}: ", case.names).formula(size, "mesh.size", "x y")


def given_roots(case: Case, comm: MPI.Comm, warn: Warn) -> Roots:
    """The cells of the mesh as it is generated or read."""
    for array in (array for physics in case.fields for array in physics.user_arrays()):
        if array.entity == "vertex":
            raise InputError(f"{array.key}: vertex values do not fit a mesh that is refined; give a callable")
    run = in_runs(comm, mesh_share(case, comm, warn))
    if periodic := case.settings.mesh.periodic:
        run = match_sides(run, periodic, comm.allgather)[0]
    return with_circles(comm, case, run, roots_of(comm, run, _own_origins(run), np.empty((0, 3)), periodic), warn)


def sized_mesh(case: Case, comm: MPI.Comm, warn: Warn) -> Refined:
    """The mesh after `mesh.size`."""
    size = size_formula(case)
    assert size is not None
    return refined_to_size(comm, given_roots(case, comm, warn), size, case.settings.method.order)


def refined_to_size(comm: MPI.Comm, roots: Roots, size: Formula, order: int) -> Refined:
    def is_coarse(forest: Forest, cells: Array) -> Array:
        with together(comm):
            polygons = forest.polygons(forest.outlines(cells))
            is_large, counts = is_too_large(polygons, size)
            for point in centres(polygons)[is_large & (forest.cells["is_final"][cells] > 0)][:1]:
                raise InputError(f"{size.key} asks for cells near {place(point)} that round-off would spoil; raise it")
        expected = global_sum(comm, float(forest.is_leaf.sum() + (counts - 1).sum()))
        try:
            check_memory(comm, int(min(expected * order**2, 1e18)))
        except InputError as error:
            raise InputError(f"{size.key} is too small: {error}") from None
        return is_large

    return refined_where(comm, roots, is_coarse)


def refined_where(comm: MPI.Comm, roots: Roots, is_coarse: Callable[[Forest, Array], Array]) -> Refined:
    """Split leaves for as long as `is_coarse`, which is collective, holds for any.

    The result is a mesh in its own right. Conditions are tested at its own cells and edges, but `==` at the ends of
    the given edges, so that it still finds the chords of a curve.
    """
    forest = Forest(roots)
    cells = forest.leaves()
    depth = 0
    while global_max(comm, len(cells)):
        forest.split(cells[is_coarse(forest, cells)])
        forest = spread(comm, forest)
        depth += 1
        cells = np.flatnonzero(forest.cells["depth"] == depth)
    balance(comm, forest)
    leaves = leaves_of(comm, forest)
    origins = leaves.origins(forest.roots)
    own = _own_origins(leaves.mesh)
    origins.cells["point"] = own.cells["point"]
    origins.sides["middle"] = own.sides["middle"]
    origins.sides["ends"][leaves.root_sides < 0] = own.sides["ends"][leaves.root_sides < 0]
    return Refined(leaves.mesh, origins, roots.circles)


def subdomain_of(comm: MPI.Comm, refined: Refined, periodic: Sequence[str], ranks: Array | None = None) -> Subdomain:
    """With each cell on the given rank, or else where METIS puts it."""
    run = refined.mesh
    subdomain = subdomain_around(comm, migrate(comm, run, partition(comm, run) if ranks is None else ranks), periodic)
    if comm.size == 1:
        return replace(subdomain, origins=refined.origins)
    cells = RemoteRows(comm, run.cell_count, subdomain.mesh.cell_ids)
    origins = Origins(cells.get(refined.origins.cells), cells.members(run.sizes).get(refined.origins.sides))
    return replace(subdomain, origins=origins)


def _own_origins(mesh: Mesh) -> Origins:
    points, sizes = inner_points(mesh, np.arange(mesh.cell_count))
    ends = mesh.points[np.column_stack([mesh.connectivity, mesh.side_ends()])]
    return Origins(
        records(CELL_ORIGIN, given_id=mesh.cell_ids, point=points, size=sizes),
        records(SIDE_ORIGIN, middle=ends.mean(axis=1), ends=ends, circle=-1),
    )
