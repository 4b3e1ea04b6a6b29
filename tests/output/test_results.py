"""The output folder, read with VTK's own reader, and runs that stop and go on."""

import errno
import hashlib
import json
import os
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
from results import assert_same_results, count_lines, history, kill, launch, states, wait_for
from support import DATA, python, run, said, solve

from pvem import InputError

SHORT = {"mesh__source": "voronoi:40", "time__end": 0.3, "output__every": 0.1, "output__probes": [[0.5, 0.5]]}
LONG = ["--mesh", "voronoi:3000", "--set", "output.every=0.02", "--set", "output.checkpoint_seconds=0"]


@pytest.mark.parametrize(("ranks", "order"), [(1, 1), (3, 2)])
@pytest.mark.slow
def test_vtk_reads_the_right_values_at_the_right_places(tmp_path, ranks, order):
    exact = "equation.exact=(1 + t) * (1 + 2*y)"
    settings = [exact, "output.every=0.1", "boundary.0.dirichlet=exact", "equation.source=1 + 2*y"]
    arguments = ["sj10", "--order", order, "--scheme", "sdirk", "--end", 0.25, "--output", tmp_path]
    assert run(*arguments, *(f"--set={text}" for text in settings), ranks=ranks).returncode == 0
    found = states(tmp_path)
    assert list(found) == [0, 0.1, 0.2, 0.25] == [row["time"] for row in history(tmp_path)]
    for when, arrays in found.items():
        assert arrays["u"] == pytest.approx((1 + when) * (1 + 2 * arrays["points"][:, 1]), abs=1e-10)
        polygons = np.split(arrays["points"][arrays["corners"]], arrays["offsets"][1:-1])
        areas = [np.cross(polygon, np.roll(polygon, -1, 0))[:, 2].sum() / 2 for polygon in polygons]
        assert min(areas) > 0 and sum(areas) == pytest.approx(1)
        right = np.array([polygon[:, 0].mean() > 0.5 for polygon in polygons])
        assert np.array_equal(arrays["material"], right)
        assert arrays["flux"] == pytest.approx(np.outer(1 + 9 * right, [0, -2 * (1 + when), 0]), abs=1e-8)
        assert set(arrays["rank"]) == set(range(ranks))
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["case"]["method"]["order"] == order and {"pvem", "petsc", "numpy"} <= summary["versions"].keys()


@pytest.mark.parametrize(("scheme", "order"), [("ssprk3", 1), ("ssprk104", 3), ("implicit-euler", 2)])
def test_a_run_can_be_extended(tmp_path, scheme, order):
    case = SHORT | {"time__scheme": scheme, "method__order": order, "time__dt": 0.01 if "euler" in scheme else None}
    whole = solve(**case | {"time__end": 0.6}, output__directory=tmp_path / "whole")
    solve(**case, output__directory=tmp_path / "parts")
    for _ in range(2):  # the second time there is nothing left to do
        parts = solve(**case | {"time__end": 0.6}, output__directory=tmp_path / "parts", restart=True)
        assert_same_results(tmp_path / "parts", tmp_path / "whole")
        assert parts.summary["steps"] == whole.summary["steps"]
        assert np.array_equal(parts.history["time"], whole.history["time"])


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk"])
@pytest.mark.parametrize("reaction", [None, "-u^3"])
@pytest.mark.slow
def test_stopping_after_every_step_changes_nothing(tmp_path, scheme, reaction):
    case = SHORT | {"mesh__source": "voronoi:6", "time__scheme": scheme, "time__tolerance": 1e-4}
    case |= {"equation__reaction": reaction}
    whole, stops = solve(**case, output__directory=tmp_path / "whole"), 0
    while solve(**case, output__directory=tmp_path / "parts", output__wall_seconds=1e-9, restart=True).summary[
        "stopped_by"
    ]:
        stops += 1
    assert stops == whole.summary["steps"] - 1
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
def test_many_kills_on_changing_ranks(tmp_path):
    random, folder, arguments = np.random.default_rng(5), tmp_path / "killed", [*LONG, "--end", 1]
    assert run(*arguments, "--output", tmp_path / "whole").returncode == 0
    table = folder / "history.csv"
    # Nearly all the time goes to starting ranks, so most of the jobs have one.
    for kills, ranks in enumerate([1, 2, 3, 1, 1, 3, 1, 1]):
        job = launch(*arguments, "--output", folder, "--restart", ranks=ranks)
        rows = 2 + 3 * kills
        wait_for(lambda rows=rows: count_lines(table) > rows, job)
        time.sleep(random.uniform(0, 0.03))
        kill(job)
        job.communicate()
        assert len(states(folder)) >= rows - 3
    assert run(*arguments, "--output", folder, "--restart", ranks=2).returncode == 0
    assert_same_results(folder, tmp_path / "whole")


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGUSR1, 3), (signal.SIGTERM, 2)])
@pytest.mark.slow
def test_a_signal_gives_a_checkpoint_and_status_75(tmp_path, number, ranks):
    # Open MPI's own launcher answers SIGTERM by killing the ranks.
    arguments = [*LONG, "--end", 500, "--set", "output.every=100", "--output", tmp_path, "--json"]
    job = launch(*arguments, ranks=ranks, scripted=(number, ranks) == (signal.SIGTERM, 2))
    try:
        wait_for((tmp_path / "checkpoint.pvem").exists, job)
        if ranks == 1:
            second = run("--output", tmp_path, "--overwrite")
            assert second.returncode == 2 and "another job is writing" in second.stderr
        job.send_signal(number)
        summary = json.loads(job.communicate(timeout=60)[0])
    finally:
        kill(job)
    assert job.returncode == 75 and summary["stopped_by"].startswith("SIG") and 0 < summary["time"] < 500
    header = json.loads((tmp_path / "checkpoint.pvem").read_bytes().split(b"\n")[1])
    assert header["time"] == summary["time"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mesh__source": "voronoi:41"}, "the mesh had 40 cells and now has 41"),
        ({"mesh__box": [0, 1, 0, 1.000001]}, "the mesh has other coordinates"),
        ({"mesh__seed": 4}, "the mesh has other cells"),
        ({"material": [{"conductivity": 2}]}, r"material\[0\].conductivity was not set and is now 2"),
        ({"method__order": 2}, "method.order was 1 and is now 2"),
        ({"time__end": 0.1}, "past time.end"),
    ],
)
def test_another_problem_cannot_restart_and_loses_nothing(tmp_path, change, message):
    solve(**SHORT, output__directory=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(InputError, match=message):
        solve(**SHORT | change, output__directory=tmp_path, restart=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-50] + bytes([b[-50] ^ 1]) + b[-49:], lambda b: b[:100], lambda b: b""]
)
def test_a_damaged_checkpoint_falls_back_to_the_previous(tmp_path, capfd, damage):
    for name in ("whole", "hurt"):
        solve(**SHORT, output__directory=tmp_path / name, output__checkpoint_seconds=0)
    path = tmp_path / "hurt" / "checkpoint.pvem"
    path.write_bytes(damage(path.read_bytes()))
    solve(**SHORT, output__directory=path.parent, restart=True)
    assert "is damaged; going back to the previous checkpoint" in capfd.readouterr().err
    assert_same_results(tmp_path / "hurt", tmp_path / "whole")
    for each in path.parent.glob("checkpoint*.pvem"):
        each.write_bytes(damage(each.read_bytes()))
    with pytest.raises(InputError, match="every checkpoint"):
        solve(**SHORT, output__directory=path.parent, restart=True)


