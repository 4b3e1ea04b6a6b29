import gzip
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from mesh_samples import (
    CELLS,
    LEFT,
    OTHER_TEXTS,
    POINTS,
    TEXTS,
    binary_gmsh,
    check_halves,
    check_plate,
    outlines,
    read_sample,
    shape,
    tagged_cells,
    tagged_sides,
)
from scipy.io import savemat
from scipy.sparse import eye

from pvem.base.errors import InputError
from pvem.mesh.load import read_mesh
from pvem.mesh.quality import describe

NAMES = ("steel", "copper", "left", "joint")
TAGS = dict.fromkeys([".msh", ".inp", ".obj", ".vol", ".unv"], NAMES) | {".off": None, ".typ2": None}


@pytest.mark.parametrize("name", TEXTS)
def test_text_formats_keep_order_and_tags_and_need_no_repair(tmp_path, name):
    notes = []
    check_plate(read_sample(tmp_path, name, TEXTS[name], notify=notes.append), TAGS.get(Path(name).suffix, "1234"))
    assert not notes


@pytest.mark.parametrize("name", OTHER_TEXTS)
def test_text_formats_with_cells_of_their_own(tmp_path, name):
    tags = {
        "plate.su2": (None, None, "left", "joint"),
        "plate.stl": ("steel", "copper"),
        "plate.mdpa": ("1", "metal.copper", "left", "joint"),
    }
    tags |= dict.fromkeys(["plate.post", "plate.wkt"], ()) | {"plate.dat": ("1", "2")}
    check_halves(read_sample(tmp_path, name, OTHER_TEXTS[name]), *tags.get(name, "1234"), second_side=1)


def commented(name, text):
    if text.startswith("<"):
        return text.replace(">\n", ">\n<!-- 1 2 3 -->\n")
    return text.replace("\n", "\n** 1 2 3\n" if name.endswith(".inp") else "\n# 1 2 3 Vertices\n")


VARIANTS = {
    "crlf": lambda name, text: text.replace("\n", "\r\n"),
    "cr": lambda name, text: text.replace("\n", "\r"),
    "bom": lambda name, text: text.encode("utf-8-sig"),
    "utf16": lambda name, text: text.encode("utf-16"),
    "tabs": lambda name, text: text.replace(" ", "\t"),
    "padded": lambda name, text: text.replace("\n", " \t\n  "),
    "blank lines": lambda name, text: "\n" + text.replace("\n", "\n\n"),
    "comments": commented,
    "no last newline": lambda name, text: text.rstrip(),
}


@pytest.mark.parametrize("name", TEXTS | OTHER_TEXTS)
def test_the_way_text_is_saved_makes_no_difference(tmp_path, name):
    text = (TEXTS | OTHER_TEXTS)[name]
    clean = shape(read_sample(tmp_path, name, text))
    for variant, change in VARIANTS.items():
        assert shape(read_sample(tmp_path, name.upper(), change(name, text))) == clean, variant
    assert shape(read_sample(tmp_path, name + ".gz", gzip.compress(text.encode("utf-16")))) == clean


@pytest.mark.parametrize("name", sorted({*TEXTS, *OTHER_TEXTS} - {"plate.obj", "freefem.msh", "plate.avs"}))
def test_content_tells_the_format_when_the_extension_does_not(tmp_path, name):
    text = (TEXTS | OTHER_TEXTS)[name]
    assert shape(read_sample(tmp_path, "mesh.txt", text)) == shape(read_sample(tmp_path, name, text))


@pytest.mark.parametrize(
    ("name", "suffixes"),
    [
        ("plate2.msh", ".msh2"),
        ("plate4.msh", ".msh4"),
        ("plate.bdf", ".nas .fem .dat"),
        ("plate.dat", ".tec"),
        ("plate.post", ".dato .dat"),
        ("plate.avs", ".inp"),
        ("plate.xdmf", ".xmf .xml"),
        ("plate.vtu", ".xml"),
    ],
)
def test_other_extensions(tmp_path, name, suffixes):
    text = (TEXTS | OTHER_TEXTS)[name]
    for suffix in suffixes.split():
        assert shape(read_sample(tmp_path, "a" + suffix, text)) == shape(read_sample(tmp_path, name, text))


@pytest.mark.parametrize("version", ["2.2", "4.1"])
@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh(tmp_path, version, order):
    check_plate(read_sample(tmp_path, "plate.msh", binary_gmsh(version, order)), "1234")


