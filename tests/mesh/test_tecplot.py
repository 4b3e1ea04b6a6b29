"""Tecplot's syntax, against VTK's reader where that knows it, and else against the plate's known halves."""

import numpy as np
import pytest
from mesh_samples import LEFT, check_halves, outlines, read_sample, tagged_sides
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOGeometry import vtkTecplotReader

from pvem.base.errors import InputError
from pvem.mesh.generators import generate
from pvem.mesh.topology import twins


def words(array, random):
    """Line ends fall anywhere."""
    return "".join(f"{value!r}{random.choice([' ', chr(10)])}" for value in np.ravel(array).tolist()) + "\n"


def zone_of(kind, packing, random):
    mesh = generate("voronoi:12" if kind == "FEPOLYGON" else "distorted:3x4")
    points = mesh.points
    sizes = f"ZONETYPE={kind}, NODES={len(points)}, ELEMENTS={mesh.cell_count}"
    cells = words(mesh.connectivity + 1, random)
    if kind == "ORDERED":
        sizes = "I=4, J=3"
        points = np.array([(i, j) for j in range(3) for i in range(4)]) + random.uniform(0, 0.3, (12, 2))
        cells = ""
    elif kind == "FEPOLYGON":
        twin = twins(mesh)
        sides = random.permutation(np.flatnonzero(twin < np.arange(len(twin))))
        ends = np.column_stack([mesh.connectivity, mesh.side_ends()])[sides]
        beside = np.append(mesh.side_cells(), -1)[[sides, twin[sides]]]
        sizes += f", FACES={len(sides)}, NUMCONNECTEDBOUNDARYFACES=0, TOTALNUMBOUNDARYCONNECTIONS=0"
        cells = words(ends + 1, random) + words(beside + 1, random)
    values = np.column_stack([random.random(len(points)), points])
    return f"ZONE {sizes}, DATAPACKING={packing}\n{words(values.T if packing == 'BLOCK' else values, random)}{cells}"


@pytest.mark.parametrize(
    ("kind", "packing"),
    [(kind, packing) for kind in ("FEQUADRILATERAL", "ORDERED") for packing in ("POINT", "BLOCK")]
    + [("FEPOLYGON", "BLOCK")],
)
def test_the_cells_are_those_that_vtk_reads(tmp_path, kind, packing):
    text = 'TITLE = "a"\nVARIABLES = "p", "X", "Y"\n' + zone_of(kind, packing, np.random.default_rng(1))
    notes = []
    ours = outlines(read_sample(tmp_path, "a.dat", text, notify=notes.append), 12)
    reader = vtkTecplotReader(file_name=str(tmp_path / "a.dat"))
    reader.Update()
    grid = reader.GetOutput().GetBlock(0)
    assert len(ours) == grid.GetNumberOfCells() and not notes
    for index, ring in enumerate(ours):
        theirs = vtk_to_numpy(grid.GetCell(index).GetPoints().GetData())[:, :2]
        start = np.abs(theirs - ring[0]).sum(axis=1).argmin()
        if not np.allclose(np.roll(theirs, -start, axis=0), ring, atol=1e-6):  # VTK keeps no orientation of polygons
            assert np.roll(theirs[::-1], start + 1, axis=0) == pytest.approx(np.array(ring), abs=1e-6)


STEEL = 'ZONE T="steel", N=6, E=1, ZONETYPE=FEQUADRILATERAL, DATAPACKING=BLOCK\n0 1 2 0 1 2\n0 0 0 1 1 1\n1 2 5 4\n'
FOAM = 'ZONE T="foam", N=6, E=2, ZONETYPE=FETRIANGLE, VARSHARELIST=([1-2]=1)\n2 3 6\n2 6 5\n'
PLATE = 'VARIABLES = "X" "Y"\n' + STEEL + FOAM


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"0 0 0 1 1 1": "3*0,3*1.0"},
        {"([1-2]=1)": "( [1, 2] )"},
        {"ZONETYPE=FETRIANGLE, VARSHARELIST=([1-2]=1)": "F=FEPOINT ET=TRIANGLE D=(1,2)", "N=6, E=2": "I=6 J=2"},
        {'"X" "Y"': '"CoordinateX"\n"y [mm]"'},
        {'VARIABLES = "X" "Y"': 'TITLE="a \\"b\\"" variables=x,z'},
        {"VARIABLES": 'TITLE="FILETYPE=SOLUTION, VARIABLES=p ZONE I=1", FILETYPE=FULL, VARIABLES'},
        {'"Y"\n': '"Y", FILETYPE=GRID '},  # and the first zone on that line too
        {'ZONE T="foam"': 'VARIABLES = "Y" "X"\nFILETYPE=SOLUTION\nZONE T="foam"'},
        {'ZONE T="steel"': r'ZONE AUXDATA path="C:\\" T="steel"'},
        {"BLOCK\n": 'BLOCK AUXDATA path="C:\\"\n'},
        {'"Y"': '"Y" "Z" "T"', "BLOCK": "BLOCK PASSIVEVARLIST=[3-4]", "[1-2]": "[1-4]"},
        {'"Y"': '"Y" "Z" "T"', "BLOCK": "BLOCK PASSIVEVARLIST = [3, 4]", "[1-2]": "[1-4]"},
        {'"Y"': '"Y" "T"', "1 1 1\n": "1 1 1\n6*7\n", "=1)\n": "=1)\n6*8\n"},  # one variable needs no packing
        {'"Y"\n': '"Y"\nDATASETAUXDATA a="1"\n', "BLOCK\n": 'BLOCK\nAUXDATA N="7, T=3"\nC=RED\n'},
        {"1 2 5 4\n": '1 2 5 4\nTEXT X=1, Y=2, T="a"\nGEOMETRY T=LINE\n1\n2\n0 0\n1 1\n'},
        {"BLOCK": "BLOCK FACENEIGHBORCONNECTIONS=1", "1 2 5 4\n": "1 2 5 4\n1 2 1\n"},
        {"2 6 5\n": "2 6 5\nZONE N=6 E=2 ZONETYPE=FETRIANGLE VARSHARELIST=([1-2]) CONNECTIVITYSHAREZONE=2\n"},
    ],
    ids=str,
)
def test_zones_that_share_their_nodes_are_one_mesh_without_repair(tmp_path, changes):
    text = PLATE
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    notes = []
    check_halves(read_sample(tmp_path, "a.dat", text, repair=False, notify=notes.append), "steel", "foam")
    assert not notes


