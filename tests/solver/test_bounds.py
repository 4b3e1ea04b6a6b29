"""`method.bounds`: values stay within them, heat is kept, and data that leave them are never hidden."""

import numpy as np
import pytest
from bounded_cases import holed_square, ring, ring_error
from hypothesis import given, settings
from hypothesis import strategies as st
from support import octagons, solve

import pvem
from pvem.output.summary_text import as_text

SKEWED = [[1, 0.7], [0.7, 0.5]]  # with the eigenvalues 1.49 and 0.007
SPOT = "hypot(x - 0.4, y - 0.5) < 0.25"


def spot(**sections):
    return {
        "mesh": {"source": "voronoi:100"},
        "material": [{"conductivity": SKEWED}],
        "equation": {"initial": SPOT},
        "method": {"bounds": [0, 1]},
        "time": {"end": 0.01, "scheme": "ssprk3"},
        "output": {"history_every": 0.001},
    } | sections


def assert_bounded(result, lower, upper):
    """At every row of the history, with the heat of the first, and only because some was moved."""
    assert result.history["min"].min() >= lower - 1e-14
    assert result.history["max"].max() <= upper + 1e-14
    assert result.history["heat"] == pytest.approx(result.history["heat"][0], rel=1e-12)
    assert result.summary["bounds"]["heat_moved"] > 1e-6
    assert result.summary["bounds"]["data_outside_from"] is None


@pytest.mark.parametrize(
    "scheme", ["auto", "euler", "ssprk3", "ssprk54", "ssprk104", "rkl2", "implicit-euler", "sdirk"]
)
def test_the_ring_keeps_its_bounds_with_no_more_error(scheme, capsys):
    case = ring("voronoi:400", scheme=scheme, tolerance=1e-4) | {"output": {"history_every": 2}}
    free = solve(case)
    assert "set method.bounds = [10, 12]" in capsys.readouterr().err
    bounded = solve(case, method__bounds=[10, 12])
    assert "bounds" not in capsys.readouterr().err
    assert_bounded(bounded, 10, 12)
    assert ring_error(bounded) < ring_error(free)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_the_holed_square_comes_to_rest_within_its_bounds_in_few_steps(scheme):
    steady = solve(holed_square("voronoi:150")).summary
    summary = solve(holed_square("voronoi:150", end=0.1, scheme=scheme), method__bounds=[0, 2]).summary
    assert steady["solution"]["min"] < -0.01
    assert (summary["solution"]["min"], summary["solution"]["max"]) == (0, 2)
    assert summary["boundary_flows"] == pytest.approx(steady["boundary_flows"], rel=0.1)
    assert summary["steps"] < 1000


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from(["euler", "implicit-euler"]), st.sampled_from([0.1, 0.49]))
def test_rough_values_on_dented_cells(seed, scheme, dent):
    mesh = octagons(4, dent)
    values = 3.0 + 2 * (np.random.default_rng(seed).random(len(mesh["points"])) < 0.3 + seed % 3 / 5)
    case = spot(mesh=mesh, equation={"initial": values}, method={"bounds": [3, 5]})
    assert_bounded(solve(case, time__scheme=scheme), 3, 5)


def test_a_vertex_whose_consistent_mass_is_negative():
    points = [[0, 0], [1, 0], [1, 0.1], [0.1, 0.1], [0.1, 1], [0, 1], [-0.2, 1], [-0.2, 0]]
    case = spot(mesh={"points": points, "cells": [[0, 1, 2, 3, 4, 5], [7, 0, 5, 6]]}, equation={"initial": "y > 0.05"})
    with pvem.Solver(case) as solver:
        assert solver.mass(lumped=False).getRowSum().array.min() < 0
    assert_bounded(solve(case, time__scheme="implicit-euler"), 0, 1)


@pytest.mark.parametrize("scheme", ["ssprk3", "implicit-euler"])
@pytest.mark.parametrize(
    "material", [{"capacity": "1 + 3*u"}, {"latent_heat": 2, "melting": 0.5}, {"latent_heat": 2, "melting": 1}]
)
def test_an_enthalpy_is_kept(scheme, material):
    assert_bounded(solve(spot(material=[{"conductivity": SKEWED} | material]), time__scheme=scheme), 0, 1)