def test_binary_gmsh_4_0(tmp_path):
    cells = [("quad", np.array([[0, 1, 4, 3], [1, 2, 5, 4]]))]
    meshio.gmsh.write(tmp_path / "a.msh", meshio.Mesh(np.pad(POINTS, [(0, 0), (0, 1)]), cells), "4.0", binary=True)
    check_halves(read_mesh(tmp_path / "a.msh"))


def test_gmsh_entities_in_several_groups(tmp_path):
    assert tagged_sides(read_sample(tmp_path, "a.msh", TEXTS["plate4.msh"]), "9") == LEFT
    text = TEXTS["plate2.msh"].replace("$Elements\n6", "$Elements\n7").replace("$EndEl", "7 3 2 8 1 10 20 8 7\n$EndEl")
    mesh = read_sample(tmp_path, "a.msh", text)
    check_plate(mesh, NAMES)
    assert set(mesh.cell_tags[mesh.cell_labels[1]]) == {"steel", "1", "8"}


def test_a_gmsh_name_wins_over_the_same_number(tmp_path):
    text = TEXTS["plate2.msh"].replace('"steel"', '"2"').replace('"copper"', '"1"')
    check_plate(read_sample(tmp_path, "a.msh", text), ["2", "1", "1", "2"])
    text = TEXTS["plate2.msh"].replace('"steel"', '"2"').replace('"copper"', '""')
    check_plate(read_sample(tmp_path, "a.msh", text), ["2", "number=2"])


def test_gmsh_parametric_nodes(tmp_path):
    text = TEXTS["plate2.msh"].replace("Nodes", "ParametricNodes").replace("\n20 1 0 0", "\n20 1 0 0 1 1 0.5")
    check_plate(read_sample(tmp_path, "a.msh", text.replace("\n8 1 1 0", "\n8 1 1 0 2 1 0.5 0.5")), NAMES)


@pytest.mark.parametrize("name", ["a.msh", "a.vtu", "a.vtk", "a.xdmf"])
@pytest.mark.parametrize("kind", ["triangle6", "quad8", "quad9"])
def test_second_order_cells_pass_through_their_mid_side_nodes(tmp_path, name, kind):
    ring = [(0, 0), (1, -0.2), (2, 0), (2.2, 1), (2, 2), (1, 2.2), (0, 2), (0.2, 1)][: 6 if kind == "triangle6" else 8]
    points = np.pad(ring[::2] + ring[1::2] + [(1, 1)] * (kind == "quad9"), [(0, 0), (0, 1)])
    mesh = meshio.Mesh(points, [(kind, [range(len(points))])])
    meshio.write(tmp_path / name, mesh, "gmsh22" if name == "a.msh" else None)
    assert outlines(read_mesh(tmp_path / name)) == [ring]


def cell_array(rows):
    cells = np.empty(len(rows), object)
    cells[:] = rows
    return cells


ROWS = [np.array(cell, dtype) + 1 for cell, dtype in zip(CELLS, ("u1", "u2", "f8"))]
PADDED = np.array([[2, 3, 6, np.nan], [1, 2, 5, 4], [2, 6, 5, np.nan]])
REGION = {"coord": POINTS, "connectivity": cell_array(ROWS), "id": [2, 1, 2]}
MATLAB = {
    "PolyMesher": {"Node": POINTS, "Element": cell_array(ROWS)},
    "columns": {"vertices": POINTS, "elements": cell_array([row[:, None] for row in ROWS]), "boundary": [99]},
    "padded with NaN": {"node": POINTS, "elem": PADDED},
    "padded with 0": {"node": POINTS, "elem": np.nan_to_num(PADDED)},
    "points and cells": {"POINTS": POINTS, "Cells": cell_array(ROWS)},
    "patch": {"Vertices": POINTS, "Faces": PADDED},
    "triangulation": {"Points": POINTS, "ConnectivityList": PADDED},
    "lymph": {"region": REGION | {"connectivity_bc": [[1, 4], [2, 5]], "bc_tag": [3, 4]}},
}


@pytest.mark.parametrize("kind", MATLAB)
def test_matlab(tmp_path, kind):
    savemat(tmp_path / "a.mat", MATLAB[kind], do_compression=True)
    check_plate(read_mesh(tmp_path / "a.mat"), "1234" if kind == "lymph" else None)


