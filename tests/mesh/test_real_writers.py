"""PLY as VTK writes it, and WKT as shapely does."""

import numpy as np
import pytest
import shapely
from mesh_samples import outlines, read_sample
from support import octagons
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData
from vtkmodules.vtkIOPLY import vtkPLYWriter

from pvem.base.errors import InputError
from pvem.mesh.generators import generate
from pvem.mesh.load import from_arrays, read_mesh


@pytest.fixture(params=["voronoi", "non-convex"])
def mesh(request):
    return generate("voronoi:30") if request.param == "voronoi" else from_arrays(**octagons(3))


@pytest.mark.parametrize("encoding", ["ASCII", "LittleEndian", "BigEndian"])
def test_ply_from_vtk(tmp_path, mesh, encoding):
    cells = vtkCellArray()
    for cell in np.split(mesh.connectivity, mesh.offsets[1:-1]):
        cells.InsertNextCell(len(cell), cell.tolist())
    surface = vtkPolyData(points=vtkPoints(data=numpy_to_vtk(np.pad(mesh.points, [(0, 0), (0, 1)]), deep=True)))
    surface.SetPolys(cells)
    surface.GetPointData().SetNormals(numpy_to_vtk(np.tile(np.float32([0, 0, 1]), (len(mesh.points), 1)), deep=True))
    colours = np.random.default_rng(0).choice(np.uint8([10, 200]), (mesh.cell_count, 3))
    surface.cell_data["colours"] = colours
    writer = vtkPLYWriter(file_name=str(tmp_path / "a.ply"), array_name="colours", input_data=surface)
    if encoding == "ASCII":
        writer.SetFileTypeToASCII()
    else:
        getattr(writer, f"SetDataByteOrderTo{encoding}")()
    writer.Write()
    assert encoding[:3].lower().encode() in (tmp_path / "a.ply").read_bytes()[:30]

    read = read_mesh(tmp_path / "a.ply")
    assert np.array_equal(read.offsets, mesh.offsets) and np.array_equal(read.connectivity, mesh.connectivity)
    assert np.array_equal(read.points, mesh.points.astype(np.float32))
    assert ["green=200" in read.cell_tags[label] for label in read.cell_labels] == list(colours[:, 1] == 200)


@pytest.mark.parametrize("gather", [shapely.MultiPolygon, shapely.GeometryCollection])
@pytest.mark.parametrize("lift", [shapely.force_2d, lambda geometry: shapely.force_3d(geometry, 2.5)])
def test_wkt_from_shapely(tmp_path, mesh, gather, lift):
    geometry = lift(gather([shapely.Polygon(ring) for ring in outlines(mesh, 14)]))
    read = read_sample(tmp_path, "cells.txt", geometry.wkt, repair=False)
    assert outlines(read) == outlines(mesh)
    assert len(read.points) == len(mesh.points)


SQUARE = shapely.box(0, 0, 3, 3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SQUARE.difference(shapely.box(1, 1, 2, 2)).wkt, "polygon 0 has a hole"),
        (shapely.GeometryCollection([SQUARE, SQUARE.exterior]).wkt, "part 1 is a Line"),
        (shapely.GeometryCollection([SQUARE, SQUARE.centroid]).wkt, "part 1 is a Point"),
        (f"{SQUARE.wkt}\n{SQUARE.wkt}", "only a single geometry"),
        ("POLYGON ((0 0, 1 0, 0 1, 1 1))", "not sound WKT"),
        ("POLYGON Z ((0 0 0, 1 0 1, 0 1 1, 0 0 0))", "tilted surface"),
    ],
)
def test_wkt_that_is_no_mesh(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_sample(tmp_path, "a.wkt", text)
