"""Every run estimates its error, and warns of a mesh that is too coarse."""

import math
import re

import numpy as np
import pytest
from support import solve

import pvem
from pvem.adapt import sample
from pvem.output.summary_text import as_text

STEADY = {"scheme": "steady"}
COLD_WALLS = [{"dirichlet": 0}]


def wire(radius=0.02, **mesh):
    """A wire of 1 W/m in a pipe of radius 10, whose wall is at 0. Its surface is at log(10 / radius) / (2 pi)."""
    shapes = [{"circle": [3, -2, 10]}, {"circle": [3, -2, radius], "tag": "wire"}]
    return {
        "mesh": {"source": "voronoi:2000", "shape": shapes, **mesh},
        "material": [{"conductivity": 1}, {"tag": "wire", "conductivity": 500, "source": 1 / (math.pi * radius**2)}],
        "boundary": COLD_WALLS,
        "time": STEADY,
        "output": {"probes": [[3, -2]]},
    }


def warnings_of(capfd):
    return [line for line in capfd.readouterr().err.splitlines() if "warning" in line]


@pytest.mark.parametrize(("mesh", "order"), [("voronoi:200", 1), ("quad:90x90", 1), ("voronoi:1600", 3)])
def test_the_estimate_is_near_the_true_error(mesh, order, capfd):
    summary = solve(mesh__source=mesh, method__order=order, time__end=1e-3).summary
    assert summary["estimated_error"] == pytest.approx(summary["errors"]["h1_relative"], rel=0.3)
    assert f"mesh error  estimated at {summary['estimated_error']:.2g}" in as_text(summary)
    assert not warnings_of(capfd)


@pytest.mark.parametrize("place", [(0.313, 0.771), (0.05, 0.52), (0.9, 0.1)])
def test_the_sample_misses_no_hot_spot(place):
    """A few of 22,500 cells hold nearly all the error, and next to none of the energy."""
    exact = "x + 1e-3*exp(-((x - {})^2 + (y - {})^2)/0.008^2)".format(*place)
    summary = solve(mesh__source="quad:150x150", equation__exact=exact, time=STEADY).summary
    assert summary["estimated_error"] == pytest.approx(summary["errors"]["h1_relative"], rel=0.35)


@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        ("disc-contact", {}),
        ("heat-sink", {}),
        ("cylinder", {}),
        ("gray-scott", {"mesh.source": "voronoi:2500", "time.end": 20}),
        ("barenblatt", {"time.end": 0.2}),
    ],
)
def test_the_sample_stands_for_all_cells(case, overrides, monkeypatch):
    sampled = pvem.solve(case, overrides=overrides).summary["estimated_error"]
    monkeypatch.setattr(sample, "_FEW_CELLS", math.inf)
    whole = pvem.solve(case, overrides=overrides).summary["estimated_error"]
    assert sampled != whole and sampled == pytest.approx(whole, rel=0.15)


def test_a_thin_wire_is_warned_of_and_the_remedy_works(capfd):
    rise = math.log(10 / 0.02) / (2 * math.pi)
    summary = pvem.solve(wire()).summary
    circle, error = warnings_of(capfd)
    assert summary["probes"][0] < 0.8 * rise
    assert f"mesh.shape[1] lacks {1 - summary['source_power']:.1%} of its area" in circle
    place = re.search(r"too coarse.* near \((\S+), (\S+)\).*\[adapt\].*mesh.size.*method.order", error)
    assert np.array(place.groups(), float) == pytest.approx([3, -2], abs=0.7)

    summary = pvem.solve(wire(size=re.search('mesh.size = "(.*)"', circle)[1])).summary
    assert summary["probes"][0] == pytest.approx(rise, rel=0.01) and not warnings_of(capfd)


@pytest.mark.parametrize(("size", "offset"), [(1, 0), (1e-12, 0), (-1e9, 0), (1, 300)])
def test_a_layer_thinner_than_the_cells_is_warned_of_once(size, offset, capfd):
    case = {
        "mesh": {"source": "quad:10x10"},
        "boundary": [{"tag": "left", "flux": size}],
        "equation": {"initial": offset},
        "time": {"end": 1e-3},
    }
    with pvem.Solver(case) as solver:
        solver.advance(5e-4)
        assert solver.summary()["estimated_error"] is None and not warnings_of(capfd)
        solver.advance()
        solver.advance()
        summary = solver.summary()
    (warning,) = warnings_of(capfd)
    assert f"is {summary['estimated_error']:.0%} in the energy norm, and is largest near (0.05, " in warning
    rise = summary["solution"]["max"] - summary["solution"]["min"]
    assert rise < 0.6 * 2 * abs(size) * math.sqrt(1e-3 / math.pi)  # of that of a half space


@pytest.mark.parametrize(
    "parts",
    [
        {"equation": {"initial": "300 + (x < 0.3)"}, "time": {"end": 5, "scheme": "rkl2"}},
        {"equation": {"initial": "x < 0.3"}, "time": {"end": 2, "scheme": "euler"}},
        {"equation": {"source": "t < 0.1"}, "boundary": COLD_WALLS, "time": {"end": 20, "scheme": "rkl2"}},
        {"equation": {"initial": 1, "reaction": "u*(5 - u)"}, "time": {"end": 1}},
        {"boundary": [{"dirichlet": 20}], "time": STEADY},
        {"boundary": COLD_WALLS, "time": STEADY},
    ],
)
def test_a_uniform_state_has_no_error(parts, capfd):
    assert pvem.solve({"mesh": {"source": "voronoi:100"}} | parts).summary["estimated_error"] < 0.02
    assert not [warning for warning in warnings_of(capfd) if "coarse" in warning]


@pytest.mark.parametrize("mesh", ["voronoi:150", "quad:41x41"])
@pytest.mark.parametrize(
    "parts",
    [
        {"point_source": [{"at": [0.4, 0.55], "power": 1}], "boundary": COLD_WALLS},
        {"boundary": [*COLD_WALLS, {"tag": "top", "dirichlet": 1}]},
        {"boundary": [{"dirichlet": "x < 0.37"}]},
    ],
)
def test_an_infinite_energy_is_not_blamed_on_the_mesh(parts, mesh, capfd):
    assert pvem.solve({"mesh": {"source": mesh}, "time": STEADY} | parts).summary["estimated_error"] > 0.2
    assert not warnings_of(capfd)


def test_a_point_source_does_not_excuse_the_rest_of_the_mesh(capfd):
    pvem.solve(wire() | {"point_source": [{"at": [-2, 1], "power": 0.3}]})
    assert "away from point sources" in warnings_of(capfd)[1]


def test_an_estimate_that_is_not_finite_is_null(monkeypatch):
    monkeypatch.setattr("pvem.adapt.estimator.WEIGHTS", {1: (math.nan, 1, 1)})
    summary = solve("patch").summary
    assert summary["estimated_error"] is None and "mesh error" not in as_text(summary)


def test_a_term_with_no_strong_form_leaves_it_null(monkeypatch):
    with pvem.Solver("nafems-t2") as solver:
        monkeypatch.setattr(solver._backend.run.solution.equation.terms[-1], "strong_form", None)
        solver.advance()
        assert solver.summary()["estimated_error"] is None
