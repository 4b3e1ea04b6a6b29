"""Many formulas of time, evaluated together."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.expression import Node, fold, variable
from pvem.formula.formula import Formula


class FormulaBatch:
    """Formulas of t alone. Those that differ only in their numbers are evaluated as one, on columns of the numbers."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self._count = len(formulas)
        alike: dict[Node, dict[int, list[float]]] = defaultdict(dict)
        for row, formula in enumerate(formulas):
            pattern, numbers = _without_numbers(formula.node)
            alike[pattern][row] = numbers
        self._groups = []
        for pattern, numbers_by_row in alike.items():
            rows = np.array(list(numbers_by_row))
            columns = np.array(list(numbers_by_row.values())).T
            # A number that all share stays a scalar, so that a common factor such as sin(6*t) is evaluated once.
            slots = {
                _slot_name(slot): column[0] if (column == column[0]).all() else column[:, None]
                for slot, column in enumerate(columns)
            }
            self._groups.append((rows, formulas[rows[0]].derived(pattern), slots))

    def __call__(self, times: Array) -> Array:
        """Shape (formulas, times)."""
        values = np.empty((self._count, len(times)))
        for rows, pattern, slots in self._groups:
            values[rows] = pattern(t=times, **slots)
        return values


def _without_numbers(root: Node) -> tuple[Node, list[float]]:
    """The formula with a variable in place of each use of a number, and those numbers."""
    numbers: list[float] = []

    def slot_for(node: Node) -> Node:
        if node.op != "number":
            return node
        numbers.append(node.value)
        return variable(_slot_name(len(numbers) - 1))

    pattern = fold(root, lambda node, args: Node(node.op, tuple(map(slot_for, args)), node.value))
    return slot_for(pattern), numbers


def _slot_name(slot: int) -> str:
    return f"#{slot}"
