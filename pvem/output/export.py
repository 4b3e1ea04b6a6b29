"""A saved series as a .pvd file and a .vtu file for each state, which every version of ParaView reads."""

from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from pvem.base.arrays import in_space
from pvem.base.errors import InputError
from pvem.base.files import replacing
from pvem.mesh.vtu import write_appended
from pvem.output.reader import SavedResult
from pvem.output.snapshot import Snapshot, mesh_of
from pvem.output.subdivision import Subdivision
from pvem.output.vtkhdf import POLYGON, paths_of

_LAGRANGE_TRIANGLE = 69


def export_pvd(result: SavedResult, path: Path, overwrite: bool, full_order: bool = False) -> None:
    """The states go into a folder beside `path`, of the same name. The .vtu files are written first."""
    folder = path.with_suffix("")
    states = [folder / f"state-{state}.vtu" for state in range(len(result.times))]
    for target in (path, *states):
        if target.exists() and not overwrite:
            raise InputError(f"'{target}' exists; pass --overwrite to replace it")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder '{folder}': {error.strerror}; choose another output") from None

    root = Element("VTKFile", type="Collection", version="0.1")
    collection = SubElement(root, "Collection")
    for state, target in enumerate(states):
        with replacing(target) as unfinished:
            _write_state(result, state, unfinished, full_order)
        time = repr(float(result.times[state]))
        SubElement(collection, "DataSet", timestep=time, file=f"{folder.name}/{target.name}")
    indent(root)
    with replacing(path) as unfinished:
        unfinished.write_bytes(tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _write_state(result: SavedResult, state: int, path: Path, full_order: bool) -> None:
    mesh = mesh_of(result, state)
    functions = {name: Snapshot(result, state, name).function() for name in result.fields}
    order = functions[result.fields[0]].order
    if full_order and order > 1:
        subdivision = Subdivision(mesh, np.arange(mesh.cell_count), order)
        numbers = subdivision.node_numbers()
        _, firsts, connectivity = np.unique(numbers.ravel(), return_index=True, return_inverse=True)
        points = subdivision.nodes().reshape(-1, 2)[firsts]
        ends = numbers.shape[1] * np.arange(1, len(numbers) + 1)
        kind = _LAGRANGE_TRIANGLE
        cells = subdivision.cells
        point_data = {name: subdivision.values(function).ravel()[firsts] for name, function in functions.items()}
        cell_data = {"cell": cells}
    else:
        points = mesh.points
        connectivity = mesh.connectivity.astype(np.int64)
        ends = mesh.offsets[1:]
        kind = POLYGON
        cells = np.arange(mesh.cell_count)
        point_data = {name: function.at_vertices for name, function in functions.items()}
        cell_data = {}
    of_polygons = {
        paths_of(result.fields, name).flux.removeprefix("CellData/"): in_space(result.flux(state, name))
        for name in result.fields
    }
    of_polygons |= {"material": mesh.cell_labels, "rank": result.rank(state)}
    cell_data = {name: values[cells] for name, values in of_polygons.items()} | cell_data

    root = Element("VTKFile", type="UnstructuredGrid", version="1.0", byte_order="LittleEndian", header_type="UInt64")
    grid = SubElement(root, "UnstructuredGrid")
    piece = SubElement(grid, "Piece", NumberOfPoints=str(len(points)), NumberOfCells=str(len(cells)))
    topology = {"connectivity": connectivity, "offsets": ends, "types": np.full(len(cells), kind, np.uint8)}
    sections = {
        SubElement(piece, "Points"): {"Points": in_space(points)},
        SubElement(piece, "Cells"): topology,
        SubElement(piece, "PointData", Scalars=result.fields[0]): point_data,
        SubElement(piece, "CellData", Vectors="flux"): cell_data,
    }
    write_appended(root, [(parent, *array) for parent, arrays in sections.items() for array in arrays.items()], path)
