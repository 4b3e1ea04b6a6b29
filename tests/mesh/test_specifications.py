"""What the formats' specifications allow, but their usual writers seldom write."""

import shutil
import struct

import h5py
import numpy as np
import pytest
from mesh_samples import DATA, LEFT, OTHER_TEXTS, TEXTS, check_halves, read_sample, shape, tagged_sides

from pvem.base.errors import InputError
from pvem.mesh.load import read_mesh
from pvem.mesh.quality import describe

SAMPLES = TEXTS | OTHER_TEXTS


def editable(folder, name):
    return h5py.File(shutil.copy(DATA / name, folder), "r+")


def test_med_edges_that_are_not_elements(tmp_path):
    original = read_mesh(DATA / "written/medcoupling_3.3.med")
    with editable(tmp_path, "written/medcoupling_3.3.med") as file:
        (step,) = file["ENS_MAA/plate"].values()
        step.move("MAI/SE2", "ARE/SE2")
    mesh = read_mesh(tmp_path / "medcoupling_3.3.med")
    assert tagged_sides(mesh, "hot") == tagged_sides(original, "hot") != set()


def test_cgns_normalised_coordinates_subregions_by_name_and_rind(tmp_path):
    with editable(tmp_path, "written/cgnslib_mixed.cgns") as file:
        x = file["Base/plate/GridCoordinates/CoordinateX"]
        x[" data"][...] = (x[" data"][...] - 1) / 4
        x["DataConversion/ data"] = [4.0, 1.0]
        file["Base/plate/heater/BCRegionName/ data"] = np.frombuffer(b"hot", "i1")
        file["Base/plate/heater"].attrs["label"] = np.bytes_("ZoneSubRegion_t")
    check_halves(read_mesh(tmp_path / "cgnslib_mixed.cgns"), "steel", "foam", "heater")
    with editable(tmp_path, "written/cgnslib_mixed.cgns") as file:
        file["Base/plate/cells/Rind/ data"] = [0, 1]
    with pytest.raises(InputError, match="Rind"):
        read_mesh(tmp_path / "cgnslib_mixed.cgns")


def moving_triangle(path, version=2, order=(0, 1)):
    with h5py.File(path, "w") as file:
        root = file.create_group("VTKHDF")
        root.attrs.update(Type="UnstructuredGrid", Version=[version, 0])
        root.update(NumberOfPoints=[3, 3], NumberOfCells=[1, 1], NumberOfConnectivityIds=[3, 3], Types=[5, 5])
        root.update(Offsets=[0, 3, 0, 3], Connectivity=[0, 1, 2, 0, 1, 2])
        root["Points"] = [[x + shift, y, 0.0] for shift in (0, 5) for x, y in [(0, 0), (1, 0), (0, 1)]]
        root.create_group("Steps").update(Values=[0.0, 1.0], PartOffsets=order, PointOffsets=3 * np.array(order))
    return path


def test_vtkhdf_steps_without_a_number_of_parts(tmp_path):
    assert describe(read_mesh(moving_triangle(tmp_path / "a.vtkhdf")))["box"] == [0, 1, 0, 1]
    with pytest.raises(InputError, match="first step is not stored first"):
        read_mesh(moving_triangle(tmp_path / "a.vtkhdf", order=(1, 0)))
    with pytest.raises(InputError, match="version 3 is not supported"):
        read_mesh(moving_triangle(tmp_path / "a.vtkhdf", version=3))


def test_kratos_mesh_blocks(tmp_path):
    block = "Begin Mesh 2\nBegin MeshNodes\n1\n4\nEnd MeshNodes\nEnd Mesh\n"
    block += "Begin Mesh 3 // copper\nBegin MeshElements\n2\nEnd MeshElements\nEnd Mesh\n"
    check_halves(read_sample(tmp_path, "a.mdpa", SAMPLES["plate.mdpa"] + block), None, "mesh=3", "mesh=2")


@pytest.mark.parametrize("times", [("", "SOLUTIONTIME=2,"), ("SOLUTIONTIME=2,", "SOLUTIONTIME=2.0,")])
def test_tecplot_static_zones_bare_titles_and_mixed_case(tmp_path, times):
    text = SAMPLES["plate.dat"].replace("CELLCENTERED", "CellCentered").replace("ZONETYPE", "ZoneType")
    text = text.replace('T="steel"', f"{times[0]} T=steel").replace('T="copper"', f"{times[1]} T=copper")
    mesh = read_sample(tmp_path, "a.dat", text)
    check_halves(mesh, "steel", "copper")
    check_halves(mesh, "material=1", "material=2")


