"""Diffusion with a conductivity that depends on u, on other fields or on t.

K is taken at the points of each cell's rule, for u = P0 u_h. At order 1 that rule is the centroid. Values a little
below 0 count as 0, since the solution may undershoot the foot of a front where K vanishes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Material
from pvem.element.base import transposed
from pvem.equation.scale import Scale
from pvem.equation.terms.base import Term
from pvem.equation.terms.conductivity import diagonal_bound, is_porous, largest_eigenvalue, least_eigenvalue, margins
from pvem.equation.terms.slopes import slope_in
from pvem.equation.terms.strong_form import Conduction, Piece
from pvem.formula.formula import Formula
from pvem.formula.regularize import soften_powers
from pvem.kernels.compiled import kernel
from pvem.linalg.sparse import Blocks, add_entries
from pvem.linalg.structure import Structure
from pvem.space.cells import Batch, Cells
from pvem.space.quadrature import values_at_points

_CELLS = 2**13  # of a group at order 1: enough to hide the interpreter


@dataclass(frozen=True)
class _Group:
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


class VariableDiffusion(Term):
    """This acts in the cells of one material."""

    is_conservative = True

    def __init__(
        self, material: Material, groups: list[_Group], is_packed: bool, scale: Scale, strong_form: list[Piece]
    ) -> None:
        self.strong_form = strong_form
        sizes = dict.fromkeys(_fields_of(material), 0.0) | {"u": scale.size}
        tensor = material.conductivity
        entries = [tensor.xx] if tensor.is_scalar else list(tensor)
        resolutions = {name: 1e-12 * size for name, size in sizes.items()}
        self.formulas = [entry.derived(soften_powers(entry.node, resolutions)) for entry in entries]
        self.structure = Structure.GENERAL if any(entry.fields for entry in tensor) else Structure.SYMMETRIC
        self._material = material
        self._is_porous = is_porous(material, scale)
        self._groups = groups
        self._is_packed = is_packed
        self._slopes = {name: [slope_in(entry, name, sizes[name]) for entry in self.formulas] for name in sizes}

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        for group in self._groups:
            entries = _evaluate(self.formulas, group, time, values)
            if self._is_packed:
                _add_packed(group.dofs, group.couplings, entries[0][:, 0], values, rhs)
            else:
                xx, xy, _, yy = entries if len(entries) == 4 else (entries[0], 0 * entries[0], None, entries[0])
                arrays = group.gradients, group.weights, group.stabilizer, group.shape
                _add_unpacked(group.dofs, *arrays, xx, xy, yy, values, rhs)

    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        """Yield -A(K) - sum over the points of A(dK/dv) u (P0 psi)^T, for each field v."""
        for group in self._groups:
            entries = _evaluate(self.formulas, group, time, values)
            if self._is_packed:
                unit = _unpacked(group)
                unit_fluxes = transposed(unit @ values[group.dofs][..., None])
                stiffness = np.maximum(entries[0], 0)[..., None] * unit
            else:
                stiffness = _stiffness(group, _clipped(entries))
            is_active = least_eigenvalue(entries) >= 0
            for name, formulas in self._slopes.items():
                slopes = _evaluate(formulas, group, time, values)
                slopes = [np.nan_to_num(slope, posinf=0, neginf=0) * is_active for slope in slopes]
                if self._is_packed:
                    fluxes = slopes[0][..., None] * unit_fluxes
                else:
                    fluxes = _cell_fluxes(group, _as_tensor(slopes), values)
                change = transposed(fluxes) @ group.values[name]
                yield Blocks(group.dofs, group.field_dofs[name], -change - stiffness if name == "u" else -change)

    def touched_dofs(self, values: Array) -> Iterator[Array]:
        return (dofs for group in self._groups for dofs in group.field_dofs.values())

    def add_spectral_bound(self, bound: Array, scaling: Array, time: float, values: Array) -> None:
        """A cell's stiffness is at most its largest K times that for K = 1. The change of K with u is left out."""
        sums = np.zeros_like(bound)
        for group in self._groups:
            largest = largest_eigenvalue(_evaluate(self.formulas, group, time, values)).max(axis=1, keepdims=True)
            add_entries(sums, group.dofs, np.maximum(largest, 0) * group.eigenvalues)
        bound += scaling**2 * sums

    def check(self, times: Array, values: Array) -> None:
        for group in self._groups:
            variables = {**group.variables, "t": times[0], **group.fields(values)}
            entries = [formula.finite(**variables) for formula in self.formulas]
            if len(entries) == 4:
                is_symmetric = abs(entries[1] - entries[2]) <= 1e-10 * abs(entries[0] + entries[3])
                self.formulas[1].require(is_symmetric, "is not symmetric", "make xy equal to yx", variables)

    def state_margins(self, time: float, values: Array) -> tuple[float, float, str]:
        samples = ((group.fields(values)["u"], _evaluate(self.formulas, group, time, values)) for group in self._groups)
        return margins(self._material, self._is_porous, time, samples)

    def missed_flows(self, time: float, values: Array) -> tuple[float, float, str]:
        """A cell's flow goes as the integral of K over the range of u at its nodes, whatever the order.

        The flow is missed where that mean of K is over twice the largest K that the cell's rule sees.
        """
        missed = largest = 0.0
        for group in self._groups if any(formula.uses("u") for formula in self.formulas) else ():
            fields = group.fields(values)
            seen = largest_eigenvalue(_evaluate(self.formulas, group, time, values)).max(axis=1)
            at_nodes = values[group.dofs[:, : group.node_count[0]]]
            low = at_nodes.min(axis=1, keepdims=True)
            width = np.ptp(at_nodes, axis=1, keepdims=True)
            mean = np.zeros(fields["u"].shape)
            for point, weight in zip(*np.polynomial.legendre.leggauss(8)):
                there = group.variables | fields | {"u": low + width * (1 + point) / 2}
                mean += weight / 2 * largest_eigenvalue([formula(t=time, **there) for formula in self.formulas])
            flows = np.nan_to_num(mean.mean(axis=1) * width[:, 0])
            missed = max(missed, flows.max(where=mean.mean(axis=1) > 2 * seen, initial=0))
            largest = max(largest, flows.max())
        warning = (
            f"{self.formulas[0].key} of the material '{self._material.name}' changes too steeply with u within a cell, "
            "which holds a front back; refine the mesh, or write it as a formula g(u) * K0(x, y) and use order 1"
        )
        return missed, largest, warning


