"""Where circles meet other outlines, and the polygons that stand for them. A circle is a row of x, y, radius."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import shapely

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.lookup import positions
from pvem.mesh.measures import cross
from pvem.mesh.polygons import Mesh
from pvem.mesh.shapes.graph import Kind, lengths, projections
from pvem.mesh.shapes.shape import Shape
from pvem.mesh.topology import edge_keys

WIDEST_ARC = np.pi / 5  # that one chord spans
# A ring that is thinner than this many sagittas gets the same angles inside and out, and so keeps its thickness.
_THIN_RING = 8


class Marks(NamedTuple):
    """Points on circles."""

    circles: Array  # (n,): which each is on
    points: Array  # (n, 2)
    kinds: Array  # (n,)

    @classmethod
    def of(cls, circles: Array, points: Array, kind: Kind) -> "Marks":
        return cls(circles, points, np.full(len(circles), kind))


def joined_marks(*parts: Marks) -> Marks:
    return Marks(*map(np.concatenate, zip(*parts)))


def boxes_of(circles: Array, margin: float) -> Array:
    return boxes_around(circles[:, :2], circles[:, :2], circles[:, 2] + margin)


def onto_circles(points: Array, circles: Array) -> Array:
    """Each point, moved along the radius onto its circle. The centre itself goes to the right."""
    spokes = points - circles[:, :2]
    spokes[~spokes.any(axis=1), 0] = 1
    return circles[:, :2] + circles[:, 2:] * (spokes / lengths(spokes)[:, None])


def depths(points: Array, circles: Array) -> Array:
    """How far each point lies inside its circle."""
    return circles[:, 2] - lengths(points - circles[:, :2])


def within_arcs(points: Array, starts: Array, ends: Array, circles: Array) -> Array:
    """Whether each point is seen from its circle's centre between the ends of a counter-clockwise chord."""
    centres = circles[:, :2]
    return (cross(starts - centres, points - centres) >= 0) & (cross(points - centres, ends - centres) >= 0)


def sagittas(circles: Array, chord: float) -> Array:
    """How far each circle may stand out from a polygon whose sides are at most `chord` long."""
    return 2 * circles[:, 2] * np.sin(_widest_arcs(circles, chord) / 4) ** 2


def segment_contacts(starts: Array, ends: Array, circles: Array, tolerance: float) -> tuple[Array, Array]:
    """Where segment i crosses or touches circle i: the i of each point, and the points, which lie on the segments."""
    feet, middle = projections(circles[:, :2], starts, ends)
    depth = depths(feet, circles)
    # Within the tolerance of touching, the two roots would be far more than the tolerance apart.
    half_chord = np.sqrt(np.where(depth > tolerance, depth * (2 * circles[:, 2] - depth), 0))
    size = lengths(ends - starts)
    along = middle + np.outer([-1, 1], half_chord / size)
    slack = tolerance / size
    roots, found = np.nonzero((depth >= -tolerance) & (along >= -slack) & (along <= 1 + slack))
    return found, starts[found] + along[roots, found, None] * (ends - starts)[found]


def circle_contacts(circles: Array, tolerance: float) -> Marks:
    """Where circles cross or touch each other."""
    first, second, distance = _neighbours(circles, tolerance)
    radius = circles[first, 2]
    other = circles[second, 2]
    overlap = np.minimum(radius + other - distance, distance - np.abs(radius - other))
    meets = (first < second) & (overlap >= -tolerance) & (distance > tolerance)
    first, second, distance, radius, other, overlap = (
        values[meets] for values in (first, second, distance, radius, other, overlap)
    )
    axis = (circles[second, :2] - circles[first, :2]) / distance[:, None]
    along = np.clip((distance**2 + (radius - other) * (radius + other)) / (2 * distance), -radius, radius)
    along = np.where(overlap > tolerance, along, np.copysign(radius, along))
    across = np.sqrt((radius - along) * (radius + along))[:, None] * axis[:, ::-1] * [-1, 1]
    middle = circles[first, :2] + along[:, None] * axis
    points = np.concatenate([middle + across, middle - across] * 2)
    return Marks.of(np.concatenate([first, first, second, second]), points, Kind.CONTACT)


