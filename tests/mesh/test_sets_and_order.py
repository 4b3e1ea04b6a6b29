"""Which cells and edges a name or a number selects, and the order of cells, on meshes with random tags."""

import shutil
import struct

import h5py
import meshio
import numpy as np
import pytest
from mesh_samples import DATA, LEFT, OTHER_TEXTS, POINTS, check_halves, read_sample, tagged_cells, tagged_sides
from scipy.io import netcdf_file

from pvem.base.errors import InputError
from pvem.mesh.generators import generate
from pvem.mesh.load import read_mesh

RIGHT = {((2, 0), (2, 1))}


def selected(mesh, tag):
    return [tag in mesh.cell_tags[label] for label in mesh.cell_labels]


@pytest.mark.parametrize(
    ("name", "array", "options"),
    [
        ("a.bdf", "nastran:ref", {}),
        ("a.vol.gz", "netgen:index", {}),
        ("a.med", "cell_tags", {}),
        ("a.med", "material", {}),
        ("a.avs", "avsucd:material", {}),
        ("a.meshb", "medit:ref", {}),
        ("a.su2", None, {}),
        ("a.ply", None, {"binary": True}),
        ("a.stl", None, {"binary": True}),
        ("a.stl", None, {"binary": False}),
    ],
)
def test_order_and_tags_are_those_that_meshio_reads(tmp_path, name, array, options):
    """Checkpoints are tied to this order, and case files to these tags."""
    random = np.random.default_rng(list(name.encode()))
    grid = generate("distorted:4x4")
    quads = random.permutation(grid.connectivity.reshape(-1, 4))
    cut = 16 if name.endswith(".stl") else 7
    blocks = [("quad", quads[cut:]), ("triangle", np.concatenate([quads[:cut, :3], quads[:cut, [0, 2, 3]]]))]
    blocks = [(kind, rows) for kind, rows in blocks if len(rows)]
    data = {array: [random.integers(1, 4, len(rows)) for _, rows in blocks]} if array else {}
    points = grid.points if name.endswith(".su2") else np.pad(grid.points, [(0, 0), (0, 1)]).round(6)
    meshio.write(tmp_path / name, meshio.Mesh(points, blocks, cell_data=data), **options)
    theirs = meshio.read(tmp_path / name)
    mesh = read_mesh(tmp_path / name)
    assert np.array_equal(mesh.points, theirs.points[:, :2])
    assert np.array_equal(mesh.connectivity, np.concatenate([block.data.ravel() for block in theirs.cells]))
    for value in (1, 2, 3) if array else ():
        expected = (np.concatenate(theirs.cell_data[array]) == value).tolist()
        assert selected(mesh, str(value)) == selected(mesh, f"{array}={value}") == expected


@pytest.mark.parametrize("order", "<>")
def test_binary_ply_with_polygons_and_properties_between_lists(tmp_path, order):
    mesh = generate("voronoi:30")
    regions = np.random.default_rng(1).integers(-2, 3, mesh.cell_count)
    header = f"""ply\nformat binary_{"little" if order == "<" else "big"}_endian 1.0
element vertex {len(mesh.points)}\nproperty double x\nproperty double y
element face 30\nproperty list uchar float texcoord\nproperty char region\nproperty list ushort uint vertex_indices
end_header\n"""
    faces = [
        struct.pack(f"{order}B{size % 3}fbH{size}I", size % 3, *[0.5] * (size % 3), region, size, *cell)
        for size, region, cell in zip(mesh.sizes, regions, np.split(mesh.connectivity, mesh.offsets[1:-1]))
    ]
    read = read_sample(
        tmp_path, "a.ply", header.encode() + mesh.points.astype(order + "f8").tobytes() + b"".join(faces)
    )
    assert np.array_equal(read.points, mesh.points) and np.array_equal(read.connectivity, mesh.connectivity)
    assert [read.cell_tags[label][1] for label in read.cell_labels] == list(map(str, regions))


@pytest.mark.parametrize(
    ("arrays", "tags"),
    [
        ({"colour": [3, 3, 4]}, {"colour=4", "4"}),
        ({"colour": [3, 3, 4], "rank": [0, 1, 1]}, {"colour=4", "rank=1"}),
        ({"colour": [3, 3, 4], "Region": [0, 1, 1]}, {"colour=4", "Region=1", "1"}),
        ({"marker": [3, 3, 4], "physical": [0, 1, 1]}, {"marker=4", "physical=1"}),
        ({"number": range(11)}, set()),
        ({"material": range(11)}, {"material=10", "10"}),
        ({"colour": [0, *range(1000)]}, {"colour=999", "999"}),
        ({"colour": [0, *range(1001)]}, set()),
    ],
    ids=lambda value: "-".join(sorted(value)),
)
def test_which_integer_arrays_give_tags_to_the_last_cell(tmp_path, arrays, tags):
    data = {name: [np.array(values)] for name, values in arrays.items()}
    grid = generate(f"quad:{len(next(iter(arrays.values())))}x1")
    cells = [("quad", grid.connectivity.reshape(-1, 4))]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.pad(grid.points, [(0, 0), (0, 1)]), cells, cell_data=data))
    mesh = read_mesh(tmp_path / "a.vtu")
    assert set(mesh.cell_tags[mesh.cell_labels[-1]]) == tags


