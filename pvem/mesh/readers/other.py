"""The remaining formats, which meshio reads."""

import io
import warnings
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvem.arrays import offsets_of
from pvem.errors import InputError
from pvem.mesh.draft import Draft, as_integers, join_groups
from pvem.mesh.readers import SUFFIXES
from pvem.mesh.readers.elements import SOLID, Elements, join, to_draft
from pvem.mesh.readers.vtk_cells import groups_in_data

# meshio's type: dimension, corners, order
_SHAPES = {
    "line": (1, 2, 1),
    "line3": (1, 2, 2),
    "triangle": (2, 3, 1),
    "triangle6": (2, 3, 2),
    "triangle7": (2, 3, 2),
    "quad": (2, 4, 1),
    "quad8": (2, 4, 2),
    "quad9": (2, 4, 2),
}
# Readers that take an open file, and whether they want it as text.
_STREAMS = {"ansys": False, "mdpa": False, "ply": False, "nastran": True, "permas": True, "su2": True, "tecplot": True}


def read(path: Path) -> Draft:
    import meshio

    formats = [names for suffix, names in meshio.extension_to_filetypes.items() if path.name.lower().endswith(suffix)]
    if not formats or formats[0][0] in ("svg", "tetgen"):
        raise InputError(
            f"the extension '{path.suffix}' names no 2D mesh format; "
            f"use one of .h5, {', '.join(SUFFIXES)}, or another that meshio reads"
        )
    return read_with_meshio(path, formats[0][0])


def read_with_meshio(path: Path, name: str) -> Draft:
    try:
        # meshio prints, and standard output may be promised to a summary.
        with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _draft(_call_meshio(path, name))
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"the {name} format needs another package; run: pip install {error.name}") from None
    except (Exception, SystemExit) as error:  # meshio raises all kinds on a damaged file
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"the file is truncated or is not in the {name} format ({reason}); save it again") from None


class _EndingFile(io.FileIO):
    """A file that stops a reader which keeps asking for more at its end, as several do on a truncated file."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.empty_reads += not count
        if self.empty_reads > 100:
            raise EOFError("it ends too soon")
        return count


def _call_meshio(path: Path, name: str) -> Any:
    import meshio

    if name == "wkt" and (text := path.read_bytes()).count(b"(") != text.count(b")"):
        raise EOFError("its brackets do not close")  # meshio's pattern would backtrack for ever
    reader = getattr(meshio, name.removesuffix("-xml")).read
    if name not in _STREAMS or path.suffix.lower() == ".gz":
        return reader(str(path))
    with io.BufferedReader(_EndingFile(path)) as file:
        return reader(io.TextIOWrapper(file, "utf-8-sig", "replace") if _STREAMS[name] else file)


def _draft(mesh: Any) -> Draft:
    points = np.asarray(mesh.points, float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("the file has no points with two or three coordinates")
    elements = join([_block(block) for block in mesh.cells])
    data = {
        name: np.concatenate([np.ravel(each) for each in arrays]) for name, arrays in mesh.cell_data.items() if arrays
    }
    usable = {
        name: array for name, array in data.items() if len(array) == len(elements.starts) and array.dtype.kind in "iuf"
    }
    parts = list(groups_in_data(usable).items())
    for family, names in getattr(mesh, "cell_tags", {}).items():  # the groups of MED
        parts += [((name,), np.flatnonzero(usable["cell_tags"] == family)) for name in names]
    firsts = offsets_of(np.array([len(block) for block in mesh.cells], int))
    for name, members in mesh.cell_sets.items():
        parts += [((name,), np.asarray(each, int) + first) for each, first in zip(members, firsts) if each is not None]
    vertex_groups = join_groups(((name,), np.asarray(members, int)) for name, members in mesh.point_sets.items())
    return replace(to_draft(points, replace(elements, groups=join_groups(parts))), vertex_groups=vertex_groups)


def _block(block: Any) -> Elements:
    if block.dim == 3:
        raise InputError(SOLID.format(f"it has cells of type {block.type}"))
    rows = as_integers(np.asarray(block.data), "vertex indices")
    shape = _SHAPES.get(block.type, (block.dim, rows.shape[1], 1))
    if block.dim and block.type not in _SHAPES and not block.type.startswith("polygon"):
        raise InputError(f"cells of type {block.type} are not supported; use polygons, or elements up to order 2")
    if block.dim == 2 and rows.shape[1] < shape[1] * shape[2]:
        raise InputError(f"cells of type {block.type} have only {rows.shape[1]} nodes; save the file again")
    return Elements.alike(rows, shape, {})