def test_a_whole_matlab_workspace(tmp_path):
    others = {"title": "plate", "nodes": 6, "A": eye(3), "z": 1j, "options": {"inner": {"p": 2}, "name": "x"}}
    savemat(tmp_path / "a.mat", others | {"mesh": MATLAB["columns"]})
    check_plate(read_mesh(tmp_path / "a.mat"))
    savemat(tmp_path / "a.mat", others)
    with pytest.raises(InputError, match="no mesh among the variables \\('title', 'nodes'"):
        read_mesh(tmp_path / "a.mat")


def test_matlab_7_3(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["node"] = POINTS.T
        references = [file.create_dataset(f"#refs#/{index}", data=row[:, None]).ref for index, row in enumerate(ROWS)]
        file.create_dataset("elem", data=[references], dtype=h5py.ref_dtype)
    check_plate(read_mesh(tmp_path / "a.mat"))


def test_the_last_row_of_a_pde_toolbox_matrix_is_the_subdomain(tmp_path):
    triangles = np.array([[1, 2, 5, 1], [1, 5, 4, 1], [2, 3, 6, 2], [2, 6, 5, 2]])
    savemat(tmp_path / "a.mat", {"p": POINTS.T, "t": triangles.T, "e": np.array([[1, 4, 0, 1, 3, 0, 1]]).T})
    mesh = read_mesh(tmp_path / "a.mat")
    assert describe(mesh)["cell_tags"] == {"1": {"cells": 2, "area": 1}, "2": {"cells": 2, "area": 1}}
    assert tagged_sides(mesh, "3") == LEFT


def test_quadratic_triangles_of_the_pde_toolbox_are_told_from_hexagons(tmp_path):
    ring = [(0, 0), (1, -0.2), (2, 0), (1.2, 1.2), (0, 2), (-0.2, 1)]
    nodes = np.array([[1, 2, 3, 4, 5, 6, 9]]).T
    edge = np.array([[1, 2, 0, 1, 3, 9, 0]]).T
    savemat(tmp_path / "a.mat", {"p": np.transpose(ring[::2] + ring[1::2]), "t": nodes, "e": edge})
    mesh = read_mesh(tmp_path / "a.mat")
    assert outlines(mesh) == [ring]
    assert mesh.cell_tags[mesh.cell_labels[0]] == ("9",)
    assert tagged_sides(mesh, "3") == {(ring[0], ring[1]), (ring[1], ring[2])}
    for polygon in (ring, [*ring, (-0.2, 0.5)]):
        savemat(tmp_path / "a.mat", {"p": np.transpose(polygon), "t": 1 + np.arange(len(polygon))[:, None]})
        assert outlines(read_mesh(tmp_path / "a.mat")) == [polygon]


OTHERS = [
    "a.xdmf",
    "a.ply",
    "a.stl",
    "a.meshb",
    "a.med",
    "a.su2",
    "a.bdf",
    "a.xml",
    "a.avs",
    "a.vol",
    "a.dat",
    "a.mdpa",
    "a.wkt",
    "a.post",
    "a.lb8.ugrid",
    "a.h5m",
    "a.hmf",
    "a.msh",
]


def write_triangles(path):
    points = POINTS if path.suffix in (".su2", ".xml") else np.pad(POINTS, [(0, 0), (0, 1)])
    meshio.write(path, meshio.Mesh(points, [("triangle", np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]))]))


@pytest.mark.parametrize("name", OTHERS)
def test_formats_that_meshio_writes_are_read_and_their_truncation_ends(tmp_path, capsys, name):
    write_triangles(tmp_path / name)
    capsys.readouterr()
    figures = describe(read_mesh(tmp_path / name))
    assert (figures["cells"], figures["area"], figures["boundary_length"]) == (4, 2, 6)
    whole = (tmp_path / name).read_bytes()
    for length in np.linspace(1, len(whole) * 0.7, 10, dtype=int):
        try:
            assert read_sample(tmp_path, name, whole[:length]).cell_count < 4  # some formats have no counts
        except InputError as error:
            assert name in str(error)
    assert capsys.readouterr() == ("", "")


