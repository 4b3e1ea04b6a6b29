"""From one value of a case, be it a number, a text, a callable or an array, to a formula."""

import inspect
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pvem.base.errors import InputError
from pvem.case.physics import Selector, Tensor
from pvem.formula.expression import ZERO, Node, number, other_field, variable
from pvem.formula.formula import Callback, Formula, UserArray
from pvem.formula.lookup import Lookup
from pvem.formula.parser import RESERVED, parse

VARIABLES = {"t", "x", "y", "u", "nx", "ny", "exact", "exact_flux"}

Names = Mapping[str, Node | Lookup]


def read_parameters(table: Any) -> dict[str, Node]:
    """Each parameter is a number, or a formula of the parameters before it."""
    if not isinstance(table, Mapping):
        raise InputError("parameters must be a table of names and numbers")
    parameters: dict[str, Node] = {}
    for name, value in table.items():
        check_name(f"parameters.{name}", name)
        parameters[name] = ValueReader("", parameters).formula(value, f"parameters.{name}", "").node
    return parameters


def check_name(key: str, name: Any) -> None:
    if not str(name).isidentifier() or name in RESERVED | VARIABLES:
        raise InputError(f"{key}: that name is reserved or malformed; choose another")


@dataclass
class ValueReader:
    prefix: str  # of the keys in messages
    names: Names  # the parameters and tables
    fields: tuple[str, ...] = ("u",)
    field: str = "u"  # the one whose values are read

    def key(self, key: str) -> str:
        """As messages name it."""
        return f"{self.prefix}field {self.field}: {key}" if len(self.fields) > 1 else self.prefix + key

    def variable_of(self, field: str) -> Node:
        return variable("u" if field == self.field else other_field(field))

    def formula(self, value: Any, key: str, arguments: str, entity: str = "", **names: Node) -> Formula:
        """An array runs over `entity`.

        `arguments` are the variables, in the order that a callable takes them, where u stands for all the fields.
        Those before a `|` are optional: a callable gets them if it requires that many.
        """
        key = self.key(key)
        optional, _, required = arguments.rpartition("|")
        variables = self._variables(f"{optional} {required}")
        if value is None:
            return Formula(ZERO, key)
        if isinstance(value, str):
            try:
                return Formula(parse(value, {**self.names, **variables, **names}), key)
            except InputError as error:
                raise InputError(f"{key}: {error}") from None
        if isinstance(value, numbers.Real) and not isinstance(value, bool):
            if not abs(value) < 1e308 or math.isnan(value):  # type: ignore[operator]
                raise InputError(f"{key} is not finite; give a finite number")
            return Formula(number(float(value)), key)
        if callable(value) and variables:
            taken = variables if required_count(value) == len(variables) else self._variables(required)
            return Formula(Node("call", tuple(taken.values()), Callback(value, key, ", ".join(taken))), key)
        if entity and isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "fiu":
            return Formula(Node("call", (variable(entity),), UserArray(value.astype(np.float64), key, entity)), key)
        raise InputError(f"{key} cannot be {type(value).__name__}; give a number, or a formula in quotes")

    def _variables(self, arguments: str) -> dict[str, Node]:
        variables: dict[str, Node] = {}
        for name in arguments.split():
            if name == "u":
                variables |= {each: self.variable_of(each) for each in self.fields}
            else:
                variables[name] = variable(name)
        return variables

    def tensor(self, value: Any, key: str, arguments: str) -> Tensor:
        if isinstance(value, np.ndarray) and value.ndim > 1:
            value = list(np.moveaxis(value, (-2, -1), (0, 1)))
        if not isinstance(value, list | tuple):
            scalar = self.formula(value, key, arguments, "cell")
            return Tensor(scalar, scalar.derived(ZERO), scalar.derived(ZERO), scalar)
        if len(value) != 2 or any(not isinstance(row, list | tuple | np.ndarray) or len(row) != 2 for row in value):
            raise InputError(f"{self.key(key)} has the wrong shape; give one value, or [[xx, xy], [xy, yy]]")
        return Tensor(*(self.formula(entry, key, arguments, "cell") for row in value for entry in row))

    def selector(self, entry: Any, key: str) -> Selector:
        if entry.tag == ():
            raise InputError(f"{self.prefix}{key}.tag is an empty list; name a tag, or leave the key out")
        tags = () if entry.tag is None else entry.tag if isinstance(entry.tag, tuple) else (entry.tag,)
        for_all_fields = ValueReader(self.prefix, self.names)
        where = None if entry.where is None else for_all_fields.formula(entry.where, f"{key}.where", "x y")
        return Selector(self.prefix + key, tuple(map(str, tags)), where)


def required_count(function: Any) -> int:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return 0
    return sum(each.default is each.empty and each.kind <= each.POSITIONAL_OR_KEYWORD for each in parameters)
