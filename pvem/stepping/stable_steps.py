"""The steps of an SSP scheme on a nonlinear equation, where the bound on lambda_max moves with the solution."""

from typing import Any

import numpy as np

from pvem.base.errors import RunError
from pvem.dofs.ghosted import update_ghosts
from pvem.equation.spectral_bound import Excess
from pvem.parallel.collective import global_max
from pvem.stepping.feature_limit import FeatureLimit
from pvem.stepping.ssp import SSPRungeKutta
from pvem.stepping.step_size import Position, StepSize, TimeGrid
from pvem.stepping.stepper import Step, Stepper

_REACTION_MARGIN = 8  # no error control watches the reaction, so it gets several steps in its own time scale
_OVERSHOOT = 1e-5  # of the solution's size: how far a step may carry it past a jump of the reaction
_GIVEN_OVERSHOOT = 1e-2  # the same for a step that the user has chosen


def stable_step(stepper: SSPRungeKutta, excess: Excess, cfl: float) -> float:
    """Return the step that is stable for the stiffness and the `excess`, and short enough for the reactions."""
    lambda_max = stepper.spectrum.upper_bound + excess.diffusive + _REACTION_MARGIN * excess.other
    return stepper.tableau.stable_step(lambda_max, cfl)


class StableSteps(StepSize):
    """A step is taken again if the terms have outgrown it by its end. A given `dt` then ends the run instead."""

    def __init__(self, cfl: float, dt: float | None, max_dt: float, features: FeatureLimit | None) -> None:
        self._cfl = cfl
        self._given_dt = dt
        self._max_dt = max_dt
        self._features = features
        self._longest = np.inf  # of the last proposal, before the cap
        self._cap = np.inf  # after a rejection, or near a feature of a law

    def propose(self, stepper: Stepper, position: Position) -> TimeGrid:
        assert isinstance(stepper, SSPRungeKutta)
        stable = stable_step(stepper, stepper.excess(position.time), self._cfl)
        self._longest = self._given_dt or min(stable, self._max_dt)
        return self._grid(stepper, position, min(self._longest, self._cap))

    def judge(self, stepper: Stepper, step: Step, position: Position) -> bool:
        assert isinstance(stepper, SSPRungeKutta)
        limit = stepper.tableau.linear_limit
        reached = stepper.trial_excess(step.start + step.dt)
        if self._given_dt:
            is_stable = step.dt * (stepper.spectrum.estimate + sum(reached)) <= limit
            if not (is_stable and _overshoot(stepper, step) <= _GIVEN_OVERSHOOT):
                stepper.equation.raise_data_errors()
                raise RunError(
                    f"at t = {step.start:.6g} the nonlinear terms are too stiff for time.dt = {self._given_dt:g}; "
                    "lower it, or leave it out so that the step follows them"
                )
            return True
        lambda_reached = stepper.spectrum.upper_bound + reached.diffusive + _REACTION_MARGIN / 2 * reached.other
        is_good = step.dt * lambda_reached <= limit and _overshoot(stepper, step) <= _OVERSHOOT
        if not is_good:
            self._failure = "the nonlinear terms are too stiff, or not finite"
            self._cap = step.dt / 4
            return False
        self._failure = ""
        is_resolved, longest = self._features.judge(step) if self._features else (True, np.inf)
        self._cap = min(2 * self._cap if self._cap < self._longest else np.inf, longest)
        return is_resolved

    def is_held_back(self) -> bool:
        return self._cap < np.inf

    def saved(self) -> dict[str, Any]:
        return {"cap": self._cap} if self._cap < np.inf else {}

    def restore(self, saved: dict[str, Any]) -> None:
        self._cap = saved.get("cap", np.inf)


def _overshoot(stepper: Stepper, step: Step) -> float:
    """Return how far the step may have carried a field past a jump, relative to the size of that field.

    A jump has no slope to bound. It shows as a change of the rate that the slopes do not explain. The rate is tried at
    the end of the step, and after an Euler step, which is as far as any stage goes.
    """
    equation = stepper.equation
    if not equation.jumping_terms:
        return 0.0
    own = slice(equation.dofmap.n_rows)
    start = stepper.state(step.start).values
    euler = start.copy()
    euler[own] += step.dt * equation.rhs(step.start, start)[own] / equation.mass.lumped[own]
    update_ghosts(equation.dofmap, euler)
    largest = equation.dofmap.largest_by_field
    jump = np.zeros(len(equation.scales))
    for values in (euler, stepper.trial_state(step.start + step.dt).values):
        for term in equation.jumping_terms:
            change = term.change_by_jumps(step.start + step.dt / 2, start, values)
            jump = np.fmax(jump, largest(np.abs(change / equation.mass.lumped)))
    jump, size = global_max(equation.comm, [jump, largest(np.abs(start))])
    size = np.maximum(size, [max(scale.size, 1e-300) for scale in equation.scales])
    return float((step.dt * jump / size).max())
