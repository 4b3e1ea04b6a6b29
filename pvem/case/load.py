"""Finding and reading a case, and applying overrides to it."""

import codecs
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pvem.case.physics import Physics, read_parameters, read_physics
from pvem.case.schema import Settings
from pvem.case.validation import validate
from pvem.errors import InputError, suggest

CaseLike = str | os.PathLike[str] | Mapping[str, Any]

_BUILTIN = Path(__file__).parent / "builtin"
_MAX_BYTES = 2**22


@dataclass(frozen=True)
class Case:
    origin: str  # the name by which messages refer to the case
    settings: Settings
    physics: Physics
    mesh_path: Path  # `mesh.source`, read as a path
    mesh_is_overridden: bool
    directory: Path | None  # of the output


def builtin_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}


def load_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> Case:
    """A file, a built-in name or a dictionary, with dotted keys overridden.

    Paths in a file are relative to that file, and all others to the working folder.
    """
    overrides = overrides or {}
    if isinstance(case, Mapping):
        origin, folder, data = "case", Path(), dict(case)
    elif isinstance(case, str | os.PathLike):
        origin, path = str(case), _find(str(case))
        folder, data = path.parent, _read(path)
    else:
        raise InputError(f"a case cannot be {type(case).__name__}; give a path, a built-in name or a dictionary")
    try:
        for key, value in overrides.items():
            data = _override(data, re.split(r"[.\[\]]+", key.strip(" ]")), value, key)
        parameters = read_parameters(data.get("parameters", {}))
        settings = validate(data, parameters)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None

    def overridden(key: str) -> bool:
        return key in overrides or key.partition(".")[0] in overrides

    def resolve(key: str, path: str) -> Path:
        return (Path() if overridden(key) else folder) / os.path.expanduser(path)

    physics, directory = read_physics(settings, parameters, origin), settings.output.directory
    mesh_path = resolve("mesh.source", settings.mesh.source or "")
    output = resolve("output.directory", directory) if directory else None
    return Case(origin, settings, physics, mesh_path, overridden("mesh.source"), output)


def parse_assignment(text: str) -> tuple[str, Any]:
    """`KEY=VALUE`, where the value is TOML or else plain text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set {text} has no KEY=VALUE form; write for example --set time.end=2")
    try:
        return key.strip(), tomllib.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), value.strip()


def _find(name: str) -> Path:
    builtin = builtin_cases()
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    if name.lower() in builtin:
        return builtin[name.lower()]
    if os.path.isdir(name):
        raise InputError(f"{name} is a folder; give the case file inside it")
    if Path(name).suffix or os.sep in name:
        raise InputError(f"the case file {name} does not exist; check the path")
    raise InputError(f"'{name}' is neither a file nor a built-in case; {suggest(name, builtin)}")


def _read(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MAX_BYTES + 1)
        if len(content) > _MAX_BYTES:
            raise InputError("it is over 4 MB, too large for a case file; pass a mesh with --mesh")
        return tomllib.loads(_decode(content).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; check its permissions") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (ValueError, RecursionError) as error:
        remedy = "put text and formulas in straight quotes, and write decimals as 0.5"
        raise InputError(f"{path} is not valid TOML: {error}; {remedy}") from None


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        # A legacy code page does no harm in a comment, as in "# 20 °C".
        encoding = "utf-8-sig"
    text = content.decode(encoding, errors="replace")
    for line_number, line in enumerate(text.splitlines(), start=1):
        if "\N{REPLACEMENT CHARACTER}" in re.sub(r"#[^\"']*$|^\s*#.*", "", line):
            raise InputError(f"line {line_number} is not UTF-8 text; save the file as UTF-8")
    return text


def _override(data: Any, path: list[str], value: Any, key: str) -> Any:
    """A copy of `data` with the value set at `path`."""
    if not path:
        return value
    head, *rest = path
    if isinstance(data, list | tuple) or head.isdigit():
        entries = [data] if isinstance(data, Mapping) and data else list(data or [])
        if not head.isdigit() and len(entries) == 1:
            head, rest = "0", path
        if not head.isdecimal() or int(head) > len(entries):
            raise InputError(f"cannot set '{key}'; pick one of the {len(entries)} entries by its number, from 0")
        index = int(head)
        entries[index : index + 1] = [_override(entries[index] if index < len(entries) else {}, rest, value, key)]
        return entries
    if not isinstance(data, Mapping):
        raise InputError(f"cannot set '{key}': the value above '{head}' is not a table; shorten the key")
    if key.startswith("parameters.") and not rest and head not in data:
        # A misspelt parameter would otherwise change nothing, in silence.
        remedy = suggest(head, data) if data else "define it under [parameters] first"
        raise InputError(f"cannot set '{key}': the case has no such parameter; {remedy}")
    return {**data, head: _override(data.get(head, {}), rest, value, key)}
