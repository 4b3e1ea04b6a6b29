"""Two columns of a CSV file, as people save it: finding the separator, the header and the rows of data."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from pvem.base.arrays import Array
from pvem.base.errors import InputError, suggest
from pvem.case.tables.dates import is_moment, read_moments, refuse_dates_as_numbers
from pvem.case.tables.numbers import Cell, is_number, read_numbers
from pvem.case.text import encoding_of, with_unix_line_ends

_MAX_BYTES = 2**28
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# By precedence: a file with semicolons may have commas in its numbers, and any file may have spaces.
_SEPARATORS = "\t;|, "
_LINES_TO_SAMPLE = 100
_COMMENT = re.compile(r"\s*(#+|%+|//|```)")
_SPREADSHEET_ERROR = re.compile(r"\s*(#[A-Z/0]+[!?]?|#{3,})[\t;|,]")
_COMMENT_AFTER_DATA = re.compile(r"""^(\s*[-+.\d][^"#]*)\s#\s.*""")


class _Row(NamedTuple):
    line: int
    texts: list[str]
    is_comment: bool = False

    def cell(self, column: int) -> Cell:
        return Cell(self.line, self.texts[column] if column < len(self.texts) else "")

    def count_values(self, columns: list[int]) -> int:
        return sum(_is_value(self.cell(column).text) for column in columns)

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        return max(column for column, text in enumerate(self.texts) if text) + 1


def read_table_file(path: Path, columns: tuple[str | int, str | int] | None) -> tuple[Array, Array]:
    """Two columns, by name or by number from 0, in the file's order. Dates in the first become seconds."""
    try:
        return _read_columns(_read_lines(path), columns or (0, 1))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _read_columns(lines: list[str], columns: tuple[str | int, str | int]) -> tuple[Array, Array]:
    separator = _find_separator(lines)
    rows = _split_rows(lines, separator)
    names = [column for column in columns if isinstance(column, str)]
    header = _find_header(rows, names) if names else None
    numbers = [_column_number(header, column) for column in columns]
    if numbers[0] == numbers[1]:
        raise InputError(f"both columns are number {numbers[0]}; choose two different ones")
    rows = [row for row in rows if not row.is_comment and (header is None or row.line > header.line)]
    start = _start_of_data(rows, numbers)
    if header is None and start > 0 and rows[start - 1].width > max(numbers):
        header = rows[start - 1]
    data = rows[start:]
    _check_widths(data, header, separator, by_name=bool(names))

    first = [row.cell(numbers[0]) for row in data]
    second = [row.cell(numbers[1]) for row in data]
    if any(is_moment(cell.text) for cell in first[:2]):
        arguments = read_moments(first)
    else:
        arguments = read_numbers(first, _all_cells(data), separator)
        refuse_dates_as_numbers(first, arguments, header.cell(numbers[0]).text if header else "")
    if is_moment(second[0].text):
        raise second[0].error("is a date or a time, not a value; set columns, with the dates and times in the first")
    return arguments, read_numbers(second, _all_cells(data), separator)


def _read_lines(path: Path) -> list[str]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the table's file name") from None
    if len(content) > _MAX_BYTES:
        raise InputError("it is over 256 MB, too large for a table; keep only the rows and columns that are needed")
    if content.startswith(_WORKBOOK_MAGIC):
        raise InputError("it is a workbook or an archive; save the sheet as CSV")
    try:
        text = content.decode(encoding_of(content))
    except UnicodeDecodeError:
        # Code pages agree on digits and signs, so a wrong one can only spoil a name.
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError("it is not text, or it is damaged; save it again as CSV")
    lines = with_unix_line_ends(text.replace("\r\r\n", "\n").rstrip("\x1a")).split("\n")
    return [_COMMENT_AFTER_DATA.sub(r"\1", line) if "#" in line else line for line in lines]


def _is_value(text: str) -> bool:
    return is_number(text) or is_moment(text)


def _is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line)) and not _SPREADSHEET_ERROR.match(line)


