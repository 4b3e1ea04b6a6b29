"""From `method.bounds` to the limiters of a model."""

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.equation.discrete_case import Model
from pvem.equation.discrete_field import FieldModel
from pvem.equation.equation import Operator
from pvem.linalg.sparse import linear_combination, sum_of_blocks
from pvem.monitors.bounds.bounds import BoundedField, Bounds
from pvem.monitors.bounds.data_check import BoundsCheck
from pvem.monitors.bounds.limiter import Limiter, Workspace
from pvem.parallel.collective import global_max
from pvem.parallel.petsc import Resources


def bounds_of(model: Model, operator: Operator, resources: Resources, warn: Warn) -> Bounds | None:
    """Collective."""
    fields = [field for field in model.fields if field.physics.bounds]
    if not fields:
        return None
    for field in fields:
        BoundsCheck(model, field).check_start()
    workspace = Workspace(operator.dofmap, resources)
    return Bounds([_bounded(model, field, operator, workspace) for field in fields], workspace, warn)


def check_within_bounds(model: Model, rows: Array, what: str) -> None:
    """Refuse own rows of u that lie outside, since to clip them would hide that. Collective."""
    for field in model.fields:
        if field.physics.bounds:
            BoundsCheck(model, field).check_rows(rows, what)


def _bounded(model: Model, field: FieldModel, operator: Operator, workspace: Workspace) -> BoundedField:
    bounds = field.physics.bounds
    assert bounds is not None
    dofs = field.space.dofs.node_dofs
    rows = np.sort(dofs[dofs < operator.dofmap.n_rows])
    limits = np.outer(bounds, np.ones(len(rows)))
    if operator.enthalpy:
        # A vertex that is at a sharp melting point may have any melted fraction.
        for limit, u in zip(limits, (bounds[0], np.nextafter(bounds[1], np.inf))):
            if np.isfinite(u):
                limit[:] = operator.enthalpy.to_state(np.full(len(rows), u), rows)
        start = operator.enthalpy.to_state(np.clip(model.initial[rows], *bounds), rows)
        if global_max(model.comm, not ((limits[0] <= start) & (start <= limits[1])).all()):
            raise InputError(
                f"{model.case.origin}: a capacity is not positive everywhere within method.bounds; "
                "narrow the bounds, or give inf for one that u does not reach"
            )
    limiter = Limiter(workspace, dofs, _neighbours(field), limits)
    return BoundedField(field.physics.name, bounds, dofs, limiter, BoundsCheck(model, field))


def _neighbours(field: FieldModel) -> csr_matrix:
    """A pattern that links the dofs which share a cell, or face each other across a contact."""
    pattern = field.mass.stiffness.whole
    blocks = [blocks for contact in field.contacts for blocks in contact.jacobian(0.0, field.mass.unit)]
    return linear_combination([pattern, sum_of_blocks(blocks, pattern.shape)], [0, 0]) if blocks else pattern
