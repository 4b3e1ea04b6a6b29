"""From a draft to a sound mesh: mend what has one meaning, and refuse what has none."""

from collections import Counter
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh import checks, overlaps, tagging
from pvem.mesh import repair_seams as seams
from pvem.mesh.draft import Draft, Groups, overlay
from pvem.mesh.polygons import Mesh

_REPAIRS = {
    "clockwise": ("reversed {} clockwise cell", "reversed {} clockwise cells"),
    "unused": ("dropped {} unused vertex", "dropped {} unused vertices"),
    "repeated": ("dropped {} repeated cell", "dropped {} repeated cells"),
    "coincident": ("merged {} coincident vertex", "merged {} coincident vertices"),
    "vanishing": ("collapsed {} vanishing edge", "collapsed {} vanishing edges"),
    "hanging": ("inserted {} hanging node", "inserted {} hanging nodes"),
    "stray": ("ignored {} tagged line that is no cell's edge", "ignored {} tagged lines that are no cell's edge"),
}


def build_mesh(draft: Draft, *, repair: bool = True) -> tuple[Mesh, str]:
    """The checked mesh, and one line on what was done to it, which is empty if nothing was.

    Without `repair`, cells are joined only where they share vertices, and only edges of no length are collapsed.
    """
    work = _Repair(draft)
    work.orient()
    if repair:
        work.close_seams(work.boundary)
    work.collapse_edges(repair)
    unjoined = work.mesh
    try:
        work.join_cells(repair)
    except InputError:
        if not repair:
            raise
        # A cell that is repeated on vertices of its own overlaps until they are merged with inner ones. That is
        # rare, so the search of all vertices waits until it is needed.
        work.mesh = unjoined
        work.close_seams(np.arange(len(unjoined.connectivity)))
        work.join_cells(repair)
    return work.finish(), work.report()


