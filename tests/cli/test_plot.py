import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import colormaps
from matplotlib.image import imread
from matplotlib.path import Path as Outline
from PIL import Image
from support import octagons, python, solve

from pvem.case.load import load_case
from pvem.cli.main import main
from pvem.mesh.from_case import case_share
from pvem.mesh.generators import generate
from pvem.mesh.load import from_arrays
from pvem.output.plots.canvas import Canvas
from pvem.output.plots.history import history_panels
from pvem.output.plots.materials import materials_of, saved_names
from pvem.output.plots.pictures import draw_mesh, draw_partition
from pvem.output.plots.raster import Raster
from pvem.output.plots.solution import Look, SolutionPlot
from pvem.output.plots.style import figure, sheet_of
from pvem.output.reader import read_result
from pvem.output.snapshot import Snapshot, case_of


@pytest.fixture(scope="module")
def result(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    case = {
        "mesh": {"source": "voronoi:30"},
        "boundary": [{"name": r"costs $\nonsense$", "dirichlet": "exact"}],
        "equation": {"exact": "(x + 3*y) / 8 + t"},
        "time": {"end": 0.5, "scheme": "ssprk3"},
        "output": {"directory": folder, "every": 0.25, "probes": [[0.5, 0.5]]},
    }
    solve(case)
    return folder


@pytest.fixture
def plot(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def plot(*arguments, status=0):
        assert main(["plot", *map(str, arguments)]) == status
        return capsys.readouterr()[bool(status)]

    return plot


def centres(box, columns, rows):
    edges = np.linspace(*box[:2], columns + 1), np.linspace(*box[2:], rows + 1)
    return np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges))


@settings(max_examples=20)
@given(st.floats(0, 0.45), st.floats(-0.5, 0.4), st.floats(0.6, 1.5), st.integers(1, 60), st.integers(1, 60))
def test_pixels_lie_in_their_cells_and_linear_fields_are_exact(dent, low, high, columns, rows):
    mesh, box = from_arrays(**octagons(3, dent)), (low, high, low - 0.1, high)
    raster, (x, y) = Raster(mesh, box, columns, rows), centres(box, columns, rows)
    depth = np.minimum(np.minimum(x, 1 - x), np.minimum(y, 1 - y))
    assert (raster.cells[depth > 1e-9] >= 0).all() and (raster.cells[depth < -1e-9] < 0).all()
    for cell, corners in enumerate(np.split(mesh.points[mesh.connectivity], mesh.offsets[1:-1])):
        pixels = np.dstack([x, y])[raster.cells == cell]
        assert Outline([*corners, corners[0]], closed=True).contains_points(pixels, radius=1e-7).all()
    image, inside = raster.of_vertices(mesh.points @ [2, -3]), raster.cells >= 0
    assert image[inside] == pytest.approx((2 * x - 3 * y)[inside], abs=1e-5)
    assert np.isnan(image[~inside]).all()


def test_pixels_on_vertices_and_edges_take_their_values():
    mesh, box = generate("quad:4x4"), (-1 / 16, 15 / 16, -1 / 16, 15 / 16)
    x, y = centres(box, 8, 8)
    assert Raster(mesh, box, 8, 8).of_vertices(mesh.points.prod(axis=1)) == pytest.approx(x * y)


def read_back(path):
    """The values that the colours of the largest coloured block stand for, with row 0 at the bottom."""
    pixels = imread(path)[::-1, :, :3]
    coloured = np.ptp(pixels, axis=2) > 0.1
    columns = np.flatnonzero(coloured.sum(axis=0) > 20)
    columns = max(np.split(columns, np.flatnonzero(np.diff(columns) > 1) + 1), key=len)
    block = pixels[coloured[:, columns].mean(axis=1) > 0.5][:, columns]
    return np.linalg.norm(block[..., None, :] - colormaps["viridis"].colors, axis=-1).argmin(axis=-1) / 255


@pytest.mark.parametrize(
    ("options", "box", "time"),
    [((), (0, 1, 0, 1), 0.5), (("--time", 0.2, "--zoom", 0.5, 1, 0, 0.5), (0.5, 1, 0, 0.5), 0.25)],
)
def test_the_colours_of_the_picture_are_the_solution(plot, result, options, box, time):
    said = plot("solution", result, "u.png", "--dpi", 50, "--no-edges", "--range", 0, 1, *options)
    assert f"t = {time}" in said and ("nearest" in said) == bool(options)
    values = read_back("u.png")
    x, y = centres(box, *values.shape[::-1])
    assert values[3:-3, 3:-3] == pytest.approx(((x + 3 * y) / 8 + time)[3:-3, 3:-3], abs=0.015)


