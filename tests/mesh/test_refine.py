"""Refinement of any mesh, and `mesh.size`. Shapely judges the polygons."""

import numpy as np
import pytest
import shapely
from mpi4py import MPI
from support import as_arrays, octagons, python, real_meshes, solve

from pvem import InputError
from pvem.case.load import load_case
from pvem.mesh.generators import generate
from pvem.mesh.load import read_mesh
from pvem.mesh.measures import areas_and_perimeters, centres, diameters, side_lengths
from pvem.mesh.quality import cell_quality, describe
from pvem.mesh.refine.forest import Forest
from pvem.mesh.topology import twins
from pvem.parallel.forest import balance, grown_to, leaves_of
from pvem.space.domain.refined import given_roots, sized_mesh

COMM = MPI.COMM_SELF
DISC = [{"rectangle": [0, 1, 0, 1]}, {"circle": [0.5, 0.5, 0.3], "tag": "disc"}]


def case_of(**mesh):
    return load_case({"mesh": mesh, "time": {"scheme": "steady"}})


def sized(warn=pytest.fail, **mesh):
    return sized_mesh(case_of(**mesh), COMM, warn).mesh


def polygons(mesh):
    return shapely.polygons(shapely.linearrings(mesh.points[mesh.connectivity], indices=mesh.side_cells()))


def random_polygon(seed):
    """A star with deep notches, stretched and turned."""
    random = np.random.default_rng(seed)
    count = random.integers(5, 30)
    angles = 2 * np.pi * (np.arange(count) + random.uniform(0, 0.99, count)) / count
    star = random.uniform(0.1, 1, (count, 1)) * np.column_stack([np.cos(angles), np.sin(angles)])
    return {"points": star * [1, 10 ** -random.uniform(0, 3)] @ [[0.8, 0.6], [-0.6, 0.8]], "cells": [range(count)]}


SPIRAL = [(0, 0), (5, 0), (5, 5), (1, 5), (1, 2), (3, 2), (3, 3), (2, 3), (2, 4), (4, 4), (4, 1), (0, 1)]
MESHES = {
    "voronoi": {"source": "voronoi:30"},
    "rough": {"source": "voronoi:30", "smoothing": 0},
    "q8": {"source": "q8:3x2"},
    "octagons": octagons(3, dent=0.4),
    "spiral": {"points": SPIRAL, "cells": [range(12)]},
    **{f"star{seed}": random_polygon(seed) for seed in range(8)},
    **{row["file"]: {"source": str(row["path"])} for row in real_meshes() if int(row["cells"]) < 300},
}


@pytest.mark.parametrize("name", MESHES)
def test_random_refinement_tiles_each_given_cell(name):
    forest = Forest(given_roots(case_of(**MESHES[name]), COMM, print))
    given = leaves_of(COMM, forest).mesh
    random = np.random.default_rng(0)
    forest.grow(lambda cells: (random.random(len(cells)) < 60 / len(cells)) & (forest.cells["depth"][cells] < 6))
    balance(COMM, forest)
    mesh, roots, _ = leaves_of(COMM, forest)

    cells = polygons(mesh)
    assert mesh.cell_count > given.cell_count + 100
    assert shapely.is_valid(cells).all() and shapely.is_ccw(shapely.get_exterior_ring(cells)).all()
    assert np.bincount(roots, shapely.area(cells)) == pytest.approx(shapely.area(polygons(given)), rel=1e-9)
    # With valid cells, sides that pair up leave no gap or overlap.
    before, after = describe(given), describe(mesh)
    for key in ("boundary_length", "holes", "pieces"):
        assert after[key] == pytest.approx(before[key], rel=1e-12)
    for tag, totals in before["edge_tags"].items():
        assert after["edge_tags"][tag]["length"] == pytest.approx(totals["length"])
    assert sorted(mesh.vertex_ids) == list(range(len(mesh.points)))

    # The shape alone brings the same mesh back, although its cells are then made in another order.
    again = leaves_of(COMM, grown_to(COMM, forest.roots, forest.shape())).mesh
    assert np.array_equal(again.points[again.connectivity], mesh.points[mesh.connectivity])
    assert np.array_equal(again.vertex_ids[again.connectivity], mesh.vertex_ids[mesh.connectivity])


def test_neighbours_differ_by_one_level():
    mesh = sized(source="quad:3x3", size="1e-4 + 3*hypot(x - 0.33, y - 0.4)")
    areas = areas_and_perimeters(mesh)[0][mesh.side_cells()]
    twin = twins(mesh)
    assert areas.max() / areas.min() > 1e6
    assert (areas / areas[twin])[twin >= 0].max() == pytest.approx(4)


