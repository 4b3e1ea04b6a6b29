"""The strong-stability-preserving Runge-Kutta schemes."""

import numpy as np

from pvem.base.arrays import Array
from pvem.base.work import Work
from pvem.equation.equation import Equation
from pvem.equation.spectrum import Spectrum
from pvem.parallel.petsc import Resources
from pvem.stepping.explicit import ExplicitStepper, hermite, summing_to_one
from pvem.stepping.stages import REGISTERS, Program
from pvem.stepping.stepper import Step, stage_times
from pvem.stepping.tableaus import SSP, ShuOsher

_STAGES_AT_ONCE = 2**14


class SSPRungeKutta(ExplicitStepper):
    def __init__(self, name: str, equation: Equation, spectrum: Spectrum, work: Work, resources: Resources) -> None:
        super().__init__(name, equation, spectrum, work, resources)
        self.tableau = SSP[name]
        self._unit_step = _program(self.tableau)
        self._end_slopes: list[Array] = []  # dt M^-1 F at both ends of the last step, once they are asked for

    def attempt(self, time: float, dt: float) -> Step:
        self._run(self._unit_step, time, dt, range(1))
        self._end_slopes = []
        return Step(time, dt, self._current.rows, self._trial.rows)

    def rows_at(self, step: Step, time: float) -> Array:
        """Interpolate by Hermite's cubic, which costs two more evaluations of F in a step where it is asked for."""
        equation = self.equation
        if not self._end_slopes:
            times = stage_times(step.start, step.dt, np.arange(2))
            states = [equation.state_of_rows(*end) for end in zip(times, (step.old, step.new))]
            self._end_slopes = equation.solve_mass([step.dt * equation.rhs(end.time, end.values) for end in states])
            self.work.applications += 2
        return hermite(step, time, *self._end_slopes)

    def march(self, start: float, dt: float, steps: range) -> None:
        """Many steps run as one program, so that a sweep runs on across their ends."""
        size = _STAGES_AT_ONCE // len(self._unit_step.gains)
        for first in range(0, len(steps), size):
            part = steps[first : first + size]
            self._run(self._unit_step, start, dt, part)
            if len(part) % 2:
                self.accept()


def _program(tableau: ShuOsher) -> Program:
    rows = tableau.one_rhs_a_stage()
    # Going backwards, a stage takes a register that holds nothing still needed when it is last read.
    register = {0: 0, len(rows): 1}
    last_read = {j: i for i, (alpha, _) in enumerate(rows) for j in [*alpha, i]}
    for stage in range(len(rows) - 1, 0, -1):
        taken = {register[later] for later in range(stage + 1, max(last_read[stage], stage + 1) + 1)}
        register[stage] = min(set(range(1, REGISTERS)) - taken)
    weights = np.zeros((len(rows), REGISTERS))
    for i, (alpha, _) in enumerate(rows):
        weights[i, [register[j] for j in alpha]] = list(alpha.values())
    chain = np.array([register[stage] for stage in range(len(rows) + 1)])
    return Program(
        sources=chain[:-1],
        targets=chain[1:],
        gains=np.array([gain for _, gain in rows], float),
        weights=summing_to_one(weights, chain[:-1]),
        times=tableau.butcher.sum(axis=1)[:-1],
    )
