"""Groups of cells whose stiffness A(K) is formed anew for each conductivity K."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.element.base import transposed
from pvem.equation.terms.conductivity import diagonal_bound, least_eigenvalue
from pvem.formula.formula import Formula
from pvem.kernels.compiled import kernel
from pvem.space.cells import Batch, Cells
from pvem.space.quadrature import values_at_points


@dataclass(frozen=True)
class CellGroup:
    """These are cells of one size and one material, with N dofs and Q points in each."""

    # For u, and for each other field that K reads.
    field_dofs: dict[str, Array]  # (cells, N)
    values: dict[str, Array]  # (cells, Q, N): P0 of the basis at the points
    eigenvalues: Array  # (cells, N): the cell's largest eigenvalue for K = 1, times its lumped mass
    variables: dict[str, Array]  # (cells, Q)
    node_count: Array  # (cells,): so many of the dofs, the first, are values on the outline
    # For a scalar K at order 1, the stiffness for K = 1 above its diagonal: (cells, N (N - 1) / 2).
    couplings: Array
    # For any other K.
    gradients: Array  # (cells, Q, 2, N): Pi grad of the basis
    weights: Array  # (cells, Q)
    stabilizer: Array  # (cells, N, N): tau R^T R
    shape: Array  # (cells, 1, 2, 2): the scale of the stabilisation is mean(shape : K)

    @property
    def dofs(self) -> Array:
        return self.field_dofs["u"]

    def fields(self, values: Array) -> dict[str, Array]:
        """Return each field at the points, shape (cells, Q)."""
        return {name: values_at_points(dofs, self.values[name], values) for name, dofs in self.field_dofs.items()}


def new_group(cells: Cells, batches: dict[str, Batch], inside: Array, is_packed: bool) -> CellGroup:
    batch = batches["u"]
    elements = batch.elements
    one = batch.weighted(np.ones((batch.polygons.count, 1)))
    unit = elements.stiffness(one, 0 * one, one, cells.method.stabilization)[inside]
    eigenvalues = diagonal_bound(unit, elements.lumped_mass[inside])
    if elements.order == 1:
        x = y = np.zeros((batch.polygons.count, 1))
        weights = (elements.mean(one) * batch.polygons.area)[:, None]
    else:
        x, y, _ = elements.rule
        weights = batch.weighted(elements.rule.weights)
    formulas = cells.materials[batch.materials[inside][0]].conductivity
    variables = {name: column[inside] for name, column in batch.at(x, y).items() if any(f.uses(name) for f in formulas)}
    dofs = {name: each.dofs[inside] for name, each in batches.items()}
    values = {name: np.ascontiguousarray(each.elements.table(x, y)[inside]) for name, each in batches.items()}
    node_count = np.full(inside.sum(), batch.polygons.size * elements.order, np.int32)
    common = dofs, values, eigenvalues, variables, node_count
    nothing = np.empty((inside.sum(), 0))
    if is_packed:
        rows, columns = np.triu_indices(batch.polygons.size, 1)
        return CellGroup(*common, np.ascontiguousarray(unit[:, rows, columns]), nothing, nothing, nothing, nothing)
    projector = elements.gradient_projector
    gradients = np.einsum("cqa,cdan->cqdn", elements.basis(x, y)[..., : projector.shape[2]], projector)
    stabilizer = cells.method.stabilization * elements.stabilizer()
    shape = elements.stabilization_shape() / batch.polygons.area[:, None, None]
    return CellGroup(*common, nothing, gradients[inside], weights[inside], stabilizer[inside], shape[inside, None])


def joined_groups(groups: list[CellGroup]) -> CellGroup:
    def join(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], dict):
            return {name: join([part[name] for part in parts]) for name in parts[0]}
        return np.ascontiguousarray(np.concatenate(parts))

    return CellGroup(**join([vars(group) for group in groups]))


def evaluate_in(formulas: Sequence[Formula], group: CellGroup, time: float, values: Array) -> list[Array]:
    """Return each formula at the points, shape (cells, Q)."""
    fields = group.fields(values)
    shape = fields["u"].shape
    entries = [formula(t=time, **fields, **group.variables) for formula in formulas]
    return [each if each.shape == shape else np.full(shape, each) for each in entries]


def as_tensor(entries: list[Array]) -> Array:
    """Return K from its one or four entries, shape (cells, Q, 2, 2)."""
    if len(entries) == 1:
        return entries[0][..., None, None] * np.eye(2)
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, 2, 2)


def clipped_tensor(entries: list[Array]) -> Array:
    """Return the tensor, shifted to be positive semi-definite."""
    return as_tensor(entries) - np.minimum(least_eigenvalue(entries), 0)[..., None, None] * np.eye(2)


def cell_fluxes(group: CellGroup, tensor: Array, values: Array) -> Array:
    """Return each point's part of A(K) u, shape (cells, Q, N)."""
    dofs = values[group.dofs]
    weighted = tensor * group.weights[..., None, None]
    flux = weighted @ (group.gradients @ dofs[:, None, :, None])
    scale = (weighted * group.shape).sum(axis=(2, 3))
    consistent = (transposed(flux) @ group.gradients)[:, :, 0]
    return consistent + scale[..., None] * transposed(group.stabilizer @ dofs[..., None])


