"""The rarer formats, which meshio reads. What it would misread in silence is put right or refused first."""

import io
import re
import tempfile
import warnings
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft, Groups, as_integers, overlay
from pvem.mesh.readers.cell_data import groups_in_data
from pvem.mesh.readers.elements import SOLID, Elements, join, standard_shape, to_draft
from pvem.mesh.readers.formats import PARAVIEW
from pvem.mesh.readers.text import decode, plain_text, read_bytes

_CONVERT = "convert the mesh to VTU or Gmsh"
# The readers that take an open file, and whether they want it as text.
_STREAMS = {"ansys": False, "permas": True}


def read_by_extension(path: Path) -> Draft:
    name = path.name.lower().removesuffix(".gz")
    module = {".f3grid": "flac3d"}.get(Path(name).suffix, Path(name).suffix[1:])
    return _draft(module, read_bytes(path), file_name=name)  # UGRID's name gives its byte order


def read_medit(path: Path) -> Draft:
    return _draft("medit", read_bytes(path), file_name="mesh.meshb")


def read_avs(path: Path) -> Draft:
    return _draft("avsucd", _tidy(path, b"#"))


def read_ansys(path: Path) -> Draft:
    """meshio's own dialect lists the nodes of each cell. Fluent lists faces, from which meshio builds no cells."""
    data = read_bytes(path)
    if re.search(rb"\(\s*(20|30)?13\s*\(\s*\w+\s+\w+\s+\w+\s+\w+\s+[025]\s*\)\s*\(", data):
        raise InputError(f"pvem does not read Fluent meshes, which list faces in place of cells; {PARAVIEW}")
    return _draft("ansys", data)


def read_permas(path: Path) -> Draft:
    text = re.sub(rb" *= *", b"=", _tidy(path, b"!"))
    if [line.strip() for line in re.findall(rb"(?im)^\$COOR(.*)", text)] not in ([b""], []):
        raise InputError(f"several $COOR blocks, or one with options, are not supported; {_CONVERT}")
    text, sets = re.subn(rb"(?im)^\$[NE]SET[^$]*", b"", text)
    return _draft("permas", text, notes=["ignored its $NSET and $ESET sets"] if sets else [])


def _tidy(path: Path, *comments: bytes) -> bytes:
    """UTF-8 text without comments, blank lines, tabs or indentation."""
    text = decode(plain_text(read_bytes(path), comments)).encode().replace(b"\t", b" ")
    return re.sub(rb"\s*\n\s*", b"\n", text).strip() + b"\n"


def _draft(module: str, data: bytes, file_name: str = "mesh", notes: Iterable[str] = ()) -> Draft:
    """The mesh that a module of meshio finds in the data."""
    printed = io.StringIO()
    try:
        # meshio prints, and standard output may be promised to a summary.
        with redirect_stdout(io.StringIO()), redirect_stderr(printed), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            mesh = _call_meshio(module, data, file_name)
            points, elements = _points_and_elements(mesh)
            groups = overlay(groups_in_data(_cell_data(mesh, len(elements.starts))), elements.groups)
            draft = to_draft(points, replace(elements, groups=groups))
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # meshio raises all kinds
        reason = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(
            f"meshio cannot read this as {module} ({reason}); if the file is sound, {_CONVERT}, and else save it again"
        ) from None
    if said := " ".join(printed.getvalue().split()):
        notes = [*notes, f"meshio says {said[:200]!r}"]
    return replace(draft, notes=tuple(notes))


class _EndingFile(io.FileIO):
    """A file that stops a reader which keeps asking for more at its end, as several do on a truncated file."""

    empty_reads = 0

    def readinto(self, buffer: Any) -> int:
        count = super().readinto(buffer) or 0
        self.empty_reads += not count
        if self.empty_reads > 100:
            raise EOFError("it ends too soon")
        return count


def _call_meshio(module: str, data: bytes, file_name: str) -> Any:
    import meshio

    reader = getattr(meshio, module).read
    with tempfile.TemporaryDirectory() as folder:  # its readers need a real file
        path = Path(folder, file_name)
        path.write_bytes(data)
        if module not in _STREAMS:
            return reader(str(path))
        with io.BufferedReader(_EndingFile(path)) as file:
            return reader(io.TextIOWrapper(file, "utf-8", "replace") if _STREAMS[module] else file)


def _points_and_elements(mesh: Any) -> tuple[Array, Elements]:
    points = np.asarray(mesh.points, float)
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("the file has no points with two or three coordinates")
    blocks = []
    for index, block in enumerate(mesh.cells):
        if block.dim == 3:
            raise InputError(SOLID.format(f"it has cells of type {block.type}"))
        rows = as_integers(np.asarray(block.data), "vertex indices")
        size = rows.shape[1]
        shape = (2, size, 1) if block.type.startswith("polygon") else standard_shape(block.dim, size)
        sets = {name: own[index] for name, own in mesh.cell_sets.items() if index < len(own)}
        groups: Groups = {(name,): np.asarray(members, int) for name, members in sets.items() if members is not None}
        blocks.append(Elements.alike(rows, shape, groups))
    return points, join(blocks)


def _cell_data(mesh: Any, count: int) -> dict[str, Array]:
    """The arrays that have one number for each of `count` elements."""
    data = {}
    for name, arrays in mesh.cell_data.items():
        parts = [np.ravel(array) for array in arrays]
        if parts and len(values := np.concatenate(parts)) == count and values.dtype.kind in "iuf":
            data[name] = values
    return data
