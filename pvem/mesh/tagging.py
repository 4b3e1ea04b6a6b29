"""From groups of cells and of lines to the labels of a mesh."""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import Groups, members_by_value
from pvem.mesh.overlaps import sides_from_vertices
from pvem.mesh.polygons import Mesh, TagSets
from pvem.mesh.repair_seams import SEAM
from pvem.mesh.topology import twins


def label(groups: Groups, count: int) -> tuple[Array, TagSets]:
    """Give one label to each combination of groups that occurs among `count` entities."""
    labels = np.zeros(count, np.int32)
    sets: list[tuple[str, ...]] = [()]
    label_of = {sets[0]: 0}
    for names, members in groups.items():
        for old, slots in members_by_value(labels[members]).items():
            union = tuple(dict.fromkeys(sets[old] + names))
            if union not in label_of:
                label_of[union] = len(sets)
                sets.append(union)
            labels[members[slots]] = label_of[union]
    used = np.bincount(labels, minlength=len(sets)) > 0
    used[0] = True
    return (np.cumsum(used, dtype=np.int32) - 1)[labels], tuple(names for names, kept in zip(sets, used) if kept)


def sides_of_lines(mesh: Mesh, lines: Groups) -> tuple[Groups, int]:
    """The sides, in both directions, that make up each group of lines; and how many lines follow no edges."""
    if not lines:
        return {}, 0
    pairs = _snap(mesh, np.concatenate(list(lines.values())))
    group_of_line = np.repeat(np.arange(len(lines)), [len(group) for group in lines.values()])
    graph = mesh.points, *sides_from_vertices(mesh), mesh.side_ends()
    steps = np.empty((2 * len(pairs), 2), np.int64)
    while (count := _follow(*graph, pairs, steps)) > len(steps):
        steps = np.empty((count, 2), np.int64)
    line, side = steps[:count].T
    stray = np.count_nonzero((np.bincount(line, minlength=len(pairs)) == 0) & (pairs[:, 0] != pairs[:, 1]))
    twin = twins(mesh)[side]
    both = np.column_stack([side, np.where(twin < 0, side, twin)])
    names = list(lines)
    found = members_by_value(group_of_line[line])
    return {names[group]: both[slots].ravel() for group, slots in found.items()}, int(stray)


def sides_between(mesh: Mesh, boundary: Array, groups: Groups) -> Groups:
    """The boundary sides that have both ends in each group of vertices."""
    starts = mesh.connectivity[boundary]
    ends = mesh.side_ends()[boundary]
    return {names: boundary[np.isin(starts, group) & np.isin(ends, group)] for names, group in groups.items()}


def _snap(mesh: Mesh, pairs: Array) -> Array:
    """Move the ends of lines that have their own copies of the points onto the vertices of cells."""
    used = np.bincount(mesh.connectivity, minlength=len(mesh.points)) > 0
    line, end = np.nonzero(~used[pairs])
    if len(line):
        from scipy.spatial import cKDTree

        distance, nearest = cKDTree(mesh.points[used]).query(mesh.points[pairs[line, end]])
        close = distance <= SEAM * np.hypot(*(mesh.points[pairs[line, 0]] - mesh.points[pairs[line, 1]]).T)
        pairs[line[close], end[close]] = np.flatnonzero(used)[nearest[close]]
    return pairs


@kernel
def _follow(points: Array, offsets: Array, sides: Array, ends: Array, pairs: Array, steps: Array) -> int:
    """Walk along sides from one end of each line to the other, as a line may have been split at hanging nodes.

    Count the steps, and store as many (line, side) rows as there is room for.
    """
    count = 0
    for line in range(len(pairs)):
        # A side that joins the ends comes first, in either direction: a walk could stray around a thin cell.
        for way, may_walk in ((0, False), (1, False), (0, True), (1, True)):
            here = pairs[line, way]
            goal = pairs[line, 1 - way]
            before = count
            x0 = points[here, 0]
            y0 = points[here, 1]
            dx = points[goal, 0] - x0
            dy = points[goal, 1] - y0
            reached = 0.0
            while here != goal:
                best = -1
                best_slope = np.inf
                best_along = 0.0
                for slot in range(offsets[here], offsets[here + 1]):
                    end = ends[sides[slot]]
                    x = points[end, 0] - x0
                    y = points[end, 1] - y0
                    along = (dx * x + dy * y) / (dx * dx + dy * dy)
                    off = abs(dx * y - dy * x) / (dx * dx + dy * dy)
                    slope = -1.0 if end == goal else off / (along - reached)
                    is_on_the_way = may_walk and reached < along < 1 and off <= min(2 * SEAM, along, 1 - along)
                    if slope < best_slope and (end == goal or is_on_the_way):
                        best = sides[slot]
                        best_slope = slope
                        best_along = along
                if best < 0:
                    count = before
                    break
                if count < len(steps):
                    steps[count, 0] = line
                    steps[count, 1] = best
                here = ends[best]
                reached = best_along
                count += 1
            if count > before:
                break
    return count