def test_the_partition_draws_the_cut_the_outline_and_a_key(tmp_path):
    mesh = generate("quad:4x4")
    ranks = 2 * (mesh.points[mesh.connectivity, 0].reshape(-1, 4).mean(axis=1) > 0.25)
    with figure(tmp_path / "ranks.png", dpi=40) as (axes,):
        draw_partition(Canvas(axes, mesh), ranks)
    edges, cut, outline = (line.get_xydata().reshape(-1, 3, 2)[:, :2] for line in axes.lines)
    assert (len(edges), len(cut), len(outline)) == (24, 4, 16)
    assert (cut[..., 0] == 0.25).all()
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["rank 0", "rank 2"]


def test_the_mesh_of_a_case_shows_its_materials_and_edge_tags(tmp_path):
    shapes = [{"rectangle": [0, 1, 0, 1]}, {"rectangle": [0.25, 0.5, 0.25, 0.75], "tag": "core"}]
    materials = [{"name": "foam", "where": "x < 0.75"}, {"tag": "core"}]
    case = load_case({"mesh": {"source": "quad:4x4", "shape": shapes}, "material": materials, "time": {"end": 1}})
    mesh = case_share(case, print)
    labels, names = materials_of(case, mesh)
    assert np.bincount(labels).tolist() == [10, 2, 4]
    with figure(tmp_path / "mesh.png", dpi=40) as (axes,):
        draw_mesh(Canvas(axes, mesh), labels, names)
    texts = [text.get_text() for text in axes.get_legend().get_texts()]
    assert texts == ["foam", "core", "no material", "left", "right", "bottom", "top", "core"]
    left, *_, core = (line.get_xydata().reshape(-1, 3, 2)[:, :2] for line in axes.lines[2:])
    assert len(left) == 4 and (left[..., 0] == 0).all()
    assert len(core) == 6 and set(core[..., 0].flat) == {0.25, 0.5}


def test_the_history_shows_every_column_once():
    names = ["probe_0", "heat", "min", "max", "source_power", "flow_max", "flow_probe_0", "contact_0"]
    names += [f"{key}_{name}" for key in ("mean", "min", "max", "heat", "melted") for name in ("{steel}", "total")]
    panels = history_panels({name: name for name in ["time", *names]}, [[0.5, 2]])
    assert sorted(curve for panel in panels.values() for curve in panel.values()) == sorted(names)
    assert panels["$u$ at the probes"] == {"probe 0 at (0.5, 2)": "probe_0"}


def test_a_run_without_a_summary_still_knows_its_probes_and_materials(result, tmp_path):
    case = case_of(read_result(shutil.copy(result / "solution.vtkhdf", tmp_path)))
    assert case["output"]["probes"] == [[0.5, 0.5]]
    materials = [{"name": "foam", "tag": "a"}, {"tag": ["b", 7]}, {"tag": "c"}]
    assert saved_names(case | {"material": materials}, 4) == ["foam", "b, 7", "c", "material 3"]


def test_each_frame_of_an_animation_is_a_state_on_one_scale(plot, result):
    said = plot("animation", result, "u.gif", "--dpi", 50, "--no-edges", "--fps", 4)
    assert "3 of 3 states" in said
    with Image.open("u.gif") as film:
        assert (film.n_frames, film.info["duration"]) == (3, 250)
        for frame, time in enumerate([0, 0.25, 0.5]):
            film.seek(frame)
            film.convert("RGB").save("frame.png")
            values = read_back("frame.png")
            x, y = centres((0, 1, 0, 1), *values.shape[::-1])
            assert values[3:-3, 3:-3] == pytest.approx(((x + 3 * y) / 8 + time)[3:-3, 3:-3], abs=0.025)
    assert "2 of 3 states" in plot("animation", result, "v.gif", "--dpi", 30, "--frames", 2, "--flux", "--contours")


def test_contours_are_level_and_arrows_point_down_the_gradient(result):
    snapshot = Snapshot(read_result(result), -1)
    with sheet_of(dpi=60) as (axes,):
        SolutionPlot(axes, [snapshot], Look(contours=5, flux=True)).draw(snapshot)
    *contours, arrows = axes.collections
    paths = [path for lines in contours for path in lines.get_paths()]
    assert len(paths) == 4
    for level, path in zip([0.6, 0.7, 0.8, 0.9], paths):
        assert path.vertices @ [1 / 8, 3 / 8] + 0.5 == pytest.approx(level)
    assert len(arrows.U) == 30
    assert np.column_stack([arrows.U, arrows.V]) == pytest.approx(np.tile([-1 / 8, -3 / 8], (30, 1)))


