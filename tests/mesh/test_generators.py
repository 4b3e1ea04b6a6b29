import numpy as np
import pytest
from scipy.spatial import Voronoi, cKDTree

from pvem.base.errors import InputError
from pvem.mesh.generators import count_cells, generate, is_generator
from pvem.mesh.topology import twins
from pvem.mesh.voronoi.clipping import outlines
from pvem.mesh.voronoi.strata import Strata, Window

UNIT = (0, 1, 0, 1)


def polygons(mesh):
    return np.split(mesh.points[mesh.connectivity], mesh.offsets[1:-1])


def area_and_centroid(polygon):
    here = polygon - polygon[0]
    there = np.roll(here, -1, axis=0)
    cross = here[:, 0] * there[:, 1] - here[:, 1] * there[:, 0]
    return cross.sum() / 2, polygon[0] + cross @ (here + there) / (3 * cross.sum())


def assert_tiles_box(mesh, box=UNIT):
    """Counter-clockwise cells fill the box, and each side has a twin or lies on the wall that its tag names."""
    start, end = mesh.points[mesh.connectivity], mesh.points[mesh.side_ends()]
    a, b = (corner - start[mesh.offsets[:-1]][mesh.side_cells()] for corner in (start, end))
    areas = np.bincount(mesh.side_cells(), a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]) / 2
    assert areas.min() > 0
    assert areas.sum() == pytest.approx((box[1] - box[0]) * (box[3] - box[2]), rel=1e-9, abs=0)
    assert len(np.unique(mesh.points, axis=0)) == len(np.unique(mesh.vertex_ids)) == len(mesh.points)
    assert np.array_equal(twins(mesh) < 0, mesh.side_labels > 0)
    edges = (len(mesh.connectivity) + np.count_nonzero(mesh.side_labels)) // 2
    assert len(mesh.points) - edges + mesh.cell_count == 1
    for wall, tag in enumerate(["left", "right", "bottom", "top"]):
        sides = mesh.side_labels == mesh.side_tags.index((tag,))
        assert {*start[sides, wall // 2], *end[sides, wall // 2]} == {box[wall]}


def corner_table(meshes):
    """All that is known of every corner, bit for bit, in order of cell id."""
    tables = [
        np.column_stack(
            [
                np.repeat(mesh.cell_ids, mesh.sizes),
                mesh.vertex_ids[mesh.connectivity],
                mesh.side_labels,
                mesh.points[mesh.connectivity].view(np.int64),
            ]
        )
        for mesh in meshes
    ]
    table = np.concatenate(tables)
    return table[np.argsort(table[:, 0], kind="stable")]


def scipy_cells(seeds, width, height):
    """Voronoi cells in a rectangle, from Qhull and the seeds' mirror images."""
    mirrors = [seeds * (-1, 1), seeds * (1, -1), (2 * width, 0) + seeds * (-1, 1), (0, 2 * height) + seeds * (1, -1)]
    diagram = Voronoi(np.concatenate([seeds, *mirrors]))
    cells = [diagram.vertices[diagram.regions[region]] for region in diagram.point_region[: len(seeds)]]
    return [cell[np.argsort(np.arctan2(*(cell - seed).T[::-1]))] for cell, seed in zip(cells, seeds)]


@pytest.mark.parametrize(
    ("source", "cells", "vertices"),
    [
        ("quad:8x8", 64, 81),
        ("Quad: 3 X 1", 3, 8),
        ("distorted:16x16", 256, 289),
        ("q8:6x6", 36, 133),
        ("q8:12x12", 144, 481),
        ("voronoi:1", 1, 4),
        ("voronoi:16", 16, 34),
        ("voronoi:1000", 1000, 2002),
    ],
)
def test_counts(source, cells, vertices):
    box = (-0.1, 0.7, 0.3, 1.1)
    mesh = generate(source, box=box)
    assert (count_cells(source), mesh.cell_count, len(mesh.points)) == (cells, cells, vertices)
    assert_tiles_box(mesh, box)


def test_distortion_follows_its_formula():
    x, y = generate("quad:5x7").points.T
    shift = 0.07 * np.sin(2 * np.pi * x) * np.sin(2 * np.pi * y)
    points = generate("distorted:5x7", amplitude=0.07, box=(1, 3, 0, 5)).points
    assert points == pytest.approx(np.column_stack([1 + 2 * (x + shift), 5 * (y + shift)]))


@pytest.mark.parametrize(
    ("source", "defaults"), [("distorted:5x5", {"amplitude": 0.1}), ("voronoi:20", {"seed": 0, "smoothing": 20})]
)
def test_defaults(source, defaults):
    assert np.array_equal(generate(source).points, generate(source, box=(0, 1, 0, 1), **defaults).points)


def test_q8_has_mid_side_vertices():
    (cell,) = polygons(generate("q8:1x1", box=(0, 2, 0, 4)))
    assert cell.tolist() == [[0, 0], [1, 0], [2, 0], [2, 2], [2, 4], [1, 4], [0, 4], [0, 2]]


@pytest.mark.parametrize("smoothing", [0, 2, 200])
def test_every_small_count_conforms(smoothing):
    for cells in range(1, 41):
        mesh = generate(f"voronoi:{cells}", seed=cells, smoothing=smoothing)
        assert sorted(mesh.cell_ids) == list(range(cells))
        assert_tiles_box(mesh)


@pytest.mark.parametrize(("cells", "aspect", "smoothing"), [(300, 1, 0), (77, 0.1, 0), (5, 9, 0), (150, 1.5, 3)])
def test_cells_match_qhull_and_lloyd(cells, aspect, smoothing):
    strata = Strata.fitting(cells, aspect, 1, smoothing)
    window = Window(range(strata.columns), range(strata.rows))
    numbers, seeds, *_ = strata._sow(window)
    expected = scipy_cells(seeds[numbers >= 0], strata.width, strata.height)
    for _ in range(smoothing):
        seeds = np.rint([area_and_centroid(cell)[1] for cell in expected])
        expected = scipy_cells(seeds, strata.width, strata.height)
    _, sizes, corners = strata.tessellate(window, (1000 * strata.width, 1000 * strata.height))
    assert sizes.tolist() == [len(cell) for cell in expected]
    for found, cell in zip(np.split(corners / 1000, np.cumsum(sizes)), expected):
        assert cKDTree(cell).query(found)[0].max() < 1e-3


@pytest.mark.parametrize("trial", range(10))
def test_cocircular_seeds_share_one_vertex(trial):
    # Seeds on a coarse grid are cocircular in fours, sixes and eights, and their bisectors hit the box's corners.
    sites = np.random.default_rng(trial).permutation(np.mgrid[1:12:2, 1:12:2].reshape(2, -1).T)[: 36 - 3 * trial]
    seeds = np.pad(100.0 * sites, ((36, 36), (0, 0)), constant_values=np.nan)
    stencil = np.delete(np.arange(-36, 37), 36)
    sizes, corners = outlines(seeds, 36 + np.arange(len(sites)), stencil, 1200, 1200, (12 * 10**7, 12 * 10**7))
    for found, cell in zip(np.split(corners, np.cumsum(sizes)), scipy_cells(1.0 * sites, 12, 12)):
        assert sorted(found.tolist()) == np.unique(np.rint(cell * 1e7), axis=0).tolist()


@pytest.mark.parametrize(
    ("source", "options"),
    [
        ("quad:7x5", {}),
        ("q8:1x2", {}),
        ("distorted:31x17", {"box": (0.1, 0.7, -3, 2)}),
        ("voronoi:3", {}),
        ("voronoi:5003", {"smoothing": 0}),
        ("voronoi:5003", {"smoothing": 2}),
        ("voronoi:2500", {"box": (0, 1, 0, 100)}),
        ("voronoi:2500", {"box": (0, 100, 0, 1)}),
        ("voronoi:6000", {"smoothing": 1, "interfaces": ["x = 0.5", "y = 0.3", "y = 0.301"]}),
    ],
)
def test_shares_make_the_same_mesh(source, options):
    whole = corner_table([generate(source, **options)])
    for parts in (2, 7, 16):
        shares = [generate(source, part=part, parts=parts, **options) for part in range(parts)]
        assert np.array_equal(corner_table(shares), whole)
        if count_cells(source) > 1000:
            assert max(share.cell_count for share in shares) < 1.2 * count_cells(source) / parts


@pytest.mark.parametrize("source", ["voronoi:1000000000", "q8:100000x10000"])
def test_a_share_of_a_huge_mesh_is_small(source):
    share = generate(source, part=999_999, parts=10**6, smoothing=3)
    assert share.cell_count == pytest.approx(1000, rel=0.1)
    assert share.points.max(axis=0).tolist() == [1, 1]
    assert share.cell_ids.max() == 10**9 - 1
    assert share.vertex_ids.min() > 2**31


@pytest.mark.parametrize("source", ["voronoi:4000", "q8:60x60"])
def test_ids_are_even_and_local(source):
    mesh = generate(source)
    assert np.histogram(mesh.vertex_ids, 8)[0] == pytest.approx(len(mesh.points) / 8, rel=0.15)
    steps = np.diff(mesh.points[np.argsort(mesh.vertex_ids)], axis=0)
    assert np.median(np.hypot(*steps.T)) < 1 / 60


@pytest.mark.parametrize(("origin", "scale"), [(0, 1e-6), (1e6, 1), (-1e6, 0.1)])
def test_the_mesh_moves_and_scales_with_its_box(origin, scale):
    def build(origin, scale):
        box = origin + scale * np.array([0, 6.4, 0, 1.3])
        return generate("voronoi:500", box=box, interfaces=[f"x = {origin + scale * 0.1}"])

    plain, moved = build(0, 1), build(origin, scale)
    assert np.array_equal(moved.vertex_ids[moved.connectivity], plain.vertex_ids[plain.connectivity])
    assert (moved.points - origin) / scale == pytest.approx(plain.points, abs=1e-8)


@pytest.mark.parametrize(("cells", "width", "height"), [(400, 0.1, 0.01), (50, 50, 1), (50, 1, 50), (75, 1, 50)])
def test_cells_are_round_in_a_thin_box(cells, width, height):
    mesh = generate(f"voronoi:{cells}", box=(0, width, 0, height))
    assert_tiles_box(mesh, (0, width, 0, height))
    aspects = [np.divide(*np.ptp(cell, axis=0)) for cell in polygons(mesh)]
    assert 0.4 < min(aspects) <= max(aspects) < 2.5


def test_smoothing_gives_even_hexagons_and_the_seed_changes_them():
    mesh = generate("voronoi:2000")
    areas = [area_and_centroid(cell)[0] for cell in polygons(mesh)]
    assert np.mean(mesh.sizes == 6) > 0.6
    assert np.std(areas) < 0.07 * np.mean(areas)
    assert not np.array_equal(mesh.sizes, generate("voronoi:2000", seed=-1).sizes)


@pytest.mark.parametrize("trial", range(40))
def test_no_cell_crosses_an_interface(trial):
    random = np.random.default_rng(trial)
    box = (0, 10 ** random.uniform(-3, 3), -1, 1)
    lines = [(axis, random.uniform(*box[2 * axis : 2 * axis + 2])) for axis in random.integers(2, size=trial % 5)]
    cells = int(9 * 10 ** random.uniform(0, 2))
    interfaces = [f"{'xy'[axis]} == {value}" for axis, value in lines]
    mesh = generate(f"voronoi:{cells}", box=box, seed=trial, smoothing=trial % 4, interfaces=interfaces)
    assert sorted(mesh.cell_ids) == list(range(cells))
    assert_tiles_box(mesh, box)
    for axis, value in lines:
        beyond = mesh.points[mesh.connectivity, axis] - value
        assert not {*mesh.side_cells()[beyond < 0]} & {*mesh.side_cells()[beyond > 0]}


def test_needless_interfaces_change_nothing():
    repeated = generate("voronoi:2", interfaces=["x=.5", " x == 5e-1 ", "x = 0", "y = 1"])
    assert sorted(repeated.points.tolist()) == [[0, 0], [0, 1], [0.5, 0], [0.5, 1], [1, 0], [1, 1]]
    assert np.array_equal(generate("quad:3x3", interfaces=["x = 0.5"]).points, generate("quad:3x3").points)


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ("vornoi:100", {}, "did you mean 'voronoi'"),
        ("hex:a", {}, "choose from"),
        ("voronoi", {}, "voronoi:1000"),
        ("voronoi:abc", {}, "whole numbers"),
        ("voronoi:1.5e3", {}, "whole numbers"),
        ("voronoi:-4", {}, "whole numbers"),
        ("quad:0x3", {}, "from 1 up"),
        ("quad:8", {}, "quad:32x16"),
        ("quad:99999999999x99999999999", {}, "too many"),
        ("quad:2x2", {"box": (1, 0, 0, 1)}, "min below its max"),
        ("quad:2x2", {"box": (0, 1, 0, np.nan)}, "finite"),
        ("quad:2x2", {"box": (0, 1)}, "xmin, xmax, ymin, ymax"),
        ("voronoi:100", {"box": (1e9, 1e9 + 1e-5, 0, 1e-5)}, "round-off"),
        ("distorted:8x8", {"amplitude": -0.16}, "folds"),
        ("distorted:8x8", {"amplitude": np.nan}, "folds"),
        ("distorted:8x200", {"amplitude": 0.15}, "folds"),
        ("voronoi:9", {"smoothing": -1}, "0 or more"),
        ("voronoi:9", {"interfaces": ["x < 0.5"]}, "write a line as"),
        ("voronoi:9", {"interfaces": ["x = 0.5 + y"]}, "write a line as"),
        ("voronoi:9", {"interfaces": ["y = 2"]}, "misses the box"),
        ("voronoi:3", {"interfaces": ["x = 0.5", "y = 0.5"]}, "4 parts"),
    ],
)
def test_refusals(source, options, message):
    assert is_generator(source)
    with pytest.raises(InputError, match=message):
        generate(source, **options)


def test_files_are_not_generators(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "run:3").touch()
    for source in ["plate.msh", "voronoi.vtu", "quad:8x8.vtu", "meshes/quad:8x8", "run:3", r"C:\mesh", "plate", ""]:
        assert not is_generator(source)
