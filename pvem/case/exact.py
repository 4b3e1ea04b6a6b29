"""What follows from an exact solution: the flux through the boundary, and the source."""

from collections.abc import Sequence

from pvem.case import calculus
from pvem.case.expression import ZERO, Node, apply, substitute, variable
from pvem.case.formula import Formula
from pvem.case.physics import Material


def by_material(nodes: Sequence[Node]) -> Node:
    """A formula that is `nodes[i]` in the cells of material i."""
    chosen = nodes[0]
    for index, node in enumerate(nodes[1:], start=1):
        chosen = apply("where", apply("==", variable("material"), index), node, chosen)
    return chosen


def exact_names(exact: Formula | None, materials: Sequence[Material]) -> dict[str, Node]:
    """What boundary formulas may know of the exact solution. No flux can be derived through a callable."""
    if exact is None:
        return {}
    if any(formula.has_callable for formula in (exact, *(entry for each in materials for entry in each.conductivity))):
        return {"exact": exact.node}
    fluxes = [_flux(material, exact.node) for material in materials]
    normal = [along_x * variable("nx") + along_y * variable("ny") for along_x, along_y in fluxes]
    return {"exact": exact.node, "exact_flux": by_material(normal)}


def derived_source(
    materials: Sequence[Material], reaction: Node, exact: Node, steady: bool, axisymmetric: bool
) -> Node:
    """dH/dt - div(K grad u) - r(u), within each material. About an axis, div q gains q_x / x."""
    rate = ZERO if steady else calculus.derivative(exact, "t")
    parts = []
    for material in materials:
        along_x, along_y = _flux(material, exact)
        divergence = calculus.derivative(along_x, "x") + calculus.derivative(along_y, "y")
        if axisymmetric:
            divergence += along_x / variable("x")
        parts.append(_apparent_capacity(material, exact) * rate - divergence)
    return by_material(parts) - substitute(reaction, {"u": exact})


def _apparent_capacity(material: Material, exact: Node) -> Node:
    """At a sharp melting point the exact solution must itself meet Stefan's condition."""
    capacity = substitute(material.capacity.node, {"u": exact})
    if material.melting is None or material.melting.start == material.melting.stop:
        return capacity
    latent_heat, start, stop = material.melting
    return capacity + apply("<", start, exact) * apply("<", exact, stop) * (latent_heat / (stop - start))


def _flux(material: Material, exact: Node) -> tuple[Node, Node]:
    """K grad u."""
    xx, xy, _, yy = (substitute(entry.node, {"u": exact}) for entry in material.conductivity)
    dx = calculus.derivative(exact, "x")
    dy = calculus.derivative(exact, "y")
    return xx * dx + xy * dy, xy * dx + yy * dy
