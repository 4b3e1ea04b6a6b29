"""Where a steady case with a law in u starts, if the case does not say."""

import numpy as np

from pvem.case.fields import of_field
from pvem.case.physics import DirichletBC, Physics, RadiationBC, RobinBC
from pvem.case.schema import Settings
from pvem.formula.expression import number, walk
from pvem.formula.formula import Formula
from pvem.parallel.collective import global_range
from pvem.space.space import Space


def first_guess(physics: Physics, space: Space) -> Formula:
    """Return the middle of the Dirichlet and ambient values. A law such as K = 1/u has no meaning at 0. Collective."""
    if physics.initial or not (_conducts_by_u(physics) or _exchanges_by_u(physics) or _has_no_rate_at_zero(physics)):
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


def starts_at_zero(physics: Physics, settings: Settings) -> bool:
    """Tell whether the case itself gives `initial = 0`, which may choose among steady states and so beats the guess."""
    given = [settings.equation.initial, *(material.initial for material in settings.material)]
    is_given = any(of_field(each, physics.name) is not None for each in given)
    return is_given and not physics.initial and not _conducts_by_u(physics)


def _conducts_by_u(physics: Physics) -> bool:
    return any(entry.fields for material in physics.materials for entry in material.conductivity)


def _exchanges_by_u(physics: Physics) -> bool:
    """Tell whether there is radiation, or a coefficient or a conductance in u."""
    conditions = [condition for boundary in physics.boundaries for condition in boundary.conditions]
    return any(contact.conductance.fields for contact in physics.contacts) or any(
        isinstance(each, RadiationBC) or (isinstance(each, RobinBC) and each.coefficient.fields) for each in conditions
    )


def _has_no_rate_at_zero(physics: Physics) -> bool:
    """Tell whether a reaction or a flux has a part, such as log(u) or 1/u, that is not finite at u = 0."""
    rates = [physics.reaction, *(formula for boundary in physics.boundaries for formula in boundary.formulas)]
    parts = [rate.derived(node) for rate in rates for node in walk(rate.node) if node.variables == {"u"}]
    return not all(np.isfinite(part(u=np.float64(0))) for part in parts if not part.has_callable)
