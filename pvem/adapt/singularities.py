"""The places round which the exact solution has no finite energy, so that no mesh brings the estimate down there."""

import numpy as np

from pvem.adapt.estimator import Instant
from pvem.base.arrays import Array
from pvem.case.physics import DirichletBC
from pvem.equation.discrete_field import DiscreteField
from pvem.mesh.boxes import boxes_around, meeting_boxes
from pvem.mesh.measures import cell_boxes
from pvem.parallel.collective import global_max, global_range, together

_REACH = 1.5  # times the diagonal of the cells at such a place
_PARTS = 64  # of an edge. A change that lies mostly in one of them is a jump.
_LEAST_JUMP = 0.01  # of the field's range


def singular_vertices(field: DiscreteField, instant: Instant) -> Array:
    """Return the local vertices that lie near a point source, or near a jump in the Dirichlet values. Collective."""
    space = field.space
    mesh = space.subdomain.mesh
    sources = np.reshape([source.at for source in field.physics.point_sources], (-1, 2))
    places = np.concatenate([sources, *space.comm.allgather(_dirichlet_jumps(field, instant))])
    if not len(places):
        return np.empty(0, np.int64)
    boxes = cell_boxes(mesh)
    diagonals = np.hypot(*(boxes[:, 2:] - boxes[:, :2]).T)
    cells, found = meeting_boxes(
        boxes_around(boxes[:, :2], boxes[:, 2:], 1e-6 * diagonals), np.hstack([places, places])
    )
    reaches = np.zeros(len(places))
    np.maximum.at(reaches, found, _REACH * diagonals[cells])
    near = boxes_around(places, places, global_max(space.comm, reaches))
    return meeting_boxes(np.hstack([mesh.points, mesh.points]), near)[0]


def _dirichlet_jumps(field: DiscreteField, instant: Instant) -> Array:
    """Return the points, shape (n, 2), where an entry's value jumps, or differs from that of the next entry."""
    space = field.space
    low, high = global_range(space.comm, space.at_own_vertices(instant.state))
    places = [np.empty((0, 2))]
    with together(space.comm):
        for entry, boundary in enumerate(field.physics.boundaries):
            if not isinstance(condition := boundary.conditions[0], DirichletBC):
                continue
            edges = space.edges_of(entry)
            at = edges.points(np.linspace(0, 1, _PARTS + 1))
            values = np.broadcast_to(condition.value(t=instant.time, **at), at["x"].shape).copy()
            dofs = edges.along(space.dofs.offsets, space.dofs.cell_dofs, space.order)
            values[:, [0, -1]] = instant.state[dofs[:, [0, -1]]]
            steps = np.abs(np.diff(values, axis=1))
            is_jump = steps > np.maximum(steps.sum(axis=1, keepdims=True) / 2, _LEAST_JUMP * (high - low))
            places.append(np.column_stack([at["x"][:, 1:][is_jump], at["y"][:, 1:][is_jump]]))
    return np.concatenate(places)
