"""Checking that a steady problem has one solution."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_matrix

from pvem.base.errors import InputError
from pvem.equation.equation import Equation
from pvem.linalg.pieces import connected_pieces
from pvem.linalg.sparse import with_values
from pvem.parallel.collective import global_max, together
from pvem.space.space import Space


def check_anchored(equation: Equation, spaces: Sequence[Space], origin: str) -> None:
    """In each field, every connected piece of the mesh needs an anchor, or any constant could be added to it.

    That is a Dirichlet value, a flux that depends on the solution, or a reaction.
    """
    comm = equation.comm
    dofmap = equation.dofmap
    count, piece = connected_pieces(dofmap, _links(equation), np.arange(dofmap.n_local))
    is_anchor = np.arange(dofmap.n_local) >= dofmap.n_free
    for linear in equation.stiffness_terms:
        if linear.boundary is not None:
            is_anchor |= linear.matrix.upper.diagonal() > 0
    for term in equation.other_terms:
        for blocks in () if term.is_conservative else term.jacobian(0.0, equation.mass.unit):
            is_anchor[blocks.rows] = True

    is_adrift = global_max(comm, np.bincount(piece[is_anchor], minlength=count)) == 0
    with together(comm):
        for space in spaces:
            for x, y in space.subdomain.mesh.points[is_adrift[piece[space.dofs.vertex_dofs]]][:1]:
                field = f" for {space.name}" * (len(spaces) > 1)
                raise InputError(
                    f"{origin}: the steady problem has no unique solution{field}, since the part of the mesh at "
                    f"({x:.9g}, {y:.9g}) has no dirichlet or robin boundary; add one, or use a transient time.scheme"
                )


def _links(equation: Equation) -> csr_matrix:
    """Return the pattern of the Jacobian within each field."""
    pattern = equation.linear_part
    if len(equation.dofmap.fields) == 1:
        return with_values(pattern, 1)
    field_of = equation.dofmap.field_of
    is_within = np.repeat(field_of, np.diff(pattern.indptr)) == field_of[pattern.indices]
    links = with_values(pattern, is_within.astype(np.float64)).copy()
    links.eliminate_zeros()
    return links
