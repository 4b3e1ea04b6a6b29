import argparse
import errno
import json
from pathlib import Path

import pytest
from mesh_samples import TEXTS, shape

from pvem.base.errors import InputError, RunError
from pvem.cli import mesh as command
from pvem.mesh.generators import generate
from pvem.mesh.load import read_mesh


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("plate.msh").write_text(TEXTS["plate2.msh"].replace("10 20 8 7", "7 8 20 10"))

    def run(*arguments):
        parser = argparse.ArgumentParser()
        command.add_arguments(parser)
        assert command.execute(parser.parse_args(arguments)) == 0
        return capsys.readouterr()

    return run


def test_info_shows_counts_tags_and_the_worst_cells(run):
    out, err = run("info", "plate.msh")
    lines = [" ".join(line.split()) for line in out.splitlines()]
    assert "cells 3 (2 with 3, 1 with 4 vertices; 0 not convex)" in lines
    assert {"boundary length 6", "copper 2 1", "joint 0 1 1", "cell 0 0.539012 (1.66667, 0.333333)"} <= set(lines)
    assert [line for line in err.splitlines() if "compiling" not in line] == [
        "repaired plate.msh: reversed 1 clockwise cell"
    ]


def test_info_as_json(run):
    assert json.loads(run("info", "plate.msh", "--json", "--scale", "1e-3").out)["area"] == pytest.approx(2e-6)
    assert json.loads(run("info", "q8:3x2", "--json").out)["cells_by_vertices"] == {"8": 6}


def test_conversions_keep_cells_and_tags(run):
    for source, output in [("plate.msh", "a.vtu"), ("a.vtu", "b.H5"), ("b.H5", "c.vtu")]:
        run("convert", source, output)
        assert shape(read_mesh(output)) == shape(read_mesh("plate.msh"))
    assert Path("a.vtu").read_bytes() == Path("c.vtu").read_bytes()


def test_a_slit_is_kept_on_request(run):
    Path("slit.obj").write_text("v 0 0\nv 1 0\nv 0 1\nv 1 0\nv 1 1\nf 1 2 3\nf 4 5 3\n")
    run("convert", "slit.obj", "open.h5", "--no-repair")
    run("convert", "slit.obj", "closed.h5")
    assert [len(read_mesh(name).points) for name in ("open.h5", "closed.h5")] == [5, 4]


def test_generate_passes_its_options(run):
    options = "--box", "-1", "1", "0", "2", "--seed", "3", "--smoothing", "2", "--interface", "x = 0.5"
    assert run("generate", "voronoi:50", "a.h5", *options).out.startswith("wrote a.h5: 50 cells")
    expected = generate("voronoi:50", box=(-1, 1, 0, 2), seed=3, smoothing=2, interfaces=["x = 0.5"])
    assert shape(read_mesh("a.h5")) == shape(expected)


def test_a_case_stands_for_its_mesh(run):
    Path("cases").mkdir()
    Path("cases/file.toml").write_text('mesh = {source = "../plate.msh", scale = 2}\ntime.end = 1')
    assert json.loads(run("info", "cases/file.toml", "--json").out)["area"] == 8
    Path("cases/drawn.toml").write_text(
        'parameters.w = 1\ntime.end = 1\nmesh.source = "voronoi:20"\n'
        '[[mesh.shape]]\npolygon = [[0, 0], ["2*w", 0], [0, 1]]\ntag = "steel"'
    )
    run("generate", "cases/drawn.toml", "a.h5", "--set", "parameters.w=3")
    assert json.loads(run("info", "a.h5", "--json").out)["cell_tags"]["steel"]["area"] == pytest.approx(3)


def test_a_periodic_case_is_shown_with_the_vertices_that_it_gains(run):
    Path("a.toml").write_text('mesh = {source = "voronoi:30", periodic = ["x"]}\ntime.end = 1')
    run("convert", "a.toml", "a.h5")
    x, y = read_mesh("a.h5").points.T
    assert sorted(y[x == 0]) == sorted(y[x == 1])
    assert len(x) > len(generate("voronoi:30").points)


def test_nothing_is_overwritten_unasked(run):
    Path("a.vtu").write_text("precious")
    with pytest.raises(InputError, match="--overwrite"):
        run("convert", "plate.msh", "a.vtu")
    assert Path("a.vtu").read_text() == "precious"
    run("convert", "plate.msh", "a.vtu", "--overwrite")
    assert read_mesh("a.vtu").cell_count == 3


def test_a_failed_write_leaves_the_old_file(run, monkeypatch):
    def fill_the_disk(mesh, path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setitem(command._WRITERS, ".vtu", fill_the_disk)
    Path("a.vtu").write_text("precious")
    with pytest.raises(RunError, match="No space left"):
        run("convert", "plate.msh", "a.vtu", "--overwrite")
    assert Path("a.vtu").read_text() == "precious"
    assert sorted(path.name for path in Path().iterdir()) == ["a.vtu", "plate.msh"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("convert plate.msh a.msh", "extension .h5 or .vtu"),
        ("convert plate.msh nowhere/a.h5", "folder that exists"),
        ("convert gone.msh a.h5", "does not exist"),
        ("generate voronio:10 a.h5", "did you mean 'voronoi'"),
        ("generate quad:1000000x1000000 a.h5", "do not fit"),
        ("generate quad:2x2 a.h5 --interface x=0.3", "--interface has no effect on quad"),
        ("info quad:2x2 --scale 2", "--scale is for files"),
        ("generate heat-sink a.h5 --seed 2", "--set mesh.seed=2"),
        ("info heat-sink --set mesh.source=quad:1000000x1000000", "do not fit"),
        ("info plate.msh --set mesh.scale=2", "--set is for a case"),
    ],
)
def test_bad_requests_leave_nothing_behind(run, arguments, message):
    with pytest.raises(InputError, match=message):
        run(*arguments.split())
    assert [path.name for path in Path().iterdir()] == ["plate.msh"]
