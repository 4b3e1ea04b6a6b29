"""Contact conductance: F_i = -integral(h [u] [psi_i]) along the edges of a contact, where [u] is the jump."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pvem.base.arrays import Array
from pvem.case.physics import Contact
from pvem.equation.terms.base import MatrixTerm, Term, few_of
from pvem.equation.terms.slopes import slope_in
from pvem.formula.formula import Formula
from pvem.linalg.sparse import Blocks, sum_of_blocks
from pvem.linalg.symmetric import SymmetricMatrix
from pvem.space.edges import Edges
from pvem.space.quadrature import edge_quadrature
from pvem.space.space import Space


class ContactFlux(Term):
    """For any conductance. Its u is the mean of the two sides."""

    is_conservative = True
    is_diffusive = True

    def __init__(self, space: Space, contact: Contact, entry: int) -> None:
        self.name = contact.name
        self.formulas = [contact.conductance]
        self.is_symmetric = not contact.conductance.fields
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
        self._own_share = space.subdomain.own_shares(first.vertices)

    def add_rhs(self, rhs: Array, time: float, state: Array) -> None:
        self._jump.add_integrals(rhs, -self.flux(time, state))

    def jacobian(self, time: float, state: Array) -> Iterator[Blocks]:
        jump = self._jump
        blocks = jump.mass_blocks(self._mean.evaluate(self._conductance, time, state))
        change = self._mean.evaluate(self._slope, time, state) * jump.values_of(state) * jump.weights
        yield Blocks(jump.dofs, jump.dofs, -blocks - np.einsum("eq,eqi,eqj->eij", change, jump.basis, self._mean.basis))

    def own_flow(self, time: float, state: Array) -> float:
        """This rank's share of the heat that passes from the first side to the second."""
        return float((self.flux(time, state) * self._jump.weights).sum(axis=1) @ self._own_share)

    def check(self, times: Array, state: Array) -> None:
        for time in few_of(times) if self._conductance.uses("t") else times[:1]:
            values = self._mean.evaluate(self._conductance, time, state, checked=True)
            variables = {**self._mean.variables, "t": time}
            self._conductance.require(values >= 0, "is negative", "give a value of 0 or more", variables)

    def flux(self, time: float, state: Array) -> Array:
        """From the first side to the second, at Gauss's points along the first: (edges, order + 1)."""
        return self._mean.evaluate(self._conductance, time, state) * self._jump.values_of(state)


class ConstantContactFlux(MatrixTerm):
    """The same as a matrix, for a conductance that depends on position alone."""

    is_conservative = True

    def __init__(self, flux: ContactFlux, size: int) -> None:
        self.flux = flux
        jacobian = sum_of_blocks(list(flux.jacobian(0.0, np.zeros(size))), (size, size))
        self.matrix = SymmetricMatrix.from_whole(-jacobian)

    def check(self, times: Array, state: Array) -> None:
        self.flux.check(times, state)


def contact_term(flux: ContactFlux, conductance: Formula, size: int) -> Term:
    return flux if conductance.fields or conductance.uses("t") else ConstantContactFlux(flux, size)
