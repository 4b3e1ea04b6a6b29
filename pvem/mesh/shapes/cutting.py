"""The cells of a background mesh near the outlines, cut along them.

Vertices that are close to an outline move onto it. Each circle becomes the polygon through those vertices and the
points where edges cross it. The edges and the outlines then divide the plane into faces, which are the new cells.
"""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from pvem.base.arrays import Array, ranges
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.measures import cell_boxes, centres, cross, side_lengths
from pvem.mesh.polygons import Mesh
from pvem.mesh.repair_seams import merge_vertices
from pvem.mesh.shapes import circles as arcs
from pvem.mesh.shapes.circles import Marks
from pvem.mesh.shapes.graph import MERGING, Graph, Kind, joined, lengths, noded, projections
from pvem.mesh.shapes.painting import NOTHING, Painting
from pvem.mesh.topology import twins

# A vertex moves onto an outline, or onto a corner of one, within these fractions of a cell.
_PULL = 0.3
_CORNER_PULL = 0.5
# The parents of background edges. The rim parts the band of cells that are cut from the rest.
_INNER = -1
_RIM = -2


@dataclass(frozen=True)
class Cut:
    """The cells of the domain, each labelled with its region."""

    painting: Painting  # with the circles' final polygons
    graph: Graph  # on whose points the pieces lie; a parent from 0 up is a piece of the painting's outlines
    pieces: Mesh  # the cells that cutting has made
    beside: Mesh  # the whole cells that touch those
    distant: Mesh  # the other whole cells

    @property
    def rim(self) -> Array:
        """The keys of the pieces' sides along which whole cells lie."""
        return self.graph.keys(*self.graph.pairs[self.graph.parents == _RIM].T)


def cut(background: Mesh, sketch: Painting) -> Cut:
    """`sketch` has the circles as any polygons that are as fine as the cells."""
    drawing = sketch.drawing
    background = _without_tiny_edges(background, 4 * MERGING * drawing.resolution)
    pull = _CORNER_PULL * drawing.cell.min()
    circle_of_piece = drawing.circle_of_outline[sketch.outlines.parents]
    bulge = np.append(arcs.sagittas(drawing.circles, drawing.chord), 0)[circle_of_piece]
    near_outlines = boxes_around(sketch.outlines.starts, sketch.outlines.ends, pull + 2 * bulge)

    points, moved, landed = _pulled(background.points, sketch, near_outlines)
    boxes = cell_boxes(background)
    in_band = _band(
        background, boxes, points, sketch.outlines, 2 * bulge + MERGING * drawing.tolerance, drawing.resolution
    )
    pairs, parents = _band_edges(background, in_band, drawing.walls)
    edges = Graph(points, np.where(moved, Kind.OUTLINE, Kind.BACKGROUND), pairs, parents).only(slice(None))

    crossed = _circle_crossings(edges, sketch, near_outlines)
    # Only circles follow the background, so without any the sketch is final.
    painting = Painting(drawing, arcs.joined_marks(drawing.marks, landed, crossed)) if len(drawing.circles) else sketch
    outlines = replace(painting.outlines, parents=np.arange(len(painting.outlines.pairs)))
    nearby = meeting_boxes(boxes_around(outlines.starts, outlines.ends, pull), boxes[in_band])[0]
    graph = noded(joined(outlines.only(np.unique(nearby)), edges), drawing.resolution, Kind.OUTLINE)

    is_touched = np.zeros(len(points), bool)
    is_touched[pairs] = True
    is_beside = np.logical_or.reduceat(is_touched[background.connectivity], background.offsets[:-1])
    tops = np.where(in_band, NOTHING, painting.top_at(centres(background)))
    background = replace(background, cell_labels=drawing.regions[tops])
    beside = background.take(np.flatnonzero(drawing.is_solid[tops] & is_beside))
    distant = background.take(np.flatnonzero(drawing.is_solid[tops] & ~is_beside))
    return Cut(painting, graph, _pieces(graph, painting), beside, distant)


def _without_tiny_edges(mesh: Mesh, length: float) -> Mesh:
    """Their ends would be merged within the band, but not outside it."""
    is_tiny = side_lengths(mesh) <= length
    if not is_tiny.any():
        return mesh
    return merge_vertices(mesh, np.column_stack([mesh.connectivity, mesh.side_ends()])[is_tiny])[0]


def _pulled(points: Array, sketch: Painting, near_outlines: Array) -> tuple[Array, Array, Marks]:
    """Move each point to the nearest corner, or else to the nearest outline, if that is close.

    Return all the points, which of them now lie on outlines, and those on circles.
    """
    outlines = sketch.outlines
    point, piece = meeting_boxes(np.hstack([points, points]), near_outlines)
    starts = outlines.starts[piece]
    ends = outlines.ends[piece]
    targets, along = projections(points[point], starts, ends)
    is_within = (along >= 0) & (along <= 1)

    circle = sketch.drawing.circle_of_outline[outlines.parents[piece]]
    is_round = circle >= 0
    own = sketch.drawing.circles[circle[is_round]]
    targets[is_round] = arcs.onto_circles(points[point[is_round]], own)
    is_within[is_round] = arcs.within_arcs(targets[is_round], starts[is_round], ends[is_round], own)

    # The ends of the pieces are targets too. Those that are corners or contacts go first.
    is_corner = outlines.kinds[outlines.pairs[piece].T.ravel()] <= Kind.CONTACT
    point = np.concatenate([point[is_within], point, point])
    targets = np.concatenate([targets[is_within], starts, ends])
    circle = np.concatenate([circle[is_within], np.where(is_corner, -1, np.tile(circle, 2))])
    is_corner = np.concatenate([np.zeros(is_within.sum(), bool), is_corner])
    distances = lengths(targets - points[point])
    order = np.lexsort((targets[:, 1], targets[:, 0], distances, ~is_corner, point))
    is_close = distances <= np.where(is_corner, _CORNER_PULL, _PULL) * sketch.drawing.cell.min()
    order = order[is_close[order]]
    best = order[np.unique(point[order], return_index=True)[1]]

    moved = np.zeros(len(points), bool)
    moved[point[best]] = True
    pulled = points.copy()
    pulled[point[best]] = targets[best]
    on_circles = best[circle[best] >= 0]
    return pulled, moved, Marks.of(circle[on_circles], targets[on_circles], Kind.OUTLINE)


