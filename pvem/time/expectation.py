"""How far the solution will move, estimated from below before the run. It sets the default absolute tolerance.

Let the load b act for a time d, v = M^-1 b, and lambda be the Rayleigh quotient of v. A single mode would then move by
about |v| d / (1 + lambda d). By Jensen's inequality, a mixture of modes moves further.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pvem.base.arrays import Array
from pvem.operator.operator import Operator
from pvem.parallel.collective import global_sum
from pvem.time.signals import Peak

_FAINTEST = 1e-6  # of the largest movement: how far down a decay is followed


def largest_movement(operator: Operator, initial: Array, peaks: Sequence[Peak], end: float) -> float:
    """With b = F(t, u(0)), at the start and at each peak of the data. Collective."""
    at_start = _movement(operator, initial, _forcing(operator, initial, 0.0), min([end, *(d for _, d in peaks)]))
    return max([at_start, *(_movement_at(operator, initial, peak, less=0) for peak in peaks)])


def default_absolute_tolerance(
    operator: Operator, initial: Array, peaks: Sequence[Peak], end: float, tolerance: float
) -> Callable[[float], float]:
    """`tolerance` times the movement that the data's peaks still to come will cause, or a millionth of the largest.

    The former spares resolving the first faint stirrings of a solution at rest. It is left out if a source or a
    flux depends on u, and so could amplify them. Collective.
    """
    floor = _FAINTEST * largest_movement(operator, initial, peaks, end)
    at_start = _forcing(operator, initial, 0.0)
    coming = [
        (peak.time, min(_movement_at(operator, initial, peak, less) for less in (0, at_start)))
        for peak in ([] if any(not term.is_conservative for term in operator.nonlinear) else peaks)
    ]
    return lambda now: tolerance * max([floor, *(movement for time, movement in coming if time > now)])


def _movement_at(operator: Operator, initial: Array, peak: Peak, less: Array | float) -> float:
    """A little earlier too, lest a short pulse of other data be taken to last as long."""
    times = peak.time, max(peak.time - peak.duration / 4, peak.time / 2)
    return min(_movement(operator, initial, _forcing(operator, initial, time) - less, peak.duration) for time in times)


def _forcing(operator: Operator, initial: Array, time: float) -> Array:
    state = initial.copy()
    operator.dirichlet.impose(state, time)
    return operator.rhs(time, state)


def _movement(operator: Operator, initial: Array, load: Array, duration: float) -> float:
    """As a root mean square over the free unknowns."""
    own = slice(operator.dofmap.n_rows)
    mass = operator.mass.lumped[own]
    rate = np.zeros_like(load)
    rate[own] = load[own] / mass
    operator.update_ghosts(rate)
    damping = sum((term.matrix @ rate)[own] @ rate[own] for term in operator.matrix_terms)
    squares, damping, inertia = global_sum(
        operator.comm, [rate[own] @ rate[own], damping, mass @ rate[own] ** 2]
    ).tolist()
    if not 0 < inertia < np.inf:
        return 0.0
    decay_rate = max(damping, 0) / inertia + sum(operator.nonlinear_bounds(0.0, initial, 0))
    return math.sqrt(squares / operator.dofmap.n_global_rows) / (1 / duration + decay_rate or np.inf)
