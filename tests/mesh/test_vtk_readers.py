"""VTK's own writers and readers are the truth for its formats."""

import itertools

import numpy as np
import pytest
from mesh_samples import CELLS, DATA, POINTS, TEXTS, check_halves, check_plate, read_sample, shape, tagged_cells
from vtkmodules import vtkCommonCore, vtkCommonDataModel, vtkIOHDF, vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

from pvem.base.errors import InputError
from pvem.mesh.generators import generate
from pvem.mesh.load import read_mesh
from pvem.mesh.vtu import write_vtu


def dataset(kind, points=POINTS, cells=((3, [0, 3]), (3, [1, 4]), *((7, cell) for cell in CELLS))):
    data = getattr(vtkCommonDataModel, f"vtk{kind}")()
    data.SetPoints(vtkCommonCore.vtkPoints())
    data.GetPoints().SetData(numpy_to_vtk(np.pad(points, [(0, 0), (0, 1)]), deep=True))
    data.GetPoints().GetData().GetRange(-1)  # ParaView does this, and the writers then add metadata
    data.AllocateEstimate(len(cells), 4)
    for cell_type, vertices in cells:
        data.InsertNextCell(cell_type, len(vertices), list(vertices))
    return data


def plate(kind):
    data = dataset(kind)
    arrays = {"material id": np.array([3, 4, 2, 1, 2], "i4"), "flux": np.ones((5, 3)), "error": np.linspace(0, 1, 5)}
    for name, values in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        data.GetCellData().AddArray(array)
    data.GetCellData().SetActiveScalars("error")
    data.GetCellData().SetActiveVectors("flux")
    note = vtkCommonCore.vtkStringArray()
    note.SetName("note")
    note.InsertNextValue("a plate of two metals " * 5)
    data.GetFieldData().AddArray(note)
    return data


def write(writer, data, path):
    writer.SetInputData(data)
    writer.SetFileName(str(path))
    assert writer.Write()
    return path


ENCODINGS = ["Ascii", "Binary", "Appended", "Raw"]


def xml_writer(kind, encoding, compressor):
    writer = getattr(vtkIOXML, f"vtkXML{kind}Writer")()
    getattr(writer, f"SetDataModeTo{encoding.replace('Raw', 'Appended')}")()
    getattr(writer, f"SetCompressorTypeTo{compressor}")()
    writer.SetEncodeAppendedData(encoding != "Raw")
    return writer


@pytest.mark.parametrize(("kind", "name"), [("UnstructuredGrid", "a.vtu"), ("PolyData", "a.vtp")])
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_xml_in_every_encoding(tmp_path, kind, name, encoding):
    choices = ["None", "ZLib", "LZ4", "LZMA"], ["UInt32", "UInt64"], ["BigEndian", "LittleEndian"], [16, 32768]
    for compressor, header, order, block in itertools.product(*choices):
        writer = xml_writer(kind, encoding, compressor)
        getattr(writer, f"SetHeaderTypeTo{header}")()
        getattr(writer, f"SetByteOrderTo{order}")()
        writer.SetBlockSize(block)
        mesh = read_mesh(write(writer, plate(kind), tmp_path / name))
        check_plate(mesh, "1234")
        assert mesh.cell_tags[mesh.cell_labels[1]] == ("material id=1", "1")


def test_lz4_with_long_runs(tmp_path):
    mesh = generate("distorted:40x40")
    data = dataset("UnstructuredGrid", mesh.points, [(9, quad) for quad in mesh.connectivity.reshape(-1, 4)])
    read = read_mesh(write(xml_writer("UnstructuredGrid", "Raw", "LZ4"), data, tmp_path / "a.vtu"))
    assert np.array_equal(read.points, mesh.points) and np.array_equal(read.connectivity, mesh.connectivity)


@pytest.mark.parametrize("kind", ["UnstructuredGrid", "PolyData"])
@pytest.mark.parametrize("encoding", ["ASCII", "Binary"])
@pytest.mark.parametrize("version", [42, 51])
def test_legacy(tmp_path, kind, encoding, version):
    writer = getattr(vtkIOLegacy, f"vtk{kind}Writer")()
    getattr(writer, f"SetFileTypeTo{encoding}")()
    writer.SetFileVersion(version)
    path = write(writer, plate(kind), tmp_path / "a.vtk")
    check_plate(read_mesh(path), "1234")
    if encoding == "ASCII":
        for old, new in [("\n", "\r\n"), ("\n", "\n\n"), ("\n", "\n# note\n")]:
            check_plate(read_sample(tmp_path, "b.vtk", path.read_text().replace(old, new)), "1234")