class _Repair:
    """A mesh under repair. It keeps all of the draft's points, and the author's cell numbers as ids, until the end."""

    def __init__(self, draft: Draft) -> None:
        cell_count = len(draft.offsets) - 1
        numbers = np.arange(cell_count) + draft.base if draft.cell_numbers is None else draft.cell_numbers
        checks.check_indices(draft, numbers)
        checks.check_coordinates(draft.points, draft.base)
        used = np.bincount(draft.connectivity, minlength=len(draft.points)) > 0
        self.draft = draft
        self.axes = checks.plane_axes(draft.points[used])
        self.done = Counter(unused=int(np.count_nonzero(~used)))
        self.vertex_of = np.arange(len(draft.points))  # where each of the draft's vertices and cells has gone
        self.cell_of = np.arange(cell_count)
        self.kept_cells = np.arange(cell_count)
        self.mesh = replace(
            Mesh.untagged(draft.points[:, self.axes], draft.offsets, draft.connectivity), cell_ids=numbers
        )
        self._boundary: tuple[Mesh, Array] | None = None
        checks.check_sizes(self.mesh)

    @property
    def boundary(self) -> Array:
        if self._boundary is None or self._boundary[0] is not self.mesh:
            self._boundary = self.mesh, seams.boundary_sides(self.mesh)
        return self._boundary[1]

    def orient(self) -> None:
        mesh = self.mesh
        clockwise = checks.checked_areas(mesh) < 0
        self.done["clockwise"] = int(np.count_nonzero(clockwise))
        if clockwise.any():
            sides = np.arange(len(mesh.connectivity))
            mirrored = np.repeat(mesh.offsets[:-1] + mesh.offsets[1:] - 1, mesh.sizes) - sides
            order = np.where(np.repeat(clockwise, mesh.sizes), mirrored, sides)
            self.mesh = replace(mesh, connectivity=mesh.connectivity[order])

    def close_seams(self, sides: Array) -> None:
        self._merge(seams.coincident_vertices(self.mesh, sides), "coincident")

    def collapse_edges(self, repair: bool) -> None:
        reach = seams.VANISHING * seams.local_thickness(self.mesh) if repair else np.zeros(len(self.mesh.points))
        self._merge(seams.vanishing_edges(self.mesh, reach), "vanishing")
        if repair and self.done["vanishing"]:
            self.close_seams(self.boundary)  # the edges that have gone had kept the reach of their ends short

    def _merge(self, pairs: Array, kind: str) -> None:
        if not len(pairs):
            return
        self.mesh, replacement = seams.merge_vertices(self.mesh, pairs)
        self.vertex_of = replacement[self.vertex_of]
        listed_twice = np.count_nonzero(pairs[:, 0] == pairs[:, 1])
        self.done[kind] += int(np.count_nonzero(replacement != np.arange(len(replacement))) + listed_twice)
        checks.check_sizes(self.mesh)

    def join_cells(self, repair: bool) -> None:
        self.drop_repeated_cells()
        if repair:
            self.insert_hanging_nodes()
        self.check()

    def drop_repeated_cells(self) -> None:
        mesh = self.mesh
        cells = np.arange(self.mesh.cell_count)
        # A cell whose sides were all first seen in one earlier cell has the same outline.
        seen_in = mesh.side_cells()[overlaps.first_alike(mesh)]
        earliest, latest = (extreme.reduceat(seen_in, mesh.offsets[:-1]) for extreme in (np.minimum, np.maximum))
        original = np.where((earliest == latest) & (mesh.sizes[earliest] == mesh.sizes), earliest, cells)
        kept = original == cells
        self.done["repeated"] = int(np.count_nonzero(~kept))
        self.kept_cells = np.flatnonzero(kept)
        self.cell_of = (np.cumsum(kept) - 1)[original]
        if not kept.all():
            part = mesh.take(self.kept_cells)
            connectivity = part.vertex_ids[part.connectivity]
            self.mesh = replace(part, points=mesh.points, vertex_ids=mesh.vertex_ids, connectivity=connectivity)

    def insert_hanging_nodes(self) -> None:
        before = len(self.mesh.connectivity)
        self.mesh = seams.insert_hanging_nodes(self.mesh, self.boundary)
        self.done["hanging"] = len(self.mesh.connectivity) - before

    def check(self) -> None:
        checks.check_sizes(self.mesh)
        checks.check_simple(self.mesh)
        overlaps.check_edges(self.mesh)
        overlaps.check_overlaps(self.mesh, self.boundary)

    def finish(self) -> Mesh:
        mesh = self.mesh
        cell_labels, cell_tags = tagging.label(_moved(self.draft.cell_groups, self.cell_of), mesh.cell_count)
        of_lines, self.done["stray"] = tagging.sides_of_lines(mesh, _moved(self.draft.edge_groups, self.vertex_of))
        of_vertices = tagging.sides_between(mesh, self.boundary, _moved(self.draft.vertex_groups, self.vertex_of))
        # Where a name has both, lines say exactly what vertices only suggest.
        side_labels, side_tags = tagging.label(overlay(of_lines, of_vertices), len(mesh.connectivity))
        mesh = replace(mesh, cell_ids=self.kept_cells, cell_labels=cell_labels, cell_tags=cell_tags)
        mesh = replace(mesh, side_labels=side_labels, side_tags=side_tags)
        lost_vertices = any(self.done[kind] for kind in ("unused", "coincident", "vanishing"))
        return mesh.take(np.arange(mesh.cell_count)) if lost_vertices else mesh

    def report(self) -> str:
        counts = {kind: self.done[kind] for kind in _REPAIRS if self.done[kind]}
        phrases = [_REPAIRS[kind][count > 1].format(count) for kind, count in counts.items()]
        if self.axes != [0, 1]:
            phrases.insert(0, f"took ({'xyz'[self.axes[0]]}, z) as (x, y)")
        return ", ".join(phrases)


def _moved(groups: Groups, destination: Array) -> Groups:
    return {names: destination[members] for names, members in groups.items()}
