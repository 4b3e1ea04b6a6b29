"""A sample of the vertices, from which the estimate's sum over all of them is found at a small part of the cost.

One cheap pass tells roughly how much of the error and of the energy each vertex has. It is drawn with a chance p that
grows with both, and then counts 1 / p times. The sum is unbiased however rough that pass is (Horvitz and Thompson), and
a vertex with a large share of the error has p = 1. The draw goes by the ids, which no partition changes.
"""

import numpy as np

from pvem.adapt.estimator import Estimator, Instant
from pvem.base.arrays import Array, scramble
from pvem.element.quadrature import lobatto
from pvem.kernels.compiled import kernel
from pvem.parallel.collective import global_sum

# How many vertices are drawn for their roughness inside a material and between two, for their energy, and evenly.
_DRAWS = np.array([160, 60, 120, 40])
_FEW_CELLS = 1500  # about as many as lie round a sample
_MIXED = -2  # the material of a vertex at which several meet


def sample_weights(estimator: Estimator, instant: Instant) -> Array:
    """Return 1 / p for each own vertex that is drawn, and 0 for the rest. A small mesh is taken whole. Collective."""
    space = estimator.space
    subdomain = space.subdomain
    mesh = subdomain.mesh
    is_own = subdomain.vertex_owners == space.comm.rank
    if space.cell_count <= _FEW_CELLS:
        return is_own.astype(float)
    positions = lobatto(space.order)[0]
    highest_difference = 1 / (positions[:, None] - positions + np.eye(len(positions))).prod(axis=1)
    shares = _rough_shares(
        (mesh.points, mesh.offsets, mesh.connectivity),
        (space.dofs.offsets, space.dofs.cell_dofs, instant.state),
        space.cell_labels["material"],
        _conductivities(estimator, instant),
        highest_difference,
        is_own,
    )
    totals = global_sum(space.comm, np.einsum("vq->q", shares))
    chances = shares @ np.divide(_DRAWS, totals, out=np.zeros(len(totals)), where=totals > 0)
    del shares
    drawn = np.flatnonzero(scramble(mesh.vertex_ids) < chances * 2.0**64)
    weights = np.zeros(len(chances))
    weights[drawn] = 1 / np.minimum(chances[drawn], 1)
    return weights


def _conductivities(estimator: Estimator, instant: Instant) -> Array:
    """Return the trace of K at the first vertex of each cell, times the weight of the measure near there."""
    space = estimator.space
    mesh = space.subdomain.mesh
    materials = space.cell_labels["material"]
    if estimator.is_inert:
        traces = np.array([float(tensor.is_zero) for tensor in estimator.tensors])[materials]
    else:
        traces = np.empty(mesh.cell_count)
        for index, tensor in enumerate(estimator.tensors):
            cells = np.flatnonzero(materials == index)
            variables = {name: labels[cells] for name, labels in space.cell_labels.items()}
            if tensor.xx.uses("x", "y") or tensor.yy.uses("x", "y"):
                variables["x"], variables["y"] = mesh.points[mesh.connectivity[mesh.offsets[cells]]].T
            for name in {*tensor.xx.fields, *tensor.yy.fields}:
                dofs = space.dofmap.fields[space.fields_by_variable[name]]
                variables[name] = instant.state[dofs.cell_dofs[dofs.offsets[cells]]]
            traces[cells] = tensor.xx(t=instant.time, **variables) + tensor.yy(t=instant.time, **variables)
        traces[~(np.isfinite(traces) & (traces > 0))] = 0
    if space.measure.is_uniform:
        return traces
    # Of three vertices in a row, one at least is mostly off the axis.
    x = sum(mesh.points[mesh.connectivity[mesh.offsets[:-1] + corner], 0] for corner in range(3))
    return space.measure.weighted(traces, np.abs(x) / 3)