@pytest.mark.parametrize("name", ["voronoi", "rough", "q8", "octagons"])
def test_short_edges_and_straight_angles_breed_no_slivers(name):
    coarse, fine = (cell_quality(sized(**MESHES[name], size=size))["roundness"].min() for size in (0.1, 0.02))
    assert fine > 0.7 * coarse > 0.05


def test_the_stable_step_falls_as_the_square_of_the_size():
    bounds = [
        solve("patch", mesh__source="voronoi:30", mesh__size=size, time__scheme="ssprk3", time__end=1e-9).summary
        for size in (0.04, 0.02)
    ]
    assert bounds[1]["lambda_max"]["estimate"] < 1.4 * 4 * bounds[0]["lambda_max"]["estimate"]


def test_every_cell_keeps_to_the_size_and_few_are_far_under_it():
    mesh = sized(source="voronoi:20", size="0.005 + 0.2*hypot(x - 0.3, y)")
    x, y = centres(mesh).T
    ratios = diameters(mesh) / (0.005 + 0.2 * np.hypot(x - 0.3, y))
    assert ratios.max() <= 1 and np.median(ratios) > 0.45


def test_a_small_region_inside_one_cell_is_found():
    mesh = sized(source="quad:2x2", size="0.001 if hypot(x - 0.137, y - 0.31) < 0.003 else 1")
    inside = np.hypot(*(centres(mesh) - [0.137, 0.31]).T) < 0.003
    assert inside.sum() > 30 and diameters(mesh)[inside].max() <= 0.001 and mesh.cell_count < 1000


@pytest.mark.parametrize("source", ["voronoi:40", "quad:6x6"])
def test_circles_stay_round(source):
    mesh = sized(source=source, shape=DISC, size="0.004 + abs(hypot(x - 0.5, y - 0.5) - 0.3)")
    assert shapely.is_valid(polygons(mesh)).all()
    found = describe(mesh)
    assert found["cell_tags"]["disc"]["area"] == pytest.approx(np.pi * 0.09, rel=3e-5)
    assert found["edge_tags"]["disc"]["length"] == pytest.approx(np.pi * 0.6, rel=1e-5)
    assert side_lengths(mesh).min() > 1e-5


def test_a_thin_ring_stays_straight_with_a_warning():
    warnings = []
    shape = [{"circle": [0, 0, 1], "tag": "coat"}, {"circle": [0, 0, 0.999]}]
    mesh = sized(warnings.append, source="voronoi:30", shape=shape, size="0.02 + hypot(x - 1, y)")
    assert "stay straight" in warnings[0]
    assert shapely.is_valid(polygons(mesh)).all() and areas_and_perimeters(mesh)[0].min() > 0


@pytest.mark.parametrize("order", [1, 3])
def test_the_patch_test_holds_at_hanging_nodes(order):
    summary = solve("patch", mesh=octagons(2) | {"size": "0.02 + x*y"}, method__order=order).summary
    assert summary["cells"] > 100 and summary["errors"]["h1_relative"] < 1e-9


def test_an_equation_still_finds_the_chords_of_a_curve_and_cell_arrays_follow():
    """A disc that is given as arrays, so that the middles of its chords are not on the circle."""
    disc = generate("voronoi:30", shape=case_of(shape=[{"circle": [0, 0, 1]}]).settings.mesh.shape)
    density = np.arange(1.0, disc.cell_count + 1)
    case = {
        "mesh": as_arrays(disc) | {"size": 0.1},
        "boundary": [{"where": "x^2 + y^2 == 1", "robin": {"coefficient": 1}}, {"where": "x > 0.99", "flux": 0}],
        "equation": {"source": density},
        "time": {"scheme": "steady"},
    }
    summary = solve(case).summary
    assert summary["cells"] > 10 * disc.cell_count
    assert summary["boundary_flows"]["0"] == pytest.approx(-density @ areas_and_perimeters(disc)[0])


@pytest.mark.parametrize(
    ("size", "message"),
    [
        ("hypot(x, y)", "mesh.size is not positive at x = 0, y = 0"),
        (1e-9, "mesh.size is too small"),
        ("1e-14 + hypot(x - 1, y - 1)", "round-off would spoil"),
        ("t", "mesh.size"),
    ],
)
def test_a_bad_size_is_refused(size, message):
    with pytest.raises(InputError, match=message):
        sized(source="quad:2x2", size=size)


def test_vertex_values_are_refused():
    with pytest.raises(InputError, match="vertex values do not fit"):
        solve(mesh={"source": "quad:1x1", "size": 0.5}, equation__initial=np.zeros(4))


def test_the_command_writes_the_refined_mesh(tmp_path):
    keys = "--set", "mesh.source=quad:2x2", "--set", "mesh.size=0.2"
    done = python("-m", "pvem", "mesh", "convert", "patch", tmp_path / "fine.vtu", *keys)
    assert done.returncode == 0, done.stderr
    assert read_mesh(tmp_path / "fine.vtu").cell_count == 64
