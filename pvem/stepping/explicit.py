"""What the explicit schemes share: each is a program of stages, on the lumped mass."""

import numpy as np

from pvem.base.arrays import Array
from pvem.dofs.ghosted import Ghosted
from pvem.equation.equation import NonlinearBounds, Operator
from pvem.equation.spectrum import Spectrum
from pvem.parallel.petsc import Resources
from pvem.stepping.stages import REGISTERS, Program, StageRunner
from pvem.stepping.stepper import Scheme, stage_times


class Explicit(Scheme):
    """Programs are written for a unit step from register 0 to register 1, and the two swap when a step is accepted."""

    def __init__(self, name: str, operator: Operator, spectrum: Spectrum, resources: Resources) -> None:
        self.spectrum = spectrum
        self._runner = StageRunner(operator, resources)
        super().__init__(name, operator, *self._runner.states[:2])
        self._known_bounds: dict[Ghosted, tuple[float, NonlinearBounds]] = {}  # with the state's time

    def set_rows(self, rows: Array) -> None:
        super().set_rows(rows)
        self._known_bounds.clear()

    def seconds(self) -> dict[str, float]:
        return {"halo_wait": self._runner.halo_seconds}

    def nonlinear_bounds(self, time: float, linear_bound: float = 0) -> NonlinearBounds:
        return self._nonlinear_bounds(self._current, time)

    def trial_nonlinear_bounds(self, time: float) -> NonlinearBounds:
        """After the last attempt. They are infinite if that state is not finite."""
        return self._nonlinear_bounds(self._trial, time)

    def _nonlinear_bounds(self, state: Ghosted, time: float) -> NonlinearBounds:
        operator = self.operator
        if not operator.is_nonlinear:
            return NonlinearBounds(0.0, 0.0)
        if state not in self._known_bounds or self._known_bounds[state][0] != time:
            bounds = operator.nonlinear_bounds(time, operator.complete(state, time), self.spectrum.upper_bound)
            self._known_bounds[state] = time, bounds
        return self._known_bounds[state][1]

    def _run(self, unit: Program, start: float, dt: float, steps: range) -> None:
        """Repeat a step. The result is the trial state after an odd number of steps, and else the current one."""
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
        self.applications += int(np.count_nonzero(program.gains))
        self._known_bounds.pop(self._trial, None)


def summing_to_one(weights: Array, sources: Array) -> Array:
    """Round each row so that it sums to 1 exactly; a bias of one bit would add up over millions of stages."""
    weights = np.round(weights * 2.0**50) / 2.0**50
    weights[np.arange(len(weights)), sources] += 1 - weights.sum(axis=1)
    return weights