HUGE = "999999999999"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("plate2.msh", "$Nodes\n6", f"$Nodes\n{HUGE}", "line 13: the file ends within \\$Nodes"),
        ("plate2.msh", "$Elements\n6", f"$Elements\n{HUGE}", "ends within \\$Elements"),
        ("plate2.msh", "$Elements\n6", "$Elements\n5", "line 27: expected '\\$EndElements'"),
        ("plate2.msh", "20 30 9", "20 31 9", "element 4 uses node 31"),
        ("plate2.msh", "20 30 9", "20 30", "line 25: the element has the wrong number of nodes"),
        ("plate2.msh", "5 3 2", "5 4 2", "3D mesh"),
        ("plate2.msh", "30 2 0 0", "30 nan 0 0", "node 30 has a coordinate that is not finite"),
        ("plate2.msh", "30 2 0 0", "20 2 0 0", "node 20 is defined twice"),
        ("plate2.msh", "30 2 0 0", "30 2,0 0 0", "line 15: expected a number .* '2,0'"),
        ("plate2.msh", "10 20 8 7", "10 20 7 8", "cell 5 near \\(0.5, 0.5\\) crosses itself"),
        ("plate2.msh", "2.2 0 8", "3.0 0 8", "version 3.0"),
        ("plate4.msh", "2 1 3 1", f"2 1 3 {HUGE}", "ends within \\$Elements"),
        ("plate4.msh", "5 10 20", "5 10.5 20", "line 51: expected a whole number .* '10.5'"),
        ("plate.inp", "DC2D4", "C3D4", "3D mesh"),
        ("plate.inp", "Plate-1.Square", "Plate-1.Round", "line 30: 'Plate-1.Round' is neither"),
        ("plate.inp", "*Heading", "*Include, input=plate.inp", "includes itself"),
        ("plate.inp", "*Heading", "*Include, input=gone.inp", "'gone.inp' is missing"),
        ("plate.obj", "f 2 6 5", "f 2 7 5", "cell 3 uses vertex 7, but the vertices are numbered 1 to 6"),
        ("plate.obj", "v 2 1 0", "v 2 1 0.1", "curved or tilted surface"),
        ("plate.obj", "v 2 1 0", "v 2 x 0", "line 7: expected a number"),
        ("plate.mesh", "Vertices\n6", f"Vertices\n{HUGE}", "ends within 'vertices'"),
        ("plate.mesh", "Tetrahedra 0", "Tetrahedra 1", "3D mesh"),
        ("plate.mesh", "Edges 2", "Edges 1", "line 16: expected a keyword"),
        ("plate.vtk", "POINTS 6", f"POINTS {HUGE}", "ends within 'POINTS'"),
        ("plate.vtk", "CELLS 5", f"CELLS {HUGE}", "the data end within cell 5"),
        ("plate.vtk", "5 3 8", "5 3 10", "cell 2 is a solid"),
        ("plate.vtu", 'Points="6"', f'Points="{HUGE}"', "has 18 values"),
        ("plate.vtu", ">1 2 5", ">1 2 6", "cell 0 uses vertex 6"),
        ("plate.vtu", "</VTKFile>", "", "not well formed .* line 19.*truncated"),
        ("plate.xdmf", '"6 2"', f'"{HUGE} 2"', "holds 12"),
        ("plate.xdmf", '"6 2">', '"6 2" Format="HDF">gone.h5:/', "'gone.h5' is missing"),
        ("plate.xdmf", '"Mixed"', '"Tetrahedron"', "3D mesh"),
        ("plate.off", "6 3 0", f"6 {HUGE} 0", "ends within the faces"),
        ("plate.off", "6 3 0", "6 2 0", "line 11: there are more of the faces than the file declares"),
        ("plate.off", "3 1 5 4", "3 1 5", "line 11: the face has fewer indices"),
        ("plate.off", "2 1 0", "inf 1 0", "vertex 5 is at \\(inf"),
        ("plate.typ2", " 3\n", f" {HUGE}\n", "the data end within cell 4"),
        ("plate.typ2", "3 2 3 6", "3 0 3 6", "cell 1 uses vertex 0"),
        ("plate.obj", "g left", "surf 0 1 0 1 1 2 3 4", "'surf' is not supported"),
        ("plate.off", "OFF", "4OFF", "4OFF and nOFF are not supported"),
        ("plate.mesh", "Corners 1\n1", "Vertices 1\n0 0 0", "second list of vertices"),
        ("plate.mesh", "MeshVersionFormatted 2\nDimension", "Version", "no .mesh format .*Medit, MFEM"),
        ("plate.vtk", "CELL_DATA 5", "DIRECTION 1 0 0", "'DIRECTION' is not supported"),
        ("plate.xdmf", '"Mixed"', '"Mixed" Order="0 2 1"', "own Order of nodes is not supported"),
        ("plate.xdmf", ">4 1 2 5", ">40000 1 2 5", "XDMF type 40000 are not supported"),
        ("plate.xdmf", "</Domain>", '<xi:include href="b.xmf"/></Domain>', "included from other files"),
        ("plate.msh1", "5 3 1 1 4", "5 3 1 1 4 9", "line 15: the element has the wrong number of nodes"),
        ("plate.vol", "volumeelements\n0", "volumeelements\n1", "3D mesh"),
        ("plate.vol", "edgesegmentsgi2", "edgesegmentsgi9", "'edgesegmentsgi9' is not supported"),
        ("plate.vol", "surfaceelements\n3", "surfaceelements\n2", "line 9: there are more of 'surfaceelements'"),
        ("plate.vol", "endmesh", "", "ends within the mesh"),
        ("mfem.mesh", "mesh v1.3", "NC mesh v1.0", "'MFEM NC mesh v1.0' is not supported; save it with"),
        ("mfem.mesh", "dimension\n2", "dimension\n3", "3D mesh"),
        ("mfem.mesh", "mfem_mesh_end", "mfem_serial_mesh_end", "one rank's piece"),
        ("mfem.mesh", "1 3 0 1 4 3", "1 2 0 1 4 3", "line 7: the element has the wrong number of vertices"),
        ("plate.unv", "5 94 1", "5 111 1", "3D mesh"),
        ("plate.unv", "5 94 1", "5 95 1", "type 95 with 4 nodes are not supported"),
        ("plate.unv", "-1\n-1\n2467", "-1\n2467", "line 39: this text is outside any dataset"),
        ("plate.unv", "2411", "781", "obsolete dataset 781"),
        ("plate.unv", "1 0 0\n0 1 0", "0 1 0\n-1 0 0", "node 10 has the local coordinate system 1"),
        ("plate.unv", "8 5 0 0", "8 55 0 0", "group 1 lists element 55"),
        ("plate.ply", "element face", "element tristrips", "'tristrips' is not supported"),
        ("plate.ply", "face 3", "face 2", "line 25: there are more of the records"),
        ("plate.su2", "NELEM= 3", "NELEM= 2", "line 5: there are more of the elements"),
        ("plate.su2", "NMARK= 2", "NMARK= 3", "ends within the zones or markers"),
        ("plate.su2", "9 0 1", "10 0 1", "3D mesh"),
        ("plate.su2", "= joint", "= SEND_RECEIVE", "halo cells"),
        ("freefem.msh", "6 4 2", "6 4 1", "line 13: there are more of the edges"),
        ("freefem.msh", "6 4 2", "6 3 2", "line 11: each of the edges must have 2 vertices"),
        ("plate.xml", 'vertex index="5"', 'vertex index="4"', "one <vertex> for each index"),
        ("plate.xml", '"triangle"', '"tetrahedron"', "3D mesh"),
        ("plate.xml", 'x="2" y="1"', 'x="2,0" y="1"', "<vertex> number 6: expected a number"),
        ("plate.xml", 'cell_index="1" local_entity="2"', 'cell_index="9" local_entity="2"', "outside the mesh"),
        ("plate.stl", "endsolid copper", "", "ends within a solid"),
        ("plate.mdpa", "6 2 1 0", "7 2 1 0", "element 2 uses node 6"),
        ("plate.mdpa", "Element2D4N", "Tetrahedra3D4", "3D mesh"),
        ("plate.post", "$COOR", "$COOR CYL", "one with options, are not supported"),
        ("plate.wkt", ")))\n", ")))\nTIN (((2 0 0, 3 0 0, 2 1 0, 2 0 0)))", "only a single geometry"),
    ],
)
def test_refusals_name_the_file_and_the_fault(tmp_path, name, old, new, message):
    text = (TEXTS | OTHER_TEXTS)[name]
    assert old in text
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        read_sample(tmp_path, name, text.replace(old, new))


