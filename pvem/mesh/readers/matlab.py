"""MATLAB files from PolyMesher, mVEM, lymph, DistMesh and the PDE Toolbox, whose indices start at 1."""

from pathlib import Path
from typing import Any

import numpy as np

from pvem.arrays import Array, offsets_of
from pvem.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, numbered_groups
from pvem.mesh.readers.matlab_files import read_variables

_POINTS = ("node", "nodes", "vertices", "coord", "coords", "coordinates", "points", "p")
_CELLS = ("elem", "element", "elements", "connectivity", "cells", "faces", "t")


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
        "save the vertices as 'node' and the cells as 'elem'"
    )


def _draft(scope: dict[str, Any], points_name: str, cells_name: str) -> Draft:
    points, cells = _matrix(scope[points_name], points_name), scope[cells_name]
    cell_tags, edges, edge_tags = scope.get("id"), scope.get("connectivity_bc"), scope.get("bc_tag")
    if points.shape[1] not in (2, 3) and len(points) in (2, 3):  # a column for each vertex, and so for each cell
        points, cells = points.T, cells if _is_cell_array(cells) else _matrix(cells, cells_name).T
        if cells_name == "t" and not _is_cell_array(cells) and cells.shape[1] == 4:  # the last is the subdomain
            cells, cell_tags = cells[:, :3], cells[:, 3]
            if "e" in scope and len(table := _matrix(scope["e"], "e")) == 7:
                edges, edge_tags = table[:2].T, table[4]
    if points.shape[1] not in (2, 3):
        raise InputError(f"'{points_name}' must have a row of x, y for each vertex, but its size is {points.shape}")
    offsets, corners = _polygons(cells, cells_name)
    edge_groups = {}
    if edges is not None and np.size(edges):
        pairs = as_integers(_matrix(edges, "the boundary edges")[:, :2], "the ends of the boundary edges") - 1
        if pairs.shape[1] != 2:
            raise InputError("each boundary edge must have two vertices")
        edge_groups = {names: pairs[members] for names, members in _groups(edge_tags, len(pairs), "edge").items()}
    cell_groups = _groups(cell_tags, len(offsets) - 1, "cell")
    return Draft(points.astype(float), offsets, corners - 1, cell_groups, edge_groups, base=1)


def _polygons(cells: Any, name: str) -> tuple[Array, Array]:
    if _is_cell_array(cells) and cells.size == 1:
        cells = cells.item()
    if _is_cell_array(cells):
        rows = [_matrix(row, name).ravel() for row in cells.ravel()]
        sizes, corners = np.array([len(row) for row in rows], int), np.concatenate([np.empty(0), *rows])
    else:
        matrix = _matrix(cells, name)
        # Rows of different lengths are padded at the end with NaN or 0. A 0 elsewhere is an index out of range.
        padding = np.logical_and.accumulate((np.isnan(matrix) | (matrix == 0))[:, ::-1], axis=1)[:, ::-1]
        sizes, corners = (~padding).sum(axis=1), matrix[~padding]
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
