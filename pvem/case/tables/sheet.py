"""A CSV file as people save it, cut into rows and cells: its encoding, separator, quotes and comments."""

import csv
import heapq
import re
from array import array
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array, group_of
from pvem.base.errors import InputError
from pvem.case.tables.cells import Cell, Column
from pvem.case.tables.dates import is_moment
from pvem.case.tables.numbers import is_number
from pvem.case.tables.texts import END, Texts
from pvem.case.text import encoding_of, with_unix_line_ends

_MAX_BYTES = 2**28
_WORKBOOK_MAGIC = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# By precedence: a file with semicolons may have commas in its numbers, and any file may have spaces.
_SEPARATORS = "\t;|, "
_LINES_TO_SAMPLE = 100
_CELLS_AT_ONCE = 2**13
_CHARACTERS_AT_ONCE = 2**18
_SPREADSHEET_ERROR = r"(?:#[A-Z/0]+[!?]?|#{3,})[\t;|,]"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#+|%+|//|```)")
_COMMENT_AFTER_DATA = re.compile(r"""^(\s*[-+.\d][^"#]*)\s#\s.*""")


class Row(NamedTuple):
    line: int
    texts: list[str]

    def cell(self, column: int) -> Cell:
        return Cell(self.line, self.texts[column] if column < len(self.texts) else "")

    @property
    def width(self) -> int:
        """Without the empty cells at its end."""
        return max(column for column, text in enumerate(self.texts) if text) + 1

    @property
    def has_two_values(self) -> bool:
        return _has_two_values(self.texts)


class Sheet:
    """The rows that are neither empty nor comments. Row i is on `lines[i]`, and has `sizes[i]` of the `cells`."""

    def __init__(self, path: Path) -> None:
        lines = Texts.of(_blocks_of_lines(_read_text(path)))
        is_comment = np.fromiter(map(_COMMENT.match, lines), bool, len(lines))
        self.separator = _find_separator(lines.take(~is_comment))
        self._comment_lines = np.flatnonzero(is_comment) + 1
        self._comments = Texts.of(comment + END for comment in lines.take(is_comment))
        numbers = array("i")
        sizes = array("i")
        self.cells = Texts.of(_blocks_of_cells(lines, is_comment, self.separator, numbers, sizes))
        self.lines = np.asarray(numbers)
        self.sizes = np.asarray(sizes)
        self._firsts = np.cumsum(self.sizes, dtype=np.int32) - self.sizes

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, row: int) -> Row:
        first = self._firsts[row]
        return Row(int(self.lines[row]), [self.cells[cell] for cell in range(first, first + self.sizes[row])])

    def row_of(self, cell: int) -> Row:
        return self[int(group_of(self._firsts, np.array(cell, np.int32)))]

    def comments(self) -> Iterator[Row]:
        """As rows, since a header may be written as a comment."""
        for line, comment in zip(self._comment_lines.tolist(), self._comments):
            texts = _split_line(_COMMENT.sub("", comment, count=1), self.separator)
            if any(texts):
                yield Row(line, texts)

    def rows_and_comments(self) -> Iterator[Row]:
        return heapq.merge(map(self.__getitem__, range(len(self))), self.comments())

    def widths(self) -> Array:
        """The `Row.width` of each row."""
        ends = np.arange(1, len(self.cells) + 1, dtype=np.int32)
        ends[self.cells.starts == self.cells.stops] = 0
        return np.maximum.reduceat(ends, self._firsts) - self._firsts

    def column(self, number: int) -> Column:
        """A row that is too short has an empty cell there."""
        number = min(number, len(self.cells))
        texts = self.cells.take(self._firsts + np.minimum(number, self.sizes - 1))
        texts = Texts(texts.data, np.where(number < self.sizes, texts.starts, texts.stops), texts.stops)
        return Column(self.lines, texts, texts.first_of_form())

    def examples_below(self, start: int) -> Iterator[Cell]:
        """The first cell of each form in any column, from this row on."""
        texts = self.cells.take(slice(self._firsts[start], None))
        yield from Column(np.repeat(self.lines[start:], self.sizes[start:]), texts, texts.first_of_form()).examples()


def is_value(text: str) -> bool:
    return is_number(text) or is_moment(text)


def _has_two_values(texts: list[str]) -> bool:
    return sum(map(is_value, texts)) >= 2


def _read_text(path: Path) -> str:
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
    if END in text:
        raise InputError("it is not text, or it is damaged; save it again as CSV")
    return with_unix_line_ends(text.replace("\r\r\n", "\n").rstrip("\x1a"))


def _blocks_of_lines(text: str) -> Iterator[str]:
    """For `Texts.of`, without the comments that follow data."""
    start = 0
    while start <= len(text):
        stop = text.find("\n", start + _CHARACTERS_AT_ONCE)
        stop = len(text) if stop < 0 else stop
        block = text[start:stop]
        if "#" in block:
            block = "\n".join(_COMMENT_AFTER_DATA.sub(r"\1", line) for line in block.split("\n"))
        yield block.replace("\n", END) + END
        start = stop + 1


def _split_line(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = " ".join(line.split())
    cells = next(csv.reader([line[: csv.field_size_limit()]], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _find_separator(lines: Texts) -> str:
    """The first one that cuts about as many lines into two or more values as any other does."""
    filled = np.flatnonzero(np.fromiter((any(map(str.isdigit, line)) for line in lines), bool, len(lines)))
    sample = list(lines.take(filled[:: len(filled) // _LINES_TO_SAMPLE + 1]))
    scores = {
        separator: sum(_has_two_values(_split_line(line, separator)) for line in sample) for separator in _SEPARATORS
    }
    best = max(scores.values())
    if best == 0:
        return next((separator for separator in _SEPARATORS if any(separator in line for line in sample)), ",")
    return next(separator for separator, score in scores.items() if 2 * score >= best)


def _blocks_of_cells(
    lines: Texts, is_comment: Array, separator: str, numbers: "array[int]", sizes: "array[int]"
) -> Iterator[str]:
    """For `Texts.of`. It appends the line of each row to `numbers`, and the count of its cells to `sizes`."""
    uncommented = Texts(lines.data, np.where(is_comment, lines.stops, lines.starts), lines.stops)
    tidied = ((" ".join(line.split()) if separator == " " else line.rstrip(" ")) + "\n" for line in uncommented)
    reader = csv.reader(tidied, delimiter=separator, skipinitialspace=True)
    block: list[str] = []
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number:
                _check_quoted_lines(list(lines.take(slice(number - 1, reader.line_num))), number, separator)
            if "".join(cells).strip():
                block += cells
                numbers.append(number)
                sizes.append(len(cells))
            number = reader.line_num + 1
            if len(block) >= _CELLS_AT_ONCE:
                yield END.join([*map(str.strip, block), ""])
                block = []
    except csv.Error:
        raise _open_quote(lines[number - 1], number) from None
    yield END.join([*map(str.strip, block), ""])


def _check_quoted_lines(lines: list[str], number: int, separator: str) -> None:
    """A heading or a note may run over several lines, but a stray quote must not swallow rows of data."""
    if any(_has_two_values(_split_line(line, separator)) for line in lines[1:]):
        raise _open_quote(lines[0], number)


def _open_quote(line: str, number: int) -> InputError:
    return Cell(number, line).error("starts a cell that does not end; close its quote, or remove it")
