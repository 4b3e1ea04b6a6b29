"""Rewriting a reaction so that it is well behaved wherever the discrete solution may go."""

from collections.abc import Mapping

from pvem.formula.calculus import STEPS
from pvem.formula.expression import (
    ZERO,
    Node,
    apply,
    combine,
    field_names,
    fold,
    largest_parts,
    number,
    rebuilt,
    substitute,
    variable,
    walk,
)
from pvem.formula.lookup import Lookup


def split_off_source(root: Node) -> tuple[Node, Node]:
    """The summands that are free of the fields and not constant in space, to be integrated better; and the rest."""
    if not field_names(root):
        return (root, ZERO) if root.variables & {"x", "y"} else (ZERO, root)
    if root.op not in ("+", "-"):
        return ZERO, root
    left, right = map(split_off_source, root.args)
    return apply(root.op, left[0], right[0]), apply(root.op, left[1], right[1])


def soften_powers(root: Node, resolutions: Mapping[str, float]) -> Node:
    """A fractional power of a base b that depends on a field is 0 below b = 0, where it may undershoot.

    An exponent p under 1 has no bounded slope at 0. There b^p becomes b d^(p - 1), the chord up to the value d that b
    takes within each field's resolution of its zero.
    """

    def spread(base: Node, name: str) -> Node:
        shifted = (substitute(base, {name: variable(name) + sign * resolutions[name]}) for sign in (1, -1))
        above, below = (apply("max", each, 0) for each in shifted)
        return apply("abs", above - below)

    def rule(node: Node, args: list[Node]) -> Node:
        if not args:
            return node
        exponent = 0.5 if node.op == "sqrt" else args[1].value if node.op == "pow" and args[1].op == "number" else 0
        if not field_names(node) or exponent < 0 or exponent % 1 == 0:
            return rebuilt(node, args)
        base = apply("max", 0, args[0])
        if exponent > 1:
            return base**exponent
        spreads = [spread(args[0], name) for name in field_names(args[0])]
        chord_end = Node("constant", (combine("max", [*spreads, number(1e-300)]),))
        return apply("where", apply("<", base, chord_end), base * chord_end ** (exponent - 1), base**exponent)

    return fold(root, rule)


def switches_in_space(root: Node) -> list[Node]:
    """The parts, such as `x > 0.5`, that jump with position alone."""
    return largest_parts(
        root,
        lambda node: _is_step(node) and bool(node.variables) and "t" not in node.variables and not field_names(node),
    )


def switches_in_u(root: Node) -> list[Node]:
    """The parts, such as `u < 1`, that jump as a field changes."""
    return largest_parts(root, lambda node: _is_step(node) and bool(field_names(node)))


def _is_step(node: Node) -> bool:
    return node.op in STEPS or (isinstance(node.value, Lookup) and node.value.is_step)


def without_modulo(root: Node) -> Node:
    """With mod(a, b) written as a - b floor(a / b) where it depends on a field, so that its jumps show."""
    remainders = [node for node in walk(root) if node.op == "mod" and field_names(node)]
    return replace_parts(
        root, {node: node.args[0] - node.args[1] * apply("floor", node.args[0] / node.args[1]) for node in remainders}
    )


def replace_parts(root: Node, replacements: dict[Node, Node]) -> Node:
    def rule(node: Node, args: list[Node]) -> Node:
        return replacements.get(node) or Node(node.op, tuple(args), node.value)

    return fold(root, rule)
