"""Where Newton's method starts for a steady conductivity in u, if the case does not say."""

import numpy as np

from pvem.case.physics import DirichletBC, Physics, RadiationBC, RobinBC
from pvem.formula.expression import number
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_range
from pvem.space.space import Space


def first_guess(physics: Physics, space: Space) -> Formula:
    """The middle of the Dirichlet and ambient values. A law such as K = 1/u has no meaning at 0. Collective."""
    if physics.initial or not any(entry.fields for material in physics.materials for entry in material.conductivity):
        return physics.initial
    values = [np.empty(0)]
    for entry, boundary in enumerate(physics.boundaries):
        x, y = space.edges_of(entry).start.T
        given = [each.value for each in boundary.conditions if isinstance(each, DirichletBC)]
        given += [each.ambient for each in boundary.conditions if isinstance(each, RobinBC | RadiationBC)]
        known = [formula for formula in given if formula.node.variables <= {"t", "x", "y"}]
        values += [np.broadcast_to(formula(t=0.0, x=x, y=y), x.shape) for formula in known]
    joined = np.concatenate(values)
    low, high = global_range(space.comm, joined[np.isfinite(joined)])
    return physics.initial.derived(number((low + high) / 2)) if np.isfinite(high) else physics.initial