def test_an_adaptive_mesh_keeps_the_bounds_and_the_heat():
    case = spot(equation={"initial": "max(0, 1 - 16*((x - 0.4)^2 + (y - 0.5)^2))^2"}, output={"every": 0.005})
    case |= {"mesh": {"source": "quad:6x6"}, "adapt": {"tolerance": 0.25}, "time": {"end": 0.02, "scheme": "rkl2"}}
    result = solve(case)
    assert result.summary["adapt"]["remeshings"] > 1
    assert_bounded(result, 0, 1)


def test_no_heat_passes_between_bodies_that_do_not_touch():
    shapes = [{"rectangle": [0, 0.6, 0, 1]}, {"rectangle": [0.7, 1, 0, 1]}]
    result = solve(spot(equation={"initial": f"0.5 if x > 0.65 else {SPOT}"}), mesh__shape=shapes)
    assert_bounded(result, 0, 1)
    assert result.values[result.points[:, 0] > 0.65] == pytest.approx(0.5, abs=1e-14)


def test_bounds_that_are_not_reached_change_nothing():
    case = spot(time={"end": 0.01, "tolerance": 1e-4})
    result = solve(case, method__bounds=["-1", "inf"])
    assert np.array_equal(result.values, solve(case, method__bounds=None).values)
    assert result.summary["bounds"] == {
        "lower": -1,
        "upper": None,
        "heat_moved": 0,
        "heat_added": 0,
        "data_outside_from": None,
    }


def test_the_heat_moved_in_a_step_is_that_which_lay_outside():
    case = spot(time={"end": 1e-4, "dt": 1e-4, "scheme": "euler"})
    with pvem.Solver(case, overrides={"method.bounds": None}) as solver:
        solver.advance()
        u = solver.vector().array
        outside = solver.mass().getDiagonal().array @ np.abs(u - np.clip(u, 0, 1))
    summary = solve(case).summary
    assert summary["bounds"]["heat_moved"] == pytest.approx(outside, rel=0.05)
    assert f"moved {summary['bounds']['heat_moved']:.6g} of heat" in as_text(summary)


@pytest.mark.parametrize(
    "data",
    [
        {"equation__source": "-20*(x > 0.8)*(0.002 < t < 0.003)"},
        {"equation__source": "-1e4*(hypot(x - 0.87, y - 0.13) < 0.01)"},
        {"equation__reaction": "50*u"},
        {"point_source": [{"at": [0.9, 0.1], "power": -1}, {"at": [0.1, 0.1], "power": 1}], "method__bounds": [0, 99]},
        {"boundary": [{"tag": "right", "flux": -1}]},
        {"boundary": [{"tag": "right", "robin": {"coefficient": 5, "ambient": -1}}]},
        {"boundary": [{"tag": "right", "dirichlet": "-100*t"}]},
    ],
)
def test_data_that_leave_the_bounds_are_reported(data, capsys):
    summary = solve(spot(), **data).summary
    assert capsys.readouterr().err.count("the data themselves leave the bounds") == 1
    assert 0 < summary["bounds"]["data_outside_from"] <= 0.003
    assert "the data themselves leave" in as_text(summary)


@pytest.mark.parametrize("scheme", ["ssprk3", "implicit-euler"])
@pytest.mark.parametrize(
    "data",
    [
        {"equation__source": "1e3*exp(-((x - 0.87)^2 + (y - 0.13)^2)/0.03^2)", "method__bounds": [0, np.inf]},
        {"point_source": [{"at": [0.9, 0.1], "power": 1}], "method__bounds": [0, np.inf]},
        {"equation__reaction": "(1 + 30*x^2)*(1 - u) - 100*u"},
        {"boundary": [{"robin": {"coefficient": "5 + x", "ambient": 1}}]},
        {"boundary": [{"dirichlet": "sin(pi*x) * sin(100*pi*t)"}], "equation__initial": 0},
    ],
)
def test_data_within_the_bounds_raise_no_alarm(data, scheme, capsys):
    result = solve(spot(), **data, time__scheme=scheme)
    assert "bounds" not in capsys.readouterr().err
    assert result.history["min"].min() == 0


def test_heat_that_finds_no_room_shows_in_the_solution(capsys):
    summary = solve(spot(equation={"initial": 0.5, "source": 100})).summary
    assert "drives u above the 1 of method.bounds" in capsys.readouterr().err
    assert summary["solution"] == pytest.approx({"min": 1.5, "max": 1.5, "heat": 1.5})


