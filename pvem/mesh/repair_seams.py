"""Joining cells that touch but do not share their vertices.

Tolerances are fractions of the thickness of the thinnest cell at a vertex, so that units, grading and stretched
cells make no difference.
"""

from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array, connected_labels, group_of, offsets_of, ranges
from pvem.mesh.boxes import boxes_around, meeting_boxes, spatial_order
from pvem.mesh.measures import cross, least_of_groups, side_lengths, thicknesses
from pvem.mesh.polygons import Mesh
from pvem.mesh.topology import invert, twins

SEAM = 1e-3  # a narrower gap is closed; wide enough for coordinates that were printed with six digits
VANISHING = 1e-6  # a shorter edge is collapsed


def boundary_sides(mesh: Mesh) -> Array:
    return np.flatnonzero(twins(mesh) < 0)


def local_thickness(mesh: Mesh) -> Array:
    return least_of_groups(mesh.offsets, mesh.connectivity, thicknesses(mesh), len(mesh.points))


def seam_reach(mesh: Mesh, sides: Array) -> Array:
    """How far each vertex may be from what it joins: never so far that a short but real edge would be lost."""
    ends = np.column_stack([mesh.connectivity[sides], mesh.side_ends()[sides]]).ravel()
    shortest = least_of_groups(np.arange(0, len(ends) + 1, 2), ends, side_lengths(mesh)[sides], len(mesh.points))
    return np.minimum(SEAM * local_thickness(mesh), shortest / 4)


def coincident_vertices(mesh: Mesh, sides: Array) -> Array:
    """Pairs that connect those vertices of the sides which are within reach of each other."""
    vertices = np.flatnonzero(np.bincount(mesh.connectivity[sides]))
    if not len(vertices):
        return np.empty((0, 2), int)
    vertices = vertices[spatial_order(mesh.points[vertices])]
    points = mesh.points.take(vertices, axis=0)
    # Exact copies are now neighbours. Only one of each needs the search, however many cells meet there.
    is_copy = np.append(False, (points[1:, 0] == points[:-1, 0]) & (points[1:, 1] == points[:-1, 1]))
    copies = np.flatnonzero(is_copy)
    originals = np.flatnonzero(~is_copy)
    reach = np.minimum.reduceat(seam_reach(mesh, sides)[vertices], originals)
    near = originals[_within_reach(points[originals], reach)]
    return vertices[np.concatenate([np.column_stack([copies - 1, copies]), near])]


def _within_reach(points: Array, reach: Array) -> Array:
    first, second = meeting_boxes(boxes_around(points, points, reach), boxes_around(points, points))
    pairs = np.column_stack([first, second])[first < second]
    distances = np.hypot(*(points[pairs[:, 0]] - points[pairs[:, 1]]).T)
    limits = reach[pairs].min(axis=1)
    pairs, distances, limits = (array[distances <= limits] for array in (pairs, distances, limits))
    # Only some copies of a vertex have its short edge, so each takes the least reach of those that it meets.
    reach = least_of_groups(np.arange(0, pairs.size + 1, 2), pairs.ravel(), limits, len(points))
    return pairs[distances <= reach[pairs].min(axis=1)]


def vanishing_edges(mesh: Mesh, reach: Array) -> Array:
    """The pairs of neighbouring vertices that are within reach of each other."""
    starts = mesh.connectivity
    ends = mesh.side_ends()
    lengths = side_lengths(mesh)
    short = np.flatnonzero(lengths <= reach[starts])
    short = short[lengths[short] <= reach[ends[short]]]
    return np.column_stack([starts[short], ends[short]])


def merge_vertices(mesh: Mesh, pairs: Array) -> tuple[Mesh, Array]:
    """Replace each cluster of paired vertices by its first; also give the replacement of every vertex."""
    count = len(mesh.points)
    clusters = connected_labels(count, pairs)
    offsets, members = invert(np.arange(count + 1), clusters, clusters.max() + 1)
    replacement = members[offsets[:-1]][clusters]
    merged = replace(mesh, connectivity=replacement[mesh.connectivity])
    kept = merged.connectivity != merged.side_ends()
    return with_sides(merged, offsets_of(kept)[mesh.offsets], merged.connectivity[kept]), replacement


def insert_hanging_nodes(mesh: Mesh, boundary: Array) -> Mesh:
    """Split each boundary side at the boundary vertices of other cells that lie on it."""
    starts = mesh.connectivity[boundary]
    ends = mesh.side_ends()[boundary]
    vertices = np.flatnonzero(np.bincount(starts))
    points = mesh.points[vertices]
    reach = seam_reach(mesh, boundary)[vertices]
    side, node = meeting_boxes(
        boxes_around(mesh.points[starts], mesh.points[ends]), boxes_around(points, points, reach)
    )
    other = (vertices[node] != starts[side]) & (vertices[node] != ends[side])
    side = side[other]
    node = node[other]

    direction = mesh.points[ends[side]] - mesh.points[starts[side]]
    offset = points[node] - mesh.points[starts[side]]
    length = np.hypot(*direction.T)
    cells = group_of(mesh.offsets, boundary[side])
    along = (direction * offset).sum(axis=1) / length
    distance = np.abs(cross(direction, offset)) / length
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
    distinct = np.unique(cells)
    count = len(mesh.points)
    sizes = mesh.sizes[distinct]
    listed = np.repeat(distinct, sizes) * count + mesh.connectivity[ranges(mesh.offsets[distinct], sizes)]
    return np.isin(cells * count + vertices, listed)


def with_sides(mesh: Mesh, offsets: Array, connectivity: Array) -> Mesh:
    return replace(mesh, offsets=offsets, connectivity=connectivity, side_labels=np.zeros(len(connectivity), np.int32))
