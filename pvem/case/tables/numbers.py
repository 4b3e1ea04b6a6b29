"""A column of numbers in a table file, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError


class Cell(NamedTuple):
    line: int
    text: str

    def error(self, complaint: str) -> InputError:
        return InputError(f"line {self.line}: {self.text[:40]!r} {complaint}")


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands_mark}' \u00a0\u2009\u202f\u2019]\d{{3}})+"
    plain = rf"(?:\d+(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:[eEdD][-+\u2212]?\d+)?(?<!,)"
    return re.compile(rf"[-+\u2212]?(?:{plain}|{grouped}(?:[{decimal_mark}]\d+)?)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NOT_OF_A_FLOAT = re.compile(r"[^-+.\deE]")
_TO_PYTHON: dict[str, Mapping[int, int | None]] = {
    ".": str.maketrans("\N{MINUS SIGN}dD", "-ee"),
    ",": str.maketrans("\N{MINUS SIGN}dD,", "-ee.", "."),
}
_MARK_NAMES = {".": "point", ",": "comma"}


def is_number(text: str) -> bool:
    return bool(_decimal_marks(text))


def read_numbers(column: list[Cell], table: Iterable[Cell], separator: str) -> Array:
    """The values of a column. The other cells of its table may settle whether 1.234 is above a thousand."""
    for cell in column:
        if not is_number(cell.text):
            raise _not_a_number(cell)
    mark = _decimal_mark(column, table, separator)
    values = [float(_NOT_OF_A_FLOAT.sub("", cell.text.translate(_TO_PYTHON[mark]))) for cell in column]
    for cell, value in zip(column, values):
        if not math.isfinite(value):
            raise cell.error("is too large a number; correct it, or delete the row")
    return np.array(values, dtype=np.float64)


def _not_a_number(cell: Cell) -> InputError:
    if not cell.text:
        return InputError(f"line {cell.line}: a value is missing; fill it in, or delete the row")
    return cell.error("is not a finite number; write one such as -12.5, with no unit, or delete the row")


def _decimal_marks(text: str) -> list[str]:
    """The decimal marks with which the text is a number."""
    return [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def _proven_marks(cells: Iterable[Cell]) -> dict[str, Cell]:
    """For each decimal mark, the first cell that is a number with that mark only."""
    proofs: dict[str, Cell] = {}
    for cell in cells:
        marks = _decimal_marks(cell.text)
        if len(marks) == 1:
            proofs.setdefault(marks[0], cell)
    return proofs


def _decimal_mark(column: list[Cell], table: Iterable[Cell], separator: str) -> str:
    marked = [cell for cell in column if "." in cell.text or "," in cell.text]
    if not marked:
        return "."
    proofs = _proven_marks(marked)
    if len(proofs) == 2:
        first, second = proofs
        raise proofs[second].error(
            f"has a decimal {_MARK_NAMES[second]}, but line {proofs[first].line} has a decimal {_MARK_NAMES[first]}; "
            "use one of them throughout"
        )
    # Where the comma is the decimal mark, spreadsheets separate by semicolons or tabs.
    if not proofs and separator in ", " and not any("," in cell.text for cell in marked):
        return "."
    proofs = proofs or _proven_marks(table)
    if len(proofs) == 1:
        return next(iter(proofs))
    raise marked[0].error(
        "may have a decimal mark or a thousands separator; save the file with no thousands separators, "
        "or give this number a fourth decimal"
    )