def test_the_cell_data_that_meshio_keeps_are_tags(tmp_path):
    cells = [("triangle", np.array([[0, 1, 4], [0, 4, 3], [1, 2, 5], [1, 5, 4]]))]
    data = {"material": [np.array([1, 1, 2, 2])]}
    meshio.write(tmp_path / "a.hmf", meshio.Mesh(POINTS, cells, cell_data=data))
    check_halves(read_mesh(tmp_path / "a.hmf"), "1", "2")
    points = "".join(f"{x} {y} 0\n" for x, y in POINTS)
    check_halves(read_sample(tmp_path, "a.ugrid", f"6 0 2 0 0 0 0\n{points}1 2 5 4\n2 3 6 5\n1\n2\n"), "1", "2")


def read_exodus(folder, kind="TRI3", width=2, notify=print, line="BAR2", **variables):
    """The plate as one block of four triangles, of which the second has x = 0 as its third edge."""
    variables = {
        "coord": np.pad(POINTS.T, [(0, width - 2), (0, 0)]),
        "connect1": [[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]],
    } | variables
    with netcdf_file(folder / "a.exo", "w") as file:
        for name, values in variables.items():
            values = np.array(values, "f8" if name == "coord" else "i4")
            dimensions = [f"{name}_{axis}" for axis in range(values.ndim)]
            for dimension, length in zip(dimensions, values.shape):
                file.createDimension(dimension, length)
            variable = file.createVariable(name, values.dtype, dimensions)
            variable[:] = values
            variable.elem_type = line if name == "connect2" else kind
    return read_mesh(folder / "a.exo", notify=notify)


def test_an_exodus_number_goes_to_the_side_set_or_block_that_has_it(tmp_path):
    sets = {"elem_ss1": [2], "side_ss1": [3], "node_ns1": [3, 6], "elem_els1": [3, 4], "connect2": [[1, 2]]}
    mesh = read_exodus(tmp_path, eb_prop1=[1, 7], ss_prop1=[7], ns_prop1=[7], els_prop1=[1], **sets)
    assert tagged_sides(mesh, "7") == tagged_sides(mesh, "sideset=7") == LEFT
    assert tagged_sides(mesh, "nodeset=7") == RIGHT
    assert tagged_sides(mesh, "block=7") == {((0, 0), (1, 0))}
    assert len(tagged_cells(mesh, "1")) == 4
    check_halves(mesh, None, "elemset=1")


def test_the_side_of_an_exodus_truss_is_no_edge(tmp_path):
    mesh = read_exodus(tmp_path, line="TRUSS2", connect2=[[1, 2]], elem_ss1=[2, 5], side_ss1=[3, 1], ss_prop1=[7])
    assert tagged_sides(mesh, "7") == LEFT


@pytest.mark.parametrize(("kind", "sides"), [("TRI3", [3, 2]), ("TRI3", [5, 4]), ("TRISHELL3", [5, 4])])
def test_sides_of_exodus_triangles_with_three_coordinates(tmp_path, kind, sides):
    mesh = read_exodus(tmp_path, kind, 3, elem_ss1=[2, 3], side_ss1=sides)
    assert tagged_sides(mesh, "1") == LEFT | RIGHT


def test_exodus_sides_that_are_or_may_be_faces(tmp_path):
    check_halves(read_exodus(tmp_path, "TRISHELL3", 3, elem_ss1=[1, 2], side_ss1=[1, 1]), "sideset=1")
    notes = []
    mesh = read_exodus(tmp_path, "TRI3", 3, notes.append, elem_ss1=[1, 2], side_ss1=[1, 1])
    assert mesh.side_tags == ((),) and "could be faces or edges" in notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "TETRA"}, "3D mesh"),
        ({"kind": "SUPER"}, "'SUPER' is not supported"),
        ({"el_blk_cnt_global": [8]}, "one rank's piece"),
        ({"elem_ss1": [1], "side_ss1": [4]}, "a side that its element lacks"),
        ({"elem_ss1": [5], "side_ss1": [1]}, "lists element 5, but there are 4"),
    ],
)
def test_exodus_refusals(tmp_path, arguments, message):
    with pytest.raises(InputError, match=message):
        read_exodus(tmp_path, **arguments)


