"""Order 1, where the projectors have a closed form."""

from functools import cached_property

import numpy as np

from pvem.base.arrays import Array
from pvem.element import lumping as lump
from pvem.element.base import Elements
from pvem.kernels.compiled import kernel


class LinearElements(Elements):
    """Both projections of u are: its vertex mean + its mean gradient . (x - the mean vertex)."""

    order = 1

    def set_mass(self, capacity: Array, lumping: str, delta: float) -> None:
        self.capacity = self.mean(capacity) * self.polygons.area
        total = self.capacity[:, None]
        row_sums = total * self.l2_projector[:, 0]
        if lumping == "floor":
            self.lumped_mass = lump.floored(row_sums, total, delta)
        else:
            self.lumped_mass = lump.blend(row_sums, total / self.polygons.size, delta)

    def basis(self, x: Array, y: Array, cells: Array | None = None) -> Array:
        return np.moveaxis(np.stack([np.ones_like(x), x, y]), 0, -1)

    @cached_property
    def l2_projector(self) -> Array:
        return _projector(self.polygons.vertices, self.polygons.area)

    @property
    def energy_projector(self) -> Array:
        return self.l2_projector

    @property
    def gradient_projector(self) -> Array:
        return self.l2_projector[:, 1:, None]

    def gradient(self, unknowns: Array, x: Array, y: Array) -> tuple[Array, Array]:
        slopes = self.l2_projector[:, 1:] @ unknowns[..., None]
        return slopes[:, 0], slopes[:, 1]

    def coefficients_of(self, values: Array) -> Array:
        if values.shape[1] == 1:
            return values * np.array([1.0, 0, 0])[:, None]
        x, y, weights = self.rule
        moments = np.stack([weights, weights * x, weights * y], axis=1) @ values / self.polygons.area[:, None, None]
        moments[:, 1:] = self.polygons.inverse_covariance() @ moments[:, 1:]
        return moments

    @property
    def derivatives(self) -> Array:
        derivatives = np.zeros((2, 3, 3))
        derivatives[[0, 1], 0, [1, 2]] = 1
        return np.broadcast_to(derivatives, (self.polygons.count, 2, 3, 3))

    def in_monomials(self, coefficients: Array) -> tuple[Array, Array]:
        return np.broadcast_to(np.eye(2), (self.polygons.count, 2, 2)), coefficients

    def stiffness(self, xx: Array, xy: Array, yy: Array, stabilization: float) -> Array:
        xx, xy, yy = (self.mean(entry) for entry in (xx, xy, yy))
        gram = np.stack([0 * xx, xx, xy, yy], axis=1) * self.polygons.area[:, None]
        scale = stabilization * self.stabilization_scale(xx, xy, yy)
        return _form(self.polygons.vertices, self.l2_projector, gram, scale)

    def stabilizer(self) -> Array:
        count = self.polygons.count
        return _form(self.polygons.vertices, self.l2_projector, np.zeros((count, 4)), np.ones(count))

    def consistent_mass(self) -> Array:
        (xx, xy), (_, yy) = self.polygons.covariance().T
        gram = np.stack([np.ones_like(xx), xx, xy, yy], axis=1) * self.capacity[:, None]
        return _form(self.polygons.vertices, self.l2_projector, gram, self.capacity / self.polygons.size)

    def interpolate(self, at_nodes: Array, at_rule: Array) -> Array:
        return at_nodes


@kernel
def _projector(vertices: Array, area: Array) -> Array:
    count, size, _ = vertices.shape
    projector = np.empty((count, 3, size))
    for c in range(count):
        mx = my = 0.0
        for i in range(size):
            mx += vertices[c, i, 0] / size
            my += vertices[c, i, 1] / size
        scale = 0.5 / area[c]
        for i in range(-1, size - 1):
            gx = (vertices[c, i + 1, 1] - vertices[c, i - 1, 1]) * scale
            gy = (vertices[c, i - 1, 0] - vertices[c, i + 1, 0]) * scale
            projector[c, 0, i] = 1 / size - gx * mx - gy * my
            projector[c, 1, i] = gx
            projector[c, 2, i] = gy
    return projector


@kernel
def _form(vertices: Array, projector: Array, gram: Array, scale: Array) -> Array:
    """P^T G P + scale R^T R, where G pairs the means by gram[0], and the gradients by (xx, xy, yy) = gram[1:]."""
    count, size, _ = vertices.shape
    form = np.empty((count, size, size))
    remainder = np.empty((size, size))
    for c in range(count):
        for i in range(size):
            mean = projector[c, 0, i]
            gx = projector[c, 1, i]
            gy = projector[c, 2, i]
            for k in range(size):
                remainder[i, k] = (i == k) - mean - gx * vertices[c, k, 0] - gy * vertices[c, k, 1]
            f0 = gram[c, 0] * mean
            fx = gram[c, 1] * gx + gram[c, 2] * gy
            fy = gram[c, 2] * gx + gram[c, 3] * gy
            for j in range(i + 1):
                overlap = 0.0
                for k in range(size):
                    overlap += remainder[i, k] * remainder[j, k]
                entry = f0 * projector[c, 0, j] + fx * projector[c, 1, j] + fy * projector[c, 2, j]
                form[c, i, j] = form[c, j, i] = entry + scale[c] * overlap
    return form
