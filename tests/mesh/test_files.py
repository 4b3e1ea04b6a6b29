"""The files of tests/data/meshes give the geometry and the tags that they were made from."""

import gzip

import numpy as np
import pytest
from mesh_samples import DATA, check_halves, outlines, read_sample, shape, tagged_sides

from pvem.base.errors import InputError
from pvem.mesh.load import read_mesh
from pvem.mesh.quality import describe

# Tags of the left half, the right half, x = 0 and x = 2.
NAMES = ("steel", "foam", "hot", "cold")
NUMBERS = ("1", "2", "11", "12")
HALVES = ("1", "2")
SIDES = (None, None, "hot", "cold")

# Pattern: cells, vertices, and each set of tags.
PLATES = {
    "quirks/avs_ucd.inp": (2, 6, NUMBERS),
    "quirks/dolfin_neighbour/*": (4, 6),
    "quirks/dolfin_tag_files/plate.xml": (4, 6, ("1", "2", "1", "2"), ("physical_region=1", None, "facet_region=1")),
    "quirks/domains_dolfin.xml": (4, 6, HALVES),
    "quirks/exodus_[bc]*": (2, 6, NAMES, ("10", "20", "1", "2"), ("block=10", None, "sideset=1")),
    "quirks/exodus_unnamed_node_sets.exo": (2, 6, ("10", "20", "1", "2"), (None, None, "nodeset=1")),
    "quirks/freefem.msh": (4, 6, ("1", "2", "4", "2")),
    "quirks/from_gmsh.cgns": (28, 21, NAMES),
    "quirks/gmsh_2.0_names_without_dimension.msh": (4, 6, NAMES[:2], HALVES),
    "quirks/gmsh_version_1.msh": (28, 21, NUMBERS),
    "quirks/gmsh_version_2.000000_from_netgen.msh": (4, 6, HALVES),
    "quirks/gzipped_dolfin.xml.gz": (4, 6),
    "quirks/ideas.unv": (12, 19, NAMES, NUMBERS),
    "quirks/matlab_quadratic_femesh.mat": (4, 15),
    "quirks/matlab_quadratic_pet.mat": (4, 15, HALVES),
    "quirks/matlab_triangulation.mat": (4, 6),
    "quirks/med_from_gmsh_without_groups.med": (4, 8),
    "quirks/med_node_groups.med": (2, 6, SIDES),
    "quirks/med_polygons.med": (2, 6),
    "quirks/med_quad9.med": (12, 49, NAMES),
    "quirks/mfem.mesh": (2, 6, NUMBERS),
    "quirks/nas_[dnt]*": (2, 6, HALVES),
    "quirks/nas_include.bdf": (2, 6, HALVES),
    "quirks/nas_lower_case.bdf": (2, 6, HALVES),
    "quirks/netgen_current.vol": (4, 6, NAMES, ("1", "2", "6", "3")),
    "quirks/netgen_older_names.vol": (4, 6, NAMES, ("1", "2", "1", "2")),
    "quirks/ply_[bc]*": (12, 19),
    "quirks/ply_face_label.ply": (3, 6, HALVES),
    "quirks/stl_trailing_blank_lines.stl": (28, 21),
    "quirks/stl_two_solids.stl": (4, 6, NAMES[:2], HALVES),
    "quirks/su2_*lf_*": (400, 441),
    "quirks/su2_marker_names.su2": (2, 6, SIDES, (None, None, "1", "su2:tag=2")),
    "quirks/su2_mixed_marker_numbers.su2": (2, 6, (None, None, "hot", "1")),
    "quirks/su2_utf16.su2": (12, 19, SIDES),
    "quirks/triangle.1.*": (4, 6, NUMBERS),
    "quirks/vtk51_structured_grid.vtk": (2, 6),
    "written/cgnslib_mixed.cgns": (3, 6, NAMES),
    "written/dolfin.xml": (16, 13, NUMBERS),
    "written/dolfin-domains.xml.gz": (16, 13, NUMBERS),
    "written/dolfin.xdmf": (16, 13, (None, None, "11", "12")),
    "written/exodus_[clps]*": (3, 6, NAMES, NUMBERS),
    "written/exodus_quadratic_netcdf4.e": (3, 14, NAMES, NUMBERS),
    "written/pyexodus.e": (2, 6, SIDES, ("2", "1", "11", "12"), ("material=2", "material=1")),
    "written/freefem.*": (6, 8, NUMBERS),
    "written/gmsh_[fl]*.bdf": (3, 14, NUMBERS),
    "written/gmsh_small.bdf": (3, 14, ("1", "2", "6", "3")),
    "written/gmsh_4.0.msh": (3, 6, NAMES, NUMBERS),
    **{f"written/gmsh_order{order}*": (3, 6 + 8 * (order - 1), NAMES, NUMBERS) for order in (3, 4, 5)},
    "written/gmsh_binary.stl": (4, 6),
    "written/gmsh_solids.stl": (4, 6, NAMES[:2]),
    "written/gmsh_quadratic.inp": (3, 14, NAMES),
    "written/gmsh_quadratic.msh1": (3, 14, NUMBERS),
    "written/gmsh_quadratic.su2": (3, 14, SIDES),
    "written/gmsh_[qs]*.unv": (3, 14, NAMES, NUMBERS),
    "written/kratos.mdpa": (3, 6, NAMES, NUMBERS),
    "written/medcoupling_[3p]*": (3, 6, NAMES),
    "written/medcoupling_quadratic*": (3, 14, NAMES),
    "written/mfem_quadratic.mesh": (3, 14, NUMBERS),
    "written/mfem_sets.mesh": (3, 6, NAMES, NUMBERS),
    "written/netgen_gmsh1.msh": (4, 6, HALVES),
    "written/netgen_[lo]*": (4, 6, NAMES),
    "written/netgen_quadratic.vol": (4, 15, NAMES),
    "written/netgen_quadrilaterals.vol": (2, 13, NAMES),
    "written/pynastran_*": (3, 8, NUMBERS),
    "written/tecio_ordered.dat": (4, 10, NAMES),
    "written/tecio_steps.dat": (3, 6, NAMES[:2], HALVES),
    "written/triangle.1.*": (8, 8, NUMBERS),
    "written/triangle_quadratic.1.*": (4, 15, NUMBERS),
}

