"""A run ends where it says and saves all of it, and spoils nothing that is not its own."""

import json
import math
import shutil
from collections import deque

import h5py
import numpy as np
import pytest
from support import DATA, run, solve

import pvem
from pvem.cli.main import main

BAR = {
    "mesh": {"source": "quad:3x1"},
    "boundary": [{"name": "wall", "tag": "left", "flux": 1}],
    "time": {"end": 1, "tolerance": 1e-4},
}


def assert_complete(folder, end):
    saved = pvem.read_result(folder)
    assert saved.summary["time"] == saved.times[-1] == saved.history["time"][-1] == end
    assert saved.summary["stopped_by"] is None
    assert (np.diff(saved.times) > 0).all() and (np.diff(saved.history["time"]) > 0).all()
    assert saved.solution().max() == saved.summary["solution"]["max"] == saved.history["max"][-1]
    return saved


def test_a_table_that_ends_with_the_run(tmp_path):
    solve(DATA / "faults" / "table-ends-with-the-run.toml", output__directory=tmp_path)
    assert_complete(tmp_path, 400)


def nudged(time, rng):
    """Return a time that is this one, or differs from it by something like round-off."""
    return time * (1 + float(rng.choice([0, 0, 1e-16, 3e-16, 2e-15, 3e-14, 9e-13, 2e-12, 1e-10]) * rng.choice([-1, 1])))


@pytest.mark.parametrize("seed", range(40))
def test_kinks_jumps_outputs_and_restarts_within_round_off_of_each_other(tmp_path, seed):
    """The heat is the integral of the flux, which has a jump and a kink near the middle and near the end."""
    rng = np.random.default_rng(seed)
    end = float(rng.choice([0.3, 1.0, 400.0]))
    middle = end / 2
    jumps = [nudged(time, rng) for time in (middle, end)]
    kinks = [nudged(time, rng) for time in (middle, end)]
    case = {
        "mesh": {"source": "quad:3x1"},
        "material": {"capacity": end},
        "tables": {"ramp": {"points": [[0, 0], [kinks[0], 1], [kinks[1], 0]]}},
        "boundary": {"tag": "left", "flux": f"ramp(t) + (t > {jumps[0]!r}) - 5*(t > {jumps[1]!r})"},
        "time": {"end": end, "scheme": ["rkl2", "sdirk", "ssprk3", "auto"][seed % 4]},
        "output": {"directory": tmp_path, "every": nudged(middle, rng), "history_every": nudged(middle / 2, rng)},
    }
    case["time"] |= {"dt": end / 50} if seed % 5 == 0 else {"tolerance": 1e-4}
    case |= {"adapt": {"tolerance": 0.4, "max_levels": 1}} if seed % 5 == 1 else {}
    for pause in sorted([nudged(middle, rng), min(nudged(end, rng), end)])[: seed % 3]:
        solve(case, restart=True, time__end=pause)
        assert_complete(tmp_path, pause)
    solve(case, restart=True)
    saved = assert_complete(tmp_path, end)
    assert saved.summary["solution"]["heat"] == pytest.approx(end, rel=1e-6)
    for wanted, found in (
        (middle, saved.times),
        (middle / 2, saved.history["time"]),
        (1.5 * middle, saved.history["time"]),
    ):
        assert np.abs(found - wanted).min() < 1e-9 * end


@pytest.mark.parametrize("adapt", [None, {"tolerance": 0.3}])
@pytest.mark.parametrize("ulps", [0, -2, 2])
def test_a_restart_that_ends_at_its_checkpoint_saves_that_state(tmp_path, ulps, adapt):
    with pvem.Solver(BAR | {"adapt": adapt, "output": {"directory": tmp_path}}) as solver:
        solver.advance(0.37)
    end = 0.37 + ulps * math.ulp(0.37)
    for _ in range(2):
        solve(BAR, restart=True, time__end=end, output__directory=tmp_path, adapt=adapt)
        assert list(assert_complete(tmp_path, end).times) == [0, end]


def test_a_run_that_lacked_its_last_row_would_not_report_success(monkeypatch):
    monkeypatch.setattr("pvem.monitors.history.still_due", lambda *_: deque([0.0]))
    with pytest.raises(pvem.RunError, match=r"the last row is at t = 0\.0, and not at the end"):
        solve(BAR)


