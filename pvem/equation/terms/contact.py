"""Contact conductance: F_i = -integral(h [u] [psi_i]) along the edges of a contact, where [u] is the jump."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Contact
from pvem.equation.terms.base import StiffnessTerm, Term, few_of
from pvem.equation.terms.laws import Coefficient, Law
from pvem.equation.terms.slopes import slope_in
from pvem.equation.terms.strong_form import ContactExchange
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, sum_of_blocks
from pvem.linalg.structure import Structure
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.space.edges import Edges
from pvem.space.quadrature import edge_quadrature
from pvem.space.space import Space


class ContactFlux(Term):
    """This serves any conductance. In its formula, u is the mean of the two sides."""

    is_conservative = True

    def __init__(self, space: Space, contact: Contact, entry: int) -> None:
        self.name = contact.name
        self.formulas = [contact.conductance]
        self.strong_form = [ContactExchange(space.field, entry, self.flux)]
        self.structure = Structure.GENERAL if contact.conductance.fields else Structure.SYMMETRIC
        self._conductance = contact.conductance
        self._slope = slope_in(contact.conductance, "u")
        sides = space.cuts.sides[space.cuts.entries == entry]
        first = Edges(space.subdomain.mesh, sides[:, 0])
        second = Edges(space.subdomain.mesh, sides[:, 1])
        edges = edge_quadrature(space, first)
        facing = second.along(space.dofs.offsets, space.dofs.cell_dofs, space.order)[:, ::-1]
        both = replace(edges, dofs=np.concatenate([edges.dofs, facing], axis=1), other_dofs={})
        self._jump = replace(both, basis=np.concatenate([edges.basis, -edges.basis], axis=2))
        self._mean = replace(both, basis=np.concatenate([edges.basis, edges.basis], axis=2) / 2)
        self.coefficient = Coefficient(contact.conductance, self._mean, space.field)
        self._own_share = space.subdomain.own_shares(first.vertices)

    def add_rhs(self, rhs: Array, time: float, values: Array) -> None:
        self._jump.add_integrals(rhs, -self.flux(time, values))

    def jacobian(self, time: float, values: Array) -> Iterator[Blocks]:
        jump = self._jump
        blocks = jump.mass_blocks(self._mean.evaluate(self._conductance, time, values))
        change = self._mean.evaluate(self._slope, time, values) * jump.values_of(values) * jump.weights
        yield Blocks(jump.dofs, jump.dofs, -blocks - np.einsum("eq,eqi,eqj->eij", change, jump.basis, self._mean.basis))

    def laws(self) -> Iterator[Law]:
        if self._conductance.fields:
            yield Law(self._conductance, self._mean.variables, self._mean.values_of, "conductance")

    def own_flow(self, time: float, values: Array) -> float:
        """Return this rank's share of the heat that passes from the first side to the second."""
        return float((self.flux(time, values) * self._jump.weights).sum(axis=1) @ self._own_share)

    def check(self, times: Array, values: Array) -> None:
        for time in few_of(times) if self._conductance.uses("t") else times[:1]:
            conductances = self._mean.evaluate(self._conductance, time, values, checked=True)
            variables = {**self._mean.variables, "t": time}
            self._conductance.require(conductances >= 0, "is negative", "give a value of 0 or more", variables)

    def flux(self, time: float, values: Array) -> Array:
        """Return the flux from the first side to the second at its Gauss points, shape (edges, order + 1)."""
        return self._mean.evaluate(self._conductance, time, values) * self._jump.values_of(values)


class ConstantContactFlux(StiffnessTerm):
    """This is the same flux as a matrix, for a conductance that depends on position alone."""

    is_conservative = True

    def __init__(self, flux: ContactFlux, size: int) -> None:
        self.flux = flux
        self.strong_form = flux.strong_form
        jacobian = sum_of_blocks(list(flux.jacobian(0.0, np.zeros(size))), (size, size))
        self.matrix = SymmetricMatrix.from_whole(-jacobian)

    def check(self, times: Array, values: Array) -> None:
        self.flux.check(times, values)


def contact_term(flux: ContactFlux, conductance: Formula, size: int) -> Term:
    return flux if conductance.fields or conductance.uses("t") else ConstantContactFlux(flux, size)
