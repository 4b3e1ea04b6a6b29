"""From a case's settings to its physics."""

from collections.abc import Mapping, Sequence

from pvem.base.errors import InputError, suggest
from pvem.case.exact import by_material, derived_source, exact_names
from pvem.case.expression import ZERO, Node, substitute, variable
from pvem.case.formula import Formula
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
from pvem.case.regularize import split_off_source
from pvem.case.schema import BoundarySection, ContactSection, MaterialSection, Settings
from pvem.case.values import Names, ValueReader, required_count

_ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0}


def read_physics(settings: Settings, names: Names, origin: str) -> Physics:
    reader = ValueReader(f"{origin}: ", names)
    equation = settings.equation
    entries = settings.material or (MaterialSection(),)
    materials = tuple(_material(reader, entry, index, settings.method.order) for index, entry in enumerate(entries))
    exact = None if equation.exact is None else reader.formula(equation.exact, "equation.exact", "t x y")
    known = exact_names(exact, materials)
    boundaries = tuple(_boundary(reader, entry, index, known) for index, entry in enumerate(settings.boundary))
    contacts = tuple(_contact(reader, entry, index, materials) for index, entry in enumerate(settings.contact))
    for section, named in (("material", materials), ("boundary", boundaries), ("contact", contacts)):
        if len({entry.name for entry in named}) < len(named):
            raise InputError(f"{origin}: two {section} entries have the same name; rename one")

    source, reaction = _source_and_reaction(reader, settings, entries)
    if exact is not None and equation.source is None and all(entry.source is None for entry in entries):
        if "exact_flux" not in known:
            raise InputError(f"{exact.key}: no source can be derived through a callable; give equation.source")
        node = derived_source(materials, reaction.node, exact.node, settings.time.is_steady, settings.mesh.axisymmetric)
        source = Formula(node, f"{origin}: the source derived from equation.exact", is_resolved=True)
    point_sources = tuple(
        PointSource(
            f"{origin}: point_source[{i}].at", entry.at, reader.formula(entry.power, f"point_source[{i}].power", "t")
        )
        for i, entry in enumerate(settings.point_source)
    )
    initial = _initial(reader, settings, entries, exact)
    return Physics(materials, boundaries, contacts, point_sources, source, reaction, initial, exact)


def _material(reader: ValueReader, entry: MaterialSection, index: int, order: int) -> Material:
    key = f"material[{index}]"
    conductivity = reader.tensor(entry.conductivity, f"{key}.conductivity", "u t | x y")
    arguments = "u" if callable(entry.capacity) and required_count(entry.capacity) == 1 else "u | x y"
    capacity = reader.formula(entry.capacity, f"{key}.capacity", arguments, "cell")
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
        common = Formula(variable("saved"), f"{reader.prefix}equation.initial_from")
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
    return Contact(entry.name or str(index), reader.selector(entry, key), between, conductance)