@pytest.mark.parametrize("how", ["removed", "taken", "overwritten"])
@pytest.mark.parametrize("output", [{"every": 0.1}, {"history_every": 0.1}, {}])
def test_a_run_never_writes_into_a_folder_that_has_become_anothers(tmp_path, how, output):
    folder = tmp_path / "out"
    case = BAR | {"output": output | {"directory": folder}}
    old = pvem.Solver(case)
    old.advance(0.05)
    if how != "overwritten":
        shutil.rmtree(folder)
    if how != "removed":
        solve(case, overwrite=True, boundary__wall__flux=500)
    before = {path: path.read_bytes() for path in folder.glob("*")}
    with pytest.raises(pvem.RunError, match="has been removed, or taken by another run"), old:
        old.advance(0.35)
    assert {path: path.read_bytes() for path in folder.glob("*")} == before


def test_a_change_of_the_working_folder_does_not_move_the_results(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pvem.Solver(BAR | {"output": {"directory": "out"}}) as solver:
        solver.advance(0.5)
        monkeypatch.chdir("out")
        solver.advance()
    assert_complete(tmp_path / "out", 1)


@pytest.mark.parametrize("adapt", [None, {"tolerance": 0.3}])
def test_a_series_that_is_open_in_this_program_is_sound(tmp_path, capfd, adapt):
    case = BAR | {"adapt": adapt, "output": {"directory": tmp_path, "every": 1}}
    solve(case)
    for end in (2, 3):
        with h5py.File(tmp_path / "solution.vtkhdf", "r"):
            solve(case, restart=True, time__end=end)
            assert list(assert_complete(tmp_path, end).times) == list(range(end + 1))
    assert "damaged" not in capfd.readouterr().err


def test_a_series_that_cannot_be_opened_is_left_alone(tmp_path):
    solve(BAR, output__directory=tmp_path)
    (tmp_path / "solution.vtkhdf").unlink()
    (tmp_path / "solution.vtkhdf").mkdir()
    with pytest.raises(pvem.InputError, match=r"cannot read .*solution\.vtkhdf: Is a directory"):
        solve(BAR, restart=True, time__end=2, output__directory=tmp_path)


@pytest.mark.parametrize("name", ["solution.vtkhdf", "checkpoint.pvem", "history.csv"])
def test_no_file_that_was_set_aside_is_replaced(tmp_path, name):
    for end in (1, 2):
        solve(BAR, restart=True, time__end=end, output__directory=tmp_path)
    for end in (3, 4, 5):
        (tmp_path / name).write_text(f"damage\nof round {end}\n")
        solve(BAR, restart=True, time__end=end, output__directory=tmp_path)
        assert_complete(tmp_path, end)
    assert sorted(path.read_text()[-2] for path in tmp_path.glob("*.damaged")) == ["3", "4", "5"]


@pytest.mark.parametrize("version", [b"1,", b"3,", b"7,", b"29", b"[]", b"-2"])
def test_a_checkpoint_whose_version_is_corrupt_falls_back_on_the_one_before(tmp_path, capfd, version):
    for end in (1, 2):
        solve(BAR, restart=True, time__end=end, output__directory=tmp_path)
    path = tmp_path / "checkpoint.pvem"
    path.write_bytes(path.read_bytes().replace(b'"format_version": 2,', b'"format_version": ' + version, 1))
    assert solve(BAR, restart=True, time__end=3, output__directory=tmp_path).summary["solution"][
        "heat"
    ] == pytest.approx(3)
    assert "going back to the previous checkpoint, at t = 1" in capfd.readouterr().err


def test_a_whole_checkpoint_of_a_newer_format_is_not_called_damaged(tmp_path, monkeypatch):
    case = BAR | {"adapt": {"tolerance": 0.3}, "output": {"directory": tmp_path}}
    solve(case)
    with monkeypatch.context() as newer:
        newer.setattr("pvem.output.checkpoint._lowest_version", lambda header: 9)
        solve(case, restart=True, time__end=2)
    with pytest.raises(pvem.InputError, match=r"written by a newer pvem \(format 9\)"):
        solve(case, restart=True, time__end=3)
    assert not list(tmp_path.glob("*.damaged"))


@pytest.mark.parametrize("reaction", [0, "-u^2"])
def test_a_steady_adaptive_run_stops_after_each_pass_and_goes_on(tmp_path, reaction):
    case = DATA / "faults" / "steady-adapt-ignores-stop.toml"
    keys = {"adapt__tolerance": 0.06, "equation__reaction": reaction}
    whole = solve(case, **keys)
    keys |= {"output__directory": tmp_path, "output__wall_seconds": 1e-9}
    cells = []
    while (part := solve(case, restart=True, **keys)).summary["stopped_by"]:
        cells.append(len(pvem.read_result(tmp_path).material))
        assert cells[-1] == part.summary["cells"]
    assert len(cells) == len(set(cells)) == whole.summary["adapt"]["remeshings"] > 1
    assert part.values == pytest.approx(whole.values, abs=1e-12)
    saved = pvem.read_result(tmp_path)
    assert len(saved.times) == len(saved.history["max"]) == 1 and np.array_equal(saved.solution(), part.values)


def test_the_command_says_where_a_steady_run_has_stopped(tmp_path):
    case = DATA / "faults" / "steady-adapt-ignores-stop.toml"
    done = run(case, "--output", tmp_path, "--wall-seconds", 1e-9)
    assert done.returncode == 75 and "with a checkpoint on 100 cells; go on with --restart" in done.stderr


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",", ";"),
        lambda text: text.replace("\n", ",a note\n"),
        lambda text: text.replace("heat", "max"),
        lambda text: text + "2,\0\0\0\n",
        lambda text: text.replace("wall", "w\udce4rme"),
    ],
)
def test_an_edited_history_blocks_only_what_reads_it(tmp_path, capfd, edit):
    solve(BAR, output__directory=tmp_path)
    path = tmp_path / "history.csv"
    edited = edit(path.read_text()).encode(errors="surrogateescape")
    path.write_bytes(edited)
    saved = pvem.read_result(tmp_path)
    assert saved.solution().max() == saved.summary["solution"]["max"]
    assert main(["export", str(tmp_path), str(tmp_path / "bar.pvd")]) == 0
    solve(BAR, equation__initial_from=str(tmp_path))
    with pytest.raises(pvem.InputError, match=r"history\.csv is damaged"):
        saved.history  # noqa: B018
    solve(BAR, restart=True, time__end=2, output__directory=tmp_path)
    assert "is kept as history.damaged" in capfd.readouterr().err
    assert (tmp_path / "history.damaged").read_bytes() == edited
    assert_complete(tmp_path, 2)


