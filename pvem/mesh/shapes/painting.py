"""Which shape is on top at each point, and which outlines can be seen."""

from collections.abc import Iterator, Sequence

import numpy as np
import shapely

from pvem.base.arrays import Array, ranges
from pvem.base.errors import InputError
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.lookup import positions
from pvem.mesh.shapes import circles as arcs
from pvem.mesh.shapes.circles import Marks
from pvem.mesh.shapes.graph import Graph, Kind, joined, lengths, noded
from pvem.mesh.shapes.shape import Shape, rectangle_corners

NOTHING = -1  # in place of a shape; arrays over shapes have one more entry for it
_LONGEST_CHORD = 1.5  # in diagonals of a cell


class Drawing:
    """The shapes in a box `walls = [[xmin, xmax], [ymin, ymax]]`, which is meshed by cells of this width and height.

    Points of the mesh that are closer than `resolution` cannot be told apart. The outlines snap to each other over a
    longer distance, the `tolerance`, so that cutting finds them either joined or well apart.

    Outline i is that of shape i. The left, right, bottom and top walls follow as four more.
    """

    def __init__(self, shapes: Sequence[Shape], walls: Array, cell: Array, resolution: float) -> None:
        self.shapes = shapes
        self.walls = walls
        self.cell = cell
        self.resolution = resolution
        self.tolerance = 8 * resolution
        least = 20 * self.tolerance
        self.chord = _LONGEST_CHORD * float(np.hypot(*cell))
        self.bounds = np.array([shape.bounds for shape in shapes])
        for index in np.flatnonzero((self.bounds[:, 2:] - self.bounds[:, :2]).min(axis=1) < least)[:1]:
            raise InputError(f"{shapes[index].key} is too small beside the box; make it over {least:.1g} wide")

        self.is_solid = np.array([not shape.hole for shape in shapes] + [False])
        # Shapes of one tag are one region, with no outline between them.
        names = [(shape.hole, index if shape.tag is None else shape.tag) for index, shape in enumerate(shapes)]
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        self.regions = np.array([numbers[name] for name in names] + [NOTHING])

        self.round_shapes = np.array([index for index, shape in enumerate(shapes) if shape.circle is not None], int)
        self.circles = np.array([shapes[index].circle for index in self.round_shapes]).reshape(-1, 3)
        self.circle_of_outline = np.full(len(shapes) + 4, -1)
        self.circle_of_outline[self.round_shapes] = np.arange(len(self.circles))

        rings = [shape.corners for shape in shapes] + [rectangle_corners(*walls.ravel())]
        starts = np.concatenate(rings)
        ends = np.concatenate([np.roll(ring, -1, axis=0) for ring in rings])
        outlines = np.repeat(np.arange(len(rings)), [len(ring) for ring in rings])
        outlines[-4:] += [2, 1, 3, 0]
        self.straight = self._in_short_pieces(starts, ends, outlines)
        self.marks = self._fixed_marks(starts, ends)

    def _in_short_pieces(self, starts: Array, ends: Array, outlines: Array) -> Graph:
        """Within the box, no piece is longer than a chord, so that a piece's bounding box meets few cells."""
        direction = ends - starts
        with np.errstate(divide="ignore", invalid="ignore"):
            at_walls = (self.walls + np.array([-1, 1]) * self.chord - starts[..., None]) / direction[..., None]
        enters = np.clip(np.fmin.reduce(at_walls, axis=2).max(axis=1), 0, 1)
        leaves = np.clip(np.fmax.reduce(at_walls, axis=2).min(axis=1), enters, 1)
        counts = np.floor((leaves - enters) * lengths(direction) / self.chord).astype(np.int64) + 1
        segment = np.repeat(np.arange(len(starts)), counts)
        steps = ranges(np.zeros_like(counts), counts)
        along = np.where(steps > 0, enters[segment] + (leaves - enters)[segment] * steps / counts[segment], 0)
        points = np.concatenate([starts[segment] + along[:, None] * direction[segment], ends])
        kinds = np.append(np.where(steps > 0, Kind.OUTLINE, Kind.CORNER), np.full(len(ends), Kind.CORNER))
        first = np.arange(len(segment))
        following = np.where(steps + 1 < counts[segment], first + 1, len(segment) + segment)
        return Graph(points, kinds, np.column_stack([first, following]), outlines[segment])

    def _fixed_marks(self, starts: Array, ends: Array) -> Marks:
        """The points of the circles that are vertices whatever the background."""
        circles = self.circles
        segment, near = meeting_boxes(boxes_around(starts, ends), arcs.boxes_of(circles, self.tolerance))
        found, points = arcs.segment_contacts(starts[segment], ends[segment], circles[near], self.tolerance)
        contacts = arcs.joined_marks(
            Marks.of(near[found], points, Kind.CONTACT), arcs.circle_contacts(circles, self.tolerance)
        )
        return arcs.joined_marks(
            arcs.with_middles(contacts, circles, self.chord, 100 * self.tolerance),
            arcs.marks_around(starts[:-4], circles, self.chord, self.tolerance),
            arcs.marks_around(starts[-4:], circles, np.inf, self.tolerance),  # outside the box, chords are long
        )