def marks_around(corners: Array, circles: Array, chord: float, tolerance: float) -> Marks:
    """A mark beyond each corner that lies just inside a circle, so that no chord cuts that corner off."""
    near, corner = meeting_boxes(boxes_of(circles, tolerance), np.hstack([corners, corners]))
    depth = depths(corners[corner], circles[near])
    is_close = (depth > tolerance) & (depth < sagittas(circles[near], chord))
    near = near[is_close]
    return Marks.of(near, onto_circles(corners[corner[is_close]], circles[near]), Kind.OUTLINE)


def with_middles(marks: Marks, circles: Array, chord: float, tolerance: float) -> Marks:
    """One more mark in each short arc between two marks, so that the cap under it keeps an area."""
    marks, angles, arcs = _in_order(marks, circles)
    own = circles[marks.circles]
    is_cap = (arcs <= _widest_arcs(own, chord)) & (own[:, 2] * arcs**2 > tolerance)
    middles = _at_angles(own[is_cap], (angles + arcs / 2)[is_cap])
    return joined_marks(marks, Marks.of(marks.circles[is_cap], middles, Kind.OUTLINE))


def inscribed(marks: Marks, circles: Array, chord: float, walls: Array) -> Marks:
    """The corners of a polygon in each circle, by circle and counter-clockwise.

    They include the marks. Within the walls, no side is longer than `chord`.
    """
    bare = np.setdiff1d(np.arange(len(circles)), marks.circles)
    marks = joined_marks(marks, Marks.of(bare, _at_angles(circles[bare], np.zeros(len(bare))), Kind.OUTLINE))
    marks, angles, arcs = _in_order(marks, circles)
    own = circles[marks.circles]
    middles = _at_angles(own, angles + arcs / 2)
    is_inside = ((middles >= walls[:, 0]) & (middles <= walls[:, 1])).all(axis=1)
    counts = np.ceil(arcs / np.where(is_inside, _widest_arcs(own, chord), WIDEST_ARC) - 1e-9).astype(np.int64)
    counts = np.maximum(counts, 1)
    arc = np.repeat(np.arange(len(arcs)), counts - 1)
    steps = ranges(np.ones_like(counts), counts - 1)
    between = _at_angles(own[arc], angles[arc] + arcs[arc] * steps / counts[arc])
    marks = joined_marks(marks, Marks.of(marks.circles[arc], between, Kind.OUTLINE))
    return _in_order(joined_marks(marks, _across_thin_rings(marks, circles, chord)), circles)[0]


def points_on_circles(points: Array, circles: Array) -> tuple[Array, Array]:
    """The indices of all pairs of a circle and a point that lies on it."""
    near, found = meeting_boxes(boxes_of(circles, 1e-6 * circles[:, 2]), np.hstack([points, points]))
    noise = 1e-9 * circles[near, 2] + 16 * np.spacing(np.abs(circles[near]).max(axis=1))
    is_on = np.abs(depths(points[found], circles[near])) <= noise
    return near[is_on], found[is_on]