@pytest.mark.parametrize("name", ["wall\r", "hot\rwall", "a\nb", "a\r\nb", 'a,"b"', " ", "wärme\u2028", "=1+1", "a\0"])
def test_any_name_stays_text_in_the_history(tmp_path, name):
    for end in (1, 2):
        result = solve(BAR, restart=True, boundary__0__name=name, time__end=end, output__directory=tmp_path)
    for history in (result.history, pvem.read_result(tmp_path).history):
        assert history[f"flow_{name}"] == pytest.approx([1, 1, 1])
    assert name in json.loads((tmp_path / "summary.json").read_text())["boundary_flows"]


@pytest.mark.parametrize(("name", "message"), [("wall.v", "the same column"), ("w\udce4rme", "not valid text")])
def test_a_name_that_would_spoil_the_history_is_refused(name, message):
    with pytest.raises(pvem.InputError, match=message):
        solve(BAR, equation__fields=["u", "v"], boundary__1={"name": name, "tag": "right", "flux": 2})


def test_a_notebook_cell_can_make_its_solver_again(tmp_path):
    case = BAR | {"output": {"directory": tmp_path}}
    for until, keys in [(0.5, {}), (1, {"overwrite": True}), (1, {"restart": True}), (0.5, {"overwrite": True})]:
        solver = pvem.Solver(case, **keys)
        solver.advance(until)
    with pytest.raises(pvem.InputError, match=r"earlier pvem\.Solver of this program, for case, .* close\(\) first"):
        pvem.Solver(case, restart=True)
    solver.close()
    solve(case, restart=True)
    assert_complete(tmp_path, 1)