@pytest.mark.parametrize(
    ("name", "old", "new", "note"),
    [
        ("plate.vol", "endmesh", "curvedelements\n42\n3\nendmesh", "took its curved cells with straight sides"),
        ("plate.unv", "-1\n2411", "-1\n164\n5 mm 2\n1.0D+03 1.0D+03 1\n273.15\n-1\n-1\n2411", "length is 0.001 m"),
        ("plate.xdmf", "</Grid>\n</D", '<Set Name="a" SetType="Edge"/></Grid></D', "ignored the <Set> 'a'"),
        ("plate.xml", "</mesh>", '<data><array name="m"/></data></mesh>', "ignored the arrays in its <data>"),
        ("plate.post", "$END", "$ESET NAME = a\n1 2\n$END", "ignored its $NSET and $ESET"),
        ("plate.bdf", "ENDDATA", "SET1,1,10,7\nENDDATA", "took no tags from its SET1 cards"),
    ],
)
def test_what_is_left_out_is_named(tmp_path, name, old, new, note):
    text = (TEXTS | OTHER_TEXTS)[name]
    notes = []
    mesh = read_sample(tmp_path, name, text.replace(old, new), notify=notes.append)
    assert shape(mesh) == shape(read_sample(tmp_path, name, text))
    assert len(notes) == 1 and notes[0].startswith(name) and note in notes[0]


