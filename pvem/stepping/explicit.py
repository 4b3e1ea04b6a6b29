"""The explicit schemes, each as a program of stages for the engine."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from pvem.arrays import Array
from pvem.parallel.collective import largest
from pvem.parallel.halo import Ghosted
from pvem.stepping.engine import REGISTERS, Engine, Program
from pvem.stepping.scheme import Scheme, stage_times
from pvem.stepping.spectrum import Spectrum
from pvem.stepping.tableaus import SSP, ShuOsher
from pvem.system.assembly import System

_STAGES_AT_ONCE = 2**14


class Explicit(Scheme):
    """Programs are written for a unit step from register 0 to register 1, and the two swap when a step is accepted."""

    def __init__(self, name: str, system: System, spectrum: Spectrum) -> None:
        self.spectrum, self._engine = spectrum, Engine(system)
        super().__init__(name, system, self._engine.states[:2])
        self._stiffness: dict[Ghosted, tuple[float, float]] = {}  # each state's, with its time

    @property
    def applications(self) -> int:
        return int(self._engine.applications)

    def seconds(self) -> dict[str, float]:
        return {"halo_wait": self._engine.halo_seconds}

    def _run(self, unit: Program, start: float, dt: float, steps: range) -> None:
        """Repeat a step. The result is in `trial` after an odd number of steps, and else in `current`."""
        step = np.arange(steps.start, steps.stop)[:, None]
        swapped = (step - steps.start + self._engine.states.index(self.current)) % 2 == 1
        swap = np.array([1, 0, *range(2, REGISTERS)])
        sources, targets = (np.where(swapped, swap[names], names).ravel() for names in (unit.sources, unit.targets))
        weights = np.where(swapped[..., None], unit.weights[:, swap], unit.weights).reshape(-1, REGISTERS)
        times = stage_times(start + step * dt, dt, unit.times).ravel()
        self._engine.run(Program(sources, targets, np.tile(dt * unit.gains, len(steps)), weights, times))
        self._stiffness.pop(self.trial, None)

    def reaction_stiffness(self, state: Ghosted, time: float) -> float:
        """An upper bound on what the nonlinear terms add to lambda_max; infinite if the state is not finite."""
        system, rows = self.system, self.system.numbering.rows
        if not system.nonlinear:
            return 0.0
        if state not in self._stiffness or self._stiffness[state][0] != time:
            system.complete(state, time)
            weights, bound = system.lumped_mass**-0.5, np.zeros(system.numbering.size)
            weights[system.numbering.free :] = 0
            for term in system.nonlinear:
                term.add_jacobian_bound(bound, weights, time, state.array)
            local = (bound * weights)[:rows].max(initial=0) if np.isfinite(state.array[:rows]).all() else np.inf
            self._stiffness[state] = time, largest(system.comm, local)
        return self._stiffness[state][1]


class StrongStability(Explicit):
    def __init__(self, name: str, system: System, spectrum: Spectrum) -> None:
        super().__init__(name, system, spectrum)
        self.tableau = SSP[name]
        self._unit = _ssp_program(self.tableau)

    def attempt(self, time: float, dt: float) -> bool:
        self._run(self._unit, time, dt, range(1))
        return True

    def march(self, start: float, dt: float, steps: range) -> None:
        size = _STAGES_AT_ONCE // len(self._unit.gains)
        for first in range(0, len(steps), size):
            part = steps[first : first + size]
            self._run(self._unit, start, dt, part)
            if len(part) % 2:
                self.accept()


class Legendre(Explicit):
    """RKL2 (Meyer, Balsara and Aslam 2014), with the error estimate of RKC (Sommeijer, Shampine and Verwer 1998)."""

    error_order = 3
    failure = "the reaction grew too stiff within a step"
    _MOST_STAGES = 2000  # round-off grows as their square

    def __init__(self, system: System, spectrum: Spectrum, cfl: float, estimate: bool) -> None:
        super().__init__("rkl2", system, spectrum)
        self._bound, self._estimate = spectrum.upper_bound / min(cfl, 1), estimate
        self.longest_step = _legendre_limit(self._MOST_STAGES) / (self._bound or 1e-300)

    def attempt(self, time: float, dt: float) -> bool:
        stiffness = self._bound + 2 * self.reaction_stiffness(self.current, time)
        for _ in range(3):
            if not dt * stiffness < 100 * _legendre_limit(self._MOST_STAGES):
                break
            stages = legendre_stages(dt * stiffness)
            self._run(_legendre_program(stages, self._estimate), time, dt, range(1))
            reached = self.spectrum.upper_bound + self.reaction_stiffness(self.trial, time + dt)
            if dt * reached <= _legendre_limit(stages):
                return True
            stiffness = min(2 * reached, 4 * _legendre_limit(stages) / dt)
        return False

    def error(self) -> Array:
        return self._engine.states[2].array[: self.system.numbering.rows]

    def tolerance_per_step(self, tolerance: float, renewal: float) -> float:
        # At second order a run's error goes as the 2/3 power of a step's, and adds up less where errors are flushed.
        return max(1e-13, min(tolerance, 1e3 * tolerance**1.5) * min(max(1.0, 12 * renewal), 12))


def legendre_stages(stiffness: float) -> int:
    """The fewest stages that are stable for this dt * lambda_max. An odd number damps the fastest modes better."""
    return max(3, math.ceil((math.sqrt(9 + 8 * stiffness) - 1) / 2) | 1)


def _legendre_limit(stages: int) -> float:
    return (stages**2 + stages - 2) / 2


def _summing_to_one(weights: Array, sources: Array) -> Array:
    """Round each row so that it sums to 1 exactly; a bias of one bit would add up over millions of stages."""
    weights = np.round(weights * 2.0**50) / 2.0**50
    weights[np.arange(len(weights)), sources] += 1 - weights.sum(axis=1)
    return weights


def _ssp_program(tableau: ShuOsher) -> Program:
    rows = tableau.one_rate_a_stage()
    # Going backwards, a stage takes a register that holds nothing still needed when it is last read.
    home = {0: 0, len(rows): 1}
    last_read = {j: i for i, (alpha, _) in enumerate(rows) for j in [*alpha, i]}
    for stage in range(len(rows) - 1, 0, -1):
        taken = {home[later] for later in range(stage + 1, max(last_read[stage], stage + 1) + 1)}
        home[stage] = min(set(range(1, REGISTERS)) - taken)
    weights = np.zeros((len(rows), REGISTERS))
    for i, (alpha, _) in enumerate(rows):
        weights[i, [home[j] for j in alpha]] = list(alpha.values())
    chain = np.array([home[stage] for stage in range(len(rows) + 1)])
    gains, times = np.array([gain for _, gain in rows], float), tableau.butcher.sum(axis=1)[:-1]
    return Program(chain[:-1], chain[1:], gains, _summing_to_one(weights, chain[:-1]), times)


@lru_cache(maxsize=64)
def _legendre_program(count: int, estimate: bool) -> Program:
    """Register 3 holds dt L(Y_0). Y_j alternates between 1 and 2, and the error ends in 2."""
    j = np.arange(count + 1)
    b = np.where(j < 2, 1 / 3, (j**2 + j - 2) / np.maximum(2 * j * (j + 1), 1))
    w = 2 / _legendre_limit(count)
    times, home = b * w * j * (j + 1) / 2, np.where(j == 0, 0, 2 - j % 2)
    j = j[2:]
    mu, nu = (2 * j - 1) / j * b[j] / b[j - 1], (1 - j) / j * b[j] / b[j - 2]
    weights = np.zeros((count - 1, REGISTERS))
    weights[:, 0] = 1 - mu - nu
    weights[j - 2, home[j - 1]] += mu
    weights[j - 2, home[j - 2]] += nu
    weights = _summing_to_one(weights, home[j - 1])
    weights[:, 3] = (b[j - 1] - 1) * mu * w
    parts: list[tuple[ArrayLike, ...]] = [
        ([0], [3], [1.0], [[0, 0, 0, 0]], [0.0]),
        ([3], [1], [0.0], [[1, 0, 0, times[1]]], [0.0]),
        (home[j - 1], home[j], mu * w, weights, times[j - 1]),
    ]
    if estimate:  # 0.8 (Y_0 - Y_s) + 0.4 dt (L(Y_0) + L(Y_s))
        parts.append(([1], [2], [0.4], [[0.8, -0.8, 0, 0.4]], [1.0]))
    return Program(*map(np.concatenate, zip(*parts)))
