"""Runs in time with [adapt], against exact solutions."""

import gc
import math

import numpy as np
import pytest
from exact_problems import front, spot
from support import solve

import pvem
from pvem.equation.discrete_case import DiscreteCase


def summaries_on_the_way(case, times, **overrides):
    with pvem.Solver(case, overrides={key.replace("__", "."): value for key, value in overrides.items()}) as solver:
        for time in times:
            solver.advance(time)
            yield solver.summary()


@pytest.mark.parametrize(
    ("order", "tolerance", "scheme"), [(1, 0.2, "auto"), (2, 0.1, "sdirk"), (3, 0.05, "rkl2"), (4, 0.03, "auto")]
)
def test_a_moving_spot_never_leaves_the_fine_cells(order, tolerance, scheme):
    keys = {"adapt__tolerance": tolerance, "method__order": order, "time__scheme": scheme, "time__tolerance": 1e-3}
    summaries = list(summaries_on_the_way(spot(0.03, end=0.2), [0, 0.07, 0.13, 0.2], **keys))
    for summary in summaries:
        assert summary["estimated_error"] == pytest.approx(summary["errors"]["h1_relative"], rel=0.35)
        assert summary["errors"]["h1_relative"] < 1.1 * tolerance
    # It has gone ten radii, and has left no fine cells behind.
    assert summaries[-1]["adapt"]["remeshings"] >= 3
    assert summaries[-1]["cells"] < 1.5 * summaries[1]["cells"]


def test_a_front_keeps_its_speed():
    summary = solve(front(100, 10, 30, "quad:10x1"), adapt__tolerance=0.02, method__order=2).summary
    assert summary["errors"]["h1_relative"] < 0.02 and summary["adapt"]["largest_estimated_error"] <= 0.02


def test_heat_stays_as_a_narrow_bump_spreads_across_a_periodic_side_and_the_mesh_returns():
    """No vertex of the given mesh sees the bump."""
    case = {
        "mesh": {"source": "quad:8x8", "periodic": ["x"]},
        "equation": {"initial": "10*y + 100*exp(-((x - 0.05)^2 + (y - 0.44)^2) / 0.01^2)"},
        "boundary": [{"tag": "top", "flux": 10}, {"tag": "bottom", "flux": -10}],
        "time": {"end": 0.5, "tolerance": 1e-3},
        "output": {"history_every": 0.02},
    }
    result = solve(case, adapt__tolerance=0.2)
    assert result.history["heat"][0] == pytest.approx(5 + math.pi * 1e-2, rel=1e-4)
    assert result.history["heat"] == pytest.approx(result.history["heat"][0], rel=1e-11)
    assert result.summary["cells"] == 64 < result.summary["adapt"]["most_cells"] / 10


@pytest.mark.parametrize("on_edge", [False, True])
def test_a_narrow_source_that_comes_on_late_and_moves_gives_all_its_heat(on_edge):
    torch = "(0.5 < t < 0.6) * exp(-((x - 2*t + 0.7)^2 + (y - {})^2) / 0.01^2)"
    data = (
        {"boundary": [{"tag": "top", "flux": torch.format(1)}]}
        if on_edge
        else {"equation": {"source": torch.format(0.4)}}
    )
    case = {"mesh": {"source": "quad:4x4"}, "material": [{"conductivity": 0.01}], "time": {"end": 1, "tolerance": 1e-3}}
    summary = solve(case | data, adapt__tolerance=0.25).summary
    power = math.sqrt(math.pi) * 0.01 if on_edge else math.pi * 1e-4
    assert summary["solution"]["heat"] == pytest.approx(0.1 * power, rel=2e-3)


def test_a_sudden_wall_value_with_a_fixed_step():
    case = {
        "mesh": {"source": "quad:8x1", "box": [0, 1, 0, 0.125]},
        "boundary": [{"tag": "left", "dirichlet": "t > 0.01"}],
        "time": {"end": 0.02, "scheme": "ssprk3"},
        "output": {"probes": [[0.05, 0.1]]},
    }
    assert solve(case, adapt__tolerance=0.1).summary["probes"][0] == pytest.approx(math.erfc(0.25), abs=2e-3)


@pytest.mark.parametrize(("end", "is_long"), [(0.05, False), (2, True)])
def test_steps_that_refinement_has_made_too_short_get_a_warning(capfd, end, is_long):
    overrides = {"mesh.source": "voronoi:64", "adapt.tolerance": 0.2, "time.end": end}
    with pvem.Solver("sj100", overrides=overrides) as solver:
        for time in np.linspace(0, 0.04, 5)[1:]:
            solver.advance(time)
    assert capfd.readouterr().err.count("operator applications remain; use --scheme auto") == is_long


