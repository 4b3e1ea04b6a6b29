"""Making opposite sides of the bounding box match, so that they can be joined.

A polygon takes another vertex freely. So each of the two sides gains the vertices that only the other has, and each
edge of one is then the image of an edge of the other. Every share sees all the edges on those sides, which are few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from pvem.base.arrays import Array, connected_labels, group_of, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.mesh.measures import thicknesses
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh
from pvem.mesh.repair_seams import SEAM

Gather = Callable[[Any], list[Any]]  # gives every share the values of all shares

_ON_WALL = 1e-6  # of the period: how far from the bounding box a side may lie
_WALL_NAMES = (("left", "right"), ("bottom", "top"))


@dataclass(frozen=True)
class Images:
    """All the joined edges of a whole mesh, by the ids of their ends: shape (edges, lower and upper wall, 2 ends).

    The ends come in the same order on both walls.
    """

    ends: Array

    def names(self, vertex_ids: Array) -> Array:
        """The least id among the images of each vertex."""
        ids, vertices = np.unique(self.ends, return_inverse=True)
        links = vertices.reshape(self.ends.shape).transpose(0, 2, 1).reshape(-1, 2)
        _, first, group = np.unique(connected_labels(len(ids), links), return_index=True, return_inverse=True)
        places = _find(ids, vertex_ids)
        return np.where(places < 0, vertex_ids, ids[first[group]][places])

    def sides_in(self, mesh: Mesh) -> Array:
        """The side of a share that each edge is on either wall, or -1. Shape (edges, 2)."""
        ids = np.unique(self.ends)
        places = _find(ids, mesh.vertex_ids)
        sides, ends = _sides_between(mesh, places >= 0)
        keys = np.sort(places[ends]) @ [len(ids), 1]
        order = np.argsort(keys)
        found = _find(keys[order], np.sort(np.searchsorted(ids, self.ends)) @ [len(ids), 1])
        return np.append(sides[order], -1)[found]

    def joined_sides(self, mesh: Mesh) -> Array:
        """The pairs of which a share has both sides, shape (n, 2)."""
        sides = self.sides_in(mesh)
        return sides[(sides >= 0).all(axis=1)]


class _WallEdges(NamedTuple):
    """The edges on one wall, each from its lower to its higher end."""

    ids: Array  # (edges, 2)
    along: Array  # (edges, 2): the coordinate along the wall
    reach: Array  # (edges,): how far an end may move to meet its image


def match_sides(share: Mesh, axes: Sequence[str], gather: Gather = lambda value: [value]) -> tuple[Mesh, Images]:
    """The share with the vertices that it lacked. They get ids beyond all old ones, however the mesh is shared out."""
    all_ends = []
    for axis in sorted(map("xy".index, axes)):
        share, ends = _match_across(share, axis, gather)
        all_ends.append(ends)
    if (most := max(gather(share.sizes.max(initial=0)))) > MAX_CELL_VERTICES:
        raise InputError(
            f"mesh.periodic: to match the opposite side, a cell would need {most:,} vertices, and the most is "
            f"{MAX_CELL_VERTICES:,}; make the cells on the two sides more alike in size"
        )
    return share, Images(np.concatenate(all_ends))


def _match_across(share: Mesh, axis: int, gather: Gather) -> tuple[Mesh, Array]:
    """Match the two walls that `axis` crosses. *Stations* are the places along them where either has a vertex."""
    across = share.points[:, axis]
    extremes = np.array(gather([across.min(initial=np.inf), across.max(initial=-np.inf)]))
    walls = extremes[:, 0].min(), extremes[:, 1].max()
    lower, upper = (_edges_on_wall(share, axis, walls, is_upper, gather) for is_upper in (False, True))
    for edges, wall, name in zip((lower, upper), walls, _WALL_NAMES[axis]):
        if not len(edges.ids):
            raise InputError(
                f"mesh.periodic: the mesh has no edge on its {name} side, {'xy'[axis]} = {wall:.9g}; "
                "only straight sides of the bounding box can be joined"
            )
    upper = _snapped(upper, lower)
    stations = np.unique(np.concatenate([lower.along, upper.along]))
    _check_same_extent(lower, upper, stations, axis)

    all_ends = []
    next_id = max(gather(share.vertex_ids.max(initial=0))) + 1
    for edges, wall in zip((lower, upper), walls):
        spans = np.searchsorted(stations, edges.along)
        counts = spans[:, 1] - spans[:, 0] - 1
        new_ids = next_id + np.arange(counts.sum())
        next_id += len(new_ids)
        new_points = _on_wall(axis, wall, stations[ranges(spans[:, 0] + 1, counts)])
        share = _moved(share, edges.ids.ravel(), _on_wall(axis, wall, edges.along.ravel()))
        share = _with_vertices(share, edges.ids, counts, new_ids, new_points)
        offsets = offsets_of(counts)
        starts = np.insert(new_ids, offsets[:-1], edges.ids[:, 0])
        all_ends.append(np.column_stack([starts, np.insert(new_ids, offsets[1:], edges.ids[:, 1])]))
    return share, np.stack(all_ends, axis=1)


def _edges_on_wall(share: Mesh, axis: int, walls: tuple[float, float], is_upper: bool, gather: Gather) -> _WallEdges:
    """Those of all shares, in their order along the wall."""
    distances = np.abs(share.points[:, axis] - walls[is_upper])
    sides, ends = _sides_between(share, distances <= _ON_WALL * (walls[1] - walls[0]))
    reach = SEAM * thicknesses(share.take(group_of(share.offsets, sides)))
    found = share.vertex_ids[ends], share.points[ends, 1 - axis], reach, distances[ends].max(axis=1)
    ids, along, reach, distances = map(np.concatenate, zip(*gather(found)))

    # Behind a very thin cell an inner edge is as near. It is listed from both its cells.
    _, edge, listings = np.unique(np.sort(ids), axis=0, return_inverse=True, return_counts=True)
    if is_upper == bool(axis):  # cells run counter-clockwise: down the left wall, and back along the top
        ids = ids[:, ::-1]
        along = along[:, ::-1]
    lengths = along[:, 1] - along[:, 0]
    reach = np.minimum(reach, lengths / 4)
    kept = np.flatnonzero((listings[edge.ravel()] == 1) & (lengths > 0) & (distances <= reach))
    kept = kept[np.argsort(along[kept, 0])]
    return _WallEdges(ids[kept], along[kept], reach[kept])


def _snapped(upper: _WallEdges, lower: _WallEdges) -> _WallEdges:
    """The upper edges, with each end that all but faces a vertex of the lower wall moved to face it exactly."""
    targets, target_reach = _places_and_reach(lower)
    places, reach = _places_and_reach(upper)
    nearest = np.searchsorted((targets[1:] + targets[:-1]) / 2, places)
    is_near = np.abs(targets[nearest] - places) <= np.minimum(reach, target_reach[nearest])
    return upper._replace(along=np.where(is_near, targets[nearest], places)[np.searchsorted(places, upper.along)])


def _places_and_reach(edges: _WallEdges) -> tuple[Array, Array]:
    places, which = np.unique(edges.along.ravel(), return_inverse=True)
    reach = np.full(len(places), np.inf)
    np.minimum.at(reach, which, np.repeat(edges.reach, 2))
    return places, reach


def _check_same_extent(lower: _WallEdges, upper: _WallEdges, stations: Array, axis: int) -> None:
    """Each stretch between two stations must lie on both walls, or on neither."""
    covers = [
        np.searchsorted(edges.along[:, 0], stations, "right") - np.searchsorted(edges.along[:, 1], stations, "right")
        for edges in (lower, upper)
    ]
    surplus = covers[0] - covers[1]
    if not surplus.any():
        return
    first = np.flatnonzero(surplus)[0]
    last = first + np.flatnonzero(surplus[first:] != surplus[first])[0]
    names = _WALL_NAMES[axis]
    lengths = [f"{np.diff(edges.along).sum():.9g}" for edges in (lower, upper)]
    fault = "do not face each other" if lengths[0] == lengths[1] else f"have different lengths, {' and '.join(lengths)}"
    raise InputError(
        f"mesh.periodic: the {names[0]} and {names[1]} sides {fault}: only the {names[int(surplus[first] < 0)]} one "
        f"covers {stations[first]:.9g} < {'yx'[axis]} < {stations[last]:.9g}; "
        f"give both the same extent, or take '{'xy'[axis]}' out of mesh.periodic"
    )


def _on_wall(axis: int, wall: float, along: Array) -> Array:
    points = np.full((len(along), 2), wall)
    points[:, 1 - axis] = along
    return points


def _moved(share: Mesh, ids: Array, points: Array) -> Mesh:
    """With those of the vertices `ids` that it has at `points`."""
    ids, first = np.unique(ids, return_index=True)
    places = _find(ids, share.vertex_ids)
    moved = share.points.copy()
    moved[places >= 0] = points[first[places[places >= 0]]]
    return replace(share, points=moved)


def _with_vertices(share: Mesh, edge_ids: Array, counts: Array, new_ids: Array, new_points: Array) -> Mesh:
    """Edge e, if the share has it, gains the next `counts[e]` new vertices, which lead from its first end."""
    ids = np.unique(edge_ids)
    places = _find(ids, share.vertex_ids)
    sides, ends = _sides_between(share, places >= 0)
    keys = np.sort(np.searchsorted(ids, edge_ids)) @ [len(ids), 1]
    order = np.argsort(keys)
    found = _find(keys[order], np.sort(places[ends]) @ [len(ids), 1])
    edges = order[found[found >= 0]]
    gained = ranges(offsets_of(counts)[edges], counts[edges])
    if not len(gained):
        return share
    after = np.repeat(sides[found >= 0], counts[edges])
    is_forward = np.repeat(share.vertex_ids[ends[found >= 0, 0]] == edge_ids[edges, 0], counts[edges])
    gained = gained[np.lexsort((np.where(is_forward, gained, -gained), after))]
    return replace(
        share,
        points=np.concatenate([share.points, new_points[gained]]),
        vertex_ids=np.concatenate([share.vertex_ids, new_ids[gained]]),
        offsets=share.offsets + np.searchsorted(after, share.offsets),
        connectivity=np.insert(share.connectivity, after + 1, len(share.points) + np.arange(len(gained))),
        side_labels=np.insert(share.side_labels, after + 1, share.side_labels[after]),
    )


def _sides_between(mesh: Mesh, is_marked: Array) -> tuple[Array, Array]:
    """The sides that have both ends among the marked vertices, and those ends, shape (sides, 2)."""
    sides = np.flatnonzero(is_marked[mesh.connectivity])
    cells = group_of(mesh.offsets, sides)
    following = np.where(sides + 1 == mesh.offsets[cells + 1], mesh.offsets[cells], sides + 1)
    ends = mesh.connectivity[np.column_stack([sides, following])]
    return sides[is_marked[ends[:, 1]]], ends[is_marked[ends[:, 1]]]


def _find(ordered: Array, wanted: Array) -> Array:
    """The place of each wanted value in a sorted array of non-negative ones, or -1."""
    places = np.searchsorted(ordered, wanted)
    return np.where(np.append(ordered, -1)[places] == wanted, places, -1)