def _split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_separator(lines: list[str]) -> str:
    """The first one that cuts about as many lines into two or more values as any other does."""
    filled = [line for line in lines if any(map(str.isdigit, line)) and not _is_comment(line)]
    sample = filled[:: len(filled) // _LINES_TO_SAMPLE + 1]
    scores = {
        separator: sum(sum(map(_is_value, _split_line(line, separator))) >= 2 for line in sample)
        for separator in _SEPARATORS
    }
    best = max(scores.values())
    if best == 0:
        return next((separator for separator in _SEPARATORS if any(separator in line for line in sample)), ",")
    return next(separator for separator, score in scores.items() if 2 * score >= best)


def _split_rows(lines: list[str], separator: str) -> list[_Row]:
    """The rows that are not empty. Comments are among them, as a header may be written as one."""
    rows = []
    uncommented = []
    for number, line in enumerate(lines, start=1):
        if _is_comment(line):
            rows.append(_Row(number, _split_line(_COMMENT.sub("", line, count=1), separator), is_comment=True))
            line = ""
        uncommented.append((" ".join(line.split()) if separator == " " else line.rstrip(" ")) + "\n")
    reader = csv.reader(uncommented, delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number:
                _check_quoted_lines(lines[number - 1 : reader.line_num], number, separator)
            rows.append(_Row(number, [cell.strip() for cell in cells]))
            number = reader.line_num + 1
    except csv.Error:
        raise _open_quote(lines[number - 1], number) from None
    return sorted(row for row in rows if any(row.texts))


def _check_quoted_lines(lines: list[str], number: int, separator: str) -> None:
    """A heading or a note may run over several lines, but a stray quote must not swallow rows of data."""
    if any(sum(map(_is_value, _split_line(line, separator))) >= 2 for line in lines[1:]):
        raise _open_quote(lines[0], number)


def _open_quote(line: str, number: int) -> InputError:
    return Cell(number, line).error("starts a cell that does not end; close its quote, or remove it")


def _plain_name(name: str) -> str:
    return " ".join(name.casefold().split())


def _columns_named(header: _Row, name: str) -> list[int]:
    exact = [column for column, text in enumerate(header.texts) if text == name]
    return exact or [column for column, text in enumerate(header.texts) if _plain_name(text) == _plain_name(name)]


def _find_header(rows: list[_Row], names: list[str]) -> _Row:
    headers = (row for row in rows if all(_columns_named(row, name) for name in names))
    if header := min(headers, key=lambda row: row.is_comment, default=None):
        return header
    start = next((index for index, row in enumerate(rows) if sum(map(_is_value, row.texts)) >= 2), len(rows))
    above = [row for row in rows[:start] if row.width > 1]
    if not above:
        raise InputError(f"no header names a column {names[0]!r}; add one, or give the columns as numbers from 0")
    nearest = max(reversed(above), key=lambda row: (sum(bool(_columns_named(row, name)) for name in names), row.width))
    missing = next(name for name in names if not _columns_named(nearest, name))
    headings = [text[:40] for text in nearest.texts[:40] if text]
    raise InputError(
        f"line {nearest.line}: no column is named {missing!r}; give the columns as numbers from 0, "
        f"or {suggest(missing, headings)}"
    )


def _column_number(header: _Row | None, column: str | int) -> int:
    if isinstance(column, int):
        if column < 0:
            raise InputError(f"there is no column {column}; count the columns from 0")
        return column
    assert header is not None
    numbers = _columns_named(header, column)
    if len(numbers) > 1:
        raise InputError(f"line {header.line}: {len(numbers)} columns are named {column!r}; give a number from 0")
    return numbers[0]


def _start_of_data(rows: list[_Row], columns: list[int]) -> int:
    """The index of the first row below the titles, the header and the units."""
    start = next((index for index, row in enumerate(rows) if row.count_values(columns) == 2), None)
    if start is None:
        start = next((index for index, row in enumerate(rows) if row.count_values(columns)), None)
        if start is None or all(row.width <= max(columns) for row in rows):
            raise _no_data(rows, columns)
    # A row with one good value is damaged data, to be reported, and not a title to be skipped.
    while start > 0 and rows[start - 1].count_values(columns):
        start -= 1
    return start


def _no_data(rows: list[_Row], columns: list[int]) -> InputError:
    if not rows:
        return InputError("it has no rows of data; save the table again")
    last = rows[-1]
    return Cell(last.line, " | ".join(last.texts)).error(
        f"has no two numbers in columns {columns[0]} and {columns[1]}, counted from 0, nor has any other row; "
        "check the columns, and write numbers with no units"
    )


def _check_widths(data: list[_Row], header: _Row | None, separator: str, by_name: bool) -> None:
    """A separator too many or too few would move a value into another column."""
    # Without names, the line above the data may be a title, whose width says nothing.
    trusts_header = by_name or separator == ","
    model = header if header and trusts_header else data[0]
    for row in data:
        if separator == " ":
            fits = len(row.texts) == len(model.texts)
        elif separator == "," and model is not header:
            fits = row.width <= len(model.texts) and model.width <= len(row.texts)
        else:
            fits = not trusts_header or row.width <= len(model.texts)
        if not fits and row.count_values(list(range(row.width))) >= 2:
            raise Cell(row.line, separator.join(row.texts)).error(
                f"has {row.width} cells, but line {model.line} has {model.width}; give each row the same columns, "
                "put quotes round any cell that holds the separator, and start titles with #"
            )


def _all_cells(rows: list[_Row]) -> Iterator[Cell]:
    return (Cell(row.line, text) for row in rows for text in row.texts)
