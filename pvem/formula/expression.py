"""Formulas as graphs of operations, and the operations that are allowed."""

import functools
import math
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

Value = TypeVar("Value")
Functions = dict[str, Callable[..., Any]]


def _special(name: str) -> Callable[..., Any]:
    def evaluate(argument: Any) -> Any:
        import scipy.special

        return getattr(scipy.special, name)(argument)

    return evaluate


def _exp(argument: Any, out: Any = None) -> Any:
    if np.ndim(argument) == 0:
        return np.exp(argument)
    from pvem.kernels.exponential import exponentiate

    values = out if out is argument and out.flags.c_contiguous else np.array(argument, np.float64, order="C")
    exponentiate(values.reshape(-1))
    return values


def _sine(quarter_turns: int) -> Callable[..., Any]:
    def evaluate(argument: Any) -> Any:
        if np.size(argument) < 256:
            return np.cos(argument) if quarter_turns else np.sin(argument)
        from pvem.kernels.sine import fill_sine

        values = np.empty(np.shape(argument))
        fill_sine(np.ascontiguousarray(argument, np.float64).reshape(-1), quarter_turns, values.reshape(-1))
        return values

    return evaluate


def _indicator(test: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arguments: test(*arguments).astype(np.float64)


UNARY: Functions = {
    **{name: getattr(np, name) for name in ("tan", "sinh", "cosh", "tanh", "log", "sqrt")},
    "sin": _sine(0),
    "cos": _sine(1),
    "exp": _exp,
    **{name: getattr(np, name) for name in ("log10", "log2", "abs", "sign", "floor", "ceil")},
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{name: _special(name) for name in ("erf", "erfc")},
}
BINARY: Functions = {
    "min": np.minimum,
    "max": np.maximum,
    "atan2": np.arctan2,
    "hypot": np.hypot,
    "mod": np.mod,
    "pow": np.power,
}
COMPARISONS: Functions = {"<": np.less, "<=": np.less_equal, "==": np.equal}
LOGIC: Functions = {"and": np.logical_and, "or": np.logical_or, "not": np.logical_not}
OPERATIONS: Functions = {
    **UNARY,
    **BINARY,
    **{name: _indicator(test) for name, test in (COMPARISONS | LOGIC).items()},
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "negative": np.negative,
    "square": np.square,
    "where": np.where,
    "constant": np.positive,  # its argument, with no derivative
    "stack": lambda *parts: np.stack(np.broadcast_arrays(*parts)),  # several results that share their work
}


class Node:
    """An operation on other nodes. Equal nodes are one object, so a repeated part is evaluated once.

    Besides `OPERATIONS`, `op` may be "number", "variable" or "call", with the number, name or function in `value`.
    """

    __slots__ = ("__weakref__", "args", "op", "value", "variables")
    _known: ClassVar[weakref.WeakValueDictionary[Any, "Node"]] = weakref.WeakValueDictionary()
    op: str
    args: tuple["Node", ...]
    value: Any
    variables: frozenset[str]

    def __new__(cls, op: str, args: tuple["Node", ...] = (), value: Any = None) -> "Node":
        node = cls._known.get((op, args, value))
        if node is None:
            node = cls._known[op, args, value] = super().__new__(cls)
            node.op = op
            node.args = args
            node.value = value
            node.variables = frozenset([value] if op == "variable" else []).union(*(arg.variables for arg in args))
        return node

    def __add__(self, other: "Node | float") -> "Node":
        return apply("+", self, other)

    def __sub__(self, other: "Node | float") -> "Node":
        return apply("-", self, other)

    def __mul__(self, other: "Node | float") -> "Node":
        return apply("*", self, other)

    def __truediv__(self, other: "Node | float") -> "Node":
        return apply("/", self, other)

    def __pow__(self, other: "Node | float") -> "Node":
        return apply("pow", self, other)

    def __neg__(self) -> "Node":
        return apply("negative", self)


def number(value: float) -> Node:
    return Node("number", value=float(value))


def variable(name: str) -> Node:
    return Node("variable", value=name)


ZERO = number(0)
ONE = number(1)


def apply(op: str, *operands: Node | float) -> Node:
    """The node for an operation, with constants folded and identities dropped."""
    args = tuple(operand if isinstance(operand, Node) else number(operand) for operand in operands)
    values = [arg.value if arg.op == "number" else None for arg in args]
    if None not in values:
        with np.errstate(all="ignore"):
            return number(OPERATIONS[op](*map(np.float64, values)))
    match op, *values:
        case ("+" | "-", _, 0) | ("*" | "/" | "pow", _, 1):
            return args[0]
        case ("+", 0, _) | ("*", 1, _):
            return args[1]
        case ("*" | "/", 0, _) | ("*", _, 0):
            return ZERO
        case "*" | "/", None, float() as factor if args[0].op == "negative":
            return apply(op, args[0].args[0], -factor)
        case "-", 0, _:
            return -args[1]
        case "pow", _, 0:
            return ONE
        case "pow", _, 2:
            return Node("square", args[:1])
        case "pow", _, 3 | 4:
            return args[0] ** 2 * args[0] ** (args[1].value - 2)
        case "pow", math.e, _:
            return Node("exp", args[1:])
        case "where", condition, _, _ if condition is not None or args[1] is args[2]:
            return args[1] if condition else args[2]
    return Node(op, args)


def combine(op: str, nodes: Sequence[Node]) -> Node:
    return functools.reduce(functools.partial(apply, op), nodes)


def walk(root: Node) -> list[Node]:
    """Each node under `root` once, after its arguments."""
    done: dict[Node, None] = {}
    pending = [root]
    while pending:
        missing = [arg for arg in pending[-1].args if arg not in done]
        if missing:
            pending.append(missing[0])
        else:
            done[pending.pop()] = None
    return list(done)


def fold(root: Node, rule: Callable[[Node, list[Value]], Value]) -> Value:
    """Apply `rule(node, results for its arguments)` from the leaves up."""
    results: dict[Node, Value] = {}
    for node in walk(root):
        results[node] = rule(node, [results[arg] for arg in node.args])
    return results[root]


def largest_parts(root: Node, is_wanted: Callable[[Node], bool]) -> list[Node]:
    """The wanted nodes that `root` reaches without passing through another."""
    parts: dict[Node, None] = {}
    seen = set()
    pending = [root]
    while pending:
        node = pending.pop()
        if is_wanted(node):
            parts[node] = None
        elif node not in seen:
            seen.add(node)
            pending.extend(node.args)
    return list(parts)


def field_names(node: Node) -> list[str]:
    """The variables of the fields that a formula reads: u for its own field, and `other_field(name)` for the rest."""
    return sorted(name for name in node.variables if name == "u" or name.startswith("@"))


def other_field(name: str) -> str:
    """The variable by which the formulas of other fields read this one."""
    return f"@{name}"


def parts_free_of_fields(root: Node) -> list[Node]:
    """The largest parts that are known before the run."""
    return largest_parts(root, lambda node: not field_names(node))


def rebuilt(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    return apply(node.op, *args) if node.op in OPERATIONS else Node(node.op, tuple(args), node.value)


def substitute(root: Node, replacements: Mapping[str, Node]) -> Node:
    def rule(node: Node, args: list[Node]) -> Node:
        if node.op == "variable":
            return replacements.get(node.value, node)
        return rebuilt(node, args)

    return fold(root, rule)