def test_med_in_cylindrical_coordinates_is_refused(tmp_path):
    with h5py.File(shutil.copy(DATA / "quirks" / "med_polygons.med", tmp_path / "a.med"), "r+") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match="cylindrical and spherical coordinates are not supported"):
        read_mesh(tmp_path / "a.med")


@pytest.mark.parametrize(
    ("node", "value", "message"),
    [
        ("ZoneType", np.frombuffer(b"Structured", "i1"), "structured CGNS zones are not supported"),
        ("cells", [22, 0], r"polygons \(NGON_n\) are not supported; open it in ParaView"),
        ("cells", [25, 0], "element type 25 is not supported"),
        ("cells/ElementRange", [1, 9], "range of section 'cells' does not fit"),
        ("GridCoordinates", None, "the link 'GridCoordinates' is not supported"),
    ],
)
def test_cgns_refusals(tmp_path, node, value, message):
    with h5py.File(shutil.copy(DATA / "written" / "cgnslib_mixed.cgns", tmp_path / "a.cgns"), "r+") as file:
        group = file["Base/plate"][node]
        if value is None:
            group.attrs["type"] = np.bytes_("LK")
        else:
            del group[" data"]
            group[" data"] = value
    with pytest.raises(InputError, match=message):
        read_mesh(tmp_path / "a.cgns")


def test_exodus_is_known_by_its_content(tmp_path):
    for name in ("exodus_linear.exo", "exodus_quadratic_netcdf4.e"):
        check_halves(read_mesh(shutil.copy(DATA / "written" / name, tmp_path / "out.e-s002")), "steel", "foam", "hot")


def dolfin_function(dimension, values):
    entities = "".join(f'<entity index="{index}" value="{value}"/>' for index, value in enumerate(values))
    return (
        f'<dolfin><mesh_function type="uint" dim="{dimension}" size="{len(values)}">{entities}</mesh_function></dolfin>'
    )


def test_dolfin_functions_belong_to_the_mesh_with_the_longest_name(tmp_path):
    (tmp_path / "a_fine.xml").write_text(OTHER_TEXTS["plate.xml"])
    (tmp_path / "a_fine_region.xml").write_text(dolfin_function(2, [5] * 16))
    (tmp_path / "a_region.xml").write_text(dolfin_function(2, [2, 2, 1, 2**64 - 1]))
    (tmp_path / "a_marker.xml").write_text(dolfin_function(0, [0, 0, 9, 0, 0, 9]))
    mesh = read_sample(tmp_path, "a.xml", OTHER_TEXTS["plate.xml"])
    check_halves(mesh, "2", "domains=2", "3", "9")
    assert selected(mesh, "1") == [False, False, True, False]
    with pytest.raises(InputError, match=r"in a_fine_region\.xml, .* 16 values for 4 entities"):
        read_mesh(tmp_path / "a_fine.xml")


def test_dolfin_edges_in_the_old_order_are_refused(tmp_path):
    grid = generate("quad:6x6")
    quads = grid.connectivity.reshape(-1, 4)
    triangles = np.sort(np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]]))
    meshio.write(tmp_path / "a.xml", meshio.Mesh(grid.points, [("triangle", triangles)]))
    as_met = list(dict.fromkeys(edge for a, b, c in triangles.tolist() for edge in [(b, c), (a, c), (a, b)]))

    def read(edges):
        on_left = (grid.points[np.array(edges), 0] == 0).all(axis=1)
        (tmp_path / "a_facet_region.xml").write_text(dolfin_function(1, on_left.astype(int)))
        return read_mesh(tmp_path / "a.xml")

    assert [start[0] + end[0] for start, end in tagged_sides(read(sorted(as_met)), "1")] == [0] * 6
    with pytest.raises(InputError, match="numbered as by an old DOLFIN"):
        read(as_met)


def test_triangle_from_zero_with_fractional_regions_and_an_input_poly(tmp_path):
    nodes = "".join(f"{number} {x} {y} 0.1 {7 * (x == 0)}\n" for number, (x, y) in enumerate(POINTS))
    (tmp_path / "a.NODE").write_text("6 2 1 1\n" + nodes)
    (tmp_path / "a.poly").write_text("2 2 0 0\n0 5 5\n1 6 6\n1 1\n0 0 1 7\n0\n")
    mesh = read_sample(tmp_path, "a.ele", "4 3 1\n0 0 1 4 0.5\n1 0 4 3 0.5\n2 1 2 5 2\n3 1 5 4 2\n")
    check_halves(mesh, "0.5", "2", "7")
    (tmp_path / "a.NODE").write_text("1 3 0 0\n0 0 0 0\n")
    with pytest.raises(InputError, match=r"in a\.NODE, this is a 3D mesh"):
        read_mesh(tmp_path / "a.ele")