def _band(mesh: Mesh, boxes: Array, pulled: Array, outlines: Graph, margins: Array, resolution: float) -> Array:
    """Whether each cell is within the margin of an outline, has a moved vertex, or is entered by a moved edge."""
    in_band = np.zeros(mesh.cell_count, bool)
    thirds = np.linspace(outlines.starts, outlines.ends, 4)  # whose boxes fit more closely
    close = boxes_around(np.concatenate(thirds[:-1]), np.concatenate(thirds[1:]), np.tile(margins, 3))
    in_band[meeting_boxes(boxes, close)[0]] = True

    has_moved = (pulled != mesh.points).any(axis=1)[mesh.connectivity]
    in_band |= np.logical_or.reduceat(has_moved, mesh.offsets[:-1])
    ends = mesh.side_ends()
    tips = pulled[mesh.connectivity[has_moved]], pulled[ends[has_moved]]
    others = np.flatnonzero(~in_band)
    cells, edges = meeting_boxes(boxes[others], boxes_around(*tips))
    cells = others[cells]
    # The cells are convex, so an edge stays out of one if both its tips lie beyond one side, or are that side's ends.
    sides = ranges(mesh.offsets[cells], mesh.sizes[cells])
    edges = np.repeat(edges, mesh.sizes[cells])
    origins = mesh.points[mesh.connectivity[sides]]
    directions = mesh.points[ends[sides]] - origins
    heights = np.array([cross(directions, tip[edges] - origins) for tip in tips]) / lengths(directions)
    is_beyond = ((heights == 0) | (heights < -MERGING * resolution)).all(axis=0)
    stays_out = np.bincount(np.repeat(np.arange(len(cells)), mesh.sizes[cells]), is_beyond, len(cells)) > 0
    in_band[cells[~stays_out]] = True
    return in_band


def _band_edges(mesh: Mesh, in_band: Array, walls: Array) -> tuple[Array, Array]:
    """The vertices of each edge of the band's cells, and its parent. An edge of the rim has the band on its left."""
    band = replace(mesh, vertex_ids=np.arange(len(mesh.points))).take(np.flatnonzero(in_band))
    twin = twins(band)
    once = twin < np.arange(len(twin))
    pairs = band.vertex_ids[np.column_stack([band.connectivity, band.side_ends()])[once]]
    on_wall = (mesh.points[pairs][..., None] == walls).all(axis=1).any(axis=(1, 2))
    return pairs, np.where((twin[once] < 0) & ~on_wall, _RIM, _INNER)


def _circle_crossings(edges: Graph, sketch: Painting, near_outlines: Array) -> Marks:
    """Only on arcs that show. A hidden arc may be long, and must be divided alike whatever the window."""
    drawing = sketch.drawing
    circle_of_piece = drawing.circle_of_outline[sketch.outlines.parents]
    edge, piece = meeting_boxes(boxes_around(edges.starts, edges.ends), near_outlines)
    wanted = (circle_of_piece[piece] >= 0) & (lengths(edges.ends - edges.starts) > MERGING * drawing.resolution)[edge]
    piece = piece[wanted]
    low, high = np.sort(edges.pairs[edge[wanted]], axis=1).T
    circles = drawing.circles[circle_of_piece[piece]]
    found, points = arcs.segment_contacts(edges.points[low], edges.points[high], circles, drawing.resolution)
    piece = piece[found]
    shows = arcs.within_arcs(points, sketch.outlines.starts[piece], sketch.outlines.ends[piece], circles[found])
    return Marks.of(circle_of_piece[piece[shows]], points[shows], Kind.OUTLINE)


def _pieces(graph: Graph, painting: Painting) -> Mesh:
    """The faces that lie in both the band and the domain. One with a hole is divided into triangles."""
    faces = graph.faces()
    rings, face_of_ring = graph.rings(faces)
    outward = graph.keys(*graph.pairs[graph.parents == _RIM].T[::-1])
    is_outward = np.isin(graph.keys(rings.connectivity, rings.side_ends()), outward)
    faces = np.delete(faces, face_of_ring[rings.side_cells()[is_outward]])
    tops = painting.top_of(faces)
    is_solid = painting.drawing.is_solid[tops]
    has_hole = is_solid & (shapely.get_num_interior_rings(faces) > 0)
    is_plain = is_solid & ~has_hole
    divided = shapely.constrained_delaunay_triangles(shapely.normalize(faces[has_hole]))
    triangles, face_of_triangle = shapely.get_parts(divided, return_index=True)
    pieces = graph.rings(np.concatenate([faces[is_plain], triangles]))[0]
    tops = np.concatenate([tops[is_plain], tops[has_hole][face_of_triangle]])
    return replace(pieces, cell_labels=painting.drawing.regions[tops])
