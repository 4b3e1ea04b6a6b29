"""A batch of polygons, in coordinates about their centroids so that map coordinates cost no digits."""

from functools import cached_property

import numpy as np

from pvem.base.arrays import Array
from pvem.kernels.compiled import kernel


class Polygons:
    """`count` counter-clockwise polygons of `size` vertices each, from an array (count, size, 2)."""

    def __init__(self, vertices: Array) -> None:
        self.count, self.size, _ = vertices.shape
        self.area, self.centroid, self.vertices, self.star = _measure(np.ascontiguousarray(vertices, np.float64))

    @cached_property
    def edges(self) -> Array:
        return np.roll(self.vertices, -1, axis=1) - self.vertices

    @cached_property
    def normals(self) -> Array:
        """Outward, and as long as their edges."""
        return self.edges[..., ::-1] * [1.0, -1.0]

    @cached_property
    def triangles(self) -> Array:
        """`size` triangles that tile each polygon: a fan from the centroid if that sees every edge, else ears."""
        return _triangulate(self.vertices, self.star)

    def inner_points(self) -> Array:
        """A point inside each polygon: the centroid, or else the centre of the largest ear."""
        points = self.centroid.copy()
        if not self.star.all():
            ears = self.triangles[~self.star]
            a = ears[:, :, 1] - ears[:, :, 0]
            b = ears[:, :, 2] - ears[:, :, 0]
            largest = np.argmax(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0], axis=1)
            points[~self.star] += ears[np.arange(len(ears)), largest].mean(axis=1)
        return points

    def convex(self) -> Array:
        following = np.roll(self.normals, -1, axis=1)
        return (np.einsum("cnd,cnd->cn", self.edges, following) >= -1e-9 * self.area[:, None]).all(axis=1)

    def covariance(self) -> Array:
        """The mean of x x^T over each polygon, (count, 2, 2)."""
        return _covariance(self.vertices, self.area)

    def inverse_covariance(self) -> Array:
        adjugate, determinant = self._covariance_adjugate()
        return adjugate / determinant

    def rounding(self) -> Array:
        """sqrt(det C) C^-1 for the covariance C: the metric of the coordinates that make each polygon round."""
        adjugate, determinant = self._covariance_adjugate()
        return adjugate / np.sqrt(determinant)

    def _covariance_adjugate(self) -> tuple[Array, Array]:
        """With the determinant, shape (count, 1, 1), which round-off may not take to 0."""
        moments = self.covariance()
        (xx, xy), (_, yy) = moments.T
        determinant = np.maximum(xx * yy - xy**2, 1e-16 * xx * yy)
        return moments[:, ::-1, ::-1] * np.array([[1, -1], [-1, 1]]), determinant[:, None, None]


@kernel
def _covariance(vertices: Array, area: Array) -> Array:
    """Summed over the triangles that each edge makes with the centroid."""
    count, size, _ = vertices.shape
    moments = np.empty((count, 2, 2))
    for c in range(count):
        xx = xy = yy = 0.0
        for i in range(size):
            ax = vertices[c, i - 1, 0]
            ay = vertices[c, i - 1, 1]
            bx = vertices[c, i, 0]
            by = vertices[c, i, 1]
            cross = ax * by - ay * bx
            xx += cross * (ax * ax + bx * bx + (ax + bx) ** 2)
            xy += cross * (ax * ay + bx * by + (ax + bx) * (ay + by))
            yy += cross * (ay * ay + by * by + (ay + by) ** 2)
        moments[c, 0, 0] = xx / (24 * area[c])
        moments[c, 0, 1] = moments[c, 1, 0] = xy / (24 * area[c])
        moments[c, 1, 1] = yy / (24 * area[c])
    return moments


@kernel
def _measure(vertices: Array) -> tuple[Array, Array, Array, Array]:
    count, size, _ = vertices.shape
    area = np.empty(count)
    centroid = np.empty((count, 2))
    local = np.empty_like(vertices)
    star = np.ones(count, np.bool_)
    for c in range(count):
        x0 = vertices[c, 0, 0]
        y0 = vertices[c, 0, 1]
        twice = mx = my = 0.0
        for i in range(1, size - 1):
            ax = vertices[c, i, 0] - x0
            ay = vertices[c, i, 1] - y0
            bx = vertices[c, i + 1, 0] - x0
            by = vertices[c, i + 1, 1] - y0
            cross = ax * by - ay * bx
            twice += cross
            mx += cross * (ax + bx)
            my += cross * (ay + by)
        mx = mx / (3 * twice)
        my = my / (3 * twice)
        area[c] = twice / 2
        centroid[c, 0] = x0 + mx
        centroid[c, 1] = y0 + my
        for i in range(size):
            local[c, i, 0] = (vertices[c, i, 0] - x0) - mx
            local[c, i, 1] = (vertices[c, i, 1] - y0) - my
        for i in range(size):
            if local[c, i - 1, 0] * local[c, i, 1] - local[c, i - 1, 1] * local[c, i, 0] <= 1e-12 * twice:
                star[c] = False
    return area, centroid, local, star


@kernel
def _triangulate(vertices: Array, star: Array) -> Array:
    count, size, _ = vertices.shape
    triangles = np.zeros((count, size, 3, 2))
    for c in range(count):
        if not star[c]:
            _clip_ears(vertices[c], triangles[c])
            continue
        for i in range(size):
            for d in range(2):
                triangles[c, i, 1, d] = vertices[c, i - 1, d]
                triangles[c, i, 2, d] = vertices[c, i, d]
    return triangles


@kernel
def _clip_ears(vertices: Array, triangles: Array) -> None:
    """Unused triangles shrink to a point inside, so that no quadrature point lies outside."""
    size = len(vertices)
    ring = np.arange(size)
    made = 0
    for left in range(size, 2, -1):
        tip = _best_ear(vertices, ring[:left])
        if tip < 0:
            break
        for corner in range(3):
            for d in range(2):
                triangles[made, corner, d] = vertices[ring[(tip - 1 + corner) % left], d]
        made += 1
        for i in range(tip, left - 1):
            ring[i] = ring[i + 1]
    for unused in range(made, size):
        for corner in range(3):
            for d in range(2):
                triangles[unused, corner, d] = (triangles[0, 0, d] + triangles[0, 1, d] + triangles[0, 2, d]) / 3


@kernel
def _best_ear(vertices: Array, ring: Array) -> int:
    """The largest ear. Ties go by position, so the choice does not depend on where the cell's list starts."""
    best = -1
    best_score = 0.0
    for tip in range(len(ring)):
        a = vertices[ring[tip - 1]]
        b = vertices[ring[tip]]
        c = vertices[ring[(tip + 1) % len(ring)]]
        twice = _turn(a, b, c)
        score = twice * (1 + 1e-4 * (b[0] + 0.618 * b[1]) / (abs(b[0]) + abs(b[1]) + np.sqrt(abs(twice))))
        if not score > best_score:
            continue
        slack = -1e-12 * twice
        empty = True
        for step in range(2, len(ring) - 1):
            p = vertices[ring[(tip + step) % len(ring)]]
            if _turn(a, b, p) >= slack and _turn(b, c, p) >= slack and _turn(c, a, p) >= slack:
                empty = False
                break
        if empty:
            best = tip
            best_score = score
    return best


@kernel
def _turn(a: Array, b: Array, c: Array) -> float:
    return (b[0] - a[0]) * (c[1] - a[1]) - (b[1] - a[1]) * (c[0] - a[0])
