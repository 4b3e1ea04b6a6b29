"""Words and numbers from text or binary files, with the line of any fault.

No count in a file is trusted: nothing is allocated for numbers until they have been seen to be there.
"""

import re
import warnings
from dataclasses import dataclass, replace

import numpy as np

from pvem.base.arrays import Array, offsets_of, ranges
from pvem.base.errors import InputError
from pvem.kernels.compiled import kernel
from pvem.mesh.draft import is_whole
from pvem.mesh.readers.text import quote

_FORTRAN_EXPONENTS = bytes.maketrans(b"dD", b"ee")
_WORD = re.compile(rb"\s*(\S*)")
_NUMBER = re.compile(rb"[-+]?((\d+\.?\d*|\.\d+)([ed][-+]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)


class Scanner:
    """A position in a file. Numbers are text, unless `byte_order` is "<" or ">"."""

    def __init__(self, data: bytes, byte_order: str = "", first_line: int = 1) -> None:
        self.data = data
        self.byte_order = byte_order
        self.first_line = first_line
        self.position = 0
        self._counted = 0, first_line
        self._bytes = np.frombuffer(data, np.uint8)

    def fault(self, problem: str) -> InputError:
        if self.byte_order:
            return InputError(f"byte {self.position}: {problem}")
        return InputError(f"line {self._line(min(self.position, len(self.data) - 1))}: {problem}")

    def truncated(self, what: str) -> InputError:
        return self.fault(f"the file ends within {what}; it is truncated, or a count in it is too large")

    def word(self) -> bytes:
        """The next word, which is empty at the end of the file."""
        match = _WORD.match(self.data, self.position)
        assert match
        self.position = match.end()
        return match[1]

    def peek(self) -> bytes:
        position = self.position
        word = self.word()
        self.position = position
        return word

    def rest_of_line(self) -> bytes:
        start = self.position
        end = self.data.find(b"\n", self.position)
        self.position = len(self.data) if end < 0 else end + 1
        return self.data[start : self.position].strip()

    def skip_to(self, pattern: bytes) -> bool:
        """Move to the next match of a regular expression, or else to the end."""
        match = re.compile(pattern).search(self.data, self.position)
        self.position = match.start() if match else len(self.data)
        return match is not None

    def until(self, mark: bytes) -> bytes:
        """The text up to the next mark, past which this moves."""
        text = self.section(re.escape(mark)).data
        self.position = min(self.position + len(mark), len(self.data))
        return text

    def count(self, what: str, dtype: str | None = None) -> int:
        """A number that is not negative, written as text unless a binary type is given for a binary file."""
        word = str(self.integers(1, what, dtype)[0]).encode() if dtype and self.byte_order else self.word()
        if not word:
            raise self.truncated(what)
        if not word.isdigit() or len(word) > 18:
            raise self.fault(f"expected a count for {what}, but found {quote(word)}")
        return int(word)

    def floats(self, count: int, what: str, dtype: str = "f8") -> Array:
        return self.table(count, what, (dtype, 1), whole=False)[0].ravel()

    def integers(self, count: int, what: str, dtype: str = "i4") -> Array:
        return self.table(count, what, (dtype, 1), whole=True)[0].ravel()

    def table(self, rows: int, what: str, *columns: tuple[str, int], whole: bool | None = None) -> list[Array]:
        """Rows made of runs of one type each, such as ("i4", 1), ("f8", 3); as int64 or float64 by type or `whole`."""
        integral = [dtype[0] != "f" if whole is None else whole for dtype, _ in columns]
        if self.byte_order:
            runs = self._binary_runs(rows, what, columns)
            with np.errstate(invalid="ignore"):
                return [run.astype(np.int64 if exact else float) for run, exact in zip(runs, integral)]
        start = self.position
        stops = np.cumsum([width for _, width in columns])
        values = self._parse(rows * int(stops[-1]), what).reshape(rows, stops[-1])
        runs = np.split(values, stops[:-1], axis=1)
        for run, stop, exact in zip(runs, stops, integral):
            for row, column in np.argwhere(~is_whole(run))[:1] if exact else ():
                self.position = _skip_words(self._bytes, start, row * stops[-1] + stop - run.shape[1] + column)
                raise self.fault(f"expected a whole number in {what}, but found {quote(self.word())}")
        return [run.astype(np.int64) if exact else run for run, exact in zip(runs, integral)]

    def lines(self, count: int | None, what: str, at_least: int = 1) -> "Lines":
        """The numbers on the next `count` lines that are not blank, or on all that are left."""
        left = len(self.data) - self.position
        sizes = np.empty(min(left if count is None else count, left // 2 + 1), np.int64)
        found = _count_words(self._bytes, self.position, sizes)
        if count is not None and found < count:
            self.position = len(self.data)
            raise self.truncated(what)
        start = self.position
        offsets = offsets_of(sizes[:found])
        lines = Lines(self, start, what, offsets, self._parse(int(offsets[-1]), what))
        lines.require(lines.widths >= at_least, f"a line of {what} needs at least {at_least} numbers")
        return lines

    def words_left(self) -> int:
        sizes = np.empty((len(self.data) - self.position) // 2 + 1, np.int64)
        return int(sizes[: _count_words(self._bytes, self.position, sizes)].sum())

    def section(self, end: bytes) -> "Scanner":
        """A scanner of the text up to the next match of a regular expression, to which this one moves."""
        start = self.position
        self.skip_to(end)
        return Scanner(self.data[start : self.position], first_line=self._line(start))

    def expect_no_number(self, what: str) -> None:
        """Refuse numbers that are left over at the end of a counted list."""
        if _NUMBER.fullmatch(self.peek()):
            self.word()
            raise self.fault(f"there are more of {what} than the file declares; correct the count")

    def _line(self, position: int) -> int:
        """The number of the line at a position, counted on from the last one asked for."""
        start, line = self._counted if position >= self._counted[0] else (0, self.first_line)
        self._counted = position, line + self.data.count(b"\n", start, position)
        return self._counted[1]

    def _binary_runs(self, rows: int, what: str, columns: tuple[tuple[str, int], ...]) -> list[Array]:
        widths = [np.dtype(dtype).itemsize * width for dtype, width in columns]
        start = self.position
        size = rows * sum(widths)
        if not 0 <= size <= len(self.data) - start:
            raise self.truncated(what)
        self.position += size
        runs = np.split(self._bytes[start : start + size].reshape(rows, sum(widths)), np.cumsum(widths)[:-1], axis=1)
        return [np.ascontiguousarray(run).view(self.byte_order + dtype) for run, (dtype, _) in zip(runs, columns)]

    def _parse(self, count: int, what: str) -> Array:
        if count == 0:
            return np.empty(0)
        end = _skip_words(self._bytes, self.position, count) if 0 < count <= len(self.data) else -1
        if end < 0:
            raise self.truncated(what)
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # older numpy only warns of text that is not a number
            try:
                values = np.fromstring(self.data[self.position : end].translate(_FORTRAN_EXPONENTS), sep=" ")
            except (ValueError, DeprecationWarning):
                values = np.empty(0)
        if len(values) != count:
            while _NUMBER.fullmatch(word := self.word()) and self.position < end:
                pass
            raise self.fault(f"expected a number in {what}, but found {quote(word)}; correct it or the count above")
        self.position = end
        return values


@dataclass(frozen=True, eq=False)
class Lines:
    """Lines of numbers, of which line `i` holds `values[offsets[i]:offsets[i + 1]]`."""

    scanner: Scanner
    start: int  # the scanner's position before the first line
    what: str
    offsets: Array
    values: Array

    @property
    def widths(self) -> Array:
        return np.diff(self.offsets)

    def require(self, sound: Array, problem: str) -> None:
        """Refuse the first line that is not sound."""
        for line in np.flatnonzero(~sound)[:1]:
            raise self._fault(int(self.offsets[line]), problem)

    def as_integers(self) -> "Lines":
        return replace(self, values=self._whole(slice(None)))

    def columns(self, first: int, count: int) -> Array:
        """Numbers from the same place in each line, shape (lines, count)."""
        self.require(self.widths >= first + count, f"a line of {self.what} needs at least {first + count} numbers")
        if len(self.offsets) == 1:
            return np.empty((0, min(count, 3)))  # no line bears out the count
        return self.values[self.offsets[:-1, None] + np.arange(first, first + count)]

    def integers(self, column: int | Array) -> Array:
        """One whole number from each line, shape (lines,)."""
        return self.runs(column, np.ones(len(self.offsets) - 1, int))

    def runs(self, first: int | Array, sizes: Array) -> Array:
        """`sizes[i]` whole numbers from each line `i`, starting at column `first`, end to end."""
        sound = (sizes >= 0) & (first + sizes <= self.widths)
        self.require(sound, f"a line of {self.what} has too few numbers; it is truncated or miscounted")
        return self._whole(ranges(self.offsets[:-1] + first, sizes))

    def _whole(self, words: Array | slice) -> Array:
        values = self.values[words]
        if values.dtype.kind == "f":
            for slot in np.flatnonzero(~is_whole(values))[:1]:
                word = int(np.arange(len(self.values))[words][slot])
                raise self._fault(word, f"expected a whole number in {self.what}, but found {values[slot]}")
        return values.astype(np.int64, copy=False)

    def _fault(self, word: int, problem: str) -> InputError:
        self.scanner.position = _skip_words(np.frombuffer(self.scanner.data, np.uint8), self.start, word + 1)
        return self.scanner.fault(problem)


@kernel
def _skip_words(data: Array, position: int, count: int) -> int:
    """The position just after `count` more words, or -1 if there are not so many."""
    for _ in range(count):
        while position < len(data) and data[position] <= 32:
            position += 1
        if position == len(data):
            return -1
        while position < len(data) and data[position] > 32:
            position += 1
    return position


@kernel
def _count_words(data: Array, position: int, sizes: Array) -> int:
    """Fill `sizes` with the number of words on each line that has any, and return how many lines were found."""
    found = 0
    while found < len(sizes) and position < len(data):
        words = 0
        blank = True
        while position < len(data) and data[position] != 10:
            words += blank and data[position] > 32
            blank = data[position] <= 32
            position += 1
        position += 1
        if words:
            sizes[found] = words
            found += 1
    return found
