"""Shapes cut into generated meshes. scripts/benchmarks/shapes.py runs more of the seeded cases."""

import numpy as np
import pytest
import shape_samples as samples
from shape_samples import mesh_of
from support import DATA, solve

from pvem.base.errors import InputError
from pvem.case.schema import ShapeSection
from pvem.mesh.quality import describe
from pvem.mesh.shapes.circles import chord_circles
from pvem.mesh.shapes.shape import read_shapes
from pvem.mesh.topology import twins

SQUARE = {"rectangle": [0, 1, 0, 1], "tag": "plate"}
BACKGROUNDS = pytest.mark.parametrize("source", ["quad:12x12", "voronoi:150"])


def edge_lengths(mesh):
    return {tag: row["length"] for tag, row in describe(mesh)["edge_tags"].items()}


def has_tag(mesh, tag):
    return np.array([tag in tags for tags in mesh.side_tags])[mesh.side_labels]


@pytest.mark.parametrize("seed", range(60))
@pytest.mark.slow
def test_random_arrangements_keep_areas_and_linear_fields(seed):
    samples.check_arrangement(seed)


@pytest.mark.parametrize("seed", range(40))
def test_outlines_that_miss_each_other_by_a_hair_leave_no_edge_untagged(seed):
    """The gaps are about as wide as the distance over which outlines snap together."""
    table = samples.arrangement(2 * seed)
    area = samples.painted(table["shape"]).area
    random = np.random.default_rng(seed)
    for shape in table["shape"]:
        for kind in shape.keys() & {"rectangle", "polygon"}:
            shifts = random.normal(0, 10 ** random.uniform(-9, -7), np.shape(shape[kind])[-1])
            shape[kind] = (shape[kind] + shifts).tolist()
    mesh = mesh_of(**table)
    assert mesh.side_labels[twins(mesh) < 0].all()
    assert describe(mesh)["area"] == pytest.approx(area, abs=1e-6)


@pytest.mark.parametrize("source", ["quad:96x96", "voronoi:8000"])
def test_a_disc_in_a_square(source):
    assert abs(samples.disc_error(source)) < 1e-3


@pytest.mark.parametrize("sources", [("quad:32x32", "quad:128x128"), ("voronoi:1024", "voronoi:16384")])
def test_the_flow_through_a_pipe_converges_at_second_order(sources):
    coarse, fine = map(samples.pipe_error, sources)
    assert np.log(abs(coarse / fine)) / np.log(4) > 1.8 and abs(fine) < 2e-4


@pytest.mark.parametrize("source", ["quad:24x24", "voronoi:576"])
def test_the_stable_step_keeps_a_third(source):
    steps = [samples.stable_step(source, samples.thick_features(seed)) for seed in range(15)]
    assert min(steps) > samples.stable_step(source) / 3


@BACKGROUNDS
def test_corners_are_exact_and_tags_follow_what_shows(source):
    triangle = [[0.31, 0.27], [0.43, 0.77], [0.73, 0.37]]
    shapes = [
        SQUARE,
        {"rectangle": [0.8, 1.25, 0.1, 0.3], "tag": "plate"},
        {"polygon": triangle, "tag": 7},
        {"rectangle": [-1, 0.1, 0.4, 0.6], "tag": "notch", "hole": True},
        {"rectangle": [0.2, 0.5, 1, 2], "tag": "heater", "hole": True},
    ]
    mesh = mesh_of(source, shapes)
    assert {*map(tuple, triangle), (1.25, 0.1), (0.1, 0.6), (1, 0.3)} <= set(map(tuple, mesh.points))
    around = np.hypot(*(np.roll(triangle, 1, axis=0) - triangle).T).sum()
    expected = {
        "left": 0.8,
        "right": 0.2,
        "bottom": 1,
        "top": 1,
        "plate": 4.3,
        "7": around,
        "notch": 0.4,
        "heater": 0.3,
    }
    assert edge_lengths(mesh) == pytest.approx(expected, abs=1e-13)


@BACKGROUNDS
def test_a_layer_far_thinner_than_a_cell_has_its_resistance(source):
    case = {
        "mesh": {"source": source, "shape": [SQUARE, {"rectangle": [0.37, 0.37001, 0, 1], "tag": "film"}]},
        "material": [{"conductivity": 1}, {"tag": "film", "conductivity": 1e-5}],
        "boundary": [{"tag": "left", "dirichlet": 0}, {"tag": "right", "dirichlet": 1}],
        "time": {"scheme": "steady"},
    }
    assert solve(case).summary["boundary_flows"]["1"] == pytest.approx(1 / (0.99999 + 1), rel=1e-8)


