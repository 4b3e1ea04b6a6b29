"""MATLAB files from PolyMesher, mVEM, lymph, DistMesh and the PDE Toolbox, whose indices start at 1."""

from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, is_whole, numbered_groups
from pvem.mesh.readers.elements import Elements, join, to_draft
from pvem.mesh.readers.matlab_files import read_variables

_POINTS = ("node", "nodes", "vertices", "coord", "coords", "coordinates", "points", "p")
_CELLS = ("elem", "element", "elements", "connectivity", "cells", "faces", "t", "connectivitylist")


def read(path: Path) -> Draft:
    variables = read_variables(path, {*_POINTS, *_CELLS, "id", "connectivity_bc", "bc_tag", "e"})
    for scope in [variables, *(value for value in variables.values() if isinstance(value, dict))]:
        scope = {name.lower(): value for name, value in scope.items()}
        points, cells = (
            next((name for name in names if _is_table(scope.get(name))), None) for names in (_POINTS, _CELLS)
        )
        if points and cells:
            return _draft(scope, points, cells)
    raise InputError(
        f"found no mesh among the variables ({', '.join(map(ascii, variables))}); "
        "save the vertices as 'node' and the cells as 'elem', or those of an FEMesh as [p, e, t] = meshToPet(mesh)"
    )


def _draft(scope: dict[str, Any], points_name: str, cells_name: str) -> Draft:
    points = _matrix(scope[points_name], points_name)
    cells = scope[cells_name]
    cell_tags = scope.get("id")
    edges = scope.get("connectivity_bc")
    edge_tags = scope.get("bc_tag")
    if points.shape[1] not in (2, 3) and len(points) in (2, 3):  # a column for each vertex, and so for each cell
        points = points.T
        cells = cells if _is_cell_array(cells) else _matrix(cells, cells_name).T
        if cells_name == "t" and not _is_cell_array(cells) and _has_subdomains(points, cells):
            cell_tags = cells[:, -1]
            cells = cells[:, :-1]
            if "e" in scope and len(table := _matrix(scope["e"], "e")) == 7:
                edges = table[:2].T
                edge_tags = table[4]
    if points.shape[1] not in (2, 3):
        raise InputError(f"'{points_name}' must have a row of x, y for each vertex, but its size is {points.shape}")
    offsets, corners = _polygons(cells, cells_name)
    sizes = np.diff(offsets)
    order = 2 if (sizes == 6).all() and _are_quadratic_triangles(points, corners.reshape(-1, 6)) else 1
    shapes = np.column_stack([np.full(len(sizes), 2), sizes // order, np.full(len(sizes), order)])
    blocks = [Elements(corners - 1, offsets[:-1], shapes, _groups(cell_tags, len(sizes), "cell"))]
    if edges is not None and np.size(edges):
        pairs = as_integers(_matrix(edges, "the boundary edges")[:, :2], "the ends of the boundary edges") - 1
        if pairs.shape[1] != 2:
            raise InputError("each boundary edge must have two vertices")
        blocks.append(Elements.tagged_lines(pairs, _groups(edge_tags, len(pairs), "edge")))
    return to_draft(points.astype(float), join(blocks), base=1)


def _has_subdomains(points: Array, rows: Array) -> bool:
    """Whether the rows are the PDE Toolbox's: the 3 or 6 nodes of a triangle, and then its subdomain."""
    return rows.shape[1] == 4 or (rows.shape[1] == 7 and _are_quadratic_triangles(points, rows[:, :6]))


def _are_quadratic_triangles(points: Array, rows: Array) -> bool:
    """Whether rows of six nodes, counted from 1, list three corners and then the middles of the sides.

    They cannot then be hexagons: the line from node 3 to node 4 is a median, and crosses that from node 5 to node 6.
    """
    if not (is_whole(rows) & (rows >= 1) & (rows <= len(points))).all() or np.isin(rows[:, 3:], rows[:, :3]).any():
        return False
    apex, base, left, right = (points[rows[:, column].astype(int) - 1, :2].astype(float) for column in (2, 3, 4, 5))

    def side(start: Array, end: Array, point: Array) -> Array:
        along = (end - start).T
        across = (point - start).T
        return np.sign(along[0] * across[1] - along[1] * across[0])

    with np.errstate(all="ignore"):  # coordinates are checked later
        splits_midline = side(apex, base, left) * side(apex, base, right) < 0
        splits_median = side(left, right, apex) * side(left, right, base) < 0
    return bool((splits_midline & splits_median).any())


def _polygons(cells: Any, name: str) -> tuple[Array, Array]:
    if _is_cell_array(cells) and cells.size == 1:
        cells = cells.item()
    if _is_cell_array(cells):
        rows = [_matrix(row, name).ravel() for row in cells.ravel()]
        sizes = np.array([len(row) for row in rows], int)
        corners = np.concatenate([np.empty(0), *rows])
    else:
        matrix = _matrix(cells, name)
        # Rows of different lengths are padded at the end with NaN or 0. A 0 elsewhere is an index out of range.
        padding = np.logical_and.accumulate((np.isnan(matrix) | (matrix == 0))[:, ::-1], axis=1)[:, ::-1]
        sizes = (~padding).sum(axis=1)
        corners = matrix[~padding]
    return offsets_of(sizes), as_integers(corners, f"the indices in '{name}'")


def _groups(tags: Any, count: int, entity: str) -> Groups:
    if tags is None:
        return {}
    numbers = as_integers(_matrix(tags, f"the {entity} tags").ravel(), f"the {entity} tags")
    if len(numbers) != count:
        raise InputError(f"there are {len(numbers)} {entity} tags for {count} {entity}s")
    return numbered_groups(numbers)


def _is_table(value: Any) -> bool:
    """Whether a variable could hold points or cells, as a saved workspace may use `p` or `nodes` for a number."""
    return _is_cell_array(value) or (isinstance(value, np.ndarray) and value.size > 1)


def _is_cell_array(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _matrix(value: Any, name: str) -> Array:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.ndim > 2:
        raise InputError(f"'{name}' must hold matrices of real numbers")
    return np.atleast_2d(value)
