"""Between the rows of the matrices and the mesh."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.case.values import ValueReader
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.discrete_field import DiscreteField
from pvem.parallel.collective import global_min, together
from pvem.parallel.ordering import Ordering
from pvem.space.interpolation import Interpolator
from pvem.space.periodic import JoinedNodes, lowest_images, set_to_means
from pvem.space.space import Space


def places_of_rows(discrete: DiscreteCase) -> list[Array]:
    """Return each own row's point, shape (n_rows, 2), its vertex or -1, the cell it lies in or -1, and its field.

    Vertices and cells are counted in the order of the results. A cell's interior dofs are placed at its centroid,
    and a dof on periodic sides at its image on the left or at the bottom.
    """
    dofmap = discrete.space.dofmap
    places = np.empty((dofmap.n_local, 2)), np.full(dofmap.n_local, -1), np.full(dofmap.n_local, -1)
    for field in discrete.fields:
        _fill_places(field, *places)
    return [each[: dofmap.n_rows] for each in (*places, dofmap.field_of.astype(int))]


def _fill_places(field: DiscreteField, points: Array, vertices: Array, cells: Array) -> None:
    space = field.space
    mesh = space.subdomain.mesh
    cell_numbers = Ordering(space.comm, mesh.cell_ids).positions()
    with together(space.comm):
        for batch in field.cells.batches() if space.order > 1 else ():
            centroids = batch.polygons.centroid[:, None]
            on_outline, inside = np.split(batch.dofs, [batch.polygons.size * space.order], axis=1)
            points[on_outline] = batch.elements.nodes() + centroids
            points[inside] = centroids
            cells[inside] = cell_numbers[batch.indices, None]
    points[space.dofs.vertex_dofs] = mesh.points
    vertex_numbers = Ordering(space.comm, mesh.vertex_ids).positions()
    vertices[space.dofs.vertex_dofs] = vertex_numbers
    joined = JoinedNodes(space.subdomain, space.dofs, space.order)
    dofs = joined.dofs.ravel()
    x = joined.x.ravel()
    y = joined.y.ravel()
    chosen = lowest_images(dofs, x, y)
    points[dofs[chosen]] = np.column_stack([x, y])[chosen]
    ends = joined.vertices.ravel()
    ends = ends[lowest_images(space.dofs.vertex_dofs[ends], *mesh.points[ends].T)]
    vertices[space.dofs.vertex_dofs[ends]] = vertex_numbers[ends]


def rows_from(discrete: DiscreteCase, values: Any, name: str | None, present: Array) -> Array:
    """Return the own rows `present`, with a field replaced by any form of `Solver.set_values`. Collective."""
    dofmap = discrete.space.dofmap
    n_rows = dofmap.n_rows
    with together(discrete.comm):
        field = discrete.field(name)
    if isinstance(values, str | int | float) or callable(values):
        rows = _interpolated(discrete, field, values)[:n_rows]
    elif isinstance(values, PETSc.Vec):
        rows = values.array_r
    else:
        rows = _from_vertices(discrete, field.space, values)[:n_rows]
    with together(discrete.comm):
        if len(rows) != n_rows:
            raise InputError(f"set_values: the vector has {len(rows):,} rows here, not {n_rows:,}; use solver.vector()")
        if not np.isfinite(rows).all():
            raise InputError("set_values: a value is not finite; give finite numbers")
    if isinstance(values, PETSc.Vec) and name is None:
        return rows
    return np.where(dofmap.field_of[:n_rows] == field.space.field, rows, present)


def _interpolated(discrete: DiscreteCase, field: DiscreteField, function: str | float | Callable[..., Any]) -> Array:
    with together(discrete.comm):
        formula = ValueReader("", discrete.case.names).formula(function, "set_values", "x y")
        interpolator = Interpolator(field.space, formula)
        for batch in field.cells.batches() if interpolator.needs_cells else ():
            interpolator.add(batch)
    return interpolator.finish()


def _from_vertices(discrete: DiscreteCase, space: Space, values: Any) -> Array:
    ordering = discrete.vertex_ordering
    with together(discrete.comm):
        if space.order > 1:
            raise InputError(
                "set_values: vertex values fix a state at order 1 only; give a callable, or a changed solver.vector()"
            )
        try:
            values = np.asarray(values, np.float64)
        except (TypeError, ValueError):
            raise InputError("set_values: give an array of numbers, a formula, a callable or a PETSc vector") from None
    is_whole = global_min(discrete.comm, values.shape == (ordering.count,))
    slab = values[ordering.start :][: len(ordering.ids)] if is_whole else values
    with together(discrete.comm):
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
