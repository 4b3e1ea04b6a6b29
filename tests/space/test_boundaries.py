"""Each boundary entry acts where it was asked to, or says that it cannot."""

import math

import numpy as np
import pytest
from boundary_cases import CYLINDER, HEATER, LAYERS, STEADY, TORCH
from scipy.special import j1, jn_zeros

import pvem


def flows(case, **overrides):
    return pvem.solve(case, overrides=overrides).summary["boundary_flows"]


@pytest.mark.parametrize("selector", [{}, {"where": "x >= 0"}, {"tag": ["left", "right", "top", "bottom"]}])
def test_a_wide_selection_leaves_out_the_axis(selector, capfd):
    zeros = jn_zeros(0, 20)
    centre = 1 / 4 - np.sum(2 / (zeros**3 * j1(zeros) * np.cosh(zeros / 2)))
    summary = pvem.solve(CYLINDER | {"boundary": [{"dirichlet": 0, **selector}]}).summary
    assert summary["probes"] == pytest.approx([centre], rel=0.01)
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize("condition", [{"flux": 100}, {"dirichlet": 5}, {"robin": {"coefficient": 1, "ambient": 9}}])
def test_an_entry_on_the_axis_alone_warns_and_does_nothing(condition, capfd):
    case = CYLINDER | {"boundary": [{"dirichlet": 0}, {"tag": "left", **condition}]}
    assert pvem.solve(case).values == pytest.approx(pvem.solve(CYLINDER).values, abs=1e-12)
    assert "boundary[1] has no effect, since it selects only the axis" in capfd.readouterr().err


@pytest.mark.parametrize(
    ("where", "length"),
    [
        ("y == 1 and 0.45 < x < 0.55", 0.1),
        ("y == 1 and abs(x - 0.4) < 0.001", 0.002),
        ("y > 0.5 and mod(x + 0.005, 0.1) < 0.01 and 0.02 < x < 0.98", 0.09),
        ("hypot(x - 1, y - 1) < 0.123", 0.246),
        ("y >= 1 and not x > 0.3", 0.3),
        ("x < 1e-9", 1),
    ],
)
@pytest.mark.parametrize("overrides", [{}, {"method.order": 3}, {"adapt.tolerance": 0.3}])
def test_a_flux_acts_on_just_the_part_that_it_selects(where, length, overrides):
    assert flows(HEATER, **{"boundary[0].where": where}, **overrides)["heater"] == pytest.approx(1000 * length, 1e-9)


@pytest.mark.parametrize("seed", range(8))
def test_later_entries_win_within_an_edge(seed):
    """Strips of random places and fluxes, far from the origin, against a count of fine samples."""
    random = np.random.default_rng(seed)
    limits = np.sort(random.integers(0, 1000, (4, 2)), axis=1) + np.array([0, 1])
    owner = np.full(1001, -1)
    entries = [{"tag": "bottom", "dirichlet": 0}]
    for index, (first, last) in enumerate(limits):
        owner[first:last] = index
        where = f"{5e4 + first / 1000} < x < {5e4 + last / 1000}"
        entries.append({"name": f"strip{index}", "tag": "top", "where": where, "flux": 1})
    case = {"mesh": {"source": "quad:3x2", "box": [5e4, 5e4 + 1, 0, 1]}, "boundary": entries, "time": STEADY}
    found = flows(case)
    assert [found[f"strip{i}"] for i in range(4)] == pytest.approx(
        [np.sum(owner == i) / 1000 for i in range(4)], abs=1e-7
    )


def test_a_robin_entry_cools_just_its_part():
    fin = {"where": "y == 1 and 0.13 < x < 0.2", "robin": {"coefficient": 1, "ambient": 0}}
    case = {"mesh": {"source": "quad:3x3"}, "material": [{"conductivity": 1e7}], "equation": {"source": 1}}
    assert pvem.solve(case | {"boundary": [fin], "time": STEADY}).values == pytest.approx(1 / 0.07, rel=1e-5)


def test_a_dirichlet_entry_that_whole_edges_miss_says_so(capfd):
    def solve(where):
        boundary = [{"tag": "bottom", "dirichlet": 0}, {"tag": "top", "where": where, "dirichlet": 0}]
        pvem.solve({"mesh": {"source": "quad:10x10"}, "boundary": boundary, "time": STEADY})
        return capfd.readouterr().err

    assert "selects a length of 0.12, but a dirichlet value holds on whole edges, here 0.2;" in solve("0.44 < x < 0.56")
    assert "selects a length of 0.18, but a dirichlet value holds on whole edges, here 0.1;" in solve("0.36 < x < 0.54")
    assert solve("x < 0.52") == ""
    with pytest.raises(pvem.InputError, match=r"boundary\[1\] selects no boundary edge, only a part of one, 0.02 long"):
        solve("0.41 < x < 0.43")


@pytest.mark.parametrize(
    ("flux", "heat", "tolerance"),
    [
        (TORCH["boundary"][0]["flux"], 0.5 * math.sqrt(math.pi), 1e-4),
        ("100*exp(-((x - 0.17 - 0.06*t)/0.004)^2)", 0.4 * math.sqrt(math.pi), 1e-3),
        ("where(abs(x - 0.28 - 0.05*t) < 0.005, 100, 0)", 1, 3e-3),
        ("where(0.1 < t < 0.2, 100*exp(-((x - 0.3 - 0.01*t)/0.005)^2), 0)", 0.05 * math.sqrt(math.pi), 1e-3),
    ],
)
def test_a_narrow_moving_flux_delivers_its_power(flux, heat, tolerance):
    summary = pvem.solve(TORCH, overrides={"boundary[0].flux": flux}).summary
    assert summary["solution"]["heat"] == pytest.approx(heat, rel=tolerance)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_dirichlet_entries_that_meet_have_their_own_flows(order):
    found = flows(LAYERS, **{"method.order": order})
    assert found == pytest.approx({"high": 500, "low": 0.5, "2": -500.5}, rel=1e-7)


@pytest.mark.parametrize("scheme", ["steady", "implicit-euler", "ssprk3"])
def test_flows_through_the_four_sides(scheme):
    u = "2*x + 3*y"
    sides = [{"name": side, "tag": side, "dirichlet": u} for side in ("left", "right", "bottom", "top")]
    time = STEADY if scheme == "steady" else {"scheme": scheme, "end": 1e-3, "dt": 1e-4}
    case = {"mesh": {"source": "voronoi:30"}, "boundary": sides, "equation": {"initial": u}, "time": time}
    assert flows(case) == pytest.approx({"left": -2, "right": 2, "bottom": -3, "top": 3}, rel=1e-8)