def test_results_are_replaced_only_on_request_and_only_by_a_valid_case(tmp_path):
    solve(**SHORT, output__directory=tmp_path)
    with pytest.raises(InputError, match="already holds results"):
        solve(**SHORT, output__directory=tmp_path)
    with pytest.raises(InputError, match="stability limit"):
        solve(**SHORT, output__directory=tmp_path, time__dt=0.1, overwrite=True)
    assert len(states(tmp_path)) == 4
    solve("patch", output__directory=tmp_path, overwrite=True)
    assert list(states(tmp_path)) == [0] and len(history(tmp_path)) == 1


def without_checkpoints(folder):
    for path in folder.glob("checkpoint*"):
        path.unlink()
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize(
    ("finished", "change", "message"),
    [
        (True, {}, "results of a finished run, and no checkpoint"),
        (False, {"equation__source": 1}, "equation.source was not set and is now 1"),
        (False, {"mesh__seed": 4}, "the mesh has other cells"),
        (False, {"time__end": 0.1}, "is at t = 0.3, past time.end"),
    ],
)
def test_a_restart_without_a_checkpoint_spares_other_results(tmp_path, finished, change, message):
    solve(**SHORT, output__directory=tmp_path)
    if not finished:
        (tmp_path / "summary.json").unlink()
    before = without_checkpoints(tmp_path)
    with pytest.raises(InputError, match=message):
        solve(**SHORT | change, output__directory=tmp_path, restart=True)
    assert without_checkpoints(tmp_path) == before


@pytest.mark.parametrize("kept", ["solution.vtkhdf", "history.csv"])
def test_a_restart_spares_results_that_do_not_name_their_case(tmp_path, kept):
    shutil.copy(DATA / "results-v1" / kept, tmp_path)
    with pytest.raises(InputError, match="do not say which case"):
        solve(DATA / "case-v1.toml", output__directory=tmp_path, restart=True)
    assert (tmp_path / kept).read_bytes() == (DATA / "results-v1" / kept).read_bytes()


def test_a_run_killed_before_its_first_checkpoint_starts_again(tmp_path):
    solve(**SHORT, output__directory=tmp_path / "whole")
    solve(**SHORT, output__directory=tmp_path / "killed", output__wall_seconds=1e-9)
    (tmp_path / "killed" / "summary.json").unlink()
    without_checkpoints(tmp_path / "killed")
    solve(**SHORT, output__directory=tmp_path / "killed", restart=True)
    assert_same_results(tmp_path / "killed", tmp_path / "whole")


