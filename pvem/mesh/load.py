"""The ways in for a mesh: a generator, a file, or arrays."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.mesh import generators, native
from pvem.mesh.checks import check_coordinates
from pvem.mesh.draft import Draft, as_integers, join_groups
from pvem.mesh.polygons import Mesh
from pvem.mesh.readers import read_draft
from pvem.mesh.repair import build_mesh

Notify = Callable[[str], None]


def _ignore(line: str) -> None:
    pass


def load_share(
    source: str,
    *,
    scale: float = 1.0,
    repair: bool = True,
    part: int = 0,
    parts: int = 1,
    notify: Notify = _ignore,
    **generator_options: Any,
) -> Mesh:
    """One of `parts` shares of a mesh. Of a file in another format than ours, part 0 gets all and the rest nothing.

    `scale` and `repair` apply to files, and the other options to generators. `notify` is told of any repairs,
    of what was left out of a file, and of shapes that leave no trace.
    """
    if generators.is_generator(source):
        return generators.generate(source, part=part, parts=parts, notify=notify, **generator_options)
    if not _is_native(source):
        return read_mesh(source, scale=scale, repair=repair, notify=notify) if part == 0 else Mesh.empty()
    with _reading(source) as path:
        return _scaled(native.read_native(path, part, parts), scale)


def read_mesh(source: str | Path, *, scale: float = 1.0, repair: bool = True, notify: Notify = _ignore) -> Mesh:
    """The whole mesh in a file, checked and repaired. Ids count the file's vertices and 2D cells from 0."""
    with _reading(source) as path:
        if _is_native(path):
            return _scaled(native.read_native(path), scale)
        draft = read_draft(path)
        mesh, report = build_mesh(draft, repair=repair)
        mesh = _scaled(mesh, scale)
    for note in draft.notes:
        notify(f"{path.name}: {note}")
    if report:
        notify(f"repaired {path.name}: {report}")
    return mesh


def declared_cells(source: str) -> int | None:
    """The number of cells, where it is known without building the mesh."""
    if generators.is_generator(source):
        return generators.count_cells(source)
    if not _is_native(source):
        return None
    with _reading(source) as path:
        return native.count_native_cells(path)


def from_arrays(
    points: Any,
    cells: Any,
    *,
    cell_tags: Mapping[Any, Any] | None = None,
    edge_tags: Mapping[Any, Any] | None = None,
    repair: bool = True,
    notify: Notify = _ignore,
) -> Mesh:
    """A checked and repaired mesh whose ids are indices into the given arrays.

    `cells` has a row or list of vertex indices for each cell. `cell_tags` maps names to cell indices or to masks,
    and `edge_tags` maps names to pairs of vertex indices.
    """
    points = _array(points, "points")
    if points.ndim != 2 or points.shape[1] not in (2, 3) or points.dtype.kind not in "iuf":
        raise InputError(f"points must be numbers in a row of x, y for each vertex, but their shape is {points.shape}")
    offsets, connectivity = _flatten(cells)
    count = len(offsets) - 1
    cell_groups = join_groups(((str(name),), _cells(given, name, count)) for name, given in (cell_tags or {}).items())
    edge_groups = join_groups(((str(name),), _pairs(given, name)) for name, given in (edge_tags or {}).items())
    mesh, report = build_mesh(
        Draft(points.astype(float), offsets, connectivity, cell_groups, edge_groups), repair=repair
    )
    if report:
        notify(f"repaired the mesh: {report}")
    return mesh


def _is_native(source: str | Path) -> bool:
    return Path(source).suffix.lower() in native.SUFFIXES


@contextmanager
def _reading(source: str | Path) -> Iterator[Path]:
    """Put the name of the file before whatever is wrong with it."""
    path = Path(os.path.expanduser(source))
    if not os.path.isfile(path):
        fault = "is a folder" if os.path.isdir(path) else "does not exist"
        raise InputError(f"the mesh '{source}' {fault}; name a mesh file, or a generator such as voronoi:1000")
    try:
        path.open("rb").close()
        yield path
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except OSError as error:
        raise InputError(f"{source}: cannot read {error.filename or 'the file'}: {error.strerror or error}") from None


def _scaled(mesh: Mesh, scale: float) -> Mesh:
    if not 1e-30 <= scale <= 1e30:
        raise InputError(f"the scale must be a positive number between 1e-30 and 1e30, not {scale}")
    if scale != 1:
        mesh = replace(mesh, points=mesh.points * scale)
        check_coordinates(mesh.points)
    return mesh


def _array(given: Any, what: str) -> Array:
    try:
        return np.array(list(given) if isinstance(given, set | frozenset) else given)
    except (ValueError, TypeError):
        raise InputError(f"{what} must be an array of numbers, with rows of one length") from None


def _flatten(cells: Any) -> tuple[Array, Array]:
    if isinstance(cells, np.ndarray) and cells.ndim == 2:
        sizes = np.full(len(cells), cells.shape[1])
        corners = cells.flatten()
    else:
        try:
            sizes = np.array([len(cell) for cell in cells], int)
            corners = _array(list(chain.from_iterable(cells)), "cells")
        except TypeError:
            raise InputError(
                "cells must be a 2D array, or a list with a list of vertex indices for each cell"
            ) from None
    if corners.shape != (sizes.sum(),):
        raise InputError("each cell must be a flat list of vertex indices")
    return offsets_of(sizes), as_integers(corners, "the vertex indices of cells")


def _cells(given: Any, name: Any, count: int) -> Array:
    members = _array(given, f"cell tag '{name}'").ravel()
    if members.dtype == bool and len(members) == count:
        return np.flatnonzero(members)
    return as_integers(members, f"the cell indices of tag '{name}'")


def _pairs(given: Any, name: Any) -> Array:
    pairs = _array(given, f"edge tag '{name}'")
    if pairs.size and pairs.shape[-1:] != (2,):
        raise InputError(f"edge tag '{name}' must list pairs of vertex indices, but its shape is {pairs.shape}")
    return as_integers(pairs, f"the vertex indices of tag '{name}'").reshape(-1, 2)
