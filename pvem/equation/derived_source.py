"""The source for which a given function solves the equation."""

from collections.abc import Mapping, Sequence

from pvem.base.errors import InputError
from pvem.case.exact import at_solution, by_material, exact_flux, missing_field, obstacle_to_flux
from pvem.case.physics import Material
from pvem.equation.terms.strong_form import Conduction, StrongForm, VolumeRate
from pvem.formula.calculus import derivative
from pvem.formula.expression import ZERO, Node, apply, substitute, variable
from pvem.formula.formula import Formula


def derived_source(
    form: StrongForm, materials: Sequence[Material], solution: Mapping[str, Formula], steady: bool, axisymmetric: bool
) -> Node:
    """Return dH/dt less what the terms put into each unit of volume. `solution` has the exact fields, by variable.

    It holds within each material. About an axis, the divergence of a flux q gains q_x / x.
    """
    conductions = form.of_kind(Conduction)
    rates = [piece.rate for piece in form.of_kind(VolumeRate)]
    tensors = [piece.conductivity for piece in conductions]
    if obstacle := obstacle_to_flux(solution, tensors) or missing_field(solution, rates):
        raise InputError(f"{solution['u'].key}: no source can be derived {obstacle}; give equation.source")
    exact = solution["u"].node
    change = ZERO if steady else derivative(exact, "t")
    parts = [_apparent_capacity(material, exact) * change for material in materials]
    for piece in conductions:
        along_x, along_y = exact_flux(piece.conductivity, solution)
        divergence = derivative(along_x, "x") + derivative(along_y, "y")
        if axisymmetric:
            divergence += along_x / variable("x")
        parts[piece.material] -= divergence
    source = by_material(parts)
    for rate in rates:
        source -= at_solution(rate, solution)
    return source


def _apparent_capacity(material: Material, exact: Node) -> Node:
    """Return dH/du. At a sharp melting point the exact solution must itself meet Stefan's condition."""
    capacity = substitute(material.capacity.node, {"u": exact})
    if material.melting is None or material.melting.start == material.melting.stop:
        return capacity
    latent_heat, start, stop = material.melting
    return capacity + apply("<", start, exact) * apply("<", exact, stop) * (latent_heat / (stop - start))
