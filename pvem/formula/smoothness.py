"""Proven bounds on the first four derivatives of a formula along one variable, over a box of all its variables."""

import math
from collections.abc import Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from pvem.formula.calculus import STEPS, derivative
from pvem.formula.expression import ONE, Node, apply, fold, variable
from pvem.formula.intervals import Interval, apply_to_intervals, crosses_cut, divide, truth, value_range, wraps
from pvem.formula.lookup import Lookup

_Z = variable("z")
_FLAT = (0.0, 0.0, 0.0, 0.0)

Taylor = tuple[Any, ...]


class Smoothness(NamedTuple):
    values: Interval
    taylor: Taylor  # upper bounds on |f^(k)| / k! for k = 1 to 4. They mean nothing where the formula is rough.
    is_rough: Any  # whether it may have a jump or a kink along the variable, be it on the edge of the box

    @property
    def fourth(self) -> Any:
        """A bound on |f''''| / 24 that is infinite where there is none."""
        return np.where(self.is_rough | np.isnan(self.taylor[3]), np.inf, self.taylor[3])


def smoothness(root: Node, along: str, variables: Mapping[str, Interval]) -> Smoothness:
    def rule(node: Node, parts: list[Smoothness]) -> Smoothness:
        values = apply_to_intervals(node, [part.values for part in parts], variables)
        if along not in node.variables:
            return Smoothness(values, _FLAT, np.False_)
        taylor, is_rough = _derivatives(node, values, parts)
        # What does not vary is smooth, whatever lies beneath it.
        is_flat = values.low == values.high
        if node.op != "variable" and np.any(is_flat & is_rough):
            taylor = tuple(np.where(is_flat & is_rough, 0.0, bound) for bound in taylor)
            is_rough = is_rough & ~is_flat
        return Smoothness(values, taylor, is_rough)

    with np.errstate(all="ignore"):
        return fold(root, rule)


def _derivatives(node: Node, values: Interval, parts: list[Smoothness]) -> tuple[Taylor, Any]:
    if node.op == "variable":
        return (1.0, 0.0, 0.0, 0.0), np.False_
    if node.op in STEPS:
        return _FLAT, values.low != values.high
    if isinstance(node.value, Lookup):
        slope = Interval(*node.value.slope.range_over(*parts[0].values)).magnitude
        has_kink = node.value.has_point_in(*parts[0].values)
        return _compose([slope, 0.0, 0.0, 0.0], parts[0].taylor), parts[0].is_rough | has_kink
    if node.op == "call":
        return _FLAT, np.True_
    if node.op == "where":
        surely, possibly = truth(parts[0].values)
        switches = (surely != possibly) & _varies(parts[0])
        return _branches(surely == 1, possibly == 0, switches, *parts[1:])
    a = parts[0]
    b = parts[-1]
    if node.op in ("min", "max"):
        a_is_less = a.values.high < b.values.low
        b_is_less = b.values.high < a.values.low
        first, second = (a_is_less, b_is_less) if node.op == "min" else (b_is_less, a_is_less)
        return _branches(first, second, ~(first | second), a, b)
    is_rough = a.is_rough | b.is_rough
    match node.op:
        case "negative":
            return a.taylor, is_rough
        case "abs":
            return a.taylor, is_rough | ((a.values.low <= 0) & (a.values.high >= 0))
        case "+" | "-":
            return _sum(a.taylor, b.taylor), is_rough
        case "*" | "square":
            return _product(a, b), is_rough
        case "/":
            return _quotient(a, b).taylor, is_rough
        case "mod":
            quotient = divide(a.values, b.values).magnitude + 1
            multiples = tuple(_times(quotient, bound) for bound in b.taylor)
            return _sum(a.taylor, multiples), is_rough | wraps(a.values, b.values)
        case "hypot":
            squares = Interval(values.low**2, values.high**2)
            return _chain(apply("sqrt", _Z), Smoothness(squares, _sum(_product(a, a), _product(b, b)), False)), is_rough
        case "atan2":  # it has the derivatives of atan(a / b), and of atan(b / a)
            both = [_chain(apply("atan", _Z), _quotient(*pair)) for pair in ((a, b), (b, a))]
            return tuple(map(np.fmin, *both)), is_rough | crosses_cut(a.values, b.values)
        case "pow" if node.args[1].op == "number":
            return _chain(Node("pow", (_Z, node.args[1])), a), is_rough
        case "pow":  # exp(b log a)
            logarithm = Smoothness(value_range(apply("log", _Z), {"z": a.values}), _chain(apply("log", _Z), a), False)
            exponential = [values.magnitude / math.factorial(k) for k in range(1, 5)]
            return _compose(exponential, _product(b, logarithm)), is_rough
    return _chain(Node(node.op, (_Z,)), a), is_rough


