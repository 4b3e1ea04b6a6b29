"""From a case's settings to its physics."""

from collections.abc import Mapping, Sequence
from typing import Any

from msgspec import structs

from pvem.base.errors import InputError, suggest
from pvem.case.bounds import read_bounds
from pvem.case.exact import by_material, exact_names
from pvem.case.fields import acts_on, of_field, section_of_field
from pvem.case.physics import (
    Boundary,
    Condition,
    Contact,
    DirichletBC,
    Material,
    Melting,
    NeumannBC,
    Physics,
    PointSource,
    RadiationBC,
    RobinBC,
)
from pvem.case.schema import BoundarySection, ContactSection, MaterialSection, PointSourceSection, Settings
from pvem.case.values import Names, ValueReader, required_count
from pvem.formula.expression import ZERO, Node, substitute, variable
from pvem.formula.formula import Formula
from pvem.formula.regularize import split_off_source

_ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


def read_physics(settings: Settings, names: Names, fields: tuple[str, ...], origin: str) -> tuple[Physics, ...]:
    """One for each field."""
    readers = [ValueReader(f"{origin}: ", names, fields, field) for field in fields]
    exacts = {
        reader.field: reader.formula(value, "equation.exact", "t x y")
        for reader in readers
        if (value := of_field(settings.equation.exact, reader.field)) is not None
    }
    return tuple(_physics(reader, _settings_of_field(settings, reader.field), exacts) for reader in readers)


def _settings_of_field(settings: Settings, name: str) -> Settings:
    materials = tuple(section_of_field(entry, name) for entry in settings.material or (MaterialSection(),))
    return structs.replace(settings, material=materials, equation=section_of_field(settings.equation, name))


def _physics(reader: ValueReader, settings: Settings, exacts: Mapping[str, Formula]) -> Physics:
    entries = settings.material
    materials = tuple(_material(reader, entry, index, settings.method.order) for index, entry in enumerate(entries))
    exact = exacts.get(reader.field)
    solution = {reader.variable_of(name).value: formula for name, formula in exacts.items()}
    known = exact_names(solution, materials)

    def own(section: Sequence[Any]) -> list[tuple[int, Any]]:
        return [(index, entry) for index, entry in enumerate(section) if acts_on(entry, reader.field)]

    boundaries = tuple(_boundary(reader, entry, index, known) for index, entry in own(settings.boundary))
    contacts = tuple(_contact(reader, entry, index, materials) for index, entry in own(settings.contact))
    point_sources = tuple(_point_source(reader, entry, index) for index, entry in own(settings.point_source))
    for section, named in (("material", materials), ("boundary", boundaries), ("contact", contacts)):
        if len({entry.name for entry in named}) < len(named):
            raise InputError(f"{reader.prefix}two {section} entries have the same name; rename one")

    source, reaction = _source_and_reaction(reader, settings, entries)
    has_source = settings.equation.source is not None or any(entry.source is not None for entry in entries)
    derives_source = exact is not None and not has_source
    if derives_source:
        source = Formula(ZERO, reader.key("the source derived from equation.exact"), is_resolved=True)
    initial = _initial(reader, settings, entries, exact)
    bounds = read_bounds(reader, settings)
    return Physics(
        reader.field,
        materials,
        boundaries,
        contacts,
        point_sources,
        source,
        reaction,
        initial,
        exact,
        bounds,
        derives_source,
    )


def _point_source(reader: ValueReader, entry: PointSourceSection, index: int) -> PointSource:
    key = f"point_source[{index}]"
    return PointSource(f"{reader.prefix}{key}.at", entry.at, reader.formula(entry.power, f"{key}.power", "t"))


def _material(reader: ValueReader, entry: Any, index: int, order: int) -> Material:
    """`entry` is a `MaterialSection` with one field's values."""
    key = f"material[{index}]"
    conductivity = reader.tensor(entry.conductivity, f"{key}.conductivity", "u t | x y")
    if callable(entry.capacity):  # it takes its own field alone
        alone = ValueReader(reader.key(""), reader.names)
        arguments = "u" if required_count(entry.capacity) == 1 else "u | x y"
        capacity = alone.formula(entry.capacity, f"{key}.capacity", arguments)
    else:
        capacity = reader.formula(entry.capacity, f"{key}.capacity", "u x y", "cell")
    if set(capacity.fields) - {"u"}:
        raise InputError(
            f"{capacity.key} depends on another field, which does not work; give one value for each field, as in "
            f"capacity = {{ {reader.field} = ... }}, that depends on that field alone"
        )
    if (entry.latent_heat is None) != (entry.melting is None):
        raise InputError(f"{reader.prefix}{key} needs latent_heat and melting together; add the other")
    melting = None
    if entry.latent_heat is not None and entry.melting is not None:
        start, stop = entry.melting if isinstance(entry.melting, tuple) else (entry.melting, entry.melting)
        if not abs(start) <= 1e300:
            raise InputError(f"{reader.prefix}{key}.melting is not finite; give a temperature")
        if start > stop:
            raise InputError(f"{reader.prefix}{key}.melting is not in order; give the lower temperature first")
        melting = Melting(entry.latent_heat, start, stop)
    material = Material(entry.name or str(index), reader.selector(entry, key), conductivity, capacity, melting)
    if material.has_enthalpy and order > 1:
        feature = "latent heat" if melting else "a capacity that depends on u"
        raise InputError(f"{reader.prefix}{key}: {feature} works at order 1 only; set method.order = 1")
    return material


