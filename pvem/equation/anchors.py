"""The pieces of the mesh whose level nothing holds, so that a steady problem alone does not settle it."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.equation.equation import Equation
from pvem.equation.terms.base import SeparableLoad
from pvem.formula.expression import ONE
from pvem.formula.formula import Formula
from pvem.linalg.pieces import connected_pieces
from pvem.linalg.sparse import Blocks, add_blocks, with_values
from pvem.parallel.collective import global_max, global_sum, together
from pvem.space.space import Space

_FAINTEST = 1e-13  # of the diagonal of the Jacobian: a weaker anchor is lost in round-off
_IMBALANCE = 1e-4  # of the heat that comes and goes: what the quadrature of data with a sharp outline may miss


class FloatingPieces:
    """These are the connected pieces of each field that have no anchor. It is false if there are none.

    An anchor is a Dirichlet value, or a flux or a reaction that depends on the solution. A coefficient of 0 neither
    anchors nor joins anything. Every method is collective.
    """

    def __init__(self, equation: Equation, values: Array | None = None) -> None:
        """The nonlinear terms are taken at these `values` of u. Without any, they count wherever they act."""
        self._equation = equation
        dofmap = equation.dofmap
        links = with_values(equation.linear_part, np.abs(equation.linear_part.data))
        is_anchor = np.arange(dofmap.n_local) >= dofmap.n_free
        for linear in equation.stiffness_terms:
            if linear.boundary is not None:
                is_anchor |= linear.matrix.upper.diagonal() > 0
        # Far out on a loss that saturates, the slope is not 0, but it holds nothing.
        noise = np.zeros(dofmap.n_local)
        if values is not None:
            noise = _FAINTEST * np.abs(equation.jacobian(0.0, values).diagonal())
        for term in equation.other_terms:
            for rows, columns, entries in term.jacobian(0.0, equation.mass.unit if values is None else values):
                acts = (np.abs(entries) > noise[rows][..., None]) | (values is None and not term.is_linear)
                add_blocks(links, Blocks(rows, columns, acts.astype(np.float64)))
                is_anchor[rows[acts.any(axis=2) & (not term.is_conservative)]] = True
        count, self._piece = connected_pieces(dofmap, _within_fields(links, equation), np.arange(dofmap.n_local))
        self._is_floating = global_max(equation.comm, np.bincount(self._piece[is_anchor], minlength=count)) == 0

    def __bool__(self) -> bool:
        return bool(self._is_floating.any())

    def balancing_load(self, spaces: Sequence[Space], origin: str) -> SeparableLoad:
        """Refuse a piece whose sources and fluxes do not balance. Return an even load that cancels any trace."""
        equation = self._equation
        unit = equation.mass.unit
        gains = np.zeros(len(unit))
        turnover = np.zeros(len(unit))
        # On a floating piece, any reaction or flux is free of u.
        for term in [*equation.loads, *(term for term in equation.other_terms if not term.is_conservative)]:
            load = np.zeros(len(unit))
            term.add_rhs(load, 0.0, unit)
            gains += load * unit
            turnover += np.abs(load * unit)
        capacities = equation.mass.lumped * unit
        gain, gross, capacity = (self._sums(each) for each in (gains, turnover, capacities * unit))
        is_unbalanced = self._is_floating & (np.abs(gain) > _IMBALANCE * gross)
        with together(equation.comm):
            for space in spaces:
                pieces = self._piece[space.dofs.vertex_dofs]
                if len(found := np.flatnonzero(is_unbalanced[pieces])):
                    x, y = space.subdomain.mesh.points[found[0]]
                    rate = gain[pieces[found[0]]]
                    field = f" for {space.name}" * (len(spaces) > 1)
                    raise InputError(
                        f"{origin}: there is no steady state{field}: the part of the mesh at ({x:.9g}, {y:.9g}) "
                        f"{'gains' if rate > 0 else 'loses'} heat at the rate {abs(rate):.6g}, and has no "
                        "dirichlet or robin boundary; add one, balance its sources and fluxes, "
                        "or use a transient time.scheme"
                    )
        drift = np.divide(gain, capacity, out=np.zeros(len(gain)), where=self._is_floating)
        return SeparableLoad(Formula(ONE, origin), -drift[self._piece] * capacities)

    def _sums(self, local: Array) -> Array:
        """Return the sum over the free dofs of each piece."""
        own = slice(self._equation.dofmap.n_rows)
        sums = np.bincount(self._piece[own], local[own], len(self._is_floating))
        return global_sum(self._equation.comm, sums.astype(np.float64))


def _within_fields(links: csr_matrix, equation: Equation) -> csr_matrix:
    """Return the entries that are not 0, and lead from a field to itself. This spoils the values of `links`."""
    if len(equation.dofmap.fields) > 1:
        field_of = equation.dofmap.field_of
        links.data *= np.repeat(field_of, np.diff(links.indptr)) == field_of[links.indices]
    if not links.data.all():
        links = links.copy()
        links.eliminate_zeros()
    return links
