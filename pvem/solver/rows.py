"""Between the rows of the matrices and the mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.values import ValueReader
from pvem.parallel.collective import global_min, together
from pvem.parallel.ordering import Ordering
from pvem.solver.model import Model
from pvem.space.interpolation import Interpolator
from pvem.space.periodic import JoinedNodes, lowest_images, set_to_means


def places_of_rows(model: Model) -> tuple[Array, Array, Array]:
    """For each own row: its point, shape (n_rows, 2); its vertex, or -1; and the cell it lies inside, or -1.

    Vertices and cells are counted in the order of the results. A cell's interior dofs are placed at its centroid,
    and a dof on periodic sides at its image on the left or at the bottom.
    """
    space = model.space
    mesh = space.subdomain.mesh
    size = space.dofmap.n_local
    points = np.empty((size, 2))
    vertices = np.full(size, -1)
    cells = np.full(size, -1)
    cell_numbers = Ordering(model.comm, mesh.cell_ids).positions()
    with together(model.comm):
        for batch in model.cells.batches() if space.order > 1 else ():
            centroids = batch.polygons.centroid[:, None]
            on_outline, inside = np.split(batch.dofs, [batch.polygons.size * space.order], axis=1)
            points[on_outline] = batch.elements.nodes() + centroids
            points[inside] = centroids
            cells[inside] = cell_numbers[batch.indices, None]
    points[space.dofs.vertex_dofs] = mesh.points
    vertex_numbers = Ordering(model.comm, mesh.vertex_ids).positions()
    vertices[space.dofs.vertex_dofs] = vertex_numbers
    joined = JoinedNodes(space.subdomain, space.dofs, space.order)
    dofs, x, y = joined.dofs.ravel(), joined.x.ravel(), joined.y.ravel()
    chosen = lowest_images(dofs, x, y)
    points[dofs[chosen]] = np.column_stack([x, y])[chosen]
    ends = joined.vertices.ravel()
    ends = ends[lowest_images(space.dofs.vertex_dofs[ends], *mesh.points[ends].T)]
    vertices[space.dofs.vertex_dofs[ends]] = vertex_numbers[ends]
    own = slice(space.dofmap.n_rows)
    return points[own], vertices[own], cells[own]


def rows_from(model: Model, values: Any) -> Array:
    """The own rows of a state that a caller gives in any of the forms of `Solver.set_values`. Collective."""
    n_rows = model.space.dofmap.n_rows
    if isinstance(values, str | int | float) or callable(values):
        rows = _interpolated(model, values)[:n_rows]
    elif isinstance(values, PETSc.Vec):
        rows = values.array_r
    else:
        rows = _from_vertices(model, values)[:n_rows]
    with together(model.comm):
        if len(rows) != n_rows:
            raise InputError(f"set_values: the vector has {len(rows):,} rows here, not {n_rows:,}; use solver.vector()")
        if not np.isfinite(rows).all():
            raise InputError("set_values: a value is not finite; give finite numbers")
    return rows


def _interpolated(model: Model, function: str | float | Callable[..., Any]) -> Array:
    with together(model.comm):
        interpolator = Interpolator(
            model.space, ValueReader("", model.case.names).formula(function, "set_values", "x y")
        )
        for batch in model.cells.batches() if interpolator.needs_cells else ():
            interpolator.add(batch)
    return interpolator.finish()


def _from_vertices(model: Model, values: Any) -> Array:
    space = model.space
    ordering = model.vertex_ordering
    with together(model.comm):
        if space.order > 1:
            raise InputError(
                "set_values: vertex values fix a state at order 1 only; give a callable, or a changed solver.vector()"
            )
        try:
            values = np.asarray(values, np.float64)
        except (TypeError, ValueError):
            raise InputError("set_values: give an array of numbers, a formula, a callable or a PETSc vector") from None
    is_whole = global_min(model.comm, values.shape == (ordering.count,))
    slab = values[ordering.start :][: len(ordering.ids)] if is_whole else values
    with together(model.comm):
        if slab.shape != ordering.ids.shape:
            raise InputError(
                f"set_values: the array has the shape {values.shape}; give one value for each of the mesh's "
                f"{ordering.count:,} vertices, or for each of this rank's result().points"
            )
    state = np.zeros(space.dofmap.n_local)
    dofs = space.dofs.vertex_dofs[space.subdomain.own_vertices]
    if space.subdomain.joined is None:
        state[dofs] = ordering.from_slab(slab)
    else:
        set_to_means(state, dofs, ordering.from_slab(slab))
    return state
