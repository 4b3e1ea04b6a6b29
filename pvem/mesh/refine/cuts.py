"""Where a polygon is cut into its children. Each test compares areas, so a thin cell is cut like a round one.

A polygon of n vertices has a *ring* of 2 n places: its vertices, each followed by the middle of its edge.
"""

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel

# A vertex is a corner if its triangle with the corners beside it has this share of the area. A regular heptagon's has.
_CORNER = 0.1
_MOST_CORNERS = 8
_NEW_VERTEX = 0.1  # how much nearer to the middle of a side, as a share of it, a new vertex must be than an old one
_SMALLEST_CHILD = 0.02
_TIE = 1e-7  # ties go by the place in the ring, and not by round-off


@kernel
def plan_cuts(rings: Array, offsets: Array) -> tuple[Array, Array]:
    """Which places get a new edge, and for each polygon the point where those meet.

    A polygon gets one child at each corner, between a point inside and the middles of its sides. If it is too far from
    convex for that, one edge cuts it in two, and the point is NaN. Where neither works, no place is marked.
    """
    is_cut = np.zeros(len(rings), np.bool_)
    centres = np.full((len(offsets) - 1, 2), np.nan)
    for cell in range(len(centres)):
        first = offsets[cell]
        ring = rings[first : offsets[cell + 1]] - rings[first]
        area = _area(ring, 0, 0)
        corners = _corners(ring, area)
        notches = _notches(ring, corners)
        places = _side_middles(ring, corners)
        x = ring[places, 0].mean()
        y = ring[places, 1].mean()
        if not len(notches) and _is_fan(ring, places, x, y, area):
            centres[cell, 0] = x + rings[first, 0]
            centres[cell, 1] = y + rings[first, 1]
        else:
            places = _best_diagonal(ring, notches, area)
            if not len(places):
                places = _best_diagonal(ring, np.arange(0, len(ring), 2), area)
        for place in places:
            is_cut[first + place] = True
    return is_cut, centres


@kernel
def _corners(ring: Array, area: float) -> Array:
    """By Visvalingam's simplification. It drops straight angles, and one end of a short edge."""
    corners = np.arange(0, len(ring), 2)
    count = len(corners)
    while count > 3:
        flattest = 0
        least = np.inf
        for i in range(count):
            turn = _turn(ring, corners[(i - 1) % count], corners[i], corners[(i + 1) % count])
            share = abs(turn) / (2 * area) + _TIE * (1 + i)
            if share < least:
                flattest = i
                least = share
        if least >= _CORNER and count <= _MOST_CORNERS:
            break
        count -= 1
        for i in range(flattest, count):
            corners[i] = corners[i + 1]
    return corners[:count]


@kernel
def _notches(ring: Array, corners: Array) -> Array:
    """The corners that turn clockwise."""
    notches = np.empty_like(corners)
    count = 0
    for i in range(len(corners)):
        if _turn(ring, corners[i - 1], corners[i], corners[(i + 1) % len(corners)]) < 0:
            notches[count] = corners[i]
            count += 1
    return notches[:count]


@kernel
def _side_middles(ring: Array, corners: Array) -> Array:
    """The place nearest to the middle, between each corner and the next."""
    places = np.empty_like(corners)
    for i in range(len(corners)):
        start = corners[i]
        end = corners[(i + 1) % len(corners)]
        dx = ring[end, 0] - ring[start, 0]
        dy = ring[end, 1] - ring[start, 1]
        places[i] = start + 1
        least = np.inf
        for step in range(1, (end - start) % len(ring)):
            place = (start + step) % len(ring)
            along = ((ring[place, 0] - ring[start, 0]) * dx + (ring[place, 1] - ring[start, 1]) * dy) / (dx**2 + dy**2)
            distance = abs(along - 0.5) + _NEW_VERTEX * (place % 2) + _TIE * step
            if distance < least:
                places[i] = place
                least = distance
    return places