REFUSED = {
    "quirks/cells.geojson": "the GeoJSON format; load its",
    "quirks/comsol.mphtxt": "the COMSOL format; export the mesh from COMSOL as NASTRAN",
    "quirks/dolfin_tag_files/plate_facet_region.xml": "name the mesh itself",
    "quirks/fluent_2d.msh": "Fluent meshes.*; open it in ParaView",
    "quirks/modflow.disv": "the MODFLOW DISV format; export",
    "quirks/ugrid.nc": "the UGRID netCDF format; load its",
    "quirks/veamy.txt": "Veamy format; ",
    "quirks/vtk_structured.vts": "the VTK structured grid format; open it in ParaView",
    "written/cgnslib_adf.cgns": "ADF container is not supported; convert it",
    "written/gmsh_cubic.bdf": "line 35: this CTRIA3 has too many fields",
    "written/gmsh_cubic.inp": "line 34: a T3D2 element must have a number and 2 nodes",
    "written/gmsh_cubic.unv": "type 21 with 4 nodes are not supported",
    "written/medcoupling_cartesian.med": "structured MED meshes are not supported",
    "written/medcoupling_joint.med": "one rank's piece",
    "written/medcoupling_two_meshes.med": "2 meshes \\('other', 'plate'\\)",
    "written/mfem_discontinuous.mesh": "'L2_T1_2D_P1' are not supported",
    "written/netgen_neutral.mesh": "Netgen neutral.*save the mesh as .vol",
    "written/tecio_solution.dat": "solution file holds no mesh; name the grid file",
}


@pytest.mark.parametrize("pattern", PLATES)
def test_plates(pattern):
    cells, vertices, *tag_sets = PLATES[pattern]
    paths = sorted(DATA.glob(pattern))
    assert paths
    for path in paths:
        notes = []
        mesh = read_mesh(path, notify=notes.append)
        assert (mesh.cell_count, len(mesh.points)) == (cells, vertices), path.name
        assert not [note for note in notes if "ignored" in note]
        assert any("merged" in note for note in notes) == path.name.startswith("tecio")  # zones have their own nodes
        for tags in tag_sets or [()]:
            check_halves(mesh, *tags)


