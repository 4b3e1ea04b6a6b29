"""Several fields: their names, and each one's share of the values that are tables by field."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

from msgspec import structs

from pvem.base.errors import InputError, suggest
from pvem.case.schema import Section, Settings
from pvem.case.values import Names, check_name

AnySection = TypeVar("AnySection", bound=Section)


def read_field_names(settings: Settings, names: Names) -> tuple[str, ...]:
    """Refuse names that clash, and any mention of a field that is not among them."""
    fields = ("u",) if settings.equation.fields is None else settings.equation.fields
    if not fields:
        raise InputError("equation.fields is an empty list; name a field, or leave the key out")
    for index, name in enumerate(fields):
        if name != "u":
            check_name(f"equation.fields: '{name}'", name)
        if name in names:
            kind = "table" if name in settings.tables else "parameter"
            raise InputError(f"equation.fields: '{name}' is also the name of a {kind}; rename one")
        if name in fields[:index]:
            raise InputError(f"equation.fields has '{name}' twice; remove one")
    for key, mentioned in _mentions(settings):
        for name in mentioned:
            if name not in fields:
                raise InputError(f"{key}: '{name}' is not in equation.fields; {suggest(str(name), fields)}")
    return fields


def of_field(value: Any, name: str, default: Any = None) -> Any:
    """A table's entry for one field. A plain value is for all."""
    return value.get(name, default) if isinstance(value, Mapping) else value


def section_of_field(section: AnySection, name: str) -> AnySection:
    """With each table by field replaced by one field's value, or by the key's default."""
    keys = structs.fields(section)
    return structs.replace(
        section, **{key.name: of_field(getattr(section, key.name), name, key.default) for key in keys}
    )


def acts_on(entry: Any, name: str) -> bool:
    """Whether a boundary, contact or point source is for this field."""
    return entry.field is None or name in entry.field


def _mentions(settings: Settings) -> Iterable[tuple[str, Iterable[str]]]:
    sections: dict[str, Section] = {"equation": settings.equation, "method": settings.method, "time": settings.time}
    sections |= {f"material[{index}]": entry for index, entry in enumerate(settings.material)}
    for prefix, section in sections.items():
        for key, value in structs.asdict(section).items():
            if isinstance(value, Mapping):
                yield f"{prefix}.{key}", value
    for prefix in ("boundary", "contact", "point_source"):
        for index, entry in enumerate(getattr(settings, prefix)):
            if entry.field == ():
                raise InputError(f"{prefix}[{index}].field is an empty list; name a field, or leave the key out")
            yield f"{prefix}[{index}].field", entry.field or ()