@BACKGROUNDS
def test_a_coat_far_thinner_than_its_chords_bulge_keeps_its_thickness(source):
    shapes = [SQUARE, {"circle": [0.5, 0.47, 0.30001], "tag": "coat"}, {"circle": [0.5, 0.47, 0.3], "tag": "core"}]
    figures = describe(mesh_of(source, shapes))
    assert figures["cell_tags"]["coat"]["area"] == pytest.approx(2 * np.pi * 0.3 * 1e-5, rel=0.02)
    assert figures["edge_tags"]["coat"]["length"] == pytest.approx(2 * np.pi * 0.3, rel=0.01)


@BACKGROUNDS
def test_a_hole_inside_one_cell(source):
    figures = describe(mesh_of(source, [SQUARE, {"rectangle": [0.54, 0.541, 0.29, 0.292], "hole": True}]))
    assert figures["holes"] == 1
    assert (figures["area"], figures["boundary_length"]) == pytest.approx((1 - 2e-6, 4.006), abs=1e-13)


@BACKGROUNDS
def test_the_vertices_of_circles_lie_on_them_and_their_edges_are_known(source):
    shapes = [
        SQUARE,
        {"circle": [0.4, 0.5, 0.25], "tag": "1"},
        {"circle": [0.7, 0.55, 0.2], "tag": "2", "hole": True},
        {"rectangle": [0, 0.155, 0, 1]},
    ]
    mesh = mesh_of(source, shapes)
    found = chord_circles(mesh, read_shapes([ShapeSection(**shape) for shape in shapes]))
    for index in (1, 2):
        *centre, radius = shapes[index]["circle"]
        assert np.array_equal(found == index, has_tag(mesh, str(index)))
        ends = mesh.points[mesh.connectivity[found == index]]
        assert np.hypot(*(ends - centre).T) == pytest.approx(radius, abs=1e-14)


@BACKGROUNDS
def test_a_circle_inside_one_cell_has_ten_sides_or_more(source):
    figures = describe(mesh_of(source, [SQUARE, {"circle": [0.54, 0.29, 1e-3], "tag": "pin", "hole": True}]))
    assert figures["edge_tags"]["pin"]["boundary_edges"] >= 10


@BACKGROUNDS
def test_regions_that_touch_at_a_point_share_a_vertex(source):
    mesh = mesh_of(source, [{"rectangle": [0, 0.3, 0, 0.3]}, {"rectangle": [0.3, 1, 0.3, 1]}])
    assert (mesh.points == 0.3).all(axis=1).sum() == 1


def test_a_boundary_entry_acts_on_a_shapes_edges_inside_the_domain():
    case = {
        "mesh": {"source": "quad:5x5", "shape": [SQUARE, {"rectangle": [0.3, 2, -1, 2], "tag": "hot"}]},
        "boundary": [{"tag": "left", "dirichlet": 0}, {"tag": "hot", "dirichlet": 1}],
        "time": {"scheme": "steady"},
    }
    assert solve(case, mesh__box=[0, 1, 0, 1]).summary["boundary_flows"]["1"] == pytest.approx(1 / 0.3)


def test_a_file_in_place_of_the_source_has_no_shapes():
    case = {"mesh": {"source": "quad:5x5", "shape": [SQUARE]}, "time": {"end": 0.01}}
    assert solve(case, mesh__source=DATA / "mesh-v1.h5").summary["area"] == pytest.approx(2)


def test_the_box_crops_and_map_coordinates_cost_nothing():
    x, y = 512345.0, 4123456.0
    shapes = [{"circle": [x, y, 100], "tag": "rock"}, {"circle": [x, y - 1e5, 1e5 + 10], "hole": True}]
    mesh = mesh_of("voronoi:900", shapes, box=[x, x + 100, y, y + 100])
    under = (10 * np.sqrt(100**2 - 10**2) + 100**2 * np.arcsin(0.1)) / 2 - 100**3 / 6e5
    assert describe(mesh)["area"] == pytest.approx(np.pi * 100**2 / 4 - under, rel=3e-4)
    assert edge_lengths(mesh)["left"] == pytest.approx(90)


@pytest.mark.parametrize("source", ["quad:500x10", "voronoi:5000"])
@pytest.mark.slow
def test_the_mesh_is_the_same_in_any_number_of_shares(source):
    """The strip is far longer than the margin by which a share's window is widened."""
    shapes = [{"rectangle": [0, 50, 0, 1]}, {"circle": [25, -400, 400.9], "tag": "bow"}]
    shapes.append({"polygon": [[0, 0.2], [50, 0.7], [50, 0.71]], "tag": "wedge"})
    for x, y, radius in np.random.default_rng(0).random((120, 3)) * [50, 1, 0.3]:
        shapes.append({"circle": [x, y, radius], "hole": bool(radius < 0.15), "tag": int(x)})

    def cells(parts):
        found = []
        for part in range(parts):
            mesh = mesh_of(source, shapes, box=[0, 50, 0, 1], part=part, parts=parts)
            assert 0 < mesh.cell_count < 1.3 * 7000 / parts
            rows = np.column_stack([mesh.points[mesh.connectivity], mesh.side_labels]).tolist()
            corners = list(zip(mesh.vertex_ids[mesh.connectivity].tolist(), rows))
            found += zip(
                mesh.cell_ids, mesh.cell_labels, map(corners.__getitem__, map(slice, mesh.offsets, mesh.offsets[1:]))
            )
        return sorted(found), mesh.cell_tags, mesh.side_tags

    whole = cells(1)
    assert len({cell[0] for cell in whole[0]}) == len(whole[0])
    assert cells(5) == whole