def test_stl_with_a_facet_to_a_line(tmp_path):
    text = SAMPLES["plate.stl"]
    for word in ("outer", "vertex", "endloop", "endfacet"):
        text = text.replace(f"\n{word}", f" {word}")
    assert shape(read_sample(tmp_path, "a.stl", text)) == shape(read_sample(tmp_path, "a.stl", SAMPLES["plate.stl"]))


@pytest.mark.parametrize("label", ["", ", EDGE"])
def test_the_free_faces_of_an_abaqus_set_are_those_of_its_own_elements(tmp_path, label):
    """Elements 5 and 4 hold both ends of the top of element 6, which is not theirs."""
    surface = f"*Surface, name=skin\nPlate-1.5{label}\nPlate-1.4{label}\n*End Assembly"
    mesh = read_sample(tmp_path, "a.inp", SAMPLES["plate.inp"].replace("*End Assembly", surface))
    others = {((0, 0), (1, 0)), ((1, 0), (2, 0)), ((2, 0), (2, 1)), ((1, 1), (0, 1))}
    assert tagged_sides(mesh, "skin") == LEFT | others


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plate.inp", "Square, S2", "Square, INTERIOR", "'INTERIOR' is not supported"),
        ("plate.inp", "Square, S2", "Square, F2", "'F2' is not supported"),
        ("plate.inp", "6, 20, 9, 8", "4, 20, 9, 8", "element 4 is defined twice"),
        ("plate.inp", "6, 20, 9, 8", "5, 20, 9, 8", "element 5 is defined twice"),
        ("plate.xdmf", "<DataItem", '<DataItem ItemType="HyperSlab"', "'HyperSlab' is not supported"),
        ("plate.xdmf", "<DataItem", '<DataItem Type="HyperSlab"', "'HyperSlab' is not supported"),
        ("plate.xdmf", "<DataItem", '<DataItem ItemType="Sparse"', "'Sparse' is not supported"),
        ("plate.xdmf", "<DataItem", '<DataItem ItemType="Function"', "'Function' is not supported"),
        ("plate.xdmf", '"Mixed"', '"2DSMesh"', "structured XDMF grids are not supported; open it in ParaView"),
        ("mfem.mesh", "mesh v1.3", "INLINE mesh v1.0", "'MFEM INLINE mesh v1.0' is not supported"),
        *[("plate.unv", "2411", str(number), f"obsolete dataset {number}") for number in (15, 71, 752, 780)],
        ("plate.bdf", "PSHELL,1,1,.1", "SEBULK,1,PRIMARY", "the card 'SEBULK' is not supported"),
        ("mfem.mesh", "mesh v1.3", "NURBS mesh v1.0", "'MFEM NURBS mesh v1.0' is not supported"),
        ("plate.dat", "E=1,", "E=1, NV=3,", "zones with NV"),
        ("plate.mdpa", "End Nodes", "End Nodes\nBegin CommunicatorData\nEnd CommunicatorData", "one rank's piece"),
    ],
)
def test_refusals(tmp_path, name, old, new, message):
    with pytest.raises(InputError, match=message):
        read_sample(tmp_path, name, SAMPLES[name].replace(old, new))


def test_a_dolfin_surface_in_space_is_not_flattened(tmp_path):
    corners = enumerate(np.eye(3))
    vertices = "".join(f'<vertex index="{index}" x="{x}" y="{y}" z="{z}"/>' for index, (x, y, z) in corners)
    text = f"""<dolfin><mesh celltype="triangle" dim="2"><vertices size="3">{vertices}</vertices>
        <cells size="1"><triangle index="0" v0="0" v1="1" v2="2"/></cells></mesh></dolfin>"""
    with pytest.raises(InputError, match="tilted surface"):
        read_sample(tmp_path, "a.xml", text)


COLOURED_STL = struct.pack("<80xI", 2) + b"".join(
    struct.pack("<12x9fH", 0, 0, 0, 1, 0, 0, 0, y, 0, colour) for colour, y in enumerate([1, -1])
)


