"""A column of numbers in a table file, with a decimal point or a decimal comma."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.tables.cells import Cell, Column
from pvem.case.tables.texts import END


def _number_pattern(decimal_mark: str, thousands_mark: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands_mark}' \u00a0\u2009\u202f\u2019]\d{{3}})+"
    plain = rf"(?:\d+(?:[{decimal_mark}]\d*)?|[{decimal_mark}]\d+)(?:[eEdD][-+\u2212]?\d+)?(?<!,)"
    return re.compile(rf"[-+\u2212]?(?:{plain}|{grouped}(?:[{decimal_mark}]\d+)?)", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_NOT_OF_A_FLOAT = re.compile(rf"[^-+.0-9eE{END}]")
_NAN = re.compile(r"[-+]?nan", re.IGNORECASE)
_TO_PYTHON: dict[str, Mapping[int, int | None]] = {
    ".": str.maketrans("\N{MINUS SIGN}dD", "-ee"),
    ",": str.maketrans("\N{MINUS SIGN}dD,", "-ee.", "."),
}
_MARK_NAMES = {".": "point", ",": "comma"}


def is_number(text: str) -> bool:
    return bool(_decimal_marks(text))


def read_numbers(column: Column, table: Iterable[Cell], separator: str) -> Array:
    """The values of a column. The other cells of its table may settle whether 1.234 is above a thousand."""
    examples = []
    for cell in column.examples():
        if not is_number(cell.text):
            raise _not_a_number(cell)
        examples.append(cell)
    to_python = _TO_PYTHON[_decimal_mark(examples, table, separator)]
    texts = column.texts.converted(lambda text: _NOT_OF_A_FLOAT.sub("", text.translate(to_python)))
    values = np.fromiter(map(float, texts), np.float64, len(column))
    if np.isinf(values).any():
        raise column[int(np.isinf(values).argmax())].error("is too large a number; correct it, or delete the row")
    return values


def _not_a_number(cell: Cell) -> InputError:
    if not cell.text:
        return InputError(f"line {cell.line}: a value is missing; fill it in, or delete the row")
    if _NAN.fullmatch(cell.text):
        return cell.error("is NaN, so a value is missing; fill it in, or delete the row")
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
