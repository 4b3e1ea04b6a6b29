"""What the explicit schemes share: each is a program of stages, on the lumped mass."""

import numpy as np

from pvem.base.arrays import Array
from pvem.base.work import Work
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import Equation
from pvem.equation.spectral_bound import Excess
from pvem.equation.spectrum import Spectrum
from pvem.parallel.petsc import Resources
from pvem.stepping.stages import REGISTERS, Program, StageRunner
from pvem.stepping.stepper import Step, Stepper, stage_times


class ExplicitStepper(Stepper):
    """Programs are written for a unit step from register 0 to register 1, and the two swap when a step is accepted."""

    def __init__(self, name: str, equation: Equation, spectrum: Spectrum, work: Work, resources: Resources) -> None:
        self._runner = StageRunner(equation, work, resources)
        super().__init__(name, equation, spectrum, work, *self._runner.states[:2])
        self._known_excess: dict[Ghosted, tuple[float, Excess]] = {}  # of each register, with the time

    def set_rows(self, rows: Array) -> None:
        super().set_rows(rows)
        self._known_excess.clear()

    def excess(self, time: float) -> Excess:
        return self._excess_of(self._current, time)

    def trial_excess(self, time: float) -> Excess:
        """Bound the same after the last attempt. If that has left a nonlinear state not finite, so is the bound."""
        return self._excess_of(self._trial, time)

    def _excess_of(self, rows: Ghosted, time: float) -> Excess:
        if self._excess_bound.constant is not None:
            return self._excess_bound.constant
        if rows not in self._known_excess or self._known_excess[rows][0] != time:
            self._known_excess[rows] = time, self._excess_bound(self.equation.state(time, rows))
        return self._known_excess[rows][1]

    def _run(self, unit: Program, start: float, dt: float, steps: range) -> None:
        """Repeat a step. The result is in the trial register after an odd number of steps, and else in the other."""
        step = np.arange(steps.start, steps.stop)[:, None]
        is_swapped = (step - steps.start + self._runner.states.index(self._current)) % 2 == 1
        swap = np.array([1, 0, *range(2, REGISTERS)])
        program = Program(
            sources=np.where(is_swapped, swap[unit.sources], unit.sources).ravel(),
            targets=np.where(is_swapped, swap[unit.targets], unit.targets).ravel(),
            gains=np.tile(dt * unit.gains, len(steps)),
            weights=np.where(is_swapped[..., None], unit.weights[:, swap], unit.weights).reshape(-1, REGISTERS),
            times=stage_times(start + step * dt, dt, unit.times).ravel(),
            data_times=None if unit.data_times is None else stage_times(start + steps.start * dt, dt, unit.data_times),
            data_weights=unit.data_weights,
        )
        self._runner.run(program)
        self._known_excess.pop(self._trial, None)


def hermite(step: Step, time: float, at_start: Array, at_end: Array) -> Array:
    """Evaluate the cubic that has the step's rows at its ends, and there the slopes `at_start / dt`, `at_end / dt`."""
    s = step.fraction(time)
    rows = s**2 * (3 - 2 * s) * (step.new - step.old)
    rows += s * (1 - s) ** 2 * at_start
    rows -= s**2 * (1 - s) * at_end
    return step.old + rows


def summing_to_one(weights: Array, sources: Array) -> Array:
    """Round each row so that it sums to 1 exactly; a bias of one bit would add up over millions of stages."""
    weights = np.round(weights * 2.0**50) / 2.0**50
    weights[np.arange(len(weights)), sources] += 1 - weights.sum(axis=1)
    return weights
