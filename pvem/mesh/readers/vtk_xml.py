"""VTK's XML files of unstructured grids and polygonal data, in one piece or many.

meshio fails on polygonal data, on LZ4 and on indices stored as floats, and it regroups cells by size.
"""

from pathlib import Path

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.mesh.draft import Draft
from pvem.mesh.readers import vtk_cells
from pvem.mesh.readers.elements import Elements, join_pieces
from pvem.mesh.readers.formats import PARAVIEW
from pvem.mesh.readers.markup import Element, child, count_in
from pvem.mesh.readers.text import companion, quote, read_bytes
from pvem.mesh.readers.vtk_arrays import TYPES, Document

_POLYDATA = {
    "Verts": vtk_cells.VERTICES,
    "Lines": vtk_cells.POLYLINE,
    "Polys": vtk_cells.POLYGON,
    "Strips": vtk_cells.STRIP,
}


def read(path: Path) -> Draft:
    documents = [Document(read_bytes(path))]
    if sources := [piece.get("Source", "") for piece in documents[0].root.iterfind("*/Piece[@Source]")]:
        documents = [Document(read_bytes(companion(source, path.parent))) for source in sources]
    pieces = []
    data = []
    fields = {}
    for document in documents:
        kind = document.root.get("type", "")
        if kind not in ("UnstructuredGrid", "PolyData"):
            raise InputError(f"the VTK type {quote(kind)} is not supported; {PARAVIEW}")
        for array in document.root.iterfind("*/FieldData/DataArray"):
            if array.get("Name") in (vtk_cells.TAGS, vtk_cells.VERSION):
                fields[array.get("Name", "")] = document.values(array)
        for piece in child(document.root, kind).iterfind("Piece"):
            if count_in(piece, "NumberOfPoints"):
                elements, cell_data = _cells(document, piece)
                pieces.append((_points(document, piece), elements))
                data.append(cell_data)
    shared = [name for name in data[0] if all(name in each for each in data)] if data else []
    joined = {name: np.concatenate([each[name] for each in data]) for name in shared}
    return vtk_cells.vtk_draft(*join_pieces(pieces), joined, fields)


def _points(document: Document, piece: Element) -> Array:
    array = child(piece, "Points/DataArray")
    width = count_in(array, "NumberOfComponents", "3")
    if width not in (2, 3):
        raise InputError(f"points must have 2 or 3 components, not {width}")
    return document.values(array, width * count_in(piece, "NumberOfPoints")).astype(float).reshape(-1, width)


def _cells(document: Document, piece: Element) -> tuple[Elements, dict[str, Array]]:
    def lists(name: str) -> tuple[Array, Array]:
        ends = document.values(child(piece, f"{name}/DataArray[@Name='offsets']"), count_in(piece, f"NumberOf{name}"))
        return np.append(0, ends), document.values(child(piece, f"{name}/DataArray[@Name='connectivity']"))

    if document.root.get("type") == "PolyData":
        parts = {kind: lists(name) for name, kind in _POLYDATA.items() if count_in(piece, f"NumberOf{name}", "0")}
        types, offsets, nodes = vtk_cells.polydata_cells(parts)
    else:
        types = document.values(child(piece, "Cells/DataArray[@Name='types']"))
        (offsets, nodes) = lists("Cells")
    elements, parents = vtk_cells.vtk_elements(types, offsets, nodes)
    data = {
        array.get("Name", ""): document.values(array, len(types))[parents]
        for array in piece.iterfind("CellData/DataArray")
        if array.get("type") in TYPES and count_in(array, "NumberOfComponents", "1") == 1
    }
    return elements, data
