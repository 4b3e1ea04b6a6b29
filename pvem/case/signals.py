"""How a case's data change in time, so that adaptive steps cannot stride over a pulse."""

from collections.abc import Iterable

import numpy as np

from pvem.arrays import Array
from pvem.case.calculus import derivative
from pvem.case.expression import COMPARISONS, ZERO, Node, substitute, walk
from pvem.case.formula import Formula

_SAMPLES = 16384


class Signals:
    """The parts of some formulas that depend on time alone, sampled from 0 to `end`."""

    def __init__(self, formulas: Iterable[Formula], end: float) -> None:
        roots = [formula.node for formula in formulas]
        nodes = dict.fromkeys(node for root in roots for node in walk(root))
        signals = [*roots, *(arg for node in nodes if node.variables != {"t"} for arg in node.args)]
        self.switches = sorted({time for node in nodes if 0 < (time := _switch_time(node)) < end})
        self._times = np.linspace(0, end, _SAMPLES + 1)
        change = np.zeros(_SAMPLES)
        for node in {node for node in signals if node.variables == {"t"}}:
            change = np.maximum(change, _relative_change(Formula(node, "")(t=self._times)))
        self.busiest = float(self._times[change.argmax() + 1])  # when the data change fastest
        self._variation = np.concatenate([[0], np.cumsum(change)])

    @property
    def swings(self) -> float:
        """How many times the data cross their whole range: 0 when constant, 1 for a ramp, 2 for a pulse."""
        return float(self._variation[-1])

    def longest_step(self, time: float) -> float:
        """The step from `time` over which the data cross their range once at most."""
        allowed = np.interp(time, self._times, self._variation) + 1.001
        beyond = np.searchsorted(self._variation, allowed)
        return np.inf if beyond > _SAMPLES else float(self._times[beyond] - time)


def _relative_change(values: Array) -> Array:
    values = np.where(np.isfinite(values), values / 4, 0)  # so that no difference overflows
    return np.abs(np.diff(values)) / (np.ptp(values) or 1)


def _switch_time(node: Node) -> float:
    """When a comparison such as `t < 5` changes its answer; 0 for any other node."""
    if node.op not in COMPARISONS or node.variables != {"t"} or any(part.op == "call" for part in walk(node)):
        return 0.0
    gap = node.args[0] - node.args[1]
    slope = derivative(gap, "t")
    if slope.op != "number" or slope is ZERO:
        return 0.0
    return -substitute(gap, {"t": ZERO}).value / slope.value
