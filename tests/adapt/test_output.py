"""The output folder of an adaptive run: read with VTK's own reader, stopped, killed and restarted."""

import json
import shutil

import numpy as np
import pytest
from results import assert_same_results, count_lines, kill, launch, states, wait_for
from support import DATA, figures, solve

import pvem
from pvem.cli.main import main

SPOT = {
    "mesh__source": "voronoi:16",
    "parameters__radius": 0.1,
    "adapt__tolerance": 0.3,
    "time": {"end": 0.3, "tolerance": 1e-3},
    "output__every": 0.05,
}


def spot(folder, **keys):
    return solve("moving-spot", **(SPOT | {"output__directory": folder} | keys))


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.slow
def test_each_state_is_saved_on_its_own_mesh(tmp_path, order):
    exact = "exp(-((x - 0.2 - 2*t)^2 + (y - 0.5)^2) / 0.1^2)"
    keys = {"equation": {"exact": exact}, "boundary": {"dirichlet": "exact"}, "method__order": order}
    result = spot(tmp_path, **keys, adapt__tolerance=0.3 / order**2, output__probes=[[0.77, 0.52]])
    found = states(tmp_path)
    saved = pvem.read_result(tmp_path)
    assert list(found) == saved.times.tolist() == pytest.approx(np.arange(7) * 0.05)
    assert len({len(arrays["u"]) for arrays in found.values()}) > 2
    for state, (when, arrays) in enumerate(found.items()):
        x, y, _ = arrays["points"].T
        assert arrays["u"] == pytest.approx(np.exp(-((x - 0.2 - 2 * when) ** 2 + (y - 0.5) ** 2) / 0.01), abs=0.06)
        ends = np.roll(arrays["corners"], -1)
        ends[arrays["offsets"][1:] - 1] = arrays["corners"][arrays["offsets"][:-1]]
        assert (x[arrays["corners"]] @ y[ends] - x[ends] @ y[arrays["corners"]]) / 2 == pytest.approx(1)
        assert len(arrays["flux"]) == len(arrays["material"]) == len(arrays["offsets"]) - 1

        mesh = saved.mesh(state)
        assert np.array_equal(mesh.points, arrays["points"][:, :2]) and np.array_equal(mesh.offsets, arrays["offsets"])
        assert np.array_equal(saved.solution(state), arrays["u"])
        assert np.array_equal(saved.flux(state), arrays["flux"][:, :2])
        row = np.flatnonzero(result.history["time"] == when)[0]
        assert saved.sample([[0.77, 0.52]], state)[0] == pytest.approx(result.history["probe_0"][row], abs=1e-12)
    assert np.array_equal(saved.points, result.points) and np.array_equal(saved.solution(), result.values)


def test_stopping_after_every_step_changes_nothing(tmp_path):
    keys = {"time": {"end": 0.07, "tolerance": 1e-2, "max_dt": 0.01}, "output__history_every": 0.03}
    keys["equation"] = {"initial": "exp(-((x - 0.3)^2 + y^2) / 0.05^2)", "reaction": "200*u*(1 - u)"}
    whole = spot(tmp_path / "whole", **keys).summary
    stops = 0
    while (summary := spot(tmp_path / "parts", restart=True, output__wall_seconds=1e-9, **keys).summary)["stopped_by"]:
        stops += 1
    assert stops > 10 and whole["adapt"]["remeshings"] > 1
    assert figures(summary) == pytest.approx(figures(whole), rel=1e-12)
    assert_same_results(tmp_path / "parts", tmp_path / "whole")


@pytest.mark.slow
def test_a_kill_and_a_restart_on_other_ranks(tmp_path):
    keys = {"mesh.source": "voronoi:16", "adapt.tolerance": 0.4, "parameters.radius": 0.1, "output.every": 0.02}
    keys |= {"time.end": 0.2, "time.tolerance": 1e-2, "output.checkpoint_seconds": 0}
    folder = tmp_path / "killed"
    job = launch("moving-spot", *(f"--set={key}={value}" for key, value in keys.items()), "--output", folder, ranks=2)
    wait_for(lambda: count_lines(folder / "history.csv") > 8, job)
    kill(job)
    job.communicate()
    assert 3 <= len(states(folder)) < 11
    pvem.solve("moving-spot", overrides=keys | {"output.directory": folder}, restart=True)
    pvem.solve("moving-spot", overrides=keys | {"output.directory": tmp_path / "whole"})
    assert_same_results(folder, tmp_path / "whole", tolerance=1e-9)
    assert pvem.read_result(folder).rank(1).max() == 1


def test_a_steady_result_is_found_again(tmp_path):
    keys = {"time": {"scheme": "steady"}, "mesh__source": "voronoi:16", "output__directory": tmp_path}
    first = solve(adapt__tolerance=0.1, **keys)
    assert np.array_equal(solve(adapt__tolerance=0.1, restart=True, **keys).values, first.values)
    assert np.array_equal(states(tmp_path)[0]["u"], first.values)
    for adapt, message in (({"tolerance": 0.05}, "adapt.tolerance was 0.1 and is now 0.05"), (None, "is now not set")):
        with pytest.raises(pvem.InputError, match=message):
            solve(adapt=adapt, restart=True, **keys)


def test_the_stored_sample_opens_goes_on_and_is_drawn(tmp_path):
    folder = shutil.copytree(DATA / "results-v3", tmp_path / "out")
    case = json.loads((folder / "summary.json").read_text())["case"]
    before = pvem.read_result(folder)
    kept = [before.solution(state) for state in range(3)]
    assert len({len(values) for values in kept}) > 1
    summary = solve(case, restart=True, output__directory=folder, time__end=0.3).summary
    assert summary["solution"]["heat"] == pytest.approx(before.summary["solution"]["heat"] * 1.5, rel=0.02)
    after = pvem.read_result(folder)
    assert len(after.times) == 4 and all(np.array_equal(after.solution(state), kept[state]) for state in range(3))
    assert main(["plot", "animation", str(folder), str(tmp_path / "spot.gif"), "--dpi", "30"]) == 0
    assert main(["export", str(folder), str(tmp_path / "spot.pvd")]) == 0


def test_a_jump_at_the_start_gets_few_cells_and_the_history_one_heat(tmp_path):
    keys = {"mesh__source": "voronoi:30", "time": {"end": 0.05, "tolerance": 1e-2}, "output__directory": tmp_path}
    result = solve("insulated", adapt__tolerance=0.3, **keys)
    assert result.summary["adapt"]["most_cells"] < 5000
    saved = pvem.read_result(tmp_path)
    assert saved.times.tolist() == saved.history["time"].tolist() == pytest.approx(np.arange(6) * 0.01)
    assert saved.history["heat"] == pytest.approx(result.summary["solution"]["heat"], rel=1e-11)