def test_neumanns_melting_front():
    """Aluminium that freezes from one end, as in the validation study."""
    case = {
        "mesh": {"source": "quad:10x1", "box": [0, 0.1, 0, 0.01]},
        "material": [
            {"conductivity": "210 if u < 660 else 95", "capacity": "3e6 if u < 660 else 2.575974e6"}
            | {"latent_heat": 1.08e9, "melting": 660}
        ],
        "boundary": [{"tag": "left", "dirichlet": 580}],
        "equation": {"initial": 740},
        "time": {"end": 6, "tolerance": 1e-3},
    }
    summary = solve(case, adapt={"tolerance": 0.1, "max_levels": 4}).summary
    front = 0.1 * (1 - summary["materials"]["0"]["melted"])
    assert front == pytest.approx(2 * 0.27304913 * math.sqrt(7e-5 * 6), rel=0.02)


def test_a_field_that_does_not_diffuse_keeps_its_pattern():
    equation = {
        "fields": ["u", "v"],
        "initial": {"v": "exp(-((x - 0.3)^2 + (y - 0.6)^2) / 0.03^2)"},
        "source": {"u": 1},
    }
    case = {"mesh": {"source": "quad:4x4"}, "material": [{"conductivity": {"u": 1, "v": 0}}], "equation": equation}
    keys = {"time": {"end": 1e-3}, "output__probes": [[0.3, 0.6]], "adapt__tolerance": 0.2}
    assert solve(case, **keys).summary["fields"]["v"]["probes"][0] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(("key", "value"), [("max_levels", 2), ("max_cells", 400)])
def test_a_limit_is_kept_and_reported(capfd, key, value):
    summary = solve(spot(0.04, end=0.1), adapt={"tolerance": 0.01, key: value}, time__tolerance=1e-3).summary
    factor = summary["adapt"]["largest_estimated_error"] / 0.01
    assert f"{factor:.3g} times adapt.tolerance, since adapt.{key} = {value}" in capfd.readouterr().err
    assert summary["adapt"]["levels" if key == "max_levels" else "most_cells"] <= value
    assert summary["errors"]["h1_relative"] < 0.5


def test_old_meshes_are_freed_without_the_garbage_collector():
    case = spot(0.05, end=0.3)
    overrides = {"adapt.tolerance": 0.3, "time.tolerance": 1e-2}
    pvem.solve(case, overrides=overrides | {"time.end": 0.05})  # compiling a kernel leaves cycles that hold its callers
    gc.collect()
    before = sum(type(each) is DiscreteCase for each in gc.get_objects())
    gc.disable()
    try:
        with pvem.Solver(case, overrides=overrides) as solver:
            solver.advance()
            assert solver.summary()["adapt"]["remeshings"] > 3
            assert sum(type(each) is DiscreteCase for each in gc.get_objects()) == before + 1
    finally:
        gc.enable()


def test_values_that_the_caller_sets_are_followed():
    with pvem.Solver({"mesh": {"source": "quad:8x8"}, "time": {"end": 0.02}, "adapt": {"tolerance": 0.1}}) as solver:
        solver.advance(0.01)
        solver.set_values("cos(pi*x)")
        solver.advance()
        assert solver.sample([[0, 0.3]])[0] == pytest.approx(np.exp(-(np.pi**2) * 0.01), abs=0.02)
        assert solver.summary()["cells"] > 64


def test_a_single_given_cell_does_not_shorten_the_steps():
    keys = {"adapt__tolerance": 0.4, "time__tolerance": 1e-3}
    one, many = (solve(spot(0.05, 0.02, source), **keys).summary["steps"] for source in ("quad:1x1", "quad:4x4"))
    assert one < 2 * many


def test_a_reset_discretises_the_coarsest_mesh_once(monkeypatch):
    case = {"parameters": {"a": 1}, "mesh": {"source": "quad:4x4"}, "equation": {"initial": "a*x"}, "time": {"end": 1}}
    with pvem.Solver(case | {"adapt": {"tolerance": 0.5}}) as solver:
        built = []
        build = DiscreteCase.__init__
        monkeypatch.setattr(DiscreteCase, "__init__", lambda *args, **keys: built.append(build(*args, **keys)))
        solver.reset(a=2)
        assert len(built) == 1 and solver.summary()["solution"]["max"] == 2