def test_a_step_that_carries_the_whole_body_past_a_bound_reports_the_heat_added():
    """Euler's step leads from 0.5 to 1.25, though the reaction vanishes at 1."""
    case = spot(
        equation={"initial": 0.5, "reaction": "15000*(1 - u)"}, time={"end": 1e-4, "dt": 1e-4, "scheme": "euler"}
    )
    summary = solve(case).summary
    assert summary["solution"] == pytest.approx({"min": 1, "max": 1, "heat": 1})
    assert summary["bounds"]["heat_added"] == pytest.approx(-0.25)
    assert "added -0.25" in as_text(summary)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"method__bounds": 1}, "must be a lower and an upper bound"),
        ({"method__bounds": [1, 0]}, "give the lower bound first"),
        ({"method__bounds": [0, "x"]}, r"method.bounds\[1\]"),
        ({"method__bounds": {"v": [0, 1]}}, "'v' is not in equation.fields"),
        ({"method__order": 2}, "order 1 only"),
        ({"time__scheme": "steady"}, "run in time towards the steady state"),
        ({"method__bounds": [0, 0.5]}, r"equation.initial is 1 at \(.*\), above the 0.5 of method.bounds"),
        ({"boundary": [{"flux": 0}, {"tag": "top", "dirichlet": -2}]}, r"boundary\[1\].dirichlet is -2 at \(.*, 1\)"),
    ],
)
def test_bad_input_is_refused(overrides, message):
    with pytest.raises(pvem.InputError, match=message):
        solve(spot(), **overrides)


def test_values_that_a_caller_sets_must_lie_within_them():
    with pvem.Solver(spot()) as solver, pytest.raises(pvem.InputError, match="set_values: a value is 2"):
        solver.set_values(2)


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2"])
def test_a_restart_keeps_the_record_and_the_warning(tmp_path, capsys, scheme):
    case = spot(time={"end": 0.01, "scheme": scheme, "tolerance": 1e-4}, boundary=[{"tag": "right", "flux": -0.1}])
    whole = solve(case)
    with pvem.Solver(case, overrides={"output.directory": tmp_path}) as solver:
        solver.advance(0.005)
    capsys.readouterr()
    with pytest.raises(pvem.InputError, match=r"method.bounds\[1\] was 1"):
        solve(case, output__directory=tmp_path, restart=True, method__bounds=[0, np.inf])
    resumed = solve(case, output__directory=tmp_path, restart=True)
    assert "the data themselves" in capsys.readouterr().err
    assert resumed.summary["bounds"] == pytest.approx(whole.summary["bounds"], rel=1e-10)
    assert resumed.values == pytest.approx(whole.values, abs=1e-12)


@pytest.mark.parametrize(
    ("data", "advice"),
    [
        ({"equation__source": "x*t"}, "method.bounds = [0, inf]"),
        ({"equation__reaction": "u*(1 - u)", "method__order": 2}, "method.bounds = [0, 1] at order 1"),
        ({"equation__source": "x - 0.5"}, None),
        ({"boundary": [{"tag": "left", "dirichlet": "-100*t"}, {"tag": "right", "flux": 1}]}, None),
    ],
)
def test_the_key_is_mentioned_only_where_a_maximum_principle_holds(data, advice, capsys):
    assert solve(spot(method={}), **data).history["min"].min() < -0.02
    said = capsys.readouterr().err
    assert said.count("overshoots") == bool(advice)
    assert (advice or "") in said


@pytest.mark.parametrize("scheme", ["rkl2", "implicit-euler"])
def test_each_field_on_a_torus_has_its_own_bounds(scheme):
    """The fields do not act on each other, so each must do as it does alone."""
    time = {"end": 0.01, "dt": 0.001, "scheme": scheme}
    alone = spot(mesh={"source": "voronoi:100", "periodic": ["x", "y"]}, time=time)
    together = alone | {
        "equation": {"fields": ["a", "b", "c"], "initial": {"a": SPOT, "b": SPOT, "c": f"5 + 1e3*({SPOT})"}},
        "method": {"bounds": {"b": [0, 1], "c": [5, 1005]}},
    }
    a, b, c = solve(together).summary["fields"].values()
    bounded = solve(alone).summary
    assert a["bounds"] is None
    assert a["solution"] == pytest.approx(solve(alone, method__bounds=None).summary["solution"], rel=1e-6)
    assert b["solution"] == pytest.approx(bounded["solution"], rel=1e-6)
    assert (c["solution"]["min"], b["solution"]["min"]) == pytest.approx((5, 0))
    assert c["bounds"]["heat_moved"] == pytest.approx(1e3 * bounded["bounds"]["heat_moved"], rel=1e-6)