@pytest.mark.parametrize("name", REFUSED)
def test_sound_files_that_are_not_read_are_named_and_not_blamed(name):
    with pytest.raises(InputError, match=REFUSED[name]) as refusal:
        read_mesh(DATA / name)
    assert "truncated" not in str(refusal.value) and "damaged" not in str(refusal.value)


@pytest.mark.parametrize(
    ("name", "cells", "area", "edge_tags"),
    [
        ("abaqus_cylindrical.inp", 2, 3 * np.sin(np.pi / 4), {}),
        ("abaqus_nset_from_elset.inp", 1, 1, {"N": 4}),
        ("abaqus_same_set_name.inp", 16, 1, {"Set-1": 1, "Set-2": 1, "Part-1-1.Set-1": 4}),
        ("nas_local_system.bdf", 2, 3, {}),
        ("su2_two_zones.su2", 4, 4, {"hot": 1, "cold": 1}),
    ],
)
def test_other_shapes(name, cells, area, edge_tags):
    figures = describe(read_mesh(DATA / "quirks" / name))
    assert (figures["cells"], figures["area"]) == (cells, pytest.approx(area))
    assert {tag: figures["edge_tags"][tag]["length"] for tag in edge_tags} == edge_tags


def test_the_zones_of_su2_are_tags():
    areas = describe(read_mesh(DATA / "quirks" / "su2_two_zones.su2"))["cell_tags"]
    assert areas["zone=1"] == areas["zone=2"] == {"cells": 2, "area": 2}


def test_su2_with_windows_line_ends_keeps_its_grid():
    points = read_mesh(DATA / "quirks" / "su2_crlf_moves_a_vertex.su2").points
    assert np.allclose(points, [(column / 10, row / 20) for row in range(21) for column in range(21)])


def test_a_line_between_two_corners_tags_a_curved_side():
    """Netgen's segments have no middle node. The unit disc's rim has 24 equal chords."""
    mesh = read_mesh(DATA / "written" / "netgen_disc.vol")
    ends = np.array(list(tagged_sides(mesh, "rim")))
    assert len(ends) == 24 and np.allclose(np.linalg.norm(ends, axis=-1), 1, atol=1e-5)
    assert describe(mesh)["area"] == pytest.approx(12 * np.sin(np.pi / 12), rel=1e-4)


def test_cubic_mfem_cells_pass_through_their_nodes_in_order():
    """The plate was bent by y += x**2. Nodes lie at the Gauss-Lobatto points of each side."""
    steps = [0, (1 - 5**-0.5) / 2, (1 + 5**-0.5) / 2]
    mesh = read_mesh(DATA / "written" / "mfem_cubic.mesh")
    cells = [[(1, 0), (2, 0), (2, 1)], [(0, 0), (1, 0), (1, 1), (0, 1)], [(1, 0), (2, 1), (1, 1)]]
    for outline, corners in zip(outlines(mesh, 12), map(np.array, cells), strict=True):
        x, y = np.array([a + step * (b - a) for a, b in zip(corners, np.roll(corners, -1, 0)) for step in steps]).T
        assert np.allclose(outline, np.column_stack([x, y + x**2]))
    assert len(tagged_sides(mesh, "12")) == 3


@pytest.mark.parametrize(
    "name",
    ["written/exodus_linear.exo", "written/pyexodus.e", "quirks/med_quad9.med", "quirks/matlab_quadratic_pet.mat"],
)
def test_binary_files_may_be_gzipped_but_not_cut_short(tmp_path, name):
    path = DATA / name
    whole = path.read_bytes()
    assert shape(read_sample(tmp_path, path.name + ".gz", gzip.compress(whole))) == shape(read_mesh(path))
    for fraction in (0.1, 0.5, 0.9):
        with pytest.raises(InputError, match=r"truncated|damaged"):
            read_sample(tmp_path, path.name, whole[: int(fraction * len(whole))])
