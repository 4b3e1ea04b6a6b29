"""The steps of an SSP scheme with nonlinear terms: the bound on lambda_max moves with the solution."""

from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.dofs.ghosted import update_ghosts
from pvem.parallel.collective import global_max
from pvem.stepping.integrator import VariableSteps
from pvem.stepping.ssp import SSPRungeKutta

_ACCURACY = 8  # no error control watches the reaction, so it gets several steps in its own time scale
_OVERSHOOT = 1e-5  # of the solution's size: how far a step may carry it past a jump of the reaction
_GIVEN_OVERSHOOT = 1e-2  # the same for a step that the user has chosen


class StabilityControl(VariableSteps):
    scheme: SSPRungeKutta

    def __init__(self, scheme: SSPRungeKutta, cfl: float, dt: float | None, max_dt: float, sizes: Array) -> None:
        super().__init__(scheme)
        self._cfl = cfl
        self._given_dt = dt
        self._max_dt = max_dt
        self._typical_sizes = sizes
        self._cap = np.inf  # after a rejection

    def _try_step(self, until: float) -> bool:
        scheme = self.scheme
        spectrum = scheme.spectrum
        limit = scheme.tableau.linear_limit
        bounds = scheme.nonlinear_bounds(self.time)
        lambda_max = spectrum.upper_bound + bounds.diffusive + _ACCURACY * bounds.other
        longest = self._given_dt or min(scheme.tableau.stable_step(lambda_max, self._cfl), self._max_dt)
        dt = self._even_step(until, min(longest, self._cap))
        scheme.attempt(self.time, dt)
        reached = scheme.trial_nonlinear_bounds(self.time + dt)
        lambda_reached = spectrum.upper_bound + reached.diffusive + _ACCURACY / 2 * reached.other
        if self._given_dt:
            if not (dt * (spectrum.estimate + sum(reached)) <= limit and self._overshoot(dt) <= _GIVEN_OVERSHOOT):
                scheme.operator.raise_data_errors()
                raise RunError(
                    f"at t = {self.time:.6g} the nonlinear terms are too stiff for time.dt = {self._given_dt:g}; "
                    "lower it, or leave it out so that the step follows them"
                )
        elif not (dt * lambda_reached <= limit and self._overshoot(dt) <= _OVERSHOOT):
            self.failure = "the nonlinear terms are too stiff, or not finite"
            self._cap = dt / 4
            return False
        self._cap = 2 * self._cap if self._cap < longest else np.inf
        self._accept(dt, until)
        return True

    def _is_held_back(self) -> bool:
        return self._cap < np.inf

    def _overshoot(self, dt: float) -> float:
        """A jump has no slope to bound. It shows as a change of the rate that the slopes do not explain.

        The rate is tried at the end of the step, and after an Euler step, which is as far as any stage goes.
        """
        operator = self.scheme.operator
        jumping = [term for term in operator.nonlinear if term.may_jump]
        if not jumping:
            return 0.0
        own = slice(operator.dofmap.n_rows)
        start = self.scheme.state(self.time)
        euler = start.copy()
        euler[own] += dt * operator.rhs(self.time, start)[own] / operator.mass.lumped[own]
        update_ghosts(operator.dofmap, euler)
        largest = operator.dofmap.largest_by_field
        jump = np.zeros(len(self._typical_sizes))
        for state in (euler, self.scheme.trial_state(self.time + dt)):
            for term in jumping:
                change = term.change_by_jumps(self.time + dt / 2, start, state)
                jump = np.fmax(jump, largest(np.abs(change / operator.mass.lumped)))
        jump, size = global_max(operator.comm, [jump, largest(np.abs(start))])
        return float((dt * jump / np.maximum(np.maximum(size, self._typical_sizes), 1e-300)).max())

    def _memory(self) -> dict[str, Any]:
        return {"cap": self._cap} if self._cap < np.inf else {}

    def _recall(self, memory: dict[str, Any]) -> None:
        self._cap = memory.get("cap", np.inf)
