"""Which cells meet at a vertex, and which sides form an edge."""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel
from pvem.mesh.polygons import Mesh


@kernel
def invert(offsets: Array, members: Array, count: int) -> tuple[Array, Array]:
    """Given the members of each group, list the groups of each of `count` members, as offsets and indices."""
    starts = np.zeros(count + 2, np.int64)
    for member in members:
        starts[member + 2] += 1
    for member in range(count):
        starts[member + 2] += starts[member + 1]
    groups = np.empty(len(members), np.int32)
    for group in range(len(offsets) - 1):
        for slot in range(offsets[group], offsets[group + 1]):
            member = members[slot]
            groups[starts[member + 1]] = group
            starts[member + 1] += 1
    return starts[:-1], groups


def edge_keys(pairs: Array, point_count: int) -> Array:
    """One integer for each pair of vertices, whichever comes first. Keys sort by lower and then by higher vertex."""
    return pairs.min(axis=1) * point_count + pairs.max(axis=1)


def twins(mesh: Mesh) -> Array:
    """For each side, the side that runs the other way along its edge, or -1 where this mesh has none."""
    around = invert(mesh.offsets, mesh.connectivity, len(mesh.points))
    return _twins(mesh.offsets, mesh.connectivity, mesh.side_ends(), *around)


@kernel
def _twins(offsets: Array, starts: Array, ends: Array, around_offsets: Array, around: Array) -> Array:
    twin = np.full(len(starts), -1, np.int32)
    for side in range(len(starts)):
        if twin[side] >= 0:
            continue
        start = starts[side]
        end = ends[side]
        for slot in range(around_offsets[end], around_offsets[end + 1]):
            cell = around[slot]
            for other in range(offsets[cell], offsets[cell + 1]):
                if starts[other] == end and ends[other] == start:
                    twin[side] = other
                    twin[other] = side
    return twin