@pytest.mark.parametrize(
    ("name", "content", "note"),
    [
        ("a.msh", SAMPLES["plate2.msh"] + "$ElementData\n0\n$EndElementData\n", "no tags from its $ElementData"),
        ("a.mdpa", SAMPLES["plate.mdpa"] + "Begin ElementalData ZONE\n1 7\nEnd ElementalData", "ElementalData 'ZONE'"),
        ("a.ply", SAMPLES["plate.ply"].replace("vertex1", "start"), "ignored its edges"),
        ("a.stl", COLOURED_STL, "attribute bytes"),
    ],
    ids=["Gmsh", "Kratos", "PLY", "STL"],
)
def test_what_is_left_out_is_named(tmp_path, name, content, note):
    notes = []
    read_sample(tmp_path, name, content, notify=notes.append)
    assert note in notes[0]


@pytest.mark.parametrize(
    ("name", "old", "added"),
    [
        ("plate.inp", "*End Assembly", "*Boundary\nleft, 11, 11, 20.\n*Dsflux\njoint, S, 5.\n*Equation\n2\n"),
        ("plate.bdf", "ENDDATA", "SPC,1,10,1,20.\nFORCE,2,30,,1.,1.,0.,0.\nMPC,3,10,1,1.,30,1,-1.\n"),
        ("plate2.msh", "$Nodes", "$Periodic\n1\n1 2 1\n2\n30 10\n9 7\n$EndPeriodic\n"),
    ],
    ids=["Abaqus", "Nastran", "Gmsh"],
)
def test_loads_constraints_and_periodicity_are_left_out_without_a_word(tmp_path, name, old, added):
    notes = []
    mesh = read_sample(tmp_path, name, SAMPLES[name].replace(old, added + old), notify=notes.append)
    assert shape(mesh) == shape(read_sample(tmp_path, name, SAMPLES[name]))
    assert not notes


def test_xdmf_2_with_a_list_for_each_coordinate(tmp_path):
    text = """<Xdmf Version="2.0"><Domain><Grid>
    <Topology Type="Quadrilateral" NumberOfElements="2" BaseOffset="1">
    <DataItem Dimensions="2 4" DataType="Int">1 2 5 4 2 3 6 5</DataItem></Topology>
    <Geometry Type="X_Y"><DataItem Dimensions="6">0 1 2 0 1 2</DataItem><DataItem Dimensions="6">0 0 0 1 1 1</DataItem>
    </Geometry><Attribute Name="m" Center="Cell"><DataItem Dimensions="2" DataType="Int">1 2</DataItem></Attribute>
    </Grid></Domain></Xdmf>"""
    check_halves(read_sample(tmp_path, "a.xmf", text), "1", "2")


COARSE = "vertex_parents\n0\ncoarse_elements\n0\nvertices"
XDMF_SET = '<Set Name="core" SetType="Cell"><DataItem Dimensions="1" NumberType="Int">1</DataItem></Set></Grid>'


@pytest.mark.parametrize(
    ("name", "changes", "left_half"),
    [
        ("mfem.mesh", {"v1.3": "v1.1", "vertices": COARSE, "mfem_mesh_end": ""}, "1"),
        ("mfem.mesh", {"v1.3": "v1.2"}, "1"),
        ("plate.obj", {"g steel": "usemtl st\xe4hl", "g copper\nf 2 6": "usemtl rest\nf 2 6"}, "st\xe4hl"),
        ("plate.obj", {"g steel": "o core", "g copper\nf 2 6": "o rest\nf 2 6"}, "core"),
        ("plate.unv", {"5 94 1 1": "5 94 3 1"}, "property=3"),
        ("plate.unv", {"5 94 1 1": "5 94 1 3"}, "material=3"),
        ("plate.xdmf", {"</Grid>": XDMF_SET}, "core"),
    ],
)
def test_rarer_sources_of_tags_in_windows_1252(tmp_path, name, changes, left_half):
    text = SAMPLES[name]
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new, 1)
    check_halves(read_sample(tmp_path, name, text.encode("cp1252")), left_half)


@pytest.mark.parametrize(("name", "suffix"), [("meshes/written/exodus_linear.exo", ".gen"), ("mesh-v1.h5", ".hdf5")])
def test_other_extensions_of_binary_files(tmp_path, name, suffix):
    original = DATA.parent / name
    assert shape(read_sample(tmp_path, "a" + suffix, original.read_bytes())) == shape(read_mesh(original))