def test_strips_become_triangles(tmp_path):
    data = dataset("PolyData", cells=[(6, [3, 0, 4, 1, 5, 2])])
    mesh = read_mesh(write(vtkIOXML.vtkXMLPolyDataWriter(), data, tmp_path / "a.vtp"))
    cells = [set(cell) for cell in mesh.connectivity.reshape(-1, 3).tolist()]
    assert cells == [{3, 0, 4}, {0, 4, 1}, {4, 1, 5}, {1, 5, 2}]


def lagrange_cell(shape_name, cell_type, node_count, path):
    """A file of one cell, with its nodes where VTK has them in the reference cell."""
    cell = getattr(vtkCommonDataModel, f"vtkLagrange{shape_name}")()
    cell.GetPointIds().SetNumberOfIds(node_count)
    cell.GetPoints().SetNumberOfPoints(node_count)
    if shape_name == "Quadrilateral":
        cell.SetUniformOrderFromNumPoints(node_count)
    cell.Initialize()
    points = np.reshape(cell.GetParametricCoords(), (-1, 3))[:, :2]
    data = dataset("UnstructuredGrid", points, [(cell_type, range(node_count))])
    return write(vtkIOXML.vtkXMLUnstructuredGridWriter(), data, path)


@pytest.mark.parametrize("order", [3, 4, 7])
def test_lagrange_triangles_pass_through_the_nodes_on_their_sides(tmp_path, order):
    mesh = read_mesh(lagrange_cell("Triangle", 69, (order + 1) * (order + 2) // 2, tmp_path / "a.vtu"))
    steps = np.arange(order) / order
    ring = np.concatenate([steps, 1 - steps + 1j * steps, 1j * (1 - steps)])
    assert mesh.points[mesh.connectivity] @ [1, 1j] == pytest.approx(ring)


def test_cubic_quadrilaterals_are_refused(tmp_path):
    with pytest.raises(InputError, match="type 70 and 16 nodes, which is not supported; save it as a polygon"):
        read_mesh(lagrange_cell("Quadrilateral", 70, 16, tmp_path / "a.vtu"))


@pytest.mark.parametrize(("kind", "suffix"), [("UnstructuredGrid", "vtu"), ("PolyData", "vtp")])
def test_pieces_are_joined(tmp_path, kind, suffix):
    for index, cells in enumerate([CELLS[:1], CELLS[1:]]):
        data = dataset(kind, cells=[(7, cell) for cell in cells])
        write(getattr(vtkIOXML, f"vtkXML{kind}Writer")(), data, tmp_path / f"{index}.{suffix}")
    pieces = f'<P{kind}><Piece Source="0.{suffix}"/><Piece Source="1.{suffix}"/></P{kind}>'
    mesh = read_sample(tmp_path, f"a.p{suffix}", f'<VTKFile type="P{kind}">{pieces}</VTKFile>')
    assert shape(mesh) == shape(read_sample(tmp_path, "a.off", TEXTS["plate.off"]))


def test_vtk_reads_our_vtu_and_names_survive_its_writers(tmp_path):
    mesh = read_sample(
        tmp_path, "a.msh", TEXTS["plate4.msh"].replace("steel", "St\N{LATIN SMALL LETTER A WITH DIAERESIS}hl <1>")
    )
    write_vtu(mesh, tmp_path / "ours.vtu")
    reader = vtkIOXML.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "ours.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert np.array_equal(vtk_to_numpy(grid.GetPoints().GetData())[:, :2], POINTS)
    assert [grid.GetCellType(cell) for cell in range(grid.GetNumberOfCells())] == [7, 7, 7, 3, 3]
    assert shape(read_mesh(tmp_path / "ours.vtu")) == shape(mesh)
    assert grid.GetCellData().HasArray("pvem_label")
    assert grid.GetFieldData().HasArray("pvem_tags") and grid.GetFieldData().HasArray("pvem_version")
    for writer, name in [(vtkIOXML.vtkXMLUnstructuredGridWriter(), "a.vtu"), (vtkIOLegacy.vtkDataSetWriter(), "a.vtk")]:
        assert shape(read_mesh(write(writer, grid, tmp_path / name))) == shape(mesh)


def structured(kind, counts):
    image = vtkCommonDataModel.vtkImageData(dimensions=counts, origin=(0.5, 1, 2), spacing=(0.25, 2, 3))
    grid = image if kind == "ImageData" else getattr(vtkCommonDataModel, f"vtk{kind}")()
    grid.SetDimensions(counts)
    points = np.array([image.GetPoint(index) for index in range(image.GetNumberOfPoints())]) ** 2
    if kind == "StructuredGrid":
        grid.SetPoints(vtkCommonCore.vtkPoints(data=numpy_to_vtk(points, deep=True)))
    elif kind == "RectilinearGrid":
        for axis, values in zip("XYZ", points.T):
            getattr(grid, f"Set{axis}Coordinates")(numpy_to_vtk(np.unique(values), deep=True))
    material = numpy_to_vtk(np.arange(grid.GetNumberOfCells(), dtype="i4"), deep=True)
    material.SetName("material")
    grid.GetCellData().AddArray(material)
    return grid


@pytest.mark.parametrize("kind", ["ImageData", "RectilinearGrid", "StructuredGrid"])
@pytest.mark.parametrize("counts", [(4, 3, 1), (4, 1, 3), (1, 4, 3)])
def test_legacy_structured_grids(tmp_path, kind, counts):
    grid = structured(kind, counts)
    axes = np.array(counts) > 1
    for version, encoding in itertools.product([42, 51], [1, 2]):
        writer = vtkIOLegacy.vtkDataSetWriter(file_version=version, file_type=encoding)
        mesh = read_mesh(write(writer, grid, tmp_path / "a.vtk"))
        assert np.array_equal(mesh.points, np.array([grid.GetPoint(index) for index in range(12)])[:, axes])
        assert mesh.cell_count == 6
        for cell in range(6):
            corners = vtk_to_numpy(grid.GetCell(cell).GetPoints().GetData())[:, axes]
            assert tagged_cells(mesh, str(cell)) == {tuple(corners.mean(axis=0))}


def test_blanked_cells_are_holes_and_other_grids_are_refused(tmp_path):
    grid = structured("StructuredGrid", (4, 4, 1))
    grid.BlankCell(4)
    mesh = read_mesh(write(vtkIOLegacy.vtkDataSetWriter(), grid, tmp_path / "a.vtk"))
    assert [mesh.cell_tags[label][1] for label in mesh.cell_labels] == list("01235678")
    grid.BlankPoint(0)
    for data, message in [(grid, "blanked points are not"), (structured("ImageData", (2, 2, 2)), "3D mesh")]:
        with pytest.raises(InputError, match=message):
            read_mesh(write(vtkIOLegacy.vtkDataSetWriter(), data, tmp_path / "a.vtk"))


def test_vtkhdf(tmp_path):
    grid = plate("UnstructuredGrid")
    grid.GetFieldData().RemoveArray("note")
    check_plate(read_mesh(write(vtkIOHDF.vtkHDFWriter(), grid, tmp_path / "a.vtkhdf")), "1234")
    with pytest.raises(InputError, match="type 'PolyData' is not supported"):
        read_mesh(write(vtkIOHDF.vtkHDFWriter(), dataset("PolyData"), tmp_path / "b.vtkhdf"))


def test_vtkhdf_in_parts(tmp_path):
    parts = vtkCommonDataModel.vtkPartitionedDataSet()
    for index, cells in enumerate([[CELLS[1]], CELLS[::2]]):
        part = dataset("UnstructuredGrid", cells=[(7, cell) for cell in cells])
        material = numpy_to_vtk(np.full(len(cells), 1 + index, "i4"), deep=True)
        material.SetName("material")
        part.GetCellData().AddArray(material)
        parts.SetPartition(index, part)
    check_halves(read_mesh(write(vtkIOHDF.vtkHDFWriter(), parts, tmp_path / "a.vtkhdf")), "1", "2")


def test_the_mesh_of_our_own_results_is_the_one_that_vtk_sees():
    path = DATA.parent / "results-v1" / "solution.vtkhdf"
    reader = vtkIOHDF.vtkHDFReader(file_name=str(path))
    reader.Update()
    grid = reader.GetOutput()
    mesh = read_mesh(path)
    assert np.array_equal(mesh.points, vtk_to_numpy(grid.GetPoints().GetData())[:, :2])
    assert np.array_equal(mesh.connectivity, vtk_to_numpy(grid.GetCells().GetConnectivityArray()))
    materials = vtk_to_numpy(grid.GetCellData().GetArray("material"))
    assert [mesh.cell_tags[label] for label in mesh.cell_labels] == [(f"material={n}", str(n)) for n in materials]
    assert mesh.side_tags == ((),)
