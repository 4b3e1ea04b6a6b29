"""Two columns of a CSV file: finding the header and the rows of data."""

from itertools import chain, takewhile
from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, suggest
from pvem.case.tables.cells import Cell, Column
from pvem.case.tables.dates import is_moment, read_moments, refuse_dates_as_numbers
from pvem.case.tables.numbers import read_numbers
from pvem.case.tables.sheet import Row, Sheet, is_value


def read_table_file(path: Path, columns: tuple[str | int, str | int] | None) -> tuple[Array, Array]:
    """Two columns, by name or by number from 0, in the file's order. Dates in the first become seconds."""
    try:
        return _read_columns(Sheet(path), columns or (0, 1))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_columns(sheet: Sheet, columns: tuple[str | int, str | int]) -> tuple[Array, Array]:
    names = [column for column in columns if isinstance(column, str)]
    header = _find_header(sheet, names) if names else None
    numbers = [_column_number(header, column) for column in columns]
    if numbers[0] == numbers[1]:
        raise InputError(f"both columns are number {numbers[0]}; choose two different ones")
    top = int(np.searchsorted(sheet.lines, header.line, "right")) if header else 0
    if top == len(sheet):
        raise InputError("it has no rows of data; save the table again")
    first, second = (sheet.column(number) for number in numbers)
    start = _start_of_data(sheet, top, first, second, numbers)
    if header is None and start > 0 and sheet[start - 1].width > max(numbers):
        header = sheet[start - 1]
    _check_widths(sheet, start, header, by_name=bool(names))

    first = first.below(start)
    second = second.below(start)
    if any(map(is_moment, first.texts.take(slice(2)))):
        arguments = read_moments(first)
    else:
        arguments = read_numbers(first, sheet.examples_below(start), sheet.separator)
        refuse_dates_as_numbers(first, arguments, header.cell(numbers[0]).text if header else "")
    if is_moment(second[0].text):
        raise second[0].error("is a date or a time, not a value; set columns, with the dates and times in the first")
    return arguments, read_numbers(second, sheet.examples_below(start), sheet.separator)


def _plain_name(name: str) -> str:
    return " ".join(name.casefold().split())


def _columns_named(header: Row, name: str) -> list[int]:
    exact = [column for column, text in enumerate(header.texts) if text == name]
    return exact or [column for column, text in enumerate(header.texts) if _plain_name(text) == _plain_name(name)]


def _find_header(sheet: Sheet, names: list[str]) -> Row:
    """The first row that has all the names, or else the first such comment."""
    wanted = _plain_name(names[0])
    rows = (sheet.row_of(cell) for cell, text in enumerate(sheet.cells.converted(_plain_name)) if text == wanted)
    for row in chain(rows, sheet.comments()):
        if all(_columns_named(row, name) for name in names):
            return row
    above = [row for row in takewhile(lambda row: not row.has_two_values, sheet.rows_and_comments()) if row.width > 1]
    if not above:
        raise InputError(f"no header names a column {names[0]!r}; add one, or give the columns as numbers from 0")
    nearest = max(reversed(above), key=lambda row: (sum(bool(_columns_named(row, name)) for name in names), row.width))
    missing = next(name for name in names if not _columns_named(nearest, name))
    headings = [text[:40] for text in nearest.texts[:40] if text]
    raise InputError(
        f"line {nearest.line}: no column is named {missing!r}; give the columns as numbers from 0, "
        f"or {suggest(missing, headings)}"
    )


def _column_number(header: Row | None, column: str | int) -> int:
    if isinstance(column, int):
        if column < 0:
            raise InputError(f"there is no column {column}; count the columns from 0")
        return column
    assert header is not None
    numbers = _columns_named(header, column)
    if len(numbers) > 1:
        raise InputError(f"line {header.line}: {len(numbers)} columns are named {column!r}; give a number from 0")
    return numbers[0]


def _start_of_data(sheet: Sheet, top: int, first: Column, second: Column, numbers: list[int]) -> int:
    """The index of the first row below the titles, the header and the units. It is `top` or more."""
    counts = np.add(first.where(is_value), second.where(is_value), dtype=np.int8)[top:]
    if not counts.any() or sheet.widths()[top:].max() <= max(numbers):
        last = sheet[-1]
        raise Cell(last.line, " | ".join(last.texts)).error(
            f"has no two numbers in columns {numbers[0]} and {numbers[1]}, counted from 0, nor has any other row; "
            "check the columns, and write numbers with no units"
        )
    # A row with one good value is damaged data, to be reported, and not a title to be skipped.
    titles = np.flatnonzero(counts[: counts.argmax()] == 0)
    return top + int(titles.max(initial=-1)) + 1


def _check_widths(sheet: Sheet, start: int, header: Row | None, by_name: bool) -> None:
    """A separator too many or too few would move a value into another column."""
    separator = sheet.separator
    # Without names, the line above the data may be a title, whose width says nothing.
    trusts_header = by_name or separator == ","
    model = header if header and trusts_header else sheet[start]
    sizes = sheet.sizes[start:]
    is_too_wide = sheet.widths()[start:] > len(model.texts)
    if separator == " ":
        misfits = sizes != len(model.texts)
    elif separator == "," and model is not header:
        misfits = is_too_wide | (sizes < model.width)
    else:
        misfits = is_too_wide & trusts_header
    for index in np.flatnonzero(misfits):
        row = sheet[start + int(index)]
        if row.has_two_values:
            raise Cell(row.line, separator.join(row.texts)).error(
                f"has {row.width} cells, but line {model.line} has {model.width}; give each row the same columns, "
                "put quotes round any cell that holds the separator, and start titles with #"
            )
