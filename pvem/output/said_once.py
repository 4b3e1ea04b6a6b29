"""A console for a run with many meshes, each of which would say the same again with other numbers."""

import re

from pvem.output.console import Console

_NUMBER = re.compile(r"(?<![\w\[])[-+]?\d[\d.,e+-]*")  # but not one in a name or a key


class SaidOnce(Console):
    def __init__(self, console: Console) -> None:
        self._console = console
        self._said: set[str] = set()

    def note(self, message: str) -> None:
        if self._is_new(message):
            self._console.note(message)

    def warn(self, message: str) -> None:
        if self._is_new(message):
            self._console.warn(message)

    def _is_new(self, message: str) -> bool:
        words = _NUMBER.sub("", message)
        is_new = words not in self._said
        self._said.add(words)
        return is_new
