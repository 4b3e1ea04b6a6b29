"""Reading a case file as people save it, and saying what is wrong with one that is not TOML."""

import codecs
import re
import tomllib
from pathlib import Path
from typing import Any

from pvem.base.errors import InputError, name_character
from pvem.case.schema import Settings

_MAX_BYTES = 2**22
_SECTION = re.compile(rf"^[\W\0]*({'|'.join(Settings.__struct_fields__)})\s*[].=]".encode(), re.MULTILINE)
_TEXT_OR_COMMENT = re.compile(r""""[^"]*"|'[^']*'|#.*""")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its permissions") from None
    if path.suffix.lower() != ".toml" and not _SECTION.search(content.replace(b"\0", b"")):
        raise InputError(
            f"{path} is not a case file; a mesh is given beside a case, as in pvem run patch --mesh {path}, "
            "and pvem example lists cases to start from"
        )
    try:
        if len(content) > _MAX_BYTES:
            raise InputError("it is over 4 MB, too large for a case file; pass a mesh with --mesh")
        text = with_unix_line_ends(_decode(content))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}; {_remedy(text, str(error))}") from None


def _remedy(text: str, complaint: str) -> str:
    place = re.search(r"at line (\d+)", complaint)
    line = text.split("\n")[int(place[1]) - 1 if place else -1]
    if stray := re.search(r"[^\t -~]", _TEXT_OR_COMMENT.sub("", line)):
        return f"the line has {name_character(stray[0])}; retype it, with plain spaces, quotes and signs"
    if entry := re.match(r"\s*\[+\s*(material|boundary|contact|point_source)\s*\]", line):
        return f"head every {entry[1]} with double brackets, as [[{entry[1]}]]"
    return "put text and formulas in straight quotes, and write decimals as 0.5"


def encoding_of(content: bytes) -> str:
    """The encoding that a file marks by its first bytes, or else UTF-8."""
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if b"\0" in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def with_unix_line_ends(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _decode(content: bytes) -> str:
    # A legacy code page does no harm in a comment, as in "# 20 °C".
    text = content.decode(encoding_of(content), errors="replace")
    for line_number, line in enumerate(text.splitlines(), start=1):
        if "\N{REPLACEMENT CHARACTER}" in re.sub(r"#[^\"']*$|^\s*#.*", "", line):
            raise InputError(f"line {line_number} is not UTF-8 text; save the file as UTF-8")
    return text
