"""The largest stable step of an SSP scheme, found by running it."""

import math
from dataclasses import replace

import numpy as np

from pvem.base.arrays import scramble
from pvem.base.errors import InputError
from pvem.case.load import Case
from pvem.case.physics import Boundary, DirichletBC, NeumannBC, Physics, RobinBC
from pvem.formula.expression import ZERO, substitute
from pvem.parallel.collective import global_max, global_sum, together
from pvem.space.cells import Cells
from pvem.stepping.ssp import SSPRungeKutta

PRECISION = 1e-3  # of the step, relatively

# of one trial; a batch at twice the limit must not overflow
_BATCHES = 10
_STEPS = 20
_BLOWN_UP = math.log(1e30)
_ROUND_OFF = 1e-9


def without_data(case: Case) -> Case:
    """The equation that a disturbance of the solution obeys, with no reaction and Robin coefficients as at t = 0."""
    return replace(case, fields=tuple(map(_without_data, case.fields)))


def _without_data(physics: Physics) -> Physics:
    zero = physics.source.derived(ZERO)

    def homogeneous(boundary: Boundary) -> Boundary:
        if boundary.is_dirichlet:
            return replace(boundary, conditions=(DirichletBC(zero),))
        robins = [
            each.coefficient
            for each in boundary.conditions
            if isinstance(each, RobinBC) and not each.coefficient.fields
        ]
        at_start = [
            RobinBC(coefficient.derived(substitute(coefficient.node, {"t": ZERO})), zero) for coefficient in robins
        ]
        return replace(boundary, conditions=(NeumannBC(zero), *at_start))

    varying = [
        material for material in physics.materials if material.has_enthalpy or not material.conductivity.is_constant
    ]
    if varying or any(contact.conductance.fields or contact.conductance.uses("t") for contact in physics.contacts):
        raise InputError("the stability study needs properties that are free of u and t; --set constant ones")
    boundaries = tuple(map(homogeneous, physics.boundaries))
    return replace(
        physics,
        boundaries=boundaries,
        point_sources=(),
        source=zero,
        reaction=zero,
        initial=zero,
        exact=None,
        derives_source=False,
    )


def largest_stable_step(scheme: SSPRungeKutta, guess: float) -> float:
    """Bisect between a run that decays and one that grows. The guess affects only the time this takes. Collective."""
    trials = _Trials(scheme)
    unstable = guess
    while not trials.grows(unstable):
        unstable *= 2
    while trials.grows(unstable / 2):
        unstable /= 2
    stable = unstable / 2
    while unstable > stable * (1 + PRECISION):
        middle = math.sqrt(stable * unstable)
        stable, unstable = (stable, middle) if trials.grows(middle) else (middle, unstable)
    return stable


class _Trials:
    """At a stable step no disturbance grows in the mass norm, so any growth proves a step unstable.

    The first run starts from noise, and each later one from what last grew: a state rich in the fastest modes, in
    which even a slight instability shows within a few steps.
    """

    def __init__(self, scheme: SSPRungeKutta) -> None:
        self._scheme = scheme
        self._mass = scheme.equation.mass.lumped[: len(scheme.rows)]
        self._start = (scramble(scheme.equation.dofmap.row_keys) / 2.0**63 - 1) / np.sqrt(self._mass)

    def grows(self, dt: float) -> bool:
        self._scheme.set_rows(self._start)
        self._normalize()
        growth = 0.0
        for _ in range(_BATCHES):
            self._scheme.march(0.0, dt, range(_STEPS))
            growth += self._normalize()
            if not abs(growth) < _BLOWN_UP:
                break
        if _ROUND_OFF < growth < math.inf:
            self._start = self._scheme.rows.copy()
        return growth > _ROUND_OFF

    def _normalize(self) -> float:
        """Scale the state to a norm of 1, and return the logarithm of the norm that it had."""
        state = self._scheme.rows
        with np.errstate(all="ignore"):
            norm = math.sqrt(global_sum(self._scheme.equation.comm, float(self._mass @ state**2)))
        if not 0 < norm < math.inf:
            return -math.inf if norm == 0 else math.inf
        self._scheme.set_rows(state / norm)
        return math.log(norm)


def largest_diffusivity(cells: Cells) -> float:
    """The paper's lambda_max(K), over the capacity where that is not 1. Collective."""
    most = 0.0
    with together(cells.space.comm):
        for batch in cells.batches(cells.space.subdomain.own_cells):
            xx, xy, yy = batch.conductivity()
            eigenvalues = ((xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)).max(axis=1)
            most = max(most, (eigenvalues * batch.polygons.area / batch.elements.capacity).max())
    return global_max(cells.space.comm, most)