def test_a_profile_gives_the_numbers_at_each_time(plot, result):
    line = ["--from", -0.5, 0, "--to", 1, 0.75]
    said = plot("profile", result, "u.csv", *line, "--time", 0, 0.3, "--points", 7)
    assert said.endswith("t = 0, 0.25, the nearest saved; part of the line is outside the mesh\n")
    table = np.genfromtxt("u.csv", delimiter=",", names=True)
    time, distance, x, y, u = (table[name] for name in ("time", "distance", "x", "y", "u"))
    assert time.tolist() == [0] * 7 + [0.25] * 7
    assert distance == pytest.approx(np.hypot(x + 0.5, y)) and y == pytest.approx((x + 0.5) / 2)
    assert u == pytest.approx(np.where(x < -1e-9, np.nan, (x + 3 * y) / 8 + time), nan_ok=True)
    plot("profile", result, "u.png", *line, "--time", 0, 0.3, "--dpi", 40)
    assert imread("u.png").ndim == 3


@pytest.mark.parametrize("picture", ["solution", "mesh", "partition", "history"])
def test_each_picture_makes_a_pdf_without_type_3_fonts(plot, result, picture):
    plot(picture, result / "solution.vtkhdf", "figure.PDF", "--dpi", 40)
    content = Path("figure.PDF").read_bytes()
    assert content.startswith(b"%PDF") and b"/Type3" not in content
    assert os.listdir() == ["figure.PDF"]


def test_a_mesh_too_fine_for_its_edges_says_so_until_zoomed(plot):
    assert "90,000 cells, coloured by size" in plot("mesh", "distorted:300x300", "a.png", "--dpi", 40)
    said = plot("mesh", "quad:300x300", "b.png", "--dpi", 40, "--zoom", "-1e-3", 0.0099, 0, 0.0099)
    assert said == "wrote b.png: 9 cells\n"


def test_a_picture_is_replaced_only_when_asked(plot):
    Path("two.off").write_text("OFF\n4 2 0\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n3 0 1 2\n3 0 2 3\n")
    Path("mesh.png").write_text("precious")
    assert "--overwrite" in plot("mesh", "two.off", "mesh.png", status=2)
    assert "does not exist" in plot("mesh", "three.off", "mesh.png", "--overwrite", status=2)
    assert Path("mesh.png").read_text() == "precious"
    assert "2 cells" in plot("mesh", "two.off", "mesh.png", "--overwrite", "--dpi", 40)
    assert imread("mesh.png").ndim == 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("solution RESULT u.jpg", "extension .png or .pdf"),
        ("solution RESULT nowhere/u.png", "a folder that exists"),
        ("solution . u.png", "holds no solution.vtkhdf"),
        ("solution RESULT u.png --time nan", "not a finite number"),
        ("solution RESULT u.png --range 1 0", "--range is empty"),
        ("solution RESULT u.png --dpi 0", "30 to 1200"),
        ("solution RESULT u.png --contours 0", "1 to 200"),
        ("animation RESULT u.mp4", "extension .gif"),
        ("animation RESULT u.gif --fps 0", "0.1 to 50"),
        ("profile RESULT u.csv --from 0 0", "required: --to"),
        ("profile RESULT u.csv --from 1 1 --to 1 1", "two different points"),
        ("profile RESULT u.csv --from 2 0 --to 2 1", "misses the mesh, which spans 0 1 0 1"),
        ("partition RESULT u.png --zoom 0 1 1 1", "--zoom is empty"),
        ("mesh RESULT u.png --zoom 2 3 0 1", "the mesh spans 0 1 0 1"),
        ("mesh vornoi:10 u.png", "did you mean 'voronoi'"),
        ("mesh voronoi:1000000000000 u.png", "do not fit"),
    ],
)
def test_bad_input_is_refused_and_leaves_nothing(plot, result, arguments, message):
    assert message in plot(*(result if word == "RESULT" else word for word in arguments.split()), status=2)
    assert os.listdir() == []


@pytest.mark.parametrize("picture", ["solution", "mesh"])
@pytest.mark.slow
def test_it_needs_no_mpi_and_no_display(result, tmp_path, picture):
    script = "import sys; sys.modules.update(mpi4py=None, petsc4py=None); from pvem.cli.main import main; exit(main())"
    environment = {name: value for name, value in os.environ.items() if name != "DISPLAY"} | {"MPLBACKEND": "TkAgg"}
    source = result if picture == "solution" else "heat-sink"
    done = python("-c", script, "plot", picture, source, tmp_path / "u.png", "--dpi", 40, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