def test_a_share_may_be_empty():
    shapes = [{"rectangle": [0, 0.01, 0, 1]}]
    counts = [mesh_of("quad:400x2", shapes, box=[0, 1, 0, 1], part=part, parts=3).cell_count for part in range(3)]
    assert counts == [8, 0, 0]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shape": [{"polygon": [[0, 0], [1, 1], [1, 0], [0, 1]]}]}, r"\[0\].polygon crosses .* at \(0.5, 0.5\)"),
        ({"shape": [{"polygon": [[0, 0], [1, 1], [2, 2]]}]}, "has no area"),
        ({"shape": [{"polygon": []}]}, "has no area"),
        ({"shape": [SQUARE | {"hole": True}]}, "every shape is a hole"),
        ({"shape": [SQUARE, {"circle": [0, 0, 2], "hole": True}]}, "the domain is empty"),
        ({"shape": [SQUARE], "box": [2, 3, 0, 1]}, "the domain is empty"),
        ({"shape": [SQUARE, {"tag": "a"}]}, r"shape\[1\] has no outline"),
        ({"shape": [SQUARE | {"circle": [0, 0, 1]}]}, "has rectangle and circle"),
        ({"shape": [{"rectangle": [0, 0, 1, 1]}]}, "xmin, xmax, ymin, ymax"),
        ({"shape": [{"circle": [0, 0, -1]}]}, "positive radius"),
        ({"shape": [{"circle": [0, 0, 1e200]}]}, "too large"),
        ({"shape": [SQUARE, {"circle": [0.5, 0.5, 1e-12]}]}, "too small beside the box"),
        ({"shape": [SQUARE | {"tag": "left"}]}, "tag cannot be 'left'"),
        ({"shape": [SQUARE], "source": "q8:4x4"}, "use voronoi or quad"),
        ({"shape": [SQUARE], "source": "distorted:4x4"}, "use voronoi or quad"),
        ({"shape": [SQUARE], "source": "plate.msh"}, "mesh.shape is for generators"),
        ({"shape": [SQUARE], "interfaces": ["x = 0.5"]}, "draw each layer as a rectangle"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        solve({"mesh": {"source": "voronoi:20"} | table, "time": {"end": 1}})


def test_a_polygon_with_more_corners_than_a_cell_may_have():
    angles = np.linspace(0, 2 * np.pi, 1500, endpoint=False)
    shapes = [{"polygon": np.column_stack([np.cos(angles), np.sin(angles)]).tolist()}]
    assert describe(mesh_of("quad:8x8", shapes))["area"] == pytest.approx(750 * np.sin(angles[1]), abs=1e-13)
    with pytest.raises(InputError, match="over 1000 vertices; ask for more cells"):
        mesh_of("quad:1x1", shapes, box=[-9, 9, -9, 9])


@pytest.mark.parametrize(
    ("shapes", "warning"),
    [
        ([{"circle": [0.5, 0.5, 0.2]}, SQUARE], "mesh.shape[0] is wholly painted over"),
        ([SQUARE, {"circle": [3, 0.5, 0.2]}], "mesh.shape[1] lies outside mesh.box"),
        ([{"circle": [0.5, 0.5, 0.2], "hole": True}, SQUARE], "mesh.shape[0] is a hole that borders no cell"),
    ],
)
def test_a_shape_that_leaves_no_trace_gets_a_warning(shapes, warning):
    lines = []
    mesh = mesh_of("quad:4x4", shapes, box=[0, 1, 0, 1], notify=lines.append)
    assert mesh.cell_count == 16 and len(mesh.points) == 25
    assert len(lines) == 1 and lines[0].startswith(warning)


def test_the_heat_sink_is_as_warm_as_its_fins_and_its_paste_demand():
    """The metal is nearly at one temperature, so two resistances in series give a close lower bound."""
    summary = solve("heat-sink").summary
    wetted = 4 * (0.005 + 2 * np.hypot(0.02, 0.001)) + 2 * 0.025 + 0.014
    rise = 500 * (1 / (40 * wetted) + 1e-4 / (3 * 0.012))
    assert summary["boundary_flows"] == pytest.approx({"chip": 500, "air": -500})
    assert rise < summary["probes"][0] - 25 < 1.07 * rise
