"""The grammar of formulas. Text becomes a graph of allowed operations, and is never run as code."""

import math
import re
from collections.abc import Mapping

from pvem.base.errors import InputError, name_character, suggest
from pvem.formula.expression import BINARY, UNARY, Node, apply, combine, number, walk
from pvem.formula.lookup import Lookup

MAX_LENGTH = 10_000
MAX_NESTING = 50

CONSTANTS = {"pi": math.pi, "e": math.e}
_ALIASES = {"ln": "log", "fabs": "abs", "minimum": "min", "maximum": "max", "if": "where", "arctan2": "atan2"}
_ALIASES |= {"arcsin": "asin", "arccos": "acos", "arctan": "atan"}
_ARITY = dict.fromkeys(UNARY, 1) | dict.fromkeys(BINARY, 2) | {"where": 3}
RESERVED = {*_ARITY, *_ALIASES, "and", "or", "not", "else", "pi"}

_SPELLINGS = {"**": "^", "&&": "and", "&": "and", "||": "or", "|": "or", "!": "not", "=": "==", "~=": "!="}
_SPELLINGS |= {"\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*", "·": "*", "π": "pi", "≤": "<=", "≥": ">="}
_TOKEN = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[^\W\d]\w*|\*\*|&&|\|\||[<>=!~]=|\S")
_NUMBER = re.compile(r"\.?[0-9]")

# How tightly each operator binds.
_CHOICE, _OR, _AND, _NOT, _COMPARE, _SUM, _PRODUCT, _SIGN, _POWER = range(1, 10)
_RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
_INFIX = {"if": _CHOICE, "?": _CHOICE, "or": _OR, "and": _AND, **dict.fromkeys(_RELATIONS, _COMPARE)}
_INFIX |= {"+": _SUM, "-": _SUM, "*": _PRODUCT, "/": _PRODUCT, "%": _PRODUCT, "^": _POWER}


def parse(text: str, names: Mapping[str, Node | Lookup]) -> Node:
    """The graph of a formula in which `names` may appear."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula has {len(text):,} characters; shorten it to {MAX_LENGTH:,}")
    parser = _Parser(text, names)
    root = parser.expression(0)
    parser.expect("")
    if any(node.op == "number" and not math.isfinite(node.value) for node in walk(root)):
        raise InputError(f"'{_shorten(text)}' is not finite; look for an overflow or a division by zero")
    return root


class _Parser:
    """Precedence climbing over a list of tokens."""

    def __init__(self, text: str, names: Mapping[str, Node | Lookup]) -> None:
        self._text = text
        self._names = names
        found = [(_SPELLINGS.get(match[0], match[0]), match.start()) for match in _TOKEN.finditer(text)]
        self._tokens = [("", len(text)), *reversed(found)]
        self._depth = 0

    @property
    def _next(self) -> str:
        return self._tokens[-1][0]

    def _pop(self) -> str:
        return self._tokens.pop()[0]

    def _unexpected(self, remedy: str) -> InputError:
        token, position = self._tokens[-1]
        if len(token) == 1 and not token.isascii():
            remedy = f"it is {name_character(token)}; retype it"
        what = f"unexpected '{_shorten(token)}' at character {position + 1} of" if token else "unexpected end of"
        return InputError(f"{what} '{_shorten(self._text)}'; {remedy}")

    def expect(self, token: str) -> None:
        if self._next == token:
            self._pop()
        elif self._next[:1].isalnum() or self._next == "(":
            raise self._unexpected("write a product with *, as in 2*x")
        elif self._next == "," and not token:
            raise self._unexpected("write decimals with a point, as in 0.5")
        else:
            raise self._unexpected(f"expected '{token}'" if token else "expected an operator")

    def expression(self, weakest: int) -> Node:
        """Read on for as long as operators bind more tightly than `weakest`."""
        self._depth += 1
        if self._depth > MAX_NESTING:
            raise InputError(f"the formula nests deeper than {MAX_NESTING} levels; flatten it")
        left = self._operand()
        while _INFIX.get(self._next, 0) > weakest:
            left = self._comparisons(left) if self._next in _RELATIONS else self._infix(self._pop(), left)
        self._depth -= 1
        return left

    def _infix(self, operator: str, left: Node) -> Node:
        if operator in ("if", "?"):
            middle = self.expression(0)
            self.expect("else" if operator == "if" else ":")
            condition, chosen = (middle, left) if operator == "if" else (left, middle)
            return apply("where", condition, chosen, self.expression(0))
        if operator == "^":
            return left ** self.expression(_POWER - 1)
        return apply("mod" if operator == "%" else operator, left, self.expression(_INFIX[operator]))

    def _comparisons(self, left: Node) -> Node:
        """A chain such as 0 < x <= 1."""
        links = []
        while self._next in _RELATIONS:
            relation = self._pop()
            right = self.expression(_COMPARE)
            if relation == "!=":
                links.append(apply("not", apply("==", left, right)))
            elif relation.startswith(">"):
                links.append(apply(relation.replace(">", "<"), right, left))
            else:
                links.append(apply(relation, left, right))
            left = right
        return combine("and", links)

    def _operand(self) -> Node:
        if _NUMBER.match(self._next):
            return number(float(self._pop()))
        if self._next not in ("(", "+", "-") and not self._next.isidentifier():
            raise self._unexpected("expected a number, a name or '('")
        match token := self._pop():
            case "(":
                inner = self.expression(0)
                self.expect(")")
                return inner
            case "+":
                return self.expression(_SIGN)
            case "-":
                return -self.expression(_SIGN)
            case "not":
                return apply("not", self.expression(_NOT))
        is_call = self._next == "(" and not isinstance(self._names.get(token), Node)
        return self._call(token) if is_call else self._name(token)

    def _name(self, name: str) -> Node:
        if isinstance(known_node := self._names.get(name), Node):
            return known_node
        if name in CONSTANTS and name not in self._names:
            return number(CONSTANTS[name])
        if name in _ARITY or name in self._names:
            raise InputError(f"'{name}' is a function; write {name}(...)")
        known = [*self._names, *CONSTANTS]
        raise InputError(f"the name '{_shorten(name)}' is not known here; {suggest(name, known)}")

    def _call(self, name: str) -> Node:
        function = _ALIASES.get(name, name)
        tables = {key: table for key, table in self._names.items() if isinstance(table, Lookup)}
        arities = _ARITY | dict.fromkeys(tables, 1)
        if function not in arities:
            raise InputError(f"unknown function '{_shorten(name)}'; {suggest(name, arities)}")
        arguments: list[Node] = []
        while self._next == ("," if arguments else "("):
            self._pop()
            arguments.append(self.expression(0))
        self.expect(")")
        if function in ("min", "max") and len(arguments) > 2:
            return combine(function, arguments)
        if len(arguments) != arities[function]:
            raise InputError(f"{name} takes {arities[function]} argument(s), not {len(arguments)}")
        if function in tables:
            call = Node("call", (arguments[0],), tables[function])
            return call if call.variables else number(float(tables[function](arguments[0].value)))
        return apply(function, *arguments)


def _shorten(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= 80 else text[:77] + "..."