def _varies(part: Smoothness) -> Any:
    return part.is_rough | (part.taylor[0] != 0)


def _branches(is_first: Any, is_second: Any, switches: Any, a: Smoothness, b: Smoothness) -> tuple[Taylor, Any]:
    """Of a choice. Where neither branch is sure, either may hold."""
    taylor = tuple(np.where(is_first, p, np.where(is_second, q, np.maximum(p, q))) for p, q in zip(a.taylor, b.taylor))
    return taylor, switches | (a.is_rough & ~is_second) | (b.is_rough & ~is_first)


def _is_zero(bound: Any) -> bool:
    return isinstance(bound, float) and bound == 0


def _times(first: Any, second: Any) -> Any:
    """An exact zero stays one, which spares most of the work and meets no infinity."""
    return 0.0 if _is_zero(first) or _is_zero(second) else first * second


def _plus(*bounds: Any) -> Any:
    present = [bound for bound in bounds if not _is_zero(bound)]
    return sum(present[1:], present[0]) if present else 0.0


def _sum(a: Taylor, b: Taylor) -> Taylor:
    return tuple(map(_plus, a, b))


def _product(a: Smoothness, b: Smoothness) -> Taylor:
    """Leibniz's rule."""
    left = (a.values.magnitude, *a.taylor)
    right = (b.values.magnitude, *b.taylor)
    return tuple(_plus(*(_times(left[j], right[k - j]) for j in range(k + 1))) for k in range(1, 5))


def _quotient(a: Smoothness, b: Smoothness) -> Smoothness:
    inverse = Smoothness(divide(Interval(1.0, 1.0), b.values), _chain(Node("pow", (_Z, -ONE)), b), False)
    return Smoothness(divide(a.values, b.values), _product(a, inverse), False)


def _chain(function: Node, inner: Smoothness) -> Taylor:
    """Of `function`, a formula in z, at z = inner."""
    if all(map(_is_zero, inner.taylor)):
        return _FLAT
    ranges = {slope: value_range(slope, {"z": inner.values}).magnitude for slope in set(_slopes(function))}
    return _compose([ranges[slope] / math.factorial(k) for k, slope in enumerate(_slopes(function), 1)], inner.taylor)


@cache
def _slopes(function: Node) -> list[Node]:
    slopes = [derivative(function, "z")]
    while len(slopes) < 4:
        slopes.append(derivative(slopes[-1], "z"))
    return slopes


def _compose(outer: list[Any], inner: Taylor) -> Taylor:
    """Faà di Bruno's formula, for bounds on the Taylor coefficients of both functions."""
    f1, f2, f3, f4 = outer
    g1, g2, g3, g4 = inner
    square = _times(g1, g1)
    return (
        _times(f1, g1),
        _plus(_times(f1, g2), _times(f2, square)),
        _plus(_times(f1, g3), _times(f2, _times(2 * g1, g2)), _times(f3, _times(square, g1))),
        _plus(
            _times(f1, g4),
            _times(f2, _plus(_times(2 * g1, g3), _times(g2, g2))),
            _times(f3, _times(3 * square, g2)),
            _times(f4, _times(square, square)),
        ),
    )
