"""Orders 2 and above, in interior unknowns that make the lumped mass diagonal."""

from functools import cached_property
from typing import Self

import numpy as np

from pvem.base.arrays import Array
from pvem.element import lumping as lump
from pvem.element.base import Elements, dimension, transposed
from pvem.element.geometry import Polygons
from pvem.element.polynomials import OrthonormalBasis
from pvem.element.quadrature import lobatto
from pvem.element.small_matrices import invert_lower, orthonormalize
from pvem.kernels.compiled import kernel


class HigherElements(Elements):
    """Projectors are built on the *classical* unknowns: boundary values, and mean(v p) for p in P(k-2).

    Those that the solver sees differ only inside. `_interior` gives them from all the classical ones, and `_means` is
    the way back; both have the shape (cells, dim P(k-2), unknowns).
    """

    def __init__(self, polygons: Polygons, order: int) -> None:
        super().__init__(polygons)
        self.order = order
        self._outer = polygons.size * order
        self._inner = dimension(order - 2)
        self._basis = OrthonormalBasis(polygons, order, self.rule)
        nodes = self.nodes()
        self._nodes = nodes[..., 0], nodes[..., 1]
        moments = np.eye(self._inner, dimension(order))
        moments = np.broadcast_to(moments, (polygons.count, *moments.shape))
        self._of_polynomials = np.concatenate([self._basis(*self._nodes), moments], axis=1)  # D
        self._gradient = _project_gradient(
            polygons.vertices, polygons.area, lobatto(order)[1], self._of_polynomials, self._basis.derivatives
        )
        self._energy = self._project_energy()
        # In the enhanced space, the moments above P(k-2) are those of the energy projection.
        self._l2 = self._energy.copy()
        self._l2[:, : self._inner] = np.eye(self._inner, self._outer + self._inner, self._outer)

    def _project_energy(self) -> Array:
        """The polynomial whose gradient is nearest to the projected gradient, and whose mean is that of v."""
        count = self.polygons.count
        lower = dimension(self.order - 1)
        slopes = np.moveaxis(self._basis.derivatives[..., :lower, 1:], 3, 1).copy().reshape(count, -1, 2 * lower)
        weights = np.ones((count, 2 * lower))
        factor = orthonormalize(slopes, weights)
        factor = factor @ orthonormalize(slopes, weights)  # twice, as thin cells make the slopes nearly dependent
        projector = np.zeros((count, dimension(self.order), self._outer + self._inner))
        projector[:, 0, self._outer] = 1
        components = slopes @ self._gradient.reshape(count, 2 * lower, -1)
        np.matmul(transposed(invert_lower(factor)), components, out=projector[:, 1:])
        return projector

    def _gram(self, coefficient: Array, size: int) -> Array:
        """integral(coefficient p_a p_b) over the first `size` polynomials."""
        if coefficient.shape[1] == 1:
            return (coefficient * self.polygons.area[:, None])[..., None] * np.eye(size)
        values = self._basis.at_rule[..., :size]
        return transposed(values * (coefficient * self.rule.weights)[..., None]) @ values

    def set_mass(self, capacity: Array, lumping: str, delta: float) -> None:
        for outdated in ("_means", "l2_projector"):
            vars(self).pop(outdated, None)
        outer = self._outer
        inner = self._inner
        self._mass_gram = self._gram(capacity, dimension(self.order))
        self.capacity = self._mass_gram[:, 0, 0]
        total = self.capacity[:, None]
        moments = self._mass_gram[:, :inner] @ self._l2
        if lumping == "floor":
            self.lumped_mass = lump.floored(moments[:, 0], total, delta)
            self._interior = self._l2[:, :inner]
            return
        at_nodes = self._of_polynomials[:, :outer, :inner]
        gram = self._mass_gram[:, :inner, :inner]
        if self.order == 2:
            monomials = self._basis.monomials(self.rule.x, self.rule.y)[..., 1:]
            integrals = np.einsum("cq,cqa->ca", capacity * self.rule.weights, monomials)
            weights = lump.quadratic_weights(self._basis.monomials(*self._nodes)[..., 1:], integrals, total, delta)
        else:
            weights = lump.equal_weights(at_nodes, gram)
        interior = lump.interior_unknowns(weights, at_nodes, gram, moments)
        self._interior = interior / np.sqrt(total)[..., None]
        self.lumped_mass = np.concatenate([weights, np.repeat(total, inner, axis=1)], axis=1)

    @cached_property
    def _means(self) -> Array:
        inverse = np.linalg.inv(self._interior[..., self._outer :])
        return np.concatenate([-inverse @ self._interior[..., : self._outer], inverse], axis=2)

    def _in_our_unknowns(self, matrices: Array) -> Array:
        """Matrices that act on the classical unknowns, shape (cells, ..., unknowns), made to act on ours."""
        rows = matrices.reshape(len(matrices), -1, matrices.shape[-1])
        return _substitute(np.ascontiguousarray(rows), self._means).reshape(matrices.shape)

    def _classical(self, unknowns: Array) -> Array:
        """As columns, shape (cells, unknowns, 1)."""
        columns = unknowns[..., None]
        return np.concatenate([columns[:, : self._outer], self._means @ columns], axis=1)

    def unit(self) -> Array:
        inside = self._interior[..., : self._outer + 1] @ np.ones(self._outer + 1)
        return np.concatenate([np.ones((len(inside), self._outer)), inside], axis=1)

    def change_from(self, other: Self) -> Array:
        change = np.tile(np.eye(self._outer + self._inner), (self.polygons.count, 1, 1))
        change[:, self._outer :] = other._in_our_unknowns(self._interior)
        return change

    def basis(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        return self._basis.at_rule.copy() if x is self.rule.x else self._basis(x, y, cells)

    @cached_property
    def l2_projector(self) -> Array:
        return self._in_our_unknowns(self._l2)

    @property
    def energy_projector(self) -> Array:
        return self._in_our_unknowns(self._energy)

    @property
    def gradient_projector(self) -> Array:
        return self._in_our_unknowns(self._gradient)

    def gradient(self, unknowns: Array, x: Array, y: Array) -> tuple[Array, Array]:
        projection = self._energy @ self._classical(unknowns)
        slopes = self._basis.values(transposed((self._basis.derivatives @ projection[:, None])[..., 0]), x, y)
        return slopes[0], slopes[1]

    def values(self, unknowns: Array, x: Array, y: Array) -> Array:
        return self._basis.values(self._l2 @ self._classical(unknowns), x, y)[0]

    def moments(self, function: Array) -> Array:
        return ((function * self.rule.weights)[:, None] @ self._basis.at_rule)[:, 0]

    def coefficients_of(self, values: Array) -> Array:
        weights = self.rule.weights / self.polygons.area[:, None]
        return transposed(self._basis.at_rule) @ (weights[..., None] * values)

    @property
    def derivatives(self) -> Array:
        return self._basis.derivatives

    def in_monomials(self, coefficients: Array) -> tuple[Array, Array]:
        return self._basis.in_monomials(coefficients)

    @property
    def classical_l2_projector(self) -> Array:
        return self._l2

    def stabilizer(self) -> Array:
        return self._stabilizer(self._energy)

    def _stabilizer(self, projector: Array) -> Array:
        """R^T R, for R = I - D projector."""
        remainder = self._of_polynomials @ self._in_our_unknowns(projector)  # -R, but for the I
        np.einsum("cii->ci", remainder)[:, : self._outer] -= 1
        remainder[:, self._outer :] -= self._means
        return transposed(remainder) @ remainder

    def stiffness(self, xx: Array, xy: Array, yy: Array, stabilization: float) -> Array:
        gradient = self.gradient_projector
        count, _, lower, unknowns = gradient.shape
        # A constant K does not mix the orthonormal polynomials, so one of them stands for all.
        mixed = 1 if xx.shape[1] == xy.shape[1] == yy.shape[1] == 1 else lower
        kxx, kxy, kyy = (self._gram(entry, mixed) for entry in (xx, xy, yy))
        flux = np.block([[kxx, kxy], [kxy, kyy]]) @ gradient.reshape(count, 2 * mixed, -1)
        consistency = transposed(gradient.reshape(count, -1, unknowns)) @ flux.reshape(count, -1, unknowns)
        scale = stabilization * self.stabilization_scale(self.mean(xx), self.mean(xy), self.mean(yy))
        return _symmetric_sum(consistency, scale, self.stabilizer())

    def consistent_mass(self) -> Array:
        scale = self.capacity[:, None, None] / (self._outer + self._inner)
        return transposed(self.l2_projector) @ self._mass_gram @ self.l2_projector + scale * self._stabilizer(self._l2)

    def interpolate(self, at_nodes: Array, at_rule: Array) -> Array:
        weighted = at_rule * self.rule.weights / self.polygons.area[:, None]
        moments = np.einsum("cq,cqa->ca", weighted, self._basis.at_rule[..., : self._inner])
        inside = np.einsum("cij,cj->ci", self._interior, np.concatenate([at_nodes, moments], axis=1))
        return np.concatenate([at_nodes, inside], axis=1)


@kernel
def _project_gradient(vertices: Array, area: Array, weights: Array, at_nodes: Array, derivatives: Array) -> Array:
    """mean(dv/dx_d p) for p in P(k-1), by parts, with the Lobatto `weights`: (cells, 2, dim P(k-1), unknowns)."""
    count, size, _ = vertices.shape
    order = len(weights) - 1
    outer = size * order
    lower = order * (order + 1) // 2
    gradient = np.zeros((count, 2, lower, outer + lower - order))
    for c in range(count):
        for i in range(size):
            following = i + 1 if i + 1 < size else 0
            normal_x = (vertices[c, following, 1] - vertices[c, i, 1]) / area[c]
            normal_y = (vertices[c, i, 0] - vertices[c, following, 0]) / area[c]
            for j in range(order + 1):
                node = np.uint32(i * order + j if j < order else following * order)
                for a in range(lower):
                    gradient[c, 0, a, node] += weights[j] * normal_x * at_nodes[c, node, a]
                    gradient[c, 1, a, node] += weights[j] * normal_y * at_nodes[c, node, a]
        for d in range(2):
            for a in range(lower):
                for b in range(lower - order):
                    gradient[c, d, a, outer + b] = -derivatives[c, d, b, a]
    return gradient


@kernel
def _substitute(matrices: Array, last: Array) -> Array:
    """The products with the matrices whose final rows are `last`, and whose others are those of the identity."""
    count, height, width = matrices.shape
    kept = width - last.shape[1]
    products = np.zeros((count, height, width))
    for c in range(count):
        for i in range(height):
            for j in range(kept):
                products[c, i, j] = matrices[c, i, j]
            for k in range(last.shape[1]):
                factor = matrices[c, i, np.uint32(kept + k)]
                for j in range(width):
                    products[c, i, j] += factor * last[c, k, j]
    return products


@kernel
def _symmetric_sum(first: Array, scale: Array, second: Array) -> Array:
    """first + scale * second, from their lower triangles, in place of the first."""
    for c in range(len(first)):
        for i in range(first.shape[1]):
            for j in range(i + 1):
                first[c, i, j] = first[c, j, i] = first[c, i, j] + scale[c] * second[c, i, j]
    return first
