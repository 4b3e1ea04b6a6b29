"""Derivatives of formulas, and their separation into factors of time and of space.

These few rules stand in for a computer algebra system, whose import every rank would pay for.
The tests check them against SymPy.
"""

import math
from collections.abc import Callable
from functools import partial

from pvem.formula.expression import COMPARISONS, LOGIC, ONE, ZERO, Node, apply, field_names, fold, number
from pvem.formula.lookup import Lookup

MAX_TERMS = 8

_SLOPES: dict[str, Callable[[Node], Node]] = {
    "negative": lambda a: -ONE,
    "square": lambda a: a * 2,
    "sin": partial(apply, "cos"),
    "cos": lambda a: -apply("sin", a),
    "tan": lambda a: apply("tan", a) ** 2 + 1,
    "sinh": partial(apply, "cosh"),
    "cosh": partial(apply, "sinh"),
    "tanh": lambda a: ONE - apply("tanh", a) ** 2,
    "asin": lambda a: (ONE - a**2) ** -0.5,
    "acos": lambda a: -((ONE - a**2) ** -0.5),
    "atan": lambda a: ONE / (a**2 + 1),
    "asinh": lambda a: (a**2 + 1) ** -0.5,
    "acosh": lambda a: (a**2 - 1) ** -0.5,
    "atanh": lambda a: ONE / (ONE - a**2),
    "exp": partial(apply, "exp"),
    "log": lambda a: ONE / a,
    "log2": lambda a: ONE / (a * math.log(2)),
    "log10": lambda a: ONE / (a * math.log(10)),
    "sqrt": lambda a: number(0.5) / apply("sqrt", a),
    "abs": partial(apply, "sign"),
    "erf": lambda a: apply("exp", -(a**2)) * (2 / math.sqrt(math.pi)),
    "erfc": lambda a: apply("exp", -(a**2)) * (-2 / math.sqrt(math.pi)),
}
STEPS = {"sign", "floor", "ceil", *COMPARISONS, *LOGIC}


def derivative(root: Node, name: str, step: Node = ONE) -> Node:
    """The derivative away from jumps and kinks. A Python callable is differenced over `step` each way."""

    def rule(node: Node, slopes: list[Node]) -> Node:
        if name not in node.variables or node.op in STEPS or node.op == "constant":
            return ZERO
        if node.op == "variable":
            return ONE
        if isinstance(node.value, Lookup):
            return ZERO if node.value.is_step else Node("call", node.args, node.value.slope) * slopes[0]
        if node.op == "call":
            ahead, behind = (tuple(a + d * shift for a, d in zip(node.args, slopes)) for shift in (step, -step))
            return (Node("call", ahead, node.value) - Node("call", behind, node.value)) / (step * 2)
        if node.op == "where":
            return apply("where", node.args[0], *slopes[1:])
        if node.op in _SLOPES:
            return _SLOPES[node.op](node.args[0]) * slopes[0]
        return _binary_rule(node, *node.args, *slopes)

    return fold(root, rule)


def _binary_rule(node: Node, *operands: Node) -> Node:
    a, b, da, db = operands
    match node.op:
        case "+" | "-":
            return apply(node.op, da, db)
        case "*":
            return da * b + a * db
        case "/":
            return (da - node * db) / b
        case "pow":
            return b * a ** (b - 1) * da + node * apply("log", a) * db
        case "min":
            return apply("where", apply("<", a, b), da, db)
        case "max":
            return apply("where", apply("<", a, b), db, da)
        case "atan2":
            return (da * b - a * db) / (a**2 + b**2)
        case "hypot":
            return (a * da + b * db) / node
    return da - apply("floor", a / b) * db  # mod


def has_constant_slopes(root: Node) -> bool:
    """Tell whether a formula has the form `sum(a_k(x, y) * field_k) + b(t, x, y)`."""

    def is_coefficient(node: Node) -> bool:
        return not field_names(node) and "t" not in node.variables

    def rule(node: Node, are_linear: list[bool]) -> bool:
        if node.op == "variable" or not field_names(node):
            return True
        if node.op in ("+", "-", "negative"):
            return all(are_linear)
        if node.op == "*":
            return all(are_linear) and any(map(is_coefficient, node.args))
        if node.op == "/":
            return are_linear[0] and is_coefficient(node.args[1])
        return node.op == "where" and is_coefficient(node.args[0]) and all(are_linear)

    return fold(root, rule)


Terms = dict[Node, Node]


def separate(root: Node) -> tuple[Terms, Node]:
    """Write a formula as `sum(g(t) * F(x, y)) + rest`, and return `{g: F}` and the rest."""

    def rule(node: Node, parts: list[tuple[Terms, Node]]) -> tuple[Terms, Node]:
        if "t" not in node.variables:
            return {ONE: node}, ZERO
        if node.variables == {"t"}:
            return {node: ONE}, ZERO
        terms, rest = _separate_operation(node, parts)
        return (terms, rest) if 0 < len(terms) <= MAX_TERMS else ({}, node)

    terms, rest = fold(root, rule)
    return {factor: field for factor, field in terms.items() if field is not ZERO}, rest


def _separate_operation(node: Node, parts: list[tuple[Terms, Node]]) -> tuple[Terms, Node]:
    if node.op == "negative":
        return {factor: -field for factor, field in parts[0][0].items()}, -parts[0][1]
    if node.op in ("+", "-"):
        return _pairwise(partial(apply, node.op), *parts)
    if node.op == "where" and "t" not in node.args[0].variables:
        return _pairwise(partial(apply, "where", node.args[0]), *parts[1:])
    if any(rest is not ZERO for _, rest in parts):
        return {}, node
    terms = [part[0] for part in parts]
    if node.op == "where" and node.args[0].variables == {"t"}:
        branches = (
            {apply("where", node.args[0], g, 0): field for g, field in terms[1].items()},
            {apply("where", node.args[0], 0, g): field for g, field in terms[2].items()},
        )
        return _pairwise(Node.__add__, (branches[0], ZERO), (branches[1], ZERO))
    if node.op in ("*", "square") or (node.op == "/" and len(terms[1]) == 1):
        return _products("/" if node.op == "/" else "*", terms[0], terms[-1]), ZERO
    return {}, node


def _pairwise(join: Callable[..., Node], left: tuple[Terms, Node], right: tuple[Terms, Node]) -> tuple[Terms, Node]:
    factors = left[0] | right[0]
    return {g: join(left[0].get(g, ZERO), right[0].get(g, ZERO)) for g in factors}, join(left[1], right[1])


def _products(op: str, left: Terms, right: Terms) -> Terms:
    # Multiplying out two sums, as in (x - t)^2, would cancel digits far from the origin.
    if len(left) > 1 and len(right) > 1:
        return {}
    terms: Terms = {}
    for g, field in left.items():
        for h, other in right.items():
            factor = apply(op, g, h)
            terms[factor] = terms.get(factor, ZERO) + apply(op, field, other)
    return terms
