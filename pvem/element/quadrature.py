"""Quadrature on edges and polygons. Every point lies inside, where a user's formula is meant to hold."""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from pvem.base.arrays import Array
from pvem.element.geometry import Polygons
from pvem.kernels.compiled import kernel


class Rule(NamedTuple):
    """Points about each polygon's centroid, and their weights: all (polygons, points)."""

    x: Array
    y: Array
    weights: Array


@cache
def gauss(count: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1], exact to degree 2 count - 1."""
    nodes, weights = legendre.leggauss(count)
    return (nodes + 1) / 2, weights / 2


@cache
def lobatto(order: int) -> tuple[Array, Array]:
    """The order + 1 Gauss-Lobatto nodes and weights on [0, 1], exact to degree 2 order - 1."""
    polynomial = legendre.Legendre.basis(order)
    nodes = np.concatenate([[-1], _real_roots(polynomial.deriv()), [1]])
    nodes = (nodes - nodes[::-1]) / 2
    return (nodes + 1) / 2, 1 / (order * (order + 1) * polynomial(nodes) ** 2)


def _real_roots(polynomial: legendre.Legendre) -> Array:
    """In ascending order, of a polynomial that has no others. NumPy 2.5 gives them a complex type even so."""
    return np.sort(polynomial.roots().real)


def trace_basis(order: int, positions: Array) -> Array:
    """The Lagrange polynomials of an edge's nodes at positions in [0, 1]: (positions, order + 1)."""
    return np.vander(positions, order + 1) @ np.linalg.inv(np.vander(lobatto(order)[0]))


def polygon_rule(polygons: Polygons, count: int) -> Rule:
    """count x count points in each triangle, exact to degree 2 count - 1."""
    return Rule(*_map_rule(polygons.triangles, *_triangle_rule(count)))


def three_point_rule(polygons: Polygons) -> Rule:
    """Exact to degree 2 with three points, which lie inside if the polygon is convex.

    In coordinates where the covariance is the identity, they form an equilateral triangle on the circle of radius
    sqrt(2), which every convex shape contains. One points at the farthest vertex.
    """
    stretch = np.linalg.cholesky(polygons.covariance())
    round_vertices = polygons.vertices @ np.swapaxes(np.linalg.inv(stretch), 1, 2)
    directions = np.arctan2(round_vertices[..., 1], round_vertices[..., 0])
    angles = np.take_along_axis(directions, _farthest(round_vertices), 1) + 2 * np.pi / 3 * np.arange(3)
    points = np.sqrt(2) * stretch @ np.stack([np.cos(angles), np.sin(angles)], axis=1)
    return Rule(points[:, 0].copy(), points[:, 1].copy(), np.repeat(polygons.area[:, None] / 3, 3, axis=1))


def convex_rule(polygons: Polygons, count: int) -> Rule:
    """count x count Gauss points in each quadrilateral of a fan from one vertex, exact to degree 2 count - 2.

    The polygons must be convex. With an odd number of vertices the last quadrilateral is a triangle.
    """
    size = polygons.size
    corners = np.minimum(2 * np.arange((size - 1) // 2)[:, None] + np.arange(4), size - 1)
    corners[:, 0] = 0
    apex = _farthest(polygons.vertices / np.sqrt(polygons.area)[:, None, None])
    vertices = polygons.vertices[np.arange(polygons.count)[:, None, None], (apex[:, None] + corners) % size]
    vertices = np.moveaxis(vertices, -1, 0)  # (2, polygons, quadrilaterals, 4)
    nodes, weights = gauss(count)
    s = np.repeat(nodes, count)
    t = np.tile(nodes, count)
    points = vertices @ np.array([(1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t])
    along_s = vertices @ np.array([t - 1, 1 - t, t, -t])
    along_t = vertices @ np.array([s - 1, -s, s, 1 - s])
    jacobians = along_s[0] * along_t[1] - along_s[1] * along_t[0]
    # Hanging nodes can flatten a quadrilateral onto an edge. Its points then move to the centroid.
    points *= jacobians > 1e-14 * polygons.area[:, None, None]
    arrays = *points, jacobians * np.outer(weights, weights).ravel()
    return Rule(*(array.reshape(polygons.count, -1) for array in arrays))


def _farthest(vertices: Array) -> Array:
    """The vertex farthest from the centroid, shape (polygons, 1). Ties go by position, not by where the list starts."""
    x = vertices[..., 0]
    y = vertices[..., 1]
    return np.argmax(np.hypot(x, y) + 1e-4 * (x + 0.618 * y), axis=1)[:, None]


@cache
def _triangle_rule(count: int) -> tuple[Array, Array, Array]:
    """A Gauss-Jacobi by Gauss rule on the square, collapsed onto the triangle's first corner."""
    radii = (_real_roots(legendre.Legendre([0] * count + [1, 1]))[1:] + 1) / 2
    radial = np.linalg.solve(np.vander(radii, increasing=True).T, 1 / np.arange(2, count + 2))
    nodes, weights = gauss(count)
    return np.outer(radii, 1 - nodes).ravel(), np.outer(radii, nodes).ravel(), np.outer(radial, weights).ravel()


@kernel
def _map_rule(triangles: Array, first: Array, second: Array, reference: Array) -> tuple[Array, Array, Array]:
    count, size = triangles.shape[:2]
    shape = (count, size * len(reference))
    x = np.empty(shape)
    y = np.empty(shape)
    weights = np.empty(shape)
    for c in range(count):
        for i in range(size):
            x0 = triangles[c, i, 0, 0]
            y0 = triangles[c, i, 0, 1]
            ax = triangles[c, i, 1, 0] - x0
            ay = triangles[c, i, 1, 1] - y0
            bx = triangles[c, i, 2, 0] - x0
            by = triangles[c, i, 2, 1] - y0
            for q in range(len(reference)):
                point = i * len(reference) + q
                x[c, point] = x0 + first[q] * ax + second[q] * bx
                y[c, point] = y0 + first[q] * ay + second[q] * by
                weights[c, point] = reference[q] * (ax * by - ay * bx)
    return x, y, weights