def test_sets_of_vertices_tag_the_boundary_between_them(tmp_path):
    nodes = '<Set Name="left" SetType="Node"><DataItem Dimensions="2">0 3</DataItem></Set>'
    mesh = read_sample(tmp_path, "a.xdmf", TEXTS["plate.xdmf"].replace("</Grid>", nodes + "</Grid>", 1))
    assert tagged_sides(mesh, "left") == LEFT
    text = TEXTS["plate.mesh"].replace("Edges 2\n1 4 3\n2 5 4\n", "")
    mesh = read_sample(tmp_path, "a.mesh", text.replace("\n0 0 0\n", "\n0 0 7\n").replace("\n0 1 0\n", "\n0 1 7\n"))
    assert tagged_sides(mesh, "vertex=7") == LEFT


def test_tecplot_steps_in_time_are_one_mesh(tmp_path):
    header, steel, copper = OTHER_TEXTS["plate.dat"].split("ZONE T")
    moved = steel.replace("0 1 1 0\n", "5 6 6 5\n")
    zones = [f"ZONE SOLUTIONTIME={time}, T{zone}" for time, zone in [(0, steel), (0, copper), (1, moved)]]
    assert moved != steel
    check_halves(read_sample(tmp_path, "a.dat", header + "".join(zones)), "steel", "copper")


def test_tecplots_own_layout_of_a_zone(tmp_path):
    text = """TITLE = "plate"\nVARIABLES = "X"\n"Y"\nZONE T="all"\n STRANDID=0, SOLUTIONTIME=0
 Nodes=4, Elements=1, ZONETYPE=FEQuadrilateral\n DATAPACKING=POINT\n DT=(DOUBLE DOUBLE )
 0 0\n 2 0\n 2 1\n 0 1\n 1 2 3 4\n"""
    assert tagged_cells(read_sample(tmp_path, "a.dat", text), "all") == {(1, 0.5)}


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.msh", "", "empty"),
        ("a.doc", "x", "extension '.doc'"),
        ("a.dat", "1.5 2.5", "no .dat format .*Tecplot, PERMAS, Nastran"),
        ("a.msh.gz", gzip.compress(TEXTS["plate2.msh"].encode(), mtime=0)[:-20], "gzip stream is truncated"),
        ("a.geo", "Point(1) = {0, 0, 0};", "CAD format; it holds a geometry and no mesh"),
        ("a.txt", "*KEYWORD\n*NODE", "LS-DYNA format; export"),
        ("a.plt", "#!TDV112\1\0\0\0", "binary Tecplot format; save it from Tecplot as text"),
        ("a.dat", "#!TDV112\1\0\0\0", "binary Tecplot format; save it from Tecplot as text"),
        ("a.pvd", '<VTKFile type="Collection"/>', "VTK collection format; name one of the .vtu files"),
        ("a.h5.gz", gzip.compress(b"\x89HDF", mtime=0), "gzipped pvem mesh format; unpack it"),
        ("a.med", "x", "is not a MED mesh"),
        ("a.ele", "1 3 0\n1 1 2 3", "a.node is missing"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_files_that_hold_no_mesh(tmp_path, name, content, message):
    with pytest.raises(InputError, match=message):
        read_sample(tmp_path, name, content)


@pytest.mark.parametrize(
    "name", ["plate2.msh", "plate4.msh", "plate.vtu", "plate.xdmf", "plate.off", "plate.bdf", "2.2", "4.1"]
)
def test_truncated_files_are_refused(tmp_path, name):
    whole = TEXTS[name].encode() if name in TEXTS else binary_gmsh(name, "<")
    for length in range(len(whole) - 2, 0, -3):
        with pytest.raises(InputError):
            read_sample(tmp_path, name if name in TEXTS else "a.msh", whole[:length])
