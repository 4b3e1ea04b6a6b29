"""The syntax of Abaqus decks: keyword lines with options, each followed by lines of data."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pvem.errors import InputError
from pvem.mesh.readers.scanner import Scanner, decode, plain_text, read_bytes

_KEYWORD_LINE = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\n(?=[ \t]*[A-Za-z][^\n]*=))*[^\n]*)")
_FIELD = re.compile(r'(?:"[^"]*"|[^,"])+')
_EMPTY_FIELD = re.compile(rb",[ \t]*(?=,[ \t,]*[^\s,])")
_MAX_DEPTH = 10


@dataclass(frozen=True)
class Card:
    keyword: str  # in lower case, without blanks
    options: dict[str, str]
    data: bytes  # from the end of the keyword line
    line: int  # counted with included files in their places

    def fault(self, problem: str) -> InputError:
        return InputError(f"line {self.line}: {problem}")

    def scanner(self) -> Scanner:
        data = _EMPTY_FIELD.sub(b",0", self.data) if self.keyword in ("node", "instance") else self.data
        return Scanner(data.replace(b",", b" "), first_line=self.line)

    def rows(self) -> list[list[str]]:
        return [row for line in decode(self.data).splitlines() if (row := _fields(line))]


def read_cards(path: Path) -> Iterator[Card]:
    parts = _KEYWORD_LINE.split(b"\n" + _text(path))
    line = parts[0].count(b"\n") + 1
    for heading, data in zip(parts[1::2], parts[2::2]):
        keyword, options = _heading(heading)
        if "input" in options and keyword in ("node", "element", "nset", "elset"):
            data = b"\n" + _text(path.parent / options["input"])
        yield Card(keyword, options, data, line)
        line += heading.count(b"\n") + data.count(b"\n") + 1


def _text(path: Path, depth: int = 0) -> bytes:
    """The deck without comments, and with included files in their places."""

    def include(match: re.Match[bytes]) -> bytes:
        name = _heading(match[1])[1].get("input", "")
        if depth == _MAX_DEPTH:
            raise InputError(f"{path.name} includes itself, or includes are nested more than {_MAX_DEPTH} deep")
        if not name.isprintable() or not (path.parent / name).is_file():
            raise InputError(f"the included file {name!r} is missing; keep the files of the deck together")
        return b"\n" + _text(path.parent / name, depth + 1)

    text = b"\n" + plain_text(read_bytes(path), (b"**",))
    text = re.sub(rb"\n[ \t]*#[^\n]*", b"\n", text) if b"#" in text else text
    return re.sub(rb"(?i)\n[ \t]*\*(include\b[^\n]*)", include, text)[1:]


def _heading(heading: bytes) -> tuple[str, dict[str, str]]:
    keyword, *options = _fields(decode(heading)) or [""]
    pairs = (option.partition("=") for option in options)
    return "".join(keyword.lower().split()), {key.strip().lower(): value.strip() for key, _, value in pairs}


def _fields(line: str) -> list[str]:
    return [field.strip().replace('"', "") for field in _FIELD.findall(line) if field.strip()]
