"""What the solver asks of a batch of virtual elements, whatever their order."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from pvem.base.arrays import Array
from pvem.element.geometry import Polygons
from pvem.element.quadrature import Rule, lobatto, polygon_rule
from pvem.kernels.compiled import kernel


def dimension(degree: int) -> int:
    """Of the polynomials in two variables up to this degree."""
    return (degree + 1) * (degree + 2) // 2


def transposed(matrices: Array) -> Array:
    return np.swapaxes(matrices, -1, -2)


class Elements(ABC):
    """Virtual elements of order k on a batch of polygons. The first axis of every array runs over the cells.

    A cell's unknowns are k values along each edge, from its first vertex on, and then dim P(k-2) inside.
    A coefficient is given at the points of `rule`, or as one column if it is constant in each cell.
    """

    order: int
    capacity: Array  # of each whole cell
    lumped_mass: Array

    def __init__(self, polygons: Polygons) -> None:
        self.polygons = polygons

    @cached_property
    def rule(self) -> Rule:
        """Exact to degree 2k + 1."""
        return polygon_rule(self.polygons, self.order + 1)

    @abstractmethod
    def set_mass(self, capacity: Array, lumping: str, delta: float) -> None:
        """Lump the mass. This fixes the interior unknowns, so it comes before everything below."""

    @abstractmethod
    def basis(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        """The polynomials in which projections are expressed, at points: (cells, points, dim P(k)).

        The rows of x and y belong to `cells`, by default to all in order.
        """

    @property
    @abstractmethod
    def l2_projector(self) -> Array:
        """P0, from unknowns to coefficients: (cells, dim P(k), unknowns)."""

    @property
    def classical_l2_projector(self) -> Array:
        """The same from the boundary values and the means against P(k-2). It needs no mass."""
        return self.l2_projector

    @property
    @abstractmethod
    def energy_projector(self) -> Array:
        """Pn, of the same shape."""

    @property
    @abstractmethod
    def gradient_projector(self) -> Array:
        """Pi grad, the L2 projection of the gradient: (cells, 2, dim P(k-1), unknowns)."""

    @abstractmethod
    def gradient(self, unknowns: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Of the energy projection, at points."""

    @abstractmethod
    def coefficients_of(self, values: Array) -> Array:
        """The L2 projection onto P(k) of functions at the points of `rule`: (cells, points, n) to (cells, dim, n)."""

    @property
    @abstractmethod
    def derivatives(self) -> Array:
        """From a polynomial's coefficients to those of its derivatives: (cells, 2, dim P(k), dim P(k))."""

    @abstractmethod
    def in_monomials(self, coefficients: Array) -> tuple[Array, Array]:
        """Polynomials in a form that needs no element: matrices A, shape (cells, 2, 2), and coefficients as given,
        shape (cells, dim P(k), n), of 1, s, t, s^2, s t, t^2 and so on, for (s, t) = A (x - centroid)."""

    @abstractmethod
    def stiffness(self, xx: Array, xy: Array, yy: Array, stabilization: float) -> Array:
        """integral(K Pi grad u . Pi grad v) + stabilization * stabilization_scale * R^T R."""

    @abstractmethod
    def consistent_mass(self) -> Array:
        """P0^T H P0 + |E|/N * R0^T R0, weighted by the capacity."""

    @abstractmethod
    def interpolate(self, at_nodes: Array, at_rule: Array) -> Array:
        """The unknowns of a function, from its values at `nodes()` and at the points of `rule`."""

    def unit(self) -> Array:
        """The unknowns of the function 1."""
        return np.ones_like(self.lumped_mass)

    def change_from(self, other: Self) -> Array:
        """The matrices that take the unknowns of the same elements with another capacity to ours."""
        raise NotImplementedError

    def stabilization_scale(self, xx: Array, xy: Array, yy: Array) -> Array:
        """max(trace K, sqrt(det C) trace(C^-1 K) / 2) / 2, for each cell's mean K and second moments C.

        The second term is the trace of K in the coordinates that make the cell round. It takes over in thin cells.
        """
        rounding = self.polygons.rounding()
        in_round_cell = rounding[:, 0, 0] * xx + 2 * rounding[:, 0, 1] * xy + rounding[:, 1, 1] * yy
        return np.maximum(xx + yy, in_round_cell / 2) / 2

    def stabilization_shape(self) -> Array:
        """T, shape (cells, 2, 2), such that `T : K` is that scale with the choice made as for K = 1."""
        rounding = self.polygons.rounding() / 2
        return np.where(np.trace(rounding, axis1=1, axis2=2)[:, None, None] > 2, rounding, np.eye(2)) / 2

    @abstractmethod
    def stabilizer(self) -> Array:
        """R^T R, for R = I - D Pn."""

    def nodes(self) -> Array:
        """Where the boundary values sit: (cells, vertices * k, 2)."""
        return _along_edges(self.polygons.vertices, lobatto(self.order)[0])

    def mean(self, coefficient: Array) -> Array:
        if coefficient.shape[1] == 1:
            return np.ascontiguousarray(coefficient[:, 0])
        return np.einsum("cq,cq->c", coefficient, self.rule.weights) / self.polygons.area

    def table(self, x: Array, y: Array) -> Array:
        """P0 of each basis function at points: (cells, points, unknowns)."""
        return self.basis(x, y) @ self.l2_projector

    def values(self, unknowns: Array, x: Array, y: Array) -> Array:
        return np.einsum("cqa,ca->cq", self.basis(x, y), np.einsum("can,cn->ca", self.l2_projector, unknowns))

    def moments(self, function: Array) -> Array:
        """integral(f p_a) over the basis, for f at the points of `rule`: (cells, dim P(k))."""
        return np.einsum("cq,cqa->ca", function * self.rule.weights, self.basis(self.rule.x, self.rule.y))

    def integrals(self, function: Array, polynomials: Array) -> Array:
        """integral(f q) for polynomials q given as coefficients: (cells, dim P(k), n) to (cells, n)."""
        return np.einsum("ca,can->cn", self.moments(function), polynomials)


def node_normals(polygons: Polygons, order: int) -> Array:
    """Weights at the boundary nodes for the integral of v n round each cell: (cells, vertices * k, 2)."""
    weights = lobatto(order)[1]
    normals = polygons.normals[:, :, None] * weights[:-1, None]
    normals[:, :, 0] += weights[-1] * np.roll(polygons.normals, 1, axis=1)
    return normals.reshape(polygons.count, -1, 2)


@kernel
def _along_edges(vertices: Array, positions: Array) -> Array:
    """The points at all but the last of the positions in [0, 1], edge after edge."""
    count, size, _ = vertices.shape
    order = len(positions) - 1
    points = np.empty((count, size * order, 2))
    for c in range(count):
        for i in range(size):
            for d in range(2):
                edge = vertices[c, i + 1 if i + 1 < size else 0, d] - vertices[c, i, d]
                for j in range(order):
                    points[c, i * order + j, d] = vertices[c, i, d] + positions[j] * edge
    return points
