"""Rows of the history that come from within the steps."""

import numpy as np
import pytest
from support import solve

import pvem

# A steel plate in SI units, whose heater is switched on after a while.
PLATE = {
    "mesh": {"source": "voronoi:60", "box": [0, 0.1, 0, 0.05]},
    "material": {"conductivity": 45, "capacity": 3.6e6},
    "boundary": [{"name": "air", "tag": "right", "robin": {"coefficient": 500, "ambient": "20 + 5*sin(t/200)"}}],
    "equation": {"initial": 20, "source": "1e6*(t > 310)*(x < 0.03)"},
    "time": {"end": 1000, "tolerance": 1e-5},
    "output": {"probes": [[0.01, 0.02], [0.1, 0.03]]},
}


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_thousand_rows_cost_no_step_and_keep_the_tolerance(scheme):
    bare = solve(PLATE, time__scheme=scheme)
    rows = solve(PLATE, time__scheme=scheme, output__history_every=1)
    assert rows.summary["steps"] == bare.summary["steps"] < 500
    assert np.array_equal(rows.values, bare.values)
    assert np.array_equal(rows.history["time"], np.arange(1001))
    landing = "sdirk" if scheme == "sdirk" else "ssprk104"  # with the same mass
    truth = solve(PLATE, time__scheme=landing, time__dt=0.5, output__history_every=5).history
    for name in ("probe_0", "probe_1", "min", "max"):
        assert rows.history[name][::5] == pytest.approx(truth[name], abs=10 * 1e-5 * np.ptp(truth["max"]))


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_row_within_a_step_keeps_the_heat(scheme):
    history = solve(
        "insulated", time={"end": 0.05, "scheme": scheme, "tolerance": 1e-3}, output={"history_every": 1e-3}
    ).history
    assert history["heat"] == pytest.approx(history["heat"][0], rel=1e-13)


def test_a_layer_that_a_step_leaps_over_spoils_no_row():
    """u relaxes to 1 within 1e-9. One L-stable step gets that right at its end, and only there."""
    case = {"mesh": {"source": "quad:2x2"}, "equation": {"reaction": "1e10*(1 - u)"}}
    time = {"end": 1, "scheme": "sdirk", "absolute_tolerance": 1e-5}
    result = solve(case, time=time, output={"history_every": 0.01})
    assert result.history["min"][1:] == pytest.approx(1, abs=1e-4)
    assert result.summary["steps"] < 30


def test_rows_of_an_interval_that_is_taken_again_are_dropped(tmp_path):
    """Heat comes in at the rate 1, whatever the mesh."""
    case = {
        "mesh": {"source": "quad:4x4"},
        "boundary": [{"tag": "left", "flux": "t < 0.02"}, {"tag": "right", "flux": "t >= 0.02"}],
        "time": {"end": 0.04, "tolerance": 1e-3},
        "adapt": {"tolerance": 0.2, "max_levels": 3},
    }
    bare = solve(case).summary
    result = solve(case, output={"history_every": 2e-4, "directory": tmp_path})
    assert result.summary["steps"] == bare["steps"] and bare["adapt"]["remeshings"] > 2
    for history in (result.history, pvem.read_result(tmp_path).history):
        assert history["time"] == pytest.approx(np.linspace(0, 0.04, 201))
        assert history["heat"] == pytest.approx(history["time"], abs=1e-12)


def test_a_given_step_still_lands_on_every_row():
    summary = solve(PLATE, time__scheme="sdirk", time__dt=100, output__history_every=10).summary
    assert summary["steps"] == 100 and summary["dt"] == pytest.approx(10)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_every_row_keeps_the_bounds_and_the_heat(scheme):
    case = {
        "mesh": {"source": "voronoi:150"},
        "material": {"conductivity": [[1, 0.9], [0.9, 1]]},
        "equation": {"initial": "hypot(x - 0.5, y - 0.5) < 0.2"},
        "method": {"bounds": [0, 1]},
    }
    time = {"end": 0.3, "scheme": scheme, "tolerance": 1e-3}
    result = solve(case, time=time, output={"history_every": 0.002})
    assert result.summary["bounds"]["heat_moved"] > 0 and result.history["min"].min() >= 0
    assert result.history["heat"] == pytest.approx(result.history["heat"][0], rel=1e-12)
