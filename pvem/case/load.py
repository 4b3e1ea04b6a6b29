"""Finding and reading a case, and applying overrides to it."""

import os
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import msgspec

from pvem.base.errors import InputError, suggest
from pvem.case.fields import of_field, read_field_names
from pvem.case.overrides import as_entries, override
from pvem.case.physics import Physics
from pvem.case.reading import read_physics
from pvem.case.schema import Settings
from pvem.case.tables.load import read_tables
from pvem.case.text import read_toml
from pvem.case.validation import validate
from pvem.case.values import Names, check_name, read_parameters
from pvem.formula.expression import Node
from pvem.formula.lookup import Lookup

CaseLike = str | os.PathLike[str] | Mapping[str, Any]

_BUILTIN = Path(__file__).parent / "builtin"


@dataclass(frozen=True)
class _Source:
    """A case as it was given, with the overrides so far."""

    data: Mapping[str, Any]
    folder: Path  # to which the paths in its file are relative
    overridden: frozenset[str] = frozenset()
    warnings: tuple[str, ...] = ()

    def is_overridden(self, key: str) -> bool:
        return key in self.overridden or any(key.startswith(f"{other}.") for other in self.overridden)

    def path(self, key: str, text: str) -> Path:
        return (Path() if self.is_overridden(key) else self.folder) / _as_path(text)


@dataclass(frozen=True)
class Case:
    origin: str  # the name by which messages refer to the case
    settings: Settings
    names: Names  # the parameters and tables
    fields: tuple[Physics, ...]
    mesh_path: Path  # `mesh.source`, read as a path
    initial_folders: Mapping[str, Path]  # `equation.initial_from`, by field
    mesh_is_overridden: bool
    mesh_identity: object  # shared by the changed copies of a case for as long as their mesh is the same
    directory: Path | None  # of the output
    warnings: tuple[str, ...]  # likely slips, for the run to report
    _source: _Source

    @property
    def physics(self) -> Physics:
        """Of the first field."""
        return self.fields[0]

    def changed(self, overrides: Mapping[str, Any]) -> "Case":
        """With more dotted keys overridden. The case file is not read again."""
        case = _build(self.origin, self._source, overrides)
        touches_mesh = any(key.startswith("mesh") for key in overrides)
        # Parameters can move a generator's box. Arrays cannot change but through their own key.
        has_moved = self.settings.mesh.without_arrays() != case.settings.mesh.without_arrays()
        return case if touches_mesh or has_moved else replace(case, mesh_identity=self.mesh_identity)


def builtin_cases() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_BUILTIN.glob("*.toml"))}


def load_case(case: CaseLike, overrides: Mapping[str, Any] | None = None) -> Case:
    """A file, a built-in name or a dictionary, with dotted keys overridden.

    Paths in a file are relative to that file, and all others to the working folder.
    """
    if isinstance(case, Mapping):
        return _build("case", _Source(dict(case), Path()), overrides or {})
    if not isinstance(case, str | os.PathLike):
        raise InputError(f"a case cannot be {type(case).__name__}; give a path, a built-in name or a dictionary")
    return _build(str(case), _read(str(case)), overrides or {})


def load_case_for_mesh(name: str, overrides: Mapping[str, Any]) -> Case:
    """A file or a built-in name, which needs no [time] yet, since only its mesh is wanted."""
    source = _read(name)
    return _build(name, replace(source, data={"time": {"end": 1}, **source.data}), overrides)


def _read(name: str) -> _Source:
    path = _find(name)
    source = _Source(read_toml(path), path.parent)
    if path.parent == _BUILTIN and os.path.isfile(f"{name}.toml"):
        return replace(source, warnings=(f"this is the built-in case; for the file in this folder, give {name}.toml",))
    return source


