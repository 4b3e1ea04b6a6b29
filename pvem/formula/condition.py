"""Evaluating `where` conditions so that round-off in a mesh does not change what they select."""

from decimal import Decimal

import numpy as np

from pvem.base.arrays import Array
from pvem.formula.expression import COMPARISONS, LOGIC, Node, fold, walk
from pvem.formula.formula import Formula

# Points count as equal within this fraction of their cell's size.
TOLERANCE = 1e-4


def holds(condition: Formula, points: Array, sizes: Array, ends: tuple[Array, Array] | None = None) -> Array:
    """Whether the condition holds at each point, in a cell of the given size.

    For an edge, the point is its middle and `==` is tested at its `ends`. So `x == 0.5` skips an edge that merely
    crosses that line, and `x^2 + y^2 == 1` finds the chords of a circle.
    """
    noise = 8 * np.spacing(np.abs(points).max(axis=1, initial=0))
    reach = TOLERANCE * sizes + noise

    def gap(node: Node, at: Array) -> tuple[Array, Array]:
        """The left side less the right, and how fast that changes with position."""
        difference = condition.derived(node.args[0] - node.args[1])
        x, y = at.T
        value = difference(x=x, y=y)
        slope = abs(difference(x=x + reach, y=y) - value) + abs(difference(x=x, y=y + reach) - value)
        return value, np.nan_to_num(slope / reach, posinf=0)

    def rule(node: Node, parts: list[Array | None]) -> Array | None:
        if node.op in LOGIC:
            return LOGIC[node.op](*map(truth, node.args, parts))
        if node.op not in COMPARISONS:
            return None
        if node.op == "==":
            return np.all(
                [abs(value) <= slope * reach for value, slope in (gap(node, at) for at in ends or [points])], 0
            )
        value, slope = gap(node, points)
        if node.op == "<=":
            return value <= slope * reach
        return value < -np.minimum(slope * reach, _precision(node) + slope * noise)

    def truth(node: Node, known: Array | None) -> Array:
        return condition.derived(node).finite(x=points[:, 0], y=points[:, 1]) != 0 if known is None else known

    with np.errstate(invalid="ignore"):
        return np.broadcast_to(truth(condition.node, fold(condition.node, rule)), len(points))


def _precision(comparison: Node) -> float:
    """A tenth of the last digit written: in `x < 1e-9` or `x > 0.999999` the bound is the user's own tolerance."""
    return min(map(_last_digit, walk(comparison))) / 10


def _last_digit(node: Node) -> float:
    if node.op != "number" or node.value == 0:
        return np.inf
    return 10.0 ** int(Decimal(f"{node.value:.15g}").normalize().as_tuple().exponent)