def test_a_checkpoint_is_laid_out_as_the_manual_says(tmp_path):
    result = solve("insulated", mesh__source="quad:100x100", time__end=1e-6, output__directory=tmp_path)
    content = (tmp_path / "checkpoint.pvem").read_bytes()
    magic, header, rest = content.split(b"\n", 2)
    assert magic == b"pvem checkpoint" and json.loads(header)["format_version"] == 2
    assert np.array_equal(np.sort(np.frombuffer(rest[:-32], "<f8")), np.sort(result.values))
    blocks = [content[:-32][start : start + 2**16] for start in range(0, len(content) - 32, 2**16)]
    assert content[-32:] == hashlib.sha256(b"".join(hashlib.sha256(block).digest() for block in blocks)).digest()


@pytest.mark.parametrize("number", [524, errno.ENOLCK, errno.EINVAL])
def test_a_file_system_without_locks_is_used_all_the_same(tmp_path, monkeypatch, number):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr("fcntl.flock", refuse)
    solve(**SHORT, output__directory=tmp_path)
    assert len(states(tmp_path)) == 4


def test_an_unwritable_folder_is_found_before_the_mesh(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot write to the output folder"):
        solve(mesh__source="absent.msh", output__directory=tmp_path / "file" / "out")


@pytest.mark.slow
def test_running_out_of_room_leaves_the_last_checkpoint_good(tmp_path):
    arguments = [*LONG, "--end", 0.2, "--output", tmp_path / "cut"]
    case = {"mesh__source": "voronoi:3000", "time__end": 0.2, "output__every": 0.02, "output__checkpoint_seconds": 0}
    assert solve(**case, output__directory=tmp_path / "cut", output__wall_seconds=1e-9).summary["stopped_by"]
    room = (tmp_path / "cut" / "solution.vtkhdf").stat().st_size - 50_000

    script = (
        "import resource, sys; from pvem.cli.main import main; from pvem.parallel.startup import start; start(); "
        f"resource.setrlimit(resource.RLIMIT_FSIZE, ({room}, {room})); sys.exit(main())"
    )
    full = python("-c", script, "run", *arguments, "--restart")
    assert full.returncode == 1 and "cannot write" in full.stderr and "Traceback" not in full.stderr
    solve(**case, output__directory=tmp_path / "cut", restart=True)
    solve(**case, output__directory=tmp_path / "whole")
    assert_same_results(tmp_path / "cut", tmp_path / "whole")


def test_results_of_each_format_version_go_on(tmp_path):
    for version, checkpoint in (("v1", "results-v1/checkpoint.pvem"), ("v2", "checkpoint-v2.pvem")):
        shutil.copytree(DATA / "results-v1", tmp_path / version)
        shutil.copy(DATA / checkpoint, tmp_path / version / "checkpoint.pvem")
        solve(DATA / "case-v1.toml", time__end=1, output__directory=tmp_path / version, restart=True)
    assert_same_results(tmp_path / "v1", tmp_path / "v2", 1e-9)
    kept = states(tmp_path / "v1")
    for when, arrays in states(DATA / "results-v1").items():
        assert np.array_equal(kept[when]["u"], arrays["u"])

    # The stored half has the first release's load of the reaction, which differs by 3e-4 on this coarse mesh.
    solve(DATA / "case-v1.toml", time__end=1, output__directory=tmp_path / "new")
    fresh = states(tmp_path / "new")
    assert list(kept) == list(fresh)
    for when, arrays in fresh.items():
        assert kept[when]["u"] == pytest.approx(arrays["u"], abs=5e-4)
    assert history(tmp_path / "v1") == [pytest.approx(row, rel=1e-4, abs=5e-4) for row in history(tmp_path / "new")]


@pytest.mark.skipif(os.geteuid() != 0, reason="mounting a small disk needs root")
@pytest.mark.parametrize("size", ["8k", "24k", "600k"])
@pytest.mark.slow
def test_a_full_disk_is_one_clear_message(tmp_path, size):
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", f"size={size}", "tmpfs", tmp_path], capture_output=True
    ).returncode:
        pytest.skip("no file system can be mounted here")
    try:
        done = run(*LONG, "--output", tmp_path / "out")
    finally:
        subprocess.run(["umount", tmp_path], check=True)
    assert done.returncode == 1 and len(said(done)) == 1 and "No space left on device; make room" in done.stderr


def test_a_section_or_key_that_is_added_later_cannot_change_at_a_restart():
    from pvem.case.load import load_case
    from pvem.output.identity import case_differences, plain

    saved = plain(load_case("iso"))
    later = saved | {"switch": [{"start": 1}], "mesh": saved["mesh"] | {"mirrors": ["x = 0"], "seed": 7}}
    assert sorted(case_differences(saved, later)) == [
        "mesh.mirrors[0] was not set and is now x = 0",
        "switch[0].start was not set and is now 1",
    ]
