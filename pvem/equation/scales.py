"""How far the solution will move, estimated from below before the run. It sets the default absolute tolerance.

Let the load b act for a time d, v = M^-1 b, and lambda be the Rayleigh quotient of v. A single mode would then move by
about |v| d / (1 + lambda d). By Jensen's inequality, a mixture of modes moves further.
"""

from collections.abc import Callable, Sequence

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.data_limits.signals import Peak
from pvem.equation.equation import Operator

_FAINTEST = 1e-6  # of the largest movement: how far down a decay is followed


def largest_movement(operator: Operator, initial: Array, peaks: Sequence[Peak], end: float) -> Array:
    """Of each field, with b = F(t, u(0)) at the start and at each peak of the data. Collective."""
    at_start = _movement(operator, _forcing(operator, initial, 0.0), initial, min([end, *(d for _, d in peaks)]))
    movement = np.max([at_start, *(_movement_at(operator, initial, peak) for peak in peaks)], axis=0)
    if movement.all() or end == np.inf:
        return movement
    # Data that simply grow with t have no peak of their own.
    return np.where(movement > 0, movement, _movement_at(operator, initial, Peak(end, end / 2)))


def default_absolute_tolerance(
    operator: Operator, initial: Array, peaks: Sequence[Peak], end: float, tolerance: float
) -> Callable[[float], Array]:
    """`tolerance` times the movement that the data's peaks still to come will cause, or a millionth of the largest.

    The former spares resolving the first faint stirrings of a solution at rest. It is left out if a source or a
    flux depends on u, and so could amplify them. Collective.
    """
    floor = _FAINTEST * _passed_on(operator, initial, largest_movement(operator, initial, peaks, end), end)
    at_start = _forcing(operator, initial, 0.0)
    is_amplified = any(not term.is_conservative for term in operator.nonlinear)
    coming = [(peak.time, _movement_at(operator, initial, peak, at_start)) for peak in ([] if is_amplified else peaks)]
    return lambda now: tolerance * np.max([floor, *(movement for time, movement in coming if time > now)], axis=0)


def _passed_on(operator: Operator, initial: Array, movement: Array, end: float) -> Array:
    """A field at rest is moved by the movement of those that it reads. If by none, it takes the least of the others."""
    for _ in range(len(movement) - 1):
        if movement.all():
            break
        moved = initial + movement[operator.dofmap.field_of] * operator.mass.unit
        movement = np.where(movement > 0, movement, _movement(operator, _forcing(operator, moved, 0.0), initial, end))
    return np.where(movement > 0, movement, min(movement[movement > 0], default=0))


def _movement_at(operator: Operator, initial: Array, peak: Peak, at_start: Array | None = None) -> Array:
    """The least for the load at the peak and a little earlier, lest a short pulse of other data seem to last as long.

    If the load `at_start` is given, also for what has been added to that.
    """
    times = peak.time, max(peak.time - peak.duration / 4, peak.time / 2)
    loads = [_forcing(operator, initial, time) for time in times]
    loads += [] if at_start is None else [load - at_start for load in loads]
    return np.min([_movement(operator, load, initial, peak.duration) for load in loads], axis=0)


def _forcing(operator: Operator, initial: Array, time: float) -> Array:
    state = initial.copy()
    operator.dirichlet.impose(state, time)
    return operator.rhs(time, state)


def _movement(operator: Operator, load: Array, initial: Array, duration: float) -> Array:
    """As a root mean square over the free unknowns of each field."""
    own = slice(operator.dofmap.n_rows)
    mass = operator.mass.lumped[own]
    rate = np.zeros_like(load)
    rate[own] = load[own] / mass
    update_ghosts(operator.dofmap, rate)
    damped = operator.times_stiffness(rate)[own]
    squared = rate[own] ** 2
    squares, damping, inertia, count = operator.dofmap.sums_by_field(
        squared, damped * rate[own], mass * squared, np.ones(len(mass))
    )
    moves = (inertia > 0) & (inertia < np.inf)
    if not moves.any():
        return np.zeros(len(moves))
    with np.errstate(all="ignore"):
        pace = 1 / duration + np.maximum(damping, 0) / inertia + sum(operator.nonlinear_bounds(0.0, initial, 0))
        return np.where(moves & (pace > 0), np.sqrt(squares / count) / pace, 0)