def _source_and_reaction(
    reader: ValueReader, settings: Settings, entries: Sequence[MaterialSection]
) -> tuple[Formula, Formula]:
    """Those of [equation] plus those of each material. What is free of u in a reaction becomes part of the source."""
    sections = {"equation": settings.equation} | {f"material[{index}]": entry for index, entry in enumerate(entries)}
    sources = [reader.formula(section.source, f"{key}.source", "t x y", "cell") for key, section in sections.items()]
    reactions = [reader.formula(section.reaction, f"{key}.reaction", "u t x y") for key, section in sections.items()]
    if settings.equation.exact is not None and all(section.source is None for section in sections.values()):
        return sources[0], _common_plus_own(reactions)  # the derived source makes up for the whole reaction
    for index, reaction in enumerate(reactions):
        moved, kept = split_off_source(reaction.node) if reaction.fields else (reaction.node, ZERO)
        sources[index] = (sources[index] or reaction).derived(sources[index].node + moved)
        reactions[index] = reaction.derived(kept)
    return _common_plus_own(sources), _common_plus_own(reactions)


def _common_plus_own(formulas: list[Formula]) -> Formula:
    """The first formula, plus in each material the one that follows for it. Messages name all that are given."""
    common, *own = formulas
    origin, _, _ = common.key.rpartition(": ")
    keys = [formula.key.rpartition(": ")[2] for formula in formulas if formula]
    key = f"{origin}: {' or '.join(keys)}" if keys else common.key
    return Formula(common.node + by_material([formula.node for formula in own]), key)


def _initial(
    reader: ValueReader, settings: Settings, entries: Sequence[MaterialSection], exact: Formula | None
) -> Formula:
    equation = settings.equation
    if equation.initial is not None and equation.initial_from is not None:
        raise InputError(f"{reader.prefix}equation has both initial and initial_from; give one of them")
    common = reader.formula(equation.initial, "equation.initial", "x y", "vertex", t=ZERO)
    if equation.initial_from is not None:
        common = Formula(variable("saved"), reader.key("equation.initial_from"))
    elif exact is not None and equation.initial is None:
        common = exact.derived(substitute(exact.node, {"t": ZERO}))
    own = [
        common if entry.initial is None else reader.formula(entry.initial, f"material[{index}].initial", "x y", t=ZERO)
        for index, entry in enumerate(entries)
    ]
    if common.uses("vertex") and any(formula is not common for formula in own):
        raise InputError(f"{common.key}: an array cannot be mixed with a material's initial; put that into the array")
    named_after = next((formula for formula in own if formula.uses("x", "y")), common)
    return named_after.derived(by_material([formula.node for formula in own]))


def _boundary(reader: ValueReader, entry: BoundarySection, index: int, exact: Mapping[str, Node]) -> Boundary:
    key = f"boundary[{index}]"
    given = [kind for kind in ("dirichlet", "flux", "robin", "radiation") if getattr(entry, kind) is not None]
    if not given or (entry.dirichlet is not None and len(given) > 1):
        found = " and ".join(given) or "no condition"
        raise InputError(f"{reader.prefix}{key} has {found}; give dirichlet alone, or any of flux, robin and radiation")

    def on_edges(value: object, name: str) -> Formula:
        return reader.formula(value, f"{key}.{name}", "u | t x y", "", **exact, nx=variable("nx"), ny=variable("ny"))

    conditions: list[Condition] = []
    if entry.dirichlet is not None:
        names = {name: node for name, node in exact.items() if name == "exact"}
        conditions.append(DirichletBC(reader.formula(entry.dirichlet, f"{key}.dirichlet", "t x y", "", **names)))
    if entry.flux is not None:
        conditions.append(NeumannBC(on_edges(entry.flux, "flux")))
    if robin := entry.robin:
        coefficient = on_edges(robin.coefficient, "robin.coefficient")
        conditions.append(RobinBC(coefficient, on_edges(robin.ambient, "robin.ambient")))
    if radiation := entry.radiation:
        emissivity = on_edges(radiation.emissivity, "radiation.emissivity")
        ambient = on_edges(radiation.ambient, "radiation.ambient")
        conditions.append(RadiationBC(emissivity, ambient, on_edges(_ABSOLUTE_ZERO[radiation.unit], "radiation.unit")))
    return Boundary(entry.name or str(index), reader.selector(entry, key), tuple(conditions))


def _contact(reader: ValueReader, entry: ContactSection, index: int, materials: Sequence[Material]) -> Contact:
    key = f"contact[{index}]"
    if entry.between is None and entry.tag is None and entry.where is None:
        raise InputError(f"{reader.prefix}{key} would cut every edge; give between, tag or where")
    between = None
    if entry.between is not None:
        names = [material.name for material in materials]
        for name in map(str, entry.between):
            if name not in names:
                raise InputError(
                    f"{reader.prefix}{key}.between: no material has the name '{name}'; {suggest(name, names)}"
                )
        between = names.index(str(entry.between[0])), names.index(str(entry.between[1]))
        if between[0] == between[1]:
            raise InputError(f"{reader.prefix}{key}.between names one material twice; select its edges by tag or where")
    conductance = reader.formula(entry.conductance, f"{key}.conductance", "u | t x y")
    if set(conductance.fields) - {"u"}:
        raise InputError(
            f"{conductance.key} depends on another field, which does not work; "
            "give each field an entry of its own, with the key field"
        )
    return Contact(entry.name or str(index), reader.selector(entry, key), between, conductance)
