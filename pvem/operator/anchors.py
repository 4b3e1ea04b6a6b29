"""Checking that a steady problem has one solution."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from pvem.base.arrays import Array, connected_labels
from pvem.base.errors import InputError
from pvem.operator.operator import Operator
from pvem.parallel.collective import on_root, together
from pvem.parallel.petsc import Resources
from pvem.space.ghosted import Ghosted
from pvem.space.space import Space
from pvem.space.sparse import with_values


def check_anchored(operator: Operator, space: Space, origin: str) -> None:
    """Every connected piece of the mesh needs a Dirichlet or Robin edge, or any constant could be added to it."""
    if any(term.boundary is None and not term.is_conservative for term in operator.nonlinear):
        return  # a reaction may settle the constant
    comm = operator.comm
    dofmap = operator.dofmap
    count, piece = connected_components(with_values(operator.full_pattern, 1), directed=False)
    piece = piece + (comm.exscan(count) or 0)
    is_anchor = np.arange(dofmap.n_local) >= dofmap.n_free
    for linear in operator.matrix_terms:
        if linear.boundary is not None:
            is_anchor |= linear.matrix.diagonal() > 0
    for term in operator.nonlinear:
        for dofs in term.touched_dofs(operator.mass.unit) if term.boundary is not None else ():
            is_anchor[dofs] = True

    # The ranks' pieces join where one has a ghost of another's.
    with Resources() as resources:
        owners_piece = Ghosted(dofmap, resources, piece.astype(np.float64))
        owners_piece.update()
    ghosts = slice(dofmap.n_rows, dofmap.n_free)
    links = np.unique(np.column_stack([piece[ghosts], owners_piece.array[ghosts].astype(np.int64)]), axis=0)
    gathered = comm.gather((count, links, np.unique(piece[is_anchor])))
    adrift = on_root(comm, lambda: _adrift(gathered or []))
    with together(comm):
        for x, y in space.subdomain.mesh.points[np.isin(piece[space.dofs.vertex_dofs], adrift)][:1]:
            raise InputError(
                f"{origin}: the steady problem has no unique solution, since the part of the mesh at "
                f"({x:.9g}, {y:.9g}) has no dirichlet or robin boundary; add one, or use a transient time.scheme"
            )


def _adrift(gathered: list[tuple[int, Array, Array]]) -> Array:
    counts, links, anchored = zip(*gathered)
    whole = connected_labels(sum(counts), np.concatenate(links))
    return np.flatnonzero(~np.isin(whole, whole[np.concatenate(anchored)]))