def cell_stiffness(group: CellGroup, tensor: Array) -> Array:
    """Return A(K), shape (cells, N, N)."""
    count, _, _, size = group.gradients.shape
    weighted = tensor * group.weights[..., None, None]
    fluxes = (weighted @ group.gradients).reshape(count, -1, size)
    consistent = transposed(group.gradients.reshape(count, -1, size)) @ fluxes
    return consistent + (weighted * group.shape).sum(axis=(1, 2, 3))[:, None, None] * group.stabilizer


def unpacked_couplings(group: CellGroup) -> Array:
    count, size = group.dofs.shape
    matrices = np.zeros((count, size, size))
    matrices[:, *np.triu_indices(size, 1)] = group.couplings
    matrices += transposed(matrices)
    return matrices - matrices.sum(axis=2)[:, None] * np.eye(size)


@kernel
def add_packed(dofs: Array, couplings: Array, conductivity: Array, values: Array, rhs: Array) -> None:
    """Each pair of vertices trades heat in proportion to their difference, which conserves it exactly."""
    count, size = dofs.shape
    u = np.empty(size)
    gains = np.empty(size)
    for c in range(count):
        for i in range(size):
            u[i] = values[np.uint32(dofs[c, i])]
            gains[i] = 0.0
        k = 0.0 if conductivity[c] < 0 else conductivity[c]
        pair = np.uint32(0)
        for i in range(size):
            gain = gains[i]
            for j in range(np.uint32(i + 1), np.uint32(size)):
                flow = couplings[c, pair] * (u[i] - u[j])
                gain += flow
                gains[j] -= flow
                pair += np.uint32(1)
            rhs[np.uint32(dofs[c, i])] += k * gain


@kernel
def add_unpacked(
    dofs: Array,
    gradients: Array,
    weights: Array,
    stabilizer: Array,
    shape: Array,
    xx: Array,
    xy: Array,
    yy: Array,
    values: Array,
    rhs: Array,
) -> None:
    """Subtract A(K) u from `rhs`, with K shifted as in `clipped_tensor`. The arrays are those of `CellGroup`."""
    count, points, _, size = gradients.shape
    u = np.empty(size)
    losses = np.empty(size)
    for c in range(count):
        for i in range(size):
            u[i] = values[np.uint32(dofs[c, i])]
            losses[i] = 0.0
        scale = 0.0
        for q in range(points):
            least = (xx[c, q] + yy[c, q]) / 2 - np.sqrt(((xx[c, q] - yy[c, q]) / 2) ** 2 + xy[c, q] ** 2)
            shift = least if least < 0 else 0.0
            kxx = weights[c, q] * (xx[c, q] - shift)
            kxy = weights[c, q] * xy[c, q]
            kyy = weights[c, q] * (yy[c, q] - shift)
            scale += kxx * shape[c, 0, 0, 0] + 2 * kxy * shape[c, 0, 0, 1] + kyy * shape[c, 0, 1, 1]
            ux = uy = 0.0
            for i in range(size):
                ux += gradients[c, q, 0, i] * u[i]
                uy += gradients[c, q, 1, i] * u[i]
            qx = kxx * ux + kxy * uy
            qy = kxy * ux + kyy * uy
            for i in range(size):
                losses[i] += gradients[c, q, 0, i] * qx + gradients[c, q, 1, i] * qy
        for i in range(size):
            remainder = 0.0
            for j in range(size):
                remainder += stabilizer[c, i, j] * u[j]
            rhs[np.uint32(dofs[c, i])] -= losses[i] + scale * remainder
