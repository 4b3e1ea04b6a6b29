"""Formulas of time at fixed points, such as the Dirichlet values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.case.physics import Boundary, DirichletBC
from pvem.formula.batch import FormulaBatch
from pvem.formula.calculus import derivative
from pvem.formula.expression import number
from pvem.formula.formula import Formula
from pvem.space.space import FixedDofs


@dataclass(frozen=True)
class PointData:
    """Each formula has its own points, as variables of shape (points, 1). The values come formula after formula."""

    parts: list[tuple[Formula, dict[str, Array]]]

    def __len__(self) -> int:
        return int(self._offsets[-1])

    def at_times(self, times: Array) -> Array:
        """Shape (points, times)."""
        values = np.empty((len(self), len(times)))
        batch, points, rows = self._uniform_parts
        values[points] = batch(times)[rows]
        for index in self._varying_parts:
            formula, variables = self.parts[index]
            values[self._offsets[index] : self._offsets[index + 1]] = formula(t=times, **variables)
        return values

    @cached_property
    def _offsets(self) -> Array:
        return offsets_of(np.array([len(variables["x"]) for _, variables in self.parts], np.int64))

    @cached_property
    def _varying_parts(self) -> list[int]:
        """The indices of the parts whose values differ from point to point."""
        return [index for index, (formula, _) in enumerate(self.parts) if formula.node.variables - {"t"}]

    @cached_property
    def _uniform_parts(self) -> tuple[FormulaBatch, Array, Array]:
        """The formulas of the other parts, their points, and the formula of each such point."""
        indices = np.delete(np.arange(len(self.parts)), self._varying_parts)
        sizes = np.diff(self._offsets)[indices]
        batch = FormulaBatch([self.parts[index][0] for index in indices])
        return batch, ranges(self._offsets[indices], sizes), np.repeat(np.arange(len(indices)), sizes)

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
    starts = np.searchsorted(fixed.entries, np.arange(len(boundaries) + 1))
    for index, boundary in enumerate(boundaries):
        if isinstance(condition := boundary.conditions[0], DirichletBC):
            own = slice(*starts[index : index + 2])
            points = {"x": fixed.x[own, None], "y": fixed.y[own, None]}
            entries[boundary.name] = Dirichlet(fixed.dofs[own], PointData([(condition.value, points)]))
    return entries


def joined(entries: Sequence[Dirichlet]) -> Dirichlet:
    dofs = np.concatenate([np.empty(0, np.int32), *(entry.dofs for entry in entries)])
    return Dirichlet(dofs, PointData([part for entry in entries for part in entry.data.parts]))
