"""Formulas of time at fixed points, such as the Dirichlet values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Boundary, DirichletBC
from pvem.formula.calculus import derivative
from pvem.formula.expression import number
from pvem.formula.formula import Formula
from pvem.space.space import FixedDofs


@dataclass(frozen=True)
class PointData:
    """Each formula has its own points, as variables of shape (points, 1). The values come formula after formula."""

    parts: list[tuple[Formula, dict[str, Array]]]

    def __len__(self) -> int:
        return sum(len(variables["x"]) for _, variables in self.parts)

    def at_times(self, times: Array) -> Array:
        """Shape (points, times)."""
        values = np.empty((len(self), len(times)))
        start = 0
        for formula, variables in self.parts:
            stop = start + len(variables["x"])
            values[start:stop] = formula(t=times, **variables)
            start = stop
        return values

    def at(self, time: float) -> Array:
        """Shape (points,)."""
        return self.at_times(np.array([time]))[:, 0]

    def check(self, times: Array) -> None:
        for formula, variables in self.parts:
            formula.finite(t=times, **variables)

    @property
    def changes_in_time(self) -> bool:
        return any(formula.uses("t") for formula, _ in self.parts)

    def rates(self, duration: float) -> "PointData":
        """The derivatives in t at the same points. A callable is differenced, over a millionth of the `duration`."""
        step = number(1e-6 * duration or 1)
        return PointData([(formula.derived(derivative(formula.node, "t", step)), at) for formula, at in self.parts])


@dataclass(frozen=True)
class Dirichlet:
    """The values g(t) of fixed dofs: `data` has them in the order of `dofs`."""

    dofs: Array
    data: PointData

    def impose(self, state: Array, time: float) -> None:
        if len(self.dofs):
            state[self.dofs] = self.data.at(time)


def dirichlet_entries(fixed: FixedDofs, boundaries: Sequence[Boundary]) -> dict[str, Dirichlet]:
    """Those of one field, by name."""
    entries = {}
    for index, boundary in enumerate(boundaries):
        if isinstance(condition := boundary.conditions[0], DirichletBC):
            own = fixed.entries == index
            points = {"x": fixed.x[own, None], "y": fixed.y[own, None]}
            entries[boundary.name] = Dirichlet(fixed.dofs[own], PointData([(condition.value, points)]))
    return entries


def joined(entries: Sequence[Dirichlet]) -> Dirichlet:
    dofs = np.concatenate([np.empty(0, np.int32), *(entry.dofs for entry in entries)])
    return Dirichlet(dofs, PointData([part for entry in entries for part in entry.data.parts]))