class VariableDiffusionAssembler:
    """This serves one material."""

    def __init__(self, cells: Cells, index: int, all_cells: Sequence[Cells]) -> None:
        """`all_cells` has those of each field."""
        self.strong_form: list[Piece] = [Conduction(cells.space.field, index, cells.materials[index].conductivity)]
        self._cells = cells
        self._others = {
            name: all_cells[cells.space.fields_by_variable[name]]
            for name in _fields_of(cells.materials[index])
            if name != "u"
        }
        self._index = index
        self._is_packed = cells.space.order == 1 and cells.materials[index].conductivity.is_scalar
        self._runs_by_size: dict[int, list[list[_Group]]] = {}  # each run becomes one group

    def add(self, batch: Batch) -> None:
        inside = batch.materials == self._index
        if inside.any():
            runs = self._runs_by_size.setdefault(batch.polygons.size, [[]])
            if sum(len(group.dofs) for group in runs[-1]) * self._cells.space.order**4 > _CELLS:
                runs.append([])
            batches = {"u": batch} | {name: cells.like(batch) for name, cells in self._others.items()}
            runs[-1].append(_group(self._cells, batches, inside, self._is_packed))

    def finish(self) -> None:
        self._groups = [_joined(run) for runs in self._runs_by_size.values() for run in runs]
        self._groups.sort(key=lambda group: group.dofs[0, 0])
        self._runs_by_size.clear()

    def term(self, scale: Scale) -> Term:
        material = self._cells.materials[self._index]
        return VariableDiffusion(material, self._groups, self._is_packed, scale, self.strong_form)


