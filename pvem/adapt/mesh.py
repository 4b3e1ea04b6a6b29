"""A mesh that adapts: its forest, and its subdomain on this rank. Every function is collective.

The forest lies in *runs* of consecutive cells, and the subdomain is a partition by METIS. A cell's id links the two.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.case.load import Case
from pvem.mesh.refine.forest import Forest
from pvem.mesh.refine.roots import Roots
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.collective import global_max, global_sum
from pvem.parallel.forest import leaves_of, spread
from pvem.parallel.remote import RemoteRows, run_starts
from pvem.parallel.roots import roots_of
from pvem.space.domain.refined import Refined, given_roots, refined_to_size, refined_where, size_formula, subdomain_of

_TOLERATED_LOAD = 1.1


class Overlaps(NamedTuple):
    """For each cell: the id of the first cell of the earlier mesh that it overlaps, and how many it does."""

    first: Array
    counts: Array


class AdaptedMesh:
    """The leaves of a balanced forest. Given the `earlier` mesh, cells stay on its ranks until the load has drifted."""

    forest: Forest
    leaves: Array  # the forest's records of them
    _ranks: Array  # that own them

    def __init__(
        self, comm: MPI.Comm, forest: Forest, periodic: Sequence[str], earlier: "AdaptedMesh | None" = None
    ) -> None:
        self.comm = comm
        leaves = leaves_of(comm, forest)
        run = leaves.mesh
        self.cell_count = global_sum(comm, run.cell_count)
        ranks = None
        if earlier:
            overlaps = _overlaps(comm, forest, earlier.forest)
            ranks = RemoteRows(comm, len(earlier.leaves), overlaps[:, 0]).get(earlier._ranks)
            loads = global_sum(comm, np.bincount(ranks, run.sizes - 2, comm.size).astype(np.int64))
            ranks = ranks if loads.max() <= _TOLERATED_LOAD * loads.mean() else None
        refined = Refined(run, leaves.origins(forest.roots), forest.roots.circles)
        self.subdomain = subdomain_of(comm, refined, periodic, ranks)
        ids = self.subdomain.mesh.cell_ids
        self.overlaps = Overlaps(*RemoteRows(comm, run.cell_count, ids).get(overlaps).T) if earlier else None

        self.forest = spread(comm, forest)  # the next forest grows on its roots
        self.leaves = self.forest.cells.take(self.forest.leaves())
        self.rows = RemoteRows(comm, len(self.leaves), ids)  # between the subdomain's cells and the run of leaves
        self._ranks = self.rows.put(self.subdomain.cell_owners)
        self.levels = global_max(comm, self.leaves["depth"].max(initial=0))


def coarsest_mesh(case: Case, comm: MPI.Comm, warn: Warn, clock: Stopwatch) -> AdaptedMesh:
    with clock("mesh"):
        forest = Forest(_starting_roots(case, comm, warn))
    with clock("partition"):
        return AdaptedMesh(comm, forest, case.settings.mesh.periodic)


def _starting_roots(case: Case, comm: MPI.Comm, warn: Warn) -> Roots:
    """Return the cells of the given mesh after `mesh.size`, with circles as round as the tolerance asks.

    In time the circles are then left as they are, since a change of area could not keep both the heat and u.
    """
    adapt = case.settings.adapt
    assert adapt is not None
    periodic = case.settings.mesh.periodic
    roots = given_roots(case, comm, warn)
    if (size := size_formula(case)) is not None:
        roots = roots_of(comm, *refined_to_size(comm, roots, size, case.settings.method.order), periodic)
    if len(roots.circles):
        # A polygon with arcs of this angle lacks a 24th of the tolerance of its circle's area.
        widest = max(np.sqrt(adapt.tolerance) / 2, 0.5**adapt.max_levels)
        roots = roots_of(comm, *refined_where(comm, roots, lambda forest, cells: forest.arcs(cells) > widest), periodic)
    if not case.settings.time.is_steady:
        roots = replace(roots, circles=np.empty((0, 3)))
    if case.settings.method.lumping == "floor" and not case.settings.time.is_steady:
        raise InputError(
            f"{case.origin}: [adapt] cannot keep the heat with method.lumping = 'floor', whose capacity changes with "
            "the mesh; use 'conservative'"
        )
    if (count := global_sum(comm, len(roots.cells))) > adapt.max_cells:
        raise InputError(
            f"{case.origin}: adapt.max_cells is {adapt.max_cells:,}, and the mesh starts with {count:,} cells; "
            "raise it, or start from a coarser mesh"
        )
    return roots


def _overlaps(comm: MPI.Comm, forest: Forest, earlier: Forest) -> Array:
    before, below = earlier.counts_before(earlier.is_leaf)
    first = run_starts(comm, int(earlier.is_leaf.sum()))[comm.rank]
    return np.column_stack([first + before, below])[forest.counterparts(earlier)[forest.leaves()]]
