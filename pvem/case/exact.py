"""What follows from an exact solution: its flux, and the names by which boundary formulas read it."""

from collections.abc import Mapping, Sequence

from pvem.case.physics import Material, Tensor
from pvem.formula import calculus
from pvem.formula.expression import Node, apply, substitute, variable
from pvem.formula.formula import Formula


def by_material(nodes: Sequence[Node]) -> Node:
    """Return a formula that is `nodes[i]` in the cells of material i."""
    chosen = nodes[0]
    for index, node in enumerate(nodes[1:], start=1):
        chosen = apply("where", apply("==", variable("material"), index), node, chosen)
    return chosen


def exact_names(solution: Mapping[str, Formula], materials: Sequence[Material]) -> dict[str, Node]:
    """Return what boundary formulas may read. `solution` has the given exact solutions, by their fields' variables."""
    if "u" not in solution:
        return {}
    exact = solution["u"]
    tensors = [material.conductivity for material in materials]
    if obstacle_to_flux(solution, tensors):
        return {"exact": exact.node}
    fluxes = [exact_flux(tensor, solution) for tensor in tensors]
    normal = [along_x * variable("nx") + along_y * variable("ny") for along_x, along_y in fluxes]
    return {"exact": exact.node, "exact_flux": by_material(normal)}


def obstacle_to_flux(solution: Mapping[str, Formula], tensors: Sequence[Tensor]) -> str:
    """Return the words that say why the exact flux cannot be derived, or nothing if it can."""
    entries = [entry for tensor in tensors for entry in tensor]
    if missing := missing_field(solution, entries):
        return missing
    read = [solution[name] for entry in entries for name in entry.fields]
    return "through a callable" if any(each.has_callable for each in (solution["u"], *entries, *read)) else ""


def missing_field(solution: Mapping[str, Formula], formulas: Sequence[Formula]) -> str:
    missing = [name for formula in formulas for name in formula.fields if name not in solution]
    return f"without an exact solution for {missing[0].lstrip('@')}" if missing else ""


def at_solution(formula: Formula, solution: Mapping[str, Formula]) -> Node:
    return substitute(formula.node, {name: exact.node for name, exact in solution.items()})


def exact_flux(conductivity: Tensor, solution: Mapping[str, Formula]) -> tuple[Node, Node]:
    """Return the two components of K grad u."""
    xx, xy, _, yy = (at_solution(entry, solution) for entry in conductivity)
    dx = calculus.derivative(solution["u"].node, "x")
    dy = calculus.derivative(solution["u"].node, "y")
    return xx * dx + xy * dy, xy * dx + yy * dy
