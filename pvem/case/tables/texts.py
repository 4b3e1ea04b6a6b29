"""The lines or the cells of a file, in little more memory than the file takes."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from pvem.base.arrays import Array, ranges

END = "\0"  # ends each text; a file that has one is refused

_TEXTS_AT_ONCE = 2**13


@dataclass(frozen=True)
class Texts:
    """Text i is the UTF-8 in `data[starts[i]:stops[i]]`, and `data[stops[i]]` is an `END`."""

    data: Array
    starts: Array
    stops: Array

    @classmethod
    def of(cls, blocks: Iterable[str]) -> "Texts":
        """Each block holds whole texts, each with its `END`."""
        content = bytearray()
        ends = [np.array([-1], np.int32)]
        for block in blocks:
            encoded = block.encode()
            ends.append(len(content) + np.flatnonzero(np.frombuffer(encoded, np.uint8) == 0).astype(np.int32))
            content += encoded
        bounds = np.concatenate(ends)
        return cls(np.frombuffer(content, np.uint8), bounds[:-1] + 1, bounds[1:])

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, index: int) -> str:
        return self.data[self.starts[index] : self.stops[index]].tobytes().decode()

    def __iter__(self) -> Iterator[str]:
        return self.converted(str)

    def take(self, which: Array | slice) -> "Texts":
        return Texts(self.data, self.starts[which], self.stops[which])

    def converted(self, convert: Callable[[str], str]) -> Iterator[str]:
        """Each text after `convert`, which gets many of them at once and must keep the `END` between them."""
        return chain.from_iterable(convert(block.tobytes().decode()).split(END)[:-1] for block in self._blocks())

    def first_of_form(self) -> Array:
        """For each text, the index of the first of its *form*.

        Texts have the same form if they differ only in digits, and agree on which numbers start with 0. They are then
        numbers or dates in the same way, so a column of any length needs few tests.
        """
        firsts: dict[bytes, int] = {}
        forms = chain.from_iterable(_without_digits(block).split(END.encode())[:-1] for block in self._blocks())
        return np.fromiter(map(firsts.setdefault, forms, range(len(self))), np.int32, len(self))

    def as_matrix(self) -> Array:
        """The bytes of texts that are equally long, shape (texts, length)."""
        return np.lib.stride_tricks.sliding_window_view(self.data, self.stops[0] - self.starts[0])[self.starts]

    def _blocks(self) -> Iterator[Array]:
        for first in range(0, len(self), _TEXTS_AT_ONCE):
            starts = self.starts[first : first + _TEXTS_AT_ONCE]
            stops = self.stops[first : first + _TEXTS_AT_ONCE] + 1
            is_one_run = np.array_equal(starts[1:], stops[:-1])
            yield self.data[starts[0] : stops[-1]] if is_one_run else self.data[ranges(starts, stops - starts)]


def is_digit(characters: Array) -> Array:
    return (characters >= ord("0")) & (characters <= ord("9"))


def _without_digits(characters: Array) -> bytes:
    """With 1 in place of each digit but a leading 0."""
    digits = is_digit(characters)
    is_leading_zero = (characters == ord("0")) & ~np.append(False, digits[:-1])
    return np.where(digits & ~is_leading_zero, np.uint8(ord("1")), characters).tobytes()
