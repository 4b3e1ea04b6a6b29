"""Many formulas of time, evaluated together."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.expression import Node, fold, variable
from pvem.formula.formula import Formula


class Family(NamedTuple):
    """Formulas that differ only in their numbers. The pattern has a variable, or *slot*, in place of each number."""

    members: Array  # the indices of the formulas
    pattern: Formula
    slots: dict[str, Array]  # a number for each member, or one for all

    def numbers_of(self, which: Array) -> dict[str, Array]:
        """The slots' values at these places in `members`. A shared one stays a scalar, which spares work on it."""
        return {name: numbers[which] if numbers.ndim else numbers for name, numbers in self.slots.items()}


def families_of(formulas: Sequence[Formula]) -> list[Family]:
    alike: dict[Node, dict[int, list[float]]] = defaultdict(dict)
    for index, formula in enumerate(formulas):
        pattern, numbers = _without_numbers(formula.node)
        alike[pattern][index] = numbers
    families = []
    for pattern, numbers_by_member in alike.items():
        members = np.array(list(numbers_by_member))
        columns = np.array(list(numbers_by_member.values())).T
        slots = {
            _slot_name(slot): column[0] if (column == column[0]).all() else column
            for slot, column in enumerate(columns)
        }
        families.append(Family(members, formulas[members[0]].derived(pattern), slots))
    return families


class FormulaBatch:
    """Formulas of t alone. Each family of them is evaluated as one."""

    def __init__(self, formulas: Sequence[Formula]) -> None:
        self._count = len(formulas)
        self._families = [
            (family, family.numbers_of(np.arange(len(family.members))[:, None])) for family in families_of(formulas)
        ]

    def __call__(self, times: Array) -> Array:
        """Shape (formulas, times)."""
        values = np.empty((self._count, len(times)))
        for family, numbers in self._families:
            values[family.members] = family.pattern(t=times, **numbers)
        return values


def _without_numbers(root: Node) -> tuple[Node, list[float]]:
    """The pattern of a formula, and the numbers of its slots."""
    numbers: list[float] = []

    def slot_for(node: Node) -> Node:
        if node.op != "number":
            return node
        numbers.append(node.value)
        return variable(_slot_name(len(numbers) - 1))

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "pow":  # bounds on a power are far closer if its exponent is known
            return Node("pow", (slot_for(args[0]), args[1]))
        return Node(node.op, tuple(map(slot_for, args)), node.value)

    return slot_for(fold(root, rule)), numbers


def _slot_name(slot: int) -> str:
    return f"#{slot}"
