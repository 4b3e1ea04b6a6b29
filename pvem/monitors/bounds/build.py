"""From `method.bounds` to the limiters of a run."""

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.discrete_field import DiscreteField
from pvem.equation.equation import Equation
from pvem.linalg.sparse import linear_combination, sum_of_blocks
from pvem.monitors.bounds.bounds import BoundedField, Bounds
from pvem.monitors.bounds.data_check import DataCheck
from pvem.monitors.bounds.limiter import Limiter, LimiterScratch
from pvem.parallel.collective import global_max
from pvem.parallel.petsc import Resources


def bounds_of(discrete: DiscreteCase, equation: Equation, resources: Resources, warn: Warn) -> Bounds | None:
    """Return the monitor of the bounds, or None if no field has any. Collective."""
    fields = [field for field in discrete.fields if field.physics.bounds]
    if not fields:
        return None
    workspace = LimiterScratch(equation.dofmap, resources)
    return Bounds([_bounded(discrete, field, equation, workspace) for field in fields], workspace, warn)


def check_within_bounds(discrete: DiscreteCase, equation: Equation, rows: Array, what: str) -> None:
    """Refuse own rows of u that lie outside, since to clip them would hide that. Collective."""
    for field in discrete.fields:
        if field.physics.bounds:
            DataCheck(discrete, field, equation).check_rows(rows, what)


def _bounded(
    discrete: DiscreteCase, field: DiscreteField, equation: Equation, workspace: LimiterScratch
) -> BoundedField:
    bounds = field.physics.bounds
    assert bounds is not None
    dofs = field.space.dofs.node_dofs
    rows = np.sort(dofs[dofs < equation.dofmap.n_rows])
    data_check = DataCheck(discrete, field, equation)
    data_check.check_start()
    storage = equation.storage
    low, high = np.outer(bounds, np.ones(len(rows)))
    limits = np.array(storage.rows_between(low, high, rows))
    start = storage.rows_for(np.clip(discrete.initial[rows], *bounds), rows)
    if global_max(discrete.comm, not ((limits[0] <= start) & (start <= limits[1])).all()):
        raise InputError(
            f"{discrete.case.origin}: a capacity is not positive everywhere within method.bounds; "
            "narrow the bounds, or give inf for one that u does not reach"
        )
    limiter = Limiter(workspace, dofs, _neighbours(field), limits)
    return BoundedField(field.physics.name, bounds, dofs, limiter, data_check)


def _neighbours(field: DiscreteField) -> csr_matrix:
    """Return a pattern that links the dofs which share a cell, or face each other across a contact."""
    pattern = field.mass.stiffness.whole
    blocks = [blocks for contact in field.contacts for blocks in contact.jacobian(0.0, field.mass.unit)]
    return linear_combination([pattern, sum_of_blocks(blocks, pattern.shape)], [0, 0]) if blocks else pattern
