import json
import shutil
import subprocess

import h5py
import numpy as np
import pytest
from support import DATA, command, python, solve

from pvem.base.errors import InputError
from pvem.output.reader import read_result

# The scheme and the elements are exact for it.
LINEAR = {"equation__exact": "1 + 2*x - 3*y + t", "mesh__source": "voronoi:30", "time__end": 0.5, "output__every": 0.25}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    materials = [{"conductivity": 2}, {"where": "x > 0.5", "conductivity": 2}]
    return folder, solve(**LINEAR, material=materials, mesh__interfaces="x = 0.5", output__directory=folder)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished[0], tmp_path / "copy")


def test_every_state_has_the_exact_values_at_its_points(finished):
    saved = read_result(finished[0])
    x, y = saved.points.T
    assert saved.times.tolist() == [0, 0.25, 0.5]
    for state, time in enumerate(saved.times):
        assert saved.solution(state) == pytest.approx(1 + 2 * x - 3 * y + time, abs=1e-10)
        assert saved.flux(state) == pytest.approx(np.tile([-4, 6], (30, 1)))
        assert saved.rank(state).tolist() == [0] * 30
    assert np.array_equal(saved.solution(), saved.solution(2))
    assert np.array_equal(saved.solution(-3), saved.solution(0))


def test_polygons_tile_the_square_and_know_their_material(finished):
    saved = read_result(finished[0])
    polygons = np.split(saved.points[saved.connectivity], saved.offsets[1:-1])
    areas = [(x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2 for x, y in map(np.transpose, polygons)]
    assert min(areas) > 0 and sum(areas) == pytest.approx(1)
    assert saved.material.tolist() == [polygon[:, 0].mean() > 0.5 for polygon in polygons]


def test_summary_and_history_are_those_of_the_run(finished):
    folder, result = finished
    saved = read_result(str(folder / "solution.vtkhdf"))
    assert saved.summary["steps"] == result.summary["steps"]
    assert list(saved.history) == list(result.history)
    assert all(np.array_equal(saved.history[name], column) for name, column in result.history.items())


def test_version_1_stays_readable():
    saved = read_result(DATA / "results-v1")
    assert saved.solution().max() == saved.summary["solution"]["max"] == saved.history["max"][-1]


def test_a_killed_run_gives_what_it_saved(folder):
    (folder / "summary.json").unlink()
    (folder / "history.csv").write_bytes((folder / "history.csv").read_bytes()[:-5])
    with h5py.File(folder / "solution.vtkhdf", "r+") as file:
        file["VTKHDF/Steps"].attrs.modify("NSteps", 2)
    saved = read_result(folder)
    assert saved.summary is None
    assert saved.times.tolist() == saved.history["time"].tolist() == [0, 0.25]
    assert saved.solution() - saved.solution(0) == pytest.approx(0.25)
    with pytest.raises(InputError, match="2 states and no state 2"):
        saved.solution(2)


def test_a_file_that_a_writer_has_locked_is_read(folder):
    hold = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+', locking=True); print(flush=True); sys.stdin.read()"
    line = command("-c", hold, folder / "solution.vtkhdf")
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        assert writer.stdout.readline()
        assert len(read_result(folder).times) == 3


def test_a_result_outlives_an_extension_but_not_another_run(tmp_path):
    solve(**LINEAR, output__directory=tmp_path)
    saved = read_result(tmp_path)
    last = saved.solution()
    solve(**LINEAR | {"time__end": 1}, output__directory=tmp_path, restart=True)
    assert np.array_equal(saved.solution(), last)
    solve(**LINEAR | {"mesh__source": "quad:3x3"}, output__directory=tmp_path, overwrite=True)
    with pytest.raises(InputError, match="another run has replaced"):
        saved.solution()


def test_a_renamed_copy_is_not_paired_with_other_files(folder):
    saved = read_result(shutil.copy(folder / "solution.vtkhdf", folder / "old.vtkhdf"))
    assert (saved.summary, saved.history, len(saved.times)) == (None, {}, 3)


def edit_series(change):
    def edit(folder):
        with h5py.File(folder / "solution.vtkhdf", "r+") as file:
            change(file)

    return edit


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (shutil.rmtree, "does not exist"),
        (lambda folder: (folder / "solution.vtkhdf").unlink(), "holds no solution.vtkhdf"),
        (lambda folder: (folder / "solution.vtkhdf").write_text("text"), "is damaged"),
        (lambda folder: (folder / "summary.json").write_text("{"), "summary.json is damaged"),
        (lambda folder: (folder / "summary.json").write_text(json.dumps({"format_version": 2})), "upgrade pvem"),
        (edit_series(lambda file: file["pvem"].attrs.modify("format_version", 99)), "version 99.*upgrade pvem"),
        (edit_series(lambda file: file.pop("pvem")), "pvem did not write it"),
        (edit_series(lambda file: file["VTKHDF/Steps"].attrs.modify("NSteps", 0)), "no state yet"),
        (edit_series(lambda file: file["VTKHDF/Connectivity"].__setitem__(3, 10**6)), "is damaged"),
    ],
)
def test_what_cannot_be_read_is_refused(folder, damage, message):
    damage(folder)
    with pytest.raises(InputError, match=message):
        read_result(folder)


def test_importing_loads_nothing_heavy():
    done = python("-c", "import sys, pvem.output.reader; print({'numpy', 'h5py', 'mpi4py'} & set(sys.modules))")
    assert done.stdout == "set()\n", done.stderr
