"""Joining cells that touch but do not share their vertices.

Tolerances are fractions of the thickness of the thinnest cell at a vertex, so that units, grading and stretched
cells make no difference.
"""

from dataclasses import replace

import numpy as np

from pvem.arrays import Array, offsets_of, ranges
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.measures import cells_of, cross, least_at_vertices, side_lengths, thicknesses
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import twins

SEAM = 1e-3  # a narrower gap is closed; wide enough for coordinates that were printed with six digits
VANISHING = 1e-6  # a shorter edge is collapsed


def boundary_sides(mesh: Mesh) -> Array:
    return np.flatnonzero(twins(mesh) < 0)


def local_thickness(mesh: Mesh) -> Array:
    return least_at_vertices(mesh, mesh.connectivity, np.repeat(thicknesses(mesh), mesh.sizes))


def seam_reach(mesh: Mesh, boundary: Array) -> Array:
    """How far each vertex may be from what it joins: never so far that a short but real edge would be lost."""
    starts, ends, lengths = mesh.connectivity[boundary], mesh.side_ends()[boundary], side_lengths(mesh)[boundary]
    shortest = least_at_vertices(mesh, np.concatenate([starts, ends]), np.tile(lengths, 2))
    return np.minimum(SEAM * local_thickness(mesh), shortest / 4)


def coincident_vertices(mesh: Mesh, boundary: Array, reach: Array) -> Array:
    """The pairs of boundary vertices that are within reach of each other."""
    vertices = np.flatnonzero(np.bincount(mesh.connectivity[boundary]))
    points, reach = mesh.points[vertices], reach[vertices]
    first, second = meeting_boxes(boxes_around(points, points, reach), boxes_around(points, points))
    first, second = first[first < second], second[first < second]
    close = np.hypot(*(points[first] - points[second]).T) <= np.minimum(reach[first], reach[second])
    return np.column_stack([vertices[first[close]], vertices[second[close]]])


def vanishing_edges(mesh: Mesh, reach: Array) -> Array:
    """The pairs of neighbouring vertices that are within reach of each other."""
    starts, ends, lengths = mesh.connectivity, mesh.side_ends(), side_lengths(mesh)
    short = np.flatnonzero(lengths <= reach[starts])
    short = short[lengths[short] <= reach[ends[short]]]
    return np.column_stack([starts[short], ends[short]])


def merge_vertices(mesh: Mesh, pairs: Array) -> tuple[Mesh, Array]:
    """Replace each cluster of paired vertices by its first; also give the replacement of every vertex."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    count = len(mesh.points)
    graph = coo_array((np.ones(len(pairs), bool), tuple(pairs.T.astype(np.int32))), shape=(count, count))
    clusters = connected_components(graph, directed=False)[1]
    first = np.full(count, count)
    np.minimum.at(first, clusters, np.arange(count))
    replacement = first[clusters]
    merged = replace(mesh, connectivity=replacement[mesh.connectivity])
    kept = merged.connectivity != merged.side_ends()
    return with_sides(merged, offsets_of(kept)[mesh.offsets], merged.connectivity[kept]), replacement


def insert_hanging_nodes(mesh: Mesh, boundary: Array) -> Mesh:
    """Split each boundary side at the boundary vertices of other cells that lie on it."""
    starts, ends = mesh.connectivity[boundary], mesh.side_ends()[boundary]
    vertices = np.flatnonzero(np.bincount(starts))
    points, reach = mesh.points[vertices], seam_reach(mesh, boundary)[vertices]
    side, node = meeting_boxes(
        boxes_around(mesh.points[starts], mesh.points[ends]), boxes_around(points, points, reach)
    )
    other = (vertices[node] != starts[side]) & (vertices[node] != ends[side])
    side, node = side[other], node[other]

    direction, offset = mesh.points[ends[side]] - mesh.points[starts[side]], points[node] - mesh.points[starts[side]]
    length, cells = np.hypot(*direction.T), cells_of(mesh, boundary[side])
    along, distance = (direction * offset).sum(axis=1) / length, np.abs(cross(direction, offset)) / length
    # Seen from the nearer end, a node must lie along the side, which one just around a corner does not.
    limit = np.minimum(SEAM * thicknesses(mesh)[cells], np.minimum(along, length - along) / 4)
    hangs = np.flatnonzero((distance <= reach[node]) & (distance < limit))
    hangs = hangs[~_lists(mesh, cells[hangs], vertices[node[hangs]])]
    if not len(hangs):
        return mesh

    hangs = hangs[np.lexsort((along[hangs], side[hangs]))]
    connectivity = np.insert(mesh.connectivity, boundary[side[hangs]] + 1, vertices[node[hangs]])
    return with_sides(mesh, offsets_of(mesh.sizes + np.bincount(cells[hangs], minlength=mesh.cell_count)), connectivity)


def _lists(mesh: Mesh, cells: Array, vertices: Array) -> Array:
    """Whether each cell already has the vertex paired with it."""
    distinct, count = np.unique(cells), len(mesh.points)
    sizes = mesh.sizes[distinct]
    listed = np.repeat(distinct, sizes) * count + mesh.connectivity[ranges(mesh.offsets[distinct], sizes)]
    return np.isin(cells * count + vertices, listed)


def with_sides(mesh: Mesh, offsets: Array, connectivity: Array) -> Mesh:
    return replace(mesh, offsets=offsets, connectivity=connectivity, side_labels=np.zeros(len(connectivity), np.int32))