@kernel
def _is_fan(ring: Array, places: Array, x: float, y: float, area: float) -> bool:
    """Whether edges from (x, y) to these places cut the polygon into proper parts."""
    for i in range(len(places)):
        start = places[i - 1]
        end = places[i]
        cap = (ring[start, 0] - x) * (ring[end, 1] - y) - (ring[start, 1] - y) * (ring[end, 0] - x)
        if _area(ring, start, end) + cap / 2 < _SMALLEST_CHILD * area or not _sees(ring, end, x, y, -1, area):
            return False
    return True


@kernel
def _best_diagonal(ring: Array, starts: Array, area: float) -> Array:
    """From one of these vertices to any place. The smaller part should be large, and the diagonal short."""
    best = np.zeros(2, np.int64)
    best_score = 0.0
    for start in starts:
        for step in range(3, len(ring) - 2):
            end = (start + step) % len(ring)
            part = _area(ring, start, end)
            length = np.hypot(ring[end, 0] - ring[start, 0], ring[end, 1] - ring[start, 1])
            score = min(part, area - part) / length * (1 - _NEW_VERTEX * (end % 2)) * (1 - _TIE * (step + 0.6 * start))
            if (
                score > best_score
                and _sees(ring, start, ring[end, 0], ring[end, 1], end, area)
                and _sees(ring, end, ring[start, 0], ring[start, 1], start, area)
            ):
                best[0] = start
                best[1] = end
                best_score = score
    return best if best_score > 0 else best[:0]


@kernel
def _sees(ring: Array, place: int, x: float, y: float, target: int, area: float) -> bool:
    """Whether the segment from a place to (x, y) leaves it inwards, and meets the ring nowhere but at `target`."""
    count = len(ring)
    margin = 1e-9 * area
    before = (place - 1) % count
    after = (place + 1) % count
    is_left_of_before = _side(ring, before, place, x, y) > margin
    is_left_of_after = _side(ring, place, after, x, y) > margin
    is_convex = _turn(ring, before, place, after) > 0
    if not ((is_left_of_before and is_left_of_after) if is_convex else (is_left_of_before or is_left_of_after)):
        return False
    dx = x - ring[place, 0]
    dy = y - ring[place, 1]
    for a in range(count):
        b = (a + 1) % count
        if a in (place, target) or b in (place, target):
            continue
        off_a = dx * (ring[a, 1] - y) - dy * (ring[a, 0] - x)
        off_b = dx * (ring[b, 1] - y) - dy * (ring[b, 0] - x)
        if min(off_a, off_b) > margin or max(off_a, off_b) < -margin:
            continue
        # How far along the segment the edge reaches its line, from 1 at the place to 0 at (x, y).
        along_a = (dx * (x - ring[a, 0]) + dy * (y - ring[a, 1])) / (dx**2 + dy**2)
        along_b = (dx * (x - ring[b, 0]) + dy * (y - ring[b, 1])) / (dx**2 + dy**2)
        if abs(off_a - off_b) > margin:
            along_a += min(max(off_a / (off_a - off_b), 0.0), 1.0) * (along_b - along_a)
            along_b = along_a
        if max(along_a, along_b) >= 0 and min(along_a, along_b) <= 1:
            return False
    return True


@kernel
def _area(ring: Array, start: int, end: int) -> float:
    """Of the part of the ring from one place to another, closed by a straight line; of all of it if they are one."""
    twice = 0.0
    for step in range(1, (end - start - 1) % len(ring) + 1):
        twice += _turn(ring, start, (start + step) % len(ring), (start + step + 1) % len(ring))
    return twice / 2


@kernel
def _turn(ring: Array, a: int, b: int, c: int) -> float:
    return _side(ring, a, b, ring[c, 0], ring[c, 1])


@kernel
def _side(ring: Array, a: int, b: int, x: float, y: float) -> float:
    """Twice the area of the triangle that (x, y) makes with two places: positive if it lies to their left."""
    return (ring[b, 0] - ring[a, 0]) * (y - ring[a, 1]) - (ring[b, 1] - ring[a, 1]) * (x - ring[a, 0])