class Painting:
    """A drawing with a polygon through these marks in place of each circle.

    `outlines` holds the pieces of outline that bound the domain or a region of it. Each has its shape on its left, and
    its `parents` entry is the number of its outline. Where outlines coincide, each has its own piece.
    """

    def __init__(self, drawing: Drawing, marks: Marks) -> None:
        self.drawing = drawing
        marks = arcs.inscribed(marks, drawing.circles, drawing.chord, drawing.walls)
        pairs = np.column_stack([np.arange(len(marks.points)), arcs.following_marks(marks.circles)])
        chords = Graph(marks.points, marks.kinds, pairs, drawing.round_shapes[marks.circles])
        graph = noded(joined(drawing.straight, chords), drawing.tolerance, Kind.CONTACT)
        # Noding has moved the outlines a little, and a thin face is inside or outside of them as they now are.
        ring = np.minimum(graph.parents, len(drawing.shapes))
        order = np.argsort(ring, kind="stable")
        ends = graph.points[graph.pairs[order].ravel()]  # both of each piece, as a ring may have collapsed to two
        polygons = shapely.polygons(shapely.linearrings(ends, indices=np.repeat(ring[order], 2)))
        shapely.prepare(polygons)
        self._polygons = polygons[:-1]
        self._box = polygons[-1]

        faces = graph.faces()
        self.tops = self.top_of(faces)
        sides, face_of_ring = graph.rings(faces)
        keys = graph.keys(sides.connectivity, sides.side_ends())
        top_at_side = np.append(np.repeat(self.tops[face_of_ring], sides.sizes), NOTHING)
        left = top_at_side[positions(keys, graph.keys(*graph.pairs.T))]
        right = top_at_side[positions(keys, graph.keys(*graph.pairs.T[::-1]))]

        is_wall = graph.parents >= len(drawing.shapes)
        divides = (drawing.regions[left] != drawing.regions[right]) & (drawing.is_solid[left] | drawing.is_solid[right])
        self.outlines = graph.only(divides)
        # A shape's outline is its own only where the shape itself shows beside it.
        shows = drawing.regions[left] == drawing.regions[np.where(is_wall, NOTHING, graph.parents)]
        self.is_own = (shows | is_wall)[divides]
        self._bordering = np.union1d(left[divides], right[divides])

    def top_at(self, points: Array) -> Array:
        """The last shape that holds each point. Outside the box, only a hole counts."""
        point, shape = meeting_boxes(np.hstack([points, points]), shapely.bounds(self._polygons))
        holds = shapely.intersects_xy(self._polygons[shape], points[point])
        top = np.full(len(points), NOTHING)
        np.maximum.at(top, point[holds], shape[holds])
        return np.where(self.drawing.is_solid[top] & ~shapely.intersects_xy(self._box, points), NOTHING, top)

    def top_of(self, faces: Array) -> Array:
        return self.top_at(shapely.get_coordinates(shapely.point_on_surface(faces)))

    def check(self) -> Iterator[str]:
        """Refuse an empty domain, and give a warning for each kind of shape that leaves no trace."""
        drawing = self.drawing
        if not len(self.outlines.pairs):
            raise InputError(
                "mesh.shape: the domain is empty, since the shapes lie outside mesh.box or under holes; "
                "shapes are painted in order, so put each after any hole that holds it"
            )
        shapes = np.arange(len(drawing.shapes))
        is_solid = drawing.is_solid[:-1]
        is_inside = (drawing.bounds[:, 2:] > drawing.walls[:, 0]) & (drawing.bounds[:, :2] < drawing.walls[:, 1])
        is_hidden = is_solid & ~np.isin(shapes, self.tops)
        for idle, fault in [
            (is_hidden & is_inside.all(axis=1), "is wholly painted over; later shapes win, so put it after those"),
            (is_hidden & ~is_inside.all(axis=1), "lies outside mesh.box; move it, or leave the box out"),
            (
                ~is_solid & ~np.isin(shapes, self._bordering),
                "is a hole that borders no cell; put it after what it cuts",
            ),
        ]:
            keys = [drawing.shapes[index].key for index in np.flatnonzero(idle)]
            others = f" (likewise {', '.join(keys[1:4])}{', ...' * (len(keys) > 4)})" if keys[1:] else ""
            if keys:
                yield f"{keys[0]} {fault}{others}"