def _build(origin: str, source: _Source, overrides: Mapping[str, Any]) -> Case:
    data = source.data
    try:
        for key, value in overrides.items():
            data = override(data, key, value)
        parameters = read_parameters(data.get("parameters", {}))
        settings = _with_default_tolerance(validate(data, parameters), data)
        source = replace(source, data=data, overridden=source.overridden.union(overrides))
        for name in settings.tables:
            check_name(f"tables.{name}", name)
            if name in parameters:
                raise InputError(f"tables.{name}: a parameter has that name too; rename one")
        names: dict[str, Node | Lookup] = {**parameters, **read_tables(settings.tables, source.path)}
        fields = read_field_names(settings, names)
    except InputError as error:
        raise InputError(f"{origin}: {error}") from None
    initial_from = {name: of_field(settings.equation.initial_from, name) for name in fields}
    directory = settings.output.directory
    return Case(
        origin,
        settings,
        names,
        read_physics(settings, names, fields, origin),
        mesh_path=source.path("mesh.source", settings.mesh.source or ""),
        initial_folders={
            name: source.path(f"equation.initial_from.{name}", text)
            for name, text in initial_from.items()
            if text is not None
        },
        mesh_is_overridden=source.is_overridden("mesh.source"),
        mesh_identity=object(),
        directory=source.path("output.directory", directory) if directory else None,
        warnings=(
            *source.warnings,
            *_defaults_beside_given(data, settings),
            *_fields_without_conductivity(settings, fields),
        ),
        _source=source,
    )


def _with_default_tolerance(settings: Settings, data: Mapping[str, Any]) -> Settings:
    """Each vertex that melts is a kink in time, over which a strict control would crawl for no gain in accuracy."""
    if "tolerance" in data.get("time", {}) or all(entry.latent_heat is None for entry in settings.material):
        return settings
    return msgspec.structs.replace(settings, time=msgspec.structs.replace(settings.time, tolerance=1e-4))


def _find(name: str) -> Path:
    builtin = builtin_cases()
    if os.path.exists(name) and not os.path.isdir(name):
        return Path(name)
    if name.lower() in builtin:
        return builtin[name.lower()]
    if os.path.isfile(f"{name}.toml"):
        raise InputError(f"there is no case file {name}; did you mean '{name}.toml'?")
    if os.path.isdir(name):
        raise InputError(f"{name} is a folder; give the case file inside it")
    if re.fullmatch(r"\w+:[\dx]+", name):
        raise InputError(f"'{name}' is a mesh, not a case; give it as --mesh {name}")
    if Path(name).suffix or os.sep in name:
        raise InputError(f"the case file {name} does not exist; check the path")
    raise InputError(f"'{name}' is neither a file nor a built-in case; {suggest(name, builtin)}")


def _as_path(text: str) -> str:
    """Where the locale cannot spell a name, the file system is taken to use UTF-8."""
    try:
        os.fsencode(text)
    except UnicodeEncodeError:
        text = os.fsdecode(text.encode(errors="surrogateescape"))
    return os.path.expanduser(text)


def _defaults_beside_given(data: Mapping[str, Any], settings: Settings) -> Iterator[str]:
    """A material that leaves out a property which another gives has most likely forgotten it."""
    entries = as_entries(data.get("material"))
    for key in ("conductivity",) if settings.time.scheme == "steady" else ("conductivity", "capacity"):
        missing = [index for index, entry in enumerate(entries) if key not in entry]
        values = [getattr(entry, key) for entry in settings.material]
        given = [index for index, value in enumerate(values) if not (isinstance(value, int | float) and value == 1)]
        if missing and given:
            yield (
                f"material[{missing[0]}] has no {key} and so gets 1, beside the {key} of material[{given[0]}]; "
                f"an entry inherits nothing, so give it one, or write {key} = 1"
            )


def _fields_without_conductivity(settings: Settings, fields: tuple[str, ...]) -> Iterator[str]:
    for index, entry in enumerate(settings.material):
        missing = [name for name in fields if of_field(entry.conductivity, name) is None]
        for name in missing:
            yield f"material[{index}].conductivity leaves out {name}, which so gets 1; give 0 if it does not diffuse"