def _fields_of(material: Material) -> list[str]:
    return sorted({"u", *(name for entry in material.conductivity for name in entry.fields)})


def _group(cells: Cells, batches: dict[str, Batch], inside: Array, is_packed: bool) -> _Group:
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
        return _Group(*common, np.ascontiguousarray(unit[:, rows, columns]), nothing, nothing, nothing, nothing)
    projector = elements.gradient_projector
    gradients = np.einsum("cqa,cdan->cqdn", elements.basis(x, y)[..., : projector.shape[2]], projector)
    stabilizer = cells.method.stabilization * elements.stabilizer()
    shape = elements.stabilization_shape() / batch.polygons.area[:, None, None]
    return _Group(*common, nothing, gradients[inside], weights[inside], stabilizer[inside], shape[inside, None])


def _joined(groups: list[_Group]) -> _Group:
    def join(parts: Sequence[Any]) -> Any:
        if isinstance(parts[0], dict):
            return {name: join([part[name] for part in parts]) for name in parts[0]}
        return np.ascontiguousarray(np.concatenate(parts))

    return _Group(**join([vars(group) for group in groups]))


def _evaluate(formulas: Sequence[Formula], group: _Group, time: float, values: Array) -> list[Array]:
    """Return each formula at the points, shape (cells, Q)."""
    fields = group.fields(values)
    shape = fields["u"].shape
    entries = [formula(t=time, **fields, **group.variables) for formula in formulas]
    return [each if each.shape == shape else np.full(shape, each) for each in entries]


def _as_tensor(entries: list[Array]) -> Array:
    """Return K from its one or four entries, shape (cells, Q, 2, 2)."""
    if len(entries) == 1:
        return entries[0][..., None, None] * np.eye(2)
    return np.stack(entries, axis=-1).reshape(*entries[0].shape, 2, 2)


def _clipped(entries: list[Array]) -> Array:
    """Return the tensor, shifted to be positive semi-definite."""
    return _as_tensor(entries) - np.minimum(least_eigenvalue(entries), 0)[..., None, None] * np.eye(2)


def _cell_fluxes(group: _Group, tensor: Array, values: Array) -> Array:
    """Return each point's part of A(K) u, shape (cells, Q, N)."""
    dofs = values[group.dofs]
    weighted = tensor * group.weights[..., None, None]
    flux = weighted @ (group.gradients @ dofs[:, None, :, None])
    scale = (weighted * group.shape).sum(axis=(2, 3))
    consistent = (transposed(flux) @ group.gradients)[:, :, 0]
    return consistent + scale[..., None] * transposed(group.stabilizer @ dofs[..., None])


def _stiffness(group: _Group, tensor: Array) -> Array:
    """Return A(K), shape (cells, N, N)."""
    count, _, _, size = group.gradients.shape
    weighted = tensor * group.weights[..., None, None]
    fluxes = (weighted @ group.gradients).reshape(count, -1, size)
    consistent = transposed(group.gradients.reshape(count, -1, size)) @ fluxes
    return consistent + (weighted * group.shape).sum(axis=(1, 2, 3))[:, None, None] * group.stabilizer


def _unpacked(group: _Group) -> Array:
    count, size = group.dofs.shape
    matrices = np.zeros((count, size, size))
    matrices[:, *np.triu_indices(size, 1)] = group.couplings
    matrices += transposed(matrices)
    return matrices - matrices.sum(axis=2)[:, None] * np.eye(size)


@kernel
def _add_packed(dofs: Array, couplings: Array, conductivity: Array, values: Array, rhs: Array) -> None:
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
def _add_unpacked(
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
    """Subtract A(K) u from `rhs`, with K shifted as in `_clipped`. The arrays are those of `_Group`."""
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
