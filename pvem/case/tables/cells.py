"""The cells of a table file, with the lines that messages name."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.tables.texts import Texts


class Cell(NamedTuple):
    line: int
    text: str

    def error(self, complaint: str) -> InputError:
        return InputError(f"line {self.line}: {self.text[:40]!r} {complaint}")


@dataclass(frozen=True)
class Column:
    """Cells in the file's order. Those of one form, as in `Texts.first_of_form`, have the same number in `forms`."""

    lines: Array
    texts: Texts
    forms: Array

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, index: int) -> Cell:
        return Cell(int(self.lines[index]), self.texts[index])

    def below(self, start: int) -> "Column":
        return Column(self.lines[start:], self.texts.take(slice(start, None)), self.forms[start:])

    def examples(self) -> Iterator[Cell]:
        """The first cell of each form, in the file's order."""
        return (self[index] for index in np.sort(self._firsts()))

    def rows_by_form(self) -> list[Array]:
        order = np.argsort(self.forms, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.forms[order])) + 1)

    def where(self, test: Callable[[str], bool]) -> Array:
        """A mask of the cells that pass a test, which must not tell the cells of one form apart."""
        firsts = self._firsts()
        passes = np.zeros(self.forms.max(initial=0) + 1, bool)
        passes[self.forms[firsts]] = [test(self.texts[index]) for index in firsts]
        return passes[self.forms]

    def _firsts(self) -> Array:
        return np.unique(self.forms, return_index=True)[1]