@pytest.mark.parametrize(
    "zone",
    [
        "N=6, E=1, ZONETYPE=FELINESEG, VARSHARELIST=([1,2])\n1 4",
        "N=2, E=1, ZONETYPE=FELINESEG, DATAPACKING=POINT\n0 0\n0 1\n1 2",
        "I=2, F=POINT\n0 1\n0 0",
    ],
)
def test_a_zone_of_lines_tags_edges(tmp_path, zone):
    assert tagged_sides(read_sample(tmp_path, "a.dat", f"{PLATE}ZONE T=hot {zone}\n"), "hot") == LEFT


@pytest.mark.parametrize("place", ["([3,4]=CELLCENTERED)", "(NODAL, NODAL, CELLCENTERED, CELLCENTERED)"])
def test_cell_centred_tags_and_triangles_among_quadrilaterals(tmp_path, place):
    text = f"""VARIABLES = X Y p "Material ID"\nZONE N=6 E=3 ZONETYPE=FEQUADRILATERAL VARLOCATION={place}
    0 1 2 0 1 2 0 0 0 1 1 1\n0.1 0.2 0.3\n1 2 2\n1 2 5 4\n2 3 6 6\n2 6 5 5"""
    mesh = read_sample(tmp_path, "a.dat", text)
    check_halves(mesh, "Material_ID=1", "2")
    assert mesh.sizes.tolist() == [4, 3, 3]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (", DATAPACKING=BLOCK", "", "zone 1: add DATAPACKING"),
        ('"X" "Y"', '"R" "Z"', "no two coordinates"),
        ('VARIABLES = "X" "Y"', "", "does not name its variables"),
        ("VARIABLES", "FILETYPE=SOLUTION VARIABLES", "holds no mesh"),
        ("FETRIANGLE", "FETETRAHEDRON", "3D mesh"),
        ("FETRIANGLE", "FEMIXED", "'MIXED' is not supported"),
        ("[1-2]=1", "[1-2]=2", "zone '2', which does not come before"),
        ("[1-2]=1", "[1-3]=1", "variable '1-3', but there are 2"),
        ("N=6, E=2", "N=7, E=2", "a zone of another size"),
        ("E=2", "E=1", "line 8: there are more of the zone's"),
        ("2 6 5", "2 7 5", "zone 2: a cell uses node 7"),
        ("0 0 0 1", "99999999999*0 1", "too long"),
        ("FETRIANGLE", "FEPOLYGON FACES=1", "ends within|one ring"),
    ],
)
def test_refusals(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read_sample(tmp_path, "a.dat", PLATE.replace(old, new))


def test_polygonal_zones_that_are_connected(tmp_path):
    """A negative neighbour points into the lists of cells in other zones: their counts, cells and zones."""
    counts = "ZONETYPE=FEPolygon Nodes=4 Faces=4 Elements=1 NumConnectedBoundaryFaces=1 TotalNumBoundaryConnections=1"
    faces = "# face nodes\n1 2 2 3 3 4 4 1\n# left elements\n1 1 1 1\n# right elements"
    text = f"""VARIABLES = X Y
    ZONE T=steel {counts}\n0 1 1 0\n0 0 1 1\n{faces}\n0 -1 0 0\n1\n1\n2
    ZONE T=foam {counts}\n1 2 2 1\n0 0 1 1\n{faces}\n0 0 0 -1\n1\n1\n1"""
    check_halves(read_sample(tmp_path, "a.dat", text), "steel", "foam")


def test_zones_of_other_times_are_not_left_out_in_silence(tmp_path):
    notes = []
    text = PLATE.replace('T="steel"', "SOLUTIONTIME=0.5").replace('T="foam"', "SOLUTIONTIME=1")
    assert read_sample(tmp_path, "a.dat", text, notify=notes.append).cell_count == 1
    assert notes[0] == "a.dat: took the zones of time 0.5, and left out those of other times"


def test_a_polygon_with_a_hole_is_refused(tmp_path):
    text = """VARIABLES = X Y\nZONE ZONETYPE=FEPOLYGON N=6 E=1 FACES=6
    0 9 0 1 1 2  0 0 9 1 2 1\n1 2 2 3 3 1 4 5 5 6 6 4\n6*1\n6*0"""
    with pytest.raises(InputError, match="one ring round each cell"):
        read_sample(tmp_path, "a.dat", text)
