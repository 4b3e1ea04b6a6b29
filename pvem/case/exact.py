"""What follows from an exact solution: the flux through the boundary, and the source."""

from collections.abc import Mapping, Sequence

from pvem.base.errors import InputError
from pvem.case.physics import Material
from pvem.formula import calculus
from pvem.formula.expression import ZERO, Node, apply, substitute, variable
from pvem.formula.formula import Formula


def by_material(nodes: Sequence[Node]) -> Node:
    """A formula that is `nodes[i]` in the cells of material i."""
    chosen = nodes[0]
    for index, node in enumerate(nodes[1:], start=1):
        chosen = apply("where", apply("==", variable("material"), index), node, chosen)
    return chosen


def exact_names(solution: Mapping[str, Formula], materials: Sequence[Material]) -> dict[str, Node]:
    """What boundary formulas may know. `solution` has the given exact solutions, by their fields' variables."""
    if "u" not in solution:
        return {}
    exact = solution["u"]
    if _obstacle(solution, materials):
        return {"exact": exact.node}
    fluxes = [_flux(material, solution) for material in materials]
    normal = [along_x * variable("nx") + along_y * variable("ny") for along_x, along_y in fluxes]
    return {"exact": exact.node, "exact_flux": by_material(normal)}


def derived_source(
    materials: Sequence[Material], reaction: Formula, solution: Mapping[str, Formula], steady: bool, axisymmetric: bool
) -> Node:
    """dH/dt - div(K grad u) - r(u), within each material. About an axis, div q gains q_x / x."""
    if obstacle := _obstacle(solution, materials) or _missing_field(solution, [reaction]):
        raise InputError(f"{solution['u'].key}: no source can be derived {obstacle}; give equation.source")
    exact = solution["u"].node
    rate = ZERO if steady else calculus.derivative(exact, "t")
    parts = []
    for material in materials:
        along_x, along_y = _flux(material, solution)
        divergence = calculus.derivative(along_x, "x") + calculus.derivative(along_y, "y")
        if axisymmetric:
            divergence += along_x / variable("x")
        parts.append(_apparent_capacity(material, exact) * rate - divergence)
    return by_material(parts) - _at_solution(reaction, solution)


def _obstacle(solution: Mapping[str, Formula], materials: Sequence[Material]) -> str:
    """To deriving the flux."""
    entries = [entry for material in materials for entry in material.conductivity]
    if missing := _missing_field(solution, entries):
        return missing
    read = [solution[name] for entry in entries for name in entry.fields]
    return "through a callable" if any(each.has_callable for each in (solution["u"], *entries, *read)) else ""


def _missing_field(solution: Mapping[str, Formula], formulas: Sequence[Formula]) -> str:
    missing = [name for formula in formulas for name in formula.fields if name not in solution]
    return f"without an exact solution for {missing[0].lstrip('@')}" if missing else ""


def _at_solution(formula: Formula, solution: Mapping[str, Formula]) -> Node:
    return substitute(formula.node, {name: exact.node for name, exact in solution.items()})


def _apparent_capacity(material: Material, exact: Node) -> Node:
    """At a sharp melting point the exact solution must itself meet Stefan's condition."""
    capacity = substitute(material.capacity.node, {"u": exact})
    if material.melting is None or material.melting.start == material.melting.stop:
        return capacity
    latent_heat, start, stop = material.melting
    return capacity + apply("<", start, exact) * apply("<", exact, stop) * (latent_heat / (stop - start))


def _flux(material: Material, solution: Mapping[str, Formula]) -> tuple[Node, Node]:
    """K grad u."""
    xx, xy, _, yy = (_at_solution(entry, solution) for entry in material.conductivity)
    dx = calculus.derivative(solution["u"].node, "x")
    dy = calculus.derivative(solution["u"].node, "y")
    return xx * dx + xy * dy, xy * dx + yy * dy