@kernel
def _rough_shares(
    mesh: tuple[Array, Array, Array],
    field: tuple[Array, Array, Array],
    materials: Array,
    conductivities: Array,
    highest_difference: Array,
    is_own: Array,
) -> Array:
    """Return the four quantities of `_DRAWS` for each own vertex, shape (vertices, 4).

    At order 1 the roughness is the variance of the cells' gradients g round the vertex, plus what those miss along the
    edges. At the order k > 1 it is the square of the k-th divided difference along the edges.
    """
    points, offsets, corners = mesh
    dof_offsets, dofs, state = field
    order = len(highest_difference) - 1
    # At first the columns are sums of w gx, w gy, the energy and w, for w = K * area. Above order 1 the roughness
    # takes the place of w gx.
    sums = np.zeros((len(points), 4))
    material_at = np.full(len(points), -1, np.int32)
    most_sides = 0
    for cell in range(len(offsets) - 1):
        most_sides = max(most_sides, offsets[cell + 1] - offsets[cell])
    ring = np.empty((most_sides + 1, 3))  # x, y and u at a cell's vertices, less those at the first
    for cell in range(len(offsets) - 1):
        first = offsets[cell]
        size = offsets[cell + 1] - first
        start = dof_offsets[cell]
        origin = np.uint32(corners[first])
        base = state[np.uint32(dofs[start])]
        for i in range(size):
            vertex = np.uint32(corners[np.uint64(first + i)])
            ring[i, 0] = points[vertex, 0] - points[origin, 0]
            ring[i, 1] = points[vertex, 1] - points[origin, 1]
            ring[i, 2] = state[np.uint32(dofs[np.uint64(start + i * order)])] - base
        ring[size, 0] = ring[size, 1] = ring[size, 2] = 0.0
        gx = gy = twice_area = 0.0
        for i in range(size):  # Green's formula
            gx += (ring[i, 2] + ring[i + 1, 2]) * (ring[i + 1, 1] - ring[i, 1])
            gy -= (ring[i, 2] + ring[i + 1, 2]) * (ring[i + 1, 0] - ring[i, 0])
            twice_area += ring[i, 0] * ring[i + 1, 1] - ring[i + 1, 0] * ring[i, 1]
        gx /= twice_area
        gy /= twice_area
        conductivity = conductivities[cell]
        material = materials[cell]
        weight = conductivity * twice_area / 2
        for i in range(size):
            vertex = np.uint32(corners[np.uint64(first + i)])
            rise = ring[i + 1, 2] - ring[i, 2]
            energy = weight * (gx**2 + gy**2)
            if order == 1:
                missed = rise - gx * (ring[i + 1, 0] - ring[i, 0]) - gy * (ring[i + 1, 1] - ring[i, 1])
                energy += conductivity * missed**2
                sums[vertex, 0] += weight * gx
                sums[vertex, 1] += weight * gy
            else:
                difference = highest_difference[order] * rise
                for node in range(1, order):
                    difference += highest_difference[node] * (state[dofs[start + i * order + node]] - base - ring[i, 2])
                sums[vertex, 0] += conductivity * difference**2
            sums[vertex, 2] += energy
            sums[vertex, 3] += weight
            known = material_at[vertex]
            material_at[vertex] = material if known == -1 or known == material else _MIXED
    for row in range(len(points)):
        energy = sums[row, 2]
        rough = sums[row, 0]
        if order == 1 and energy > 0:  # a trace of the energy drowns the round-off in the variance
            rough = (1 + 1e-10) * energy - (sums[row, 0] ** 2 + sums[row, 1] ** 2) / sums[row, 3]
        is_mixed = material_at[row] == _MIXED
        sums[row, 0] = rough if is_own[row] and not is_mixed else 0.0
        sums[row, 1] = rough if is_own[row] and is_mixed else 0.0
        sums[row, 2] = energy if is_own[row] else 0.0
        sums[row, 3] = is_own[row]
    return sums
