"""Our own HDF5 mesh format, from which every rank reads only its share.

The root has the attributes `format` and `version`. The arrays of `Mesh` are datasets of the same names, and `tags`
holds its two tables of tags as UTF-8 JSON. Data and metadata carry HDF5's checksums.
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.boxes import spatial_order
from pvem.mesh.measures import areas_and_perimeters, centres
from pvem.mesh.polygons import MAX_CELL_VERTICES, Mesh, TagSets

SUFFIXES = (".h5", ".hdf5")
FORMAT = "pvem-mesh"
VERSION = 1
CHUNK_ROWS = 16384
_ARRAYS = ("points", "offsets", "connectivity", "vertex_ids", "cell_ids", "cell_labels", "side_labels")


def write_native(mesh: Mesh, path: Path) -> None:
    import h5py

    mesh = _in_spatial_order(mesh)
    arrays = {name: getattr(mesh, name) for name in _ARRAYS} | {"tags": encode_tags(mesh)}
    with h5py.File(path, "w", libver=("v110", "v110"), locking=False) as file:
        file.attrs["format"] = np.bytes_(FORMAT)
        file.attrs["version"] = VERSION
        for name, array in arrays.items():
            chunks = (min(len(array), CHUNK_ROWS), *array.shape[1:])
            file.create_dataset(name, data=array, chunks=chunks, fletcher32=True)


def count_native_cells(path: Path) -> int:
    with _open(path) as file:
        return len(file["cell_ids"])


def read_native(path: Path, part: int = 0, parts: int = 1) -> Mesh:
    """One of `parts` runs of cells of about the same length, with the vertices that it uses."""
    with _open(path) as file:
        first, last = (len(file["cell_ids"]) * index // parts for index in (part, part + 1))
        offsets = file["offsets"][first : last + 1]
        sizes = np.diff(offsets)
        _require(((sizes >= 3) & (sizes <= MAX_CELL_VERTICES)).all(), "a cell has too few or too many vertices")
        _require(offsets[0] >= 0 and offsets[-1] <= len(file["connectivity"]), "the offsets are out of range")
        sides = slice(offsets[0], offsets[-1])
        corners = file["connectivity"][sides]
        _require(_within(corners, len(file["points"])), "a vertex index is out of range")
        vertices, connectivity = _compact(corners)
        points = _rows(file["points"], vertices)
        vertex_ids = _rows(file["vertex_ids"], vertices)
        cells = file["cell_ids"][first:last], file["cell_labels"][first:last]
        tags = decode_tags(file["tags"][:])
        mesh = Mesh(points, offsets - offsets[0], connectivity, vertex_ids, *cells, file["side_labels"][sides], *tags)
        _check_share(mesh)
    return mesh


def encode_tags(mesh: Mesh) -> Array:
    return np.frombuffer(json.dumps({"cells": mesh.cell_tags, "sides": mesh.side_tags}).encode(), np.uint8)


def decode_tags(encoded: Array) -> tuple[TagSets, TagSets]:
    try:
        tables = json.loads(encoded.astype(np.uint8).tobytes())
        cells, sides = (tuple(tuple(map(str, names)) for names in tables[key]) for key in ("cells", "sides"))
    except (ValueError, KeyError, TypeError):
        raise InputError("the table of tags is damaged; convert the original mesh again") from None
    return cells, sides


def check_version(version: int) -> None:
    if version > VERSION:
        raise InputError(f"the file has format version {version}, and this pvem reads up to {VERSION}; upgrade pvem")


def _in_spatial_order(mesh: Mesh) -> Mesh:
    """Order the cells so that any run of them is compact, and the vertices by their first use."""
    mesh = mesh.take(spatial_order(centres(mesh)))
    order = np.argsort(np.unique(mesh.connectivity, return_index=True)[1])
    connectivity = np.argsort(order)[mesh.connectivity]
    return replace(mesh, points=mesh.points[order], vertex_ids=mesh.vertex_ids[order], connectivity=connectivity)


@contextmanager
def _open(path: Path) -> Iterator[Any]:
    import h5py

    try:
        # Locks fail on many shared file systems, and the file is never changed in place.
        with h5py.File(path, "r", locking=False) as file:
            if not np.array_equal(file.attrs.get("format"), np.bytes_(FORMAT)):
                raise InputError("this HDF5 file is not a pvem mesh; if it belongs to an XDMF file, name that instead")
            check_version(int(file.attrs["version"]))
            _check_layout(file)
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise _damaged(str(error)) from None


def _check_layout(file: Any) -> None:
    for name in (*_ARRAYS, "tags"):
        data = file[name]
        kind, row = ("f", (2,)) if name == "points" else ("iu", ())
        _require(data.dtype.kind in kind and data.shape[1:] == row, f"'{name}' has the wrong type or shape")
        _require(data.compression or data.id.get_storage_size() >= data.nbytes, f"'{name}' is incomplete")
    cells = len(file["cell_ids"])
    sides = len(file["connectivity"])
    lengths = {"offsets": cells + 1, "cell_labels": cells, "side_labels": sides, "vertex_ids": len(file["points"])}
    for name, length in lengths.items():
        _require(len(file[name]) == length > 0, f"'{name}' has the wrong length")


def _check_share(mesh: Mesh) -> None:
    _require(np.isfinite(mesh.points).all(), "a coordinate is not finite")
    _require((areas_and_perimeters(mesh)[0] > 0).all(), "a cell is clockwise or has no area")
    _require((mesh.cell_ids >= 0).all() and (mesh.vertex_ids >= 0).all(), "an id is negative")
    _require(_within(mesh.cell_labels, len(mesh.cell_tags)), "a cell label is out of range")
    _require(_within(mesh.side_labels, len(mesh.side_tags)), "a side label is out of range")


def _compact(corners: Array) -> tuple[Array, Array]:
    """The distinct vertices in order, and the corners as indices into them; like `np.unique`, but without a sort."""
    if not len(corners):
        return corners, corners
    low = corners.min()
    used = np.zeros(corners.max() - low + 1, bool)
    used[corners - low] = True
    vertices = np.flatnonzero(used)
    index = np.empty(len(used), np.int32)  # only the pages that are written take memory
    index[vertices] = np.arange(len(vertices))
    return vertices + low, index[corners - low]


def _rows(data: Any, rows: Array) -> Array:
    """Read rows in increasing order, touching only the chunks that hold them."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows // CHUNK_ROWS)) + 1)
    return np.concatenate([data[run[0] : run[-1] + 1][run - run[0]] if len(run) else data[:0] for run in runs])


def _within(indices: Array, count: int) -> bool:
    return not len(indices) or (indices.min() >= 0 and indices.max() < count)


def _require(sound: Any, fault: str) -> None:
    if not sound:
        raise _damaged(fault)


def _damaged(fault: str) -> InputError:
    return InputError(f"the file is damaged or is not HDF5 ({fault}); copy it or convert the original mesh again")
