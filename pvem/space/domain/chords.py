"""The edges that follow the circles of a case's shapes, and so keep to them as they are refined."""

from dataclasses import replace

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import Warn
from pvem.case.load import Case
from pvem.mesh.measures import cross, side_lengths, thicknesses
from pvem.mesh.polygons import Mesh
from pvem.mesh.refine.roots import Roots
from pvem.parallel.collective import global_sum
from pvem.parallel.remote import RemoteRows

_MOST_SAGITTA = 0.4  # as a share of the thickness of the cells beside the chord


def with_circles(comm: MPI.Comm, case: Case, run: Mesh, roots: Roots, warn: Warn) -> Roots:
    """The roots, which are the cells of `run`, with each chord's circle. Collective."""
    if not any(section.circle for section in case.settings.mesh.shape):
        return roots
    # Shapely takes a while to load.
    from pvem.mesh.shapes.circles import chord_circles, points_on_circles
    from pvem.mesh.shapes.shape import read_shapes

    shapes = read_shapes(case.settings.mesh.shape)
    is_circle = np.array([shape.circle is not None for shape in shapes])
    circles = np.array([shape.circle for shape in shapes if shape.circle is not None])
    # Whether two vertices are neighbours on a circle depends on those of other ranks too.
    on_circles = np.unique(points_on_circles(run.points, circles)[1])
    ids, points = (np.concatenate(comm.allgather(column[on_circles])) for column in (run.vertex_ids, run.points))
    ids, first = np.unique(ids, return_index=True)
    others = points[first[~np.isin(ids, run.vertex_ids[on_circles])]]
    chosen = chord_circles(replace(run, points=np.concatenate([run.points, others])), shapes)
    numbers = np.where(chosen < 0, -1, np.cumsum(is_circle)[chosen] - 1)

    chords = np.flatnonzero(numbers >= 0)
    is_tight = np.zeros(len(numbers), bool)
    is_tight[chords] = _lacks_room(run, chords, circles[numbers[chords]])
    inner = chords[roots.sides["twin"][chords] >= 0]
    is_tight[inner] |= RemoteRows(comm, len(numbers), roots.sides["twin"][inner]).get(is_tight)
    leads = roots.sides["twin"] < roots.first_side + np.arange(len(numbers))
    if count := global_sum(comm, int((is_tight & leads).sum())):
        warn(
            f"{case.origin}: on {count:,} of their edges the circles of mesh.shape stay straight as they are refined, "
            "since the cells there are too thin to bend; for a closer fit, ask mesh.source for more cells"
        )
    sides = roots.origins.sides.copy()
    sides["circle"] = np.where(is_tight, -1, numbers)
    return replace(roots, circles=circles, origins=roots.origins._replace(sides=sides))


def _lacks_room(mesh: Mesh, chords: Array, circles: Array) -> Array:
    """Whether the cell is thin beside the arc's sagitta, or the arc bulges into it and nears the edge at either end."""
    cells = mesh.side_cells()[chords]
    half_arcs = np.arcsin(side_lengths(mesh)[chords] / (2 * circles[:, 2]))
    is_tight = circles[:, 2] * (1 - np.cos(half_arcs)) > _MOST_SAGITTA * thicknesses(mesh)[cells]
    around = mesh.offsets[cells] + (chords - mesh.offsets[cells] + np.arange(-1, 3)[:, None]) % mesh.sizes[cells]
    before, start, end, after = mesh.points[mesh.connectivity[around]]
    bulges_in = cross(end - start, circles[:, :2] - start) < 0
    for first, second in ((end - start, before - start), (after - end, start - end)):
        angle = np.arctan2(cross(first, second), (first * second).sum(axis=1)) % (2 * np.pi)
        is_tight |= bulges_in & (angle < 2 * half_arcs)
    return is_tight