def chord_circles(mesh: Mesh, shapes: Sequence[Shape]) -> Array:
    """For each side of a mesh, the index among the shapes of the circle whose outline it follows, or -1.

    Such a side joins two vertices that are neighbours on the circle, and lies on no straight outline. This holds for
    any mesh of these shapes, also after more vertices have been put on the circles.
    """
    numbers = np.array([index for index, shape in enumerate(shapes) if shape.circle is not None], int)
    if not len(numbers) or not mesh.cell_count:
        return np.full(len(mesh.connectivity), -1)
    circles = np.array([shapes[index].circle for index in numbers])
    near, vertices = points_on_circles(mesh.points, circles)
    # The vertices ride along in the place of kinds.
    (near, _, vertices), _, arcs = _in_order(Marks(near, mesh.points[vertices], vertices), circles)
    following = vertices[following_marks(near)]
    straight = shapely.MultiLineString([shapely.linearrings(each.corners) for each in shapes if each.circle is None])
    middles = shapely.points((mesh.points[vertices] + mesh.points[following]) / 2)
    sagitta = 2 * circles[near, 2] * np.sin(arcs / 4) ** 2
    is_chord = (arcs <= 1.001 * WIDEST_ARC) & ~shapely.dwithin(straight, middles, 1e-3 * sagitta)
    chords = edge_keys(np.column_stack([vertices, following])[is_chord], len(mesh.points))
    sides = edge_keys(np.column_stack([mesh.connectivity, mesh.side_ends()]).astype(np.int64), len(mesh.points))
    return np.append(numbers[near[is_chord]], -1)[positions(chords, sides)]


def arcs_of_chords(near: Array, points: Array, circles: Array) -> tuple[Array, Array]:
    """Given all the vertices on circles, and the circle of each, return the circle and the angle of each chord.

    A wider gap than any chord spans is a part of the circle that other shapes hide.
    """
    marks, _, arcs = _in_order(Marks.of(near, points, Kind.OUTLINE), circles)
    is_chord = arcs <= 1.001 * WIDEST_ARC
    return marks.circles[is_chord], arcs[is_chord]


def _widest_arcs(circles: Array, chord: float) -> Array:
    return np.minimum(chord / circles[:, 2], WIDEST_ARC)


def _at_angles(circles: Array, angles: Array) -> Array:
    return circles[:, :2] + circles[:, 2:] * np.column_stack([np.cos(angles), np.sin(angles)])


def following_marks(circles: Array) -> Array:
    """The next entry of the same circle, where entries are sorted by circle. After its last comes its first."""
    following = np.arange(1, len(circles) + 1)
    is_last = np.diff(circles, append=-1) != 0
    following[is_last] = np.searchsorted(circles, circles[is_last])
    return following


def _in_order(marks: Marks, circles: Array) -> tuple[Marks, Array, Array]:
    """The marks, sorted by circle and angle; those angles; and the arc from each mark to the next."""
    x, y = (marks.points - circles[marks.circles, :2]).T
    angles = np.arctan2(y, x)
    order = np.lexsort((y, x, angles, marks.circles))
    angles = angles[order]
    following = following_marks(marks.circles[order])
    arcs = angles[following] - angles + 2 * np.pi * (following <= np.arange(len(order)))
    return Marks(*(values[order] for values in marks)), angles, arcs


def _neighbours(circles: Array, margin: float) -> tuple[Array, Array, Array]:
    """The pairs of circles whose boxes meet, in both orders, and the distances between their centres."""
    boxes = boxes_of(circles, margin)
    first, second = meeting_boxes(boxes, boxes)
    is_pair = first != second
    return first[is_pair], second[is_pair], lengths(circles[first, :2] - circles[second, :2])[is_pair]


def _across_thin_rings(marks: Marks, circles: Array, chord: float) -> Marks:
    """Where one circle runs just inside another, the marks of each, moved across onto the other."""
    first, second, distance = _neighbours(circles, 0)
    reach = _THIN_RING * sagittas(circles, chord)
    gap = np.abs(circles[first, 2] - circles[second, 2]) - distance
    is_ring = (gap > -1e-9 * circles[first, 2]) & (gap < reach[second])
    order = np.argsort(marks.circles, kind="stable")
    counts = np.bincount(marks.circles, minlength=len(circles))
    points = marks.points[order[ranges(offsets_of(counts)[first[is_ring]], counts[first[is_ring]])]]
    other = np.repeat(second[is_ring], counts[first[is_ring]])
    is_close = np.abs(depths(points, circles[other])) < reach[other]
    return Marks.of(other[is_close], onto_circles(points[is_close], circles[other[is_close]]), Kind.OUTLINE)
