"""Cases that once gave a wrong answer in silence, and attempts to break each promise of the manual."""

import numpy as np
import pytest
from support import DATA, figures, solve, summary_of

import pvem
from pvem import RunError

SQUARE = {"mesh": {"source": "quad:2x2"}, "time": {"end": 1}}


def fault(name, **overrides):
    return solve(DATA / "faults" / f"{name}.toml", **overrides).summary


@pytest.mark.parametrize(
    ("name", "key", "value", "accuracy"),
    [
        ("absorption", "source_power", 1, 1e-6),
        ("small-source", "source_power", 1, 2e-4),
        ("auto-stiff-sink", "probes.0", 0.5, 1e-6),
        ("far-first-guess", "solution.max", 0, 1e-12),
        ("flash-exponential", "probes.0", 1.25, 1e-5),
        ("gaussian-flash-kelvin", "probes.0", 301.25, 1e-5),
        ("half-order", "probes.1", 0.77217, 1e-4),
        ("order-1.5", "probes.1", 0.81967, 2e-4),
        ("kelvin", "probes.0", 300.020613, 1e-6),
        ("linear-fin", "probes.0", 400, 1e-5),
        ("radiating-plate", "probes.0", 315.144, 1e-3),
        ("long-given-step", "solution.min", 1, 1e-3),
        ("pulse-between-steps", "solution.heat", 0.002 * np.pi**0.5, 1e-8),
        ("pulse-train-mod", "probes.0", 12.5, 1e-4),
        ("second-pulse", "solution.heat", 0.0025 * np.pi**0.5, 1e-9),
        ("thermostat", "solution.max", 1, 1e-4),
        ("weld-then-cool", "probes.0", 120, 1e-3),
    ],
)
def test_the_right_value(name, key, value, accuracy, capfd):
    assert figures(fault(name))[key] == pytest.approx(value, abs=accuracy)
    said = capfd.readouterr().err
    # The absorbing layer is a thirtieth of a cell. It has its power, but the temperature is not resolved.
    assert said.count("warning") == said.count("the mesh is too coarse") == (name == "absorption")


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_decay_is_followed_in_every_mode(scheme):
    solution = fault("decay-patch", mesh__source="voronoi:200", time__scheme=scheme)["solution"]
    assert solution["min"] / np.exp(-20) > -0.3 and 0.98 < solution["max"] / np.exp(-20) < 1.3


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_fast_sink_and_a_thin_film_at_every_order(order):
    sink = fault("fast-sink", method__order=order)["solution"]
    assert sink["min"] > -0.4 and sink["max"] == 1
    assert fault("thin-film", method__order=order)["probes"] == pytest.approx(
        [100, 100, 0, 0], abs=1.3 if order == 1 else 0.1
    )


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_growth_from_almost_nothing(scheme):
    equation = {"reaction": "63*u*(1 - u)", "initial": "exp(-63)"}
    assert solve(SQUARE, equation=equation, time__scheme=scheme).values == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_constant_added_to_u_changes_neither_the_steps_nor_the_accuracy(scheme):
    def run(offset):
        case = {"mesh__source": "quad:10x10", "time__scheme": scheme, "time__end": 100, "equation__initial": offset}
        return solve(DATA / "faults" / "kelvin.toml", **case)

    plain = run(0)
    shifted = run(300)
    assert shifted.summary["steps"] == pytest.approx(plain.summary["steps"], rel=0.05)
    assert shifted.values - 300 == pytest.approx(plain.values, abs=1e-5 * plain.values.max())


def test_the_absolute_tolerance_and_the_longest_step_are_kept_to():
    decay = SQUARE | {"equation": {"initial": 1, "reaction": "-20*u"}}
    strict, loose = (solve(decay, time__scheme="sdirk", time__absolute_tolerance=a).summary for a in (0, 1e-4))
    assert strict["solution"]["max"] == pytest.approx(np.exp(-20), rel=1e-4)
    assert loose["steps"] < strict["steps"] / 3 and abs(loose["solution"]["max"]) < 1e-4
    for scheme in ("auto", "sdirk", "ssprk3", "implicit-euler"):
        assert solve(SQUARE, time__scheme=scheme, time__max_dt=0.01).summary["dt"] == pytest.approx(0.01)


def test_a_callable_is_said_to_be_unseen_until_its_step_is_capped(capfd):
    case = SQUARE | {"equation": {"source": lambda t, x, y: np.exp(-(((t - 0.41) / 0.002) ** 2))}}
    solve(case)
    assert "set time.max_dt" in capfd.readouterr().err
    assert solve(case, time__max_dt=0.002).summary["solution"]["heat"] == pytest.approx(0.002 * np.pi**0.5, rel=1e-5)
    assert "warning" not in capfd.readouterr().err


@pytest.mark.parametrize(("scheme", "dt"), [("euler", None), ("implicit-euler", None), ("sdirk", 0.1), ("rkl2", 0.1)])
def test_fixed_steps_land_on_a_pulse_and_say_that_its_error_is_uncontrolled(scheme, dt, capfd):
    heat = fault("pulse-between-steps", time__scheme=scheme, time__dt=dt)["solution"]["heat"]
    assert heat == pytest.approx(0.002 * np.pi**0.5, rel=0.02) and "change too fast" in capfd.readouterr().err
    box = fault("pulse-between-steps", time__scheme=scheme, time__dt=dt, equation__source="t^2 > 0.3 and t^3 < 0.1644")
    assert box["solution"]["heat"] == pytest.approx(0.1644 ** (1 / 3) - 0.3**0.5, rel=1e-9)


@pytest.mark.parametrize("scheme", ["auto", "ssprk3"])
def test_a_sharp_edged_heater_that_crosses_in_an_instant(scheme):
    source = "1e4 * (abs(x - 1e3*(t - 0.7)) < 0.05)"
    summary = solve(
        SQUARE, mesh__source="quad:10x1", equation__source=source, time__scheme=scheme, time__tolerance=1e-4
    ).summary
    assert summary["solution"]["heat"] == pytest.approx(1, rel=0.02)


def test_what_cannot_be_resolved_is_said(capfd):
    solve(SQUARE, equation__source="exp(-((x - t)^2 + (y - 0.3)^2)/0.02^2)", time__tolerance=1e-2)
    assert "too narrow for the mesh" in capfd.readouterr().err
    pvem.Solver(SQUARE | {"equation": {"source": "sin(1e9*t)"}}).close()
    assert "changes too often" in capfd.readouterr().err


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk", "steady"])
@pytest.mark.slow
def test_a_thermostat_that_chatters_is_refused_with_its_remedy(scheme):
    equation = {"reaction": "1e4*(u < 1) - 10*u"}
    with pytest.raises(RunError, match="give the jump a width"):
        solve(SQUARE, mesh__source="quad:1x1", equation=equation, time__scheme=scheme, time__end=100)
    equation = {"reaction": "1e4*(1 - tanh((u - 1)/0.01))/2 - 10*u", "initial": 1}
    assert solve(SQUARE, equation=equation, time__scheme=scheme, time__end=0.003).values == pytest.approx(
        1.03, abs=0.01
    )


def test_an_undershoot_is_not_called_a_blow_up():
    with pytest.raises(RunError, match=r"reaction is undefined at u = -.*guard the formula"):
        solve(SQUARE, equation={"initial": 0.5, "reaction": "-2 + 0.01*u*log(u)"}, time__scheme="rkl2")


@pytest.mark.parametrize(
    "options",
    [["-ksp_type", "preonly", "-pc_type", "gamg"], ["-pc_type", "jacobi", "-ksp_rtol", "0.1"], ["-snes_rtol", "0.5"]],
)
@pytest.mark.slow
def test_no_option_of_petscs_loosens_the_answer(options):
    case = ["--mesh", "voronoi:2000"] + ["--set", "equation.reaction=-u^2"] * ("-snes_rtol" in options)
    expected = solve(
        "nafems-t4", mesh__source="voronoi:2000", equation__reaction="-u^2" * ("-snes_rtol" in options) or None
    )
    assert summary_of("nafems-t4", *case, "--", *options)["probes"] == pytest.approx(
        expected.summary["probes"], rel=1e-8
    )


def test_auto_changes_scheme_when_a_reaction_turns_stiff_and_a_restart_follows(tmp_path):
    case = {"mesh": {"source": "quad:6x6"}, "time": {"end": 1, "tolerance": 1e-4}, "output": {"every": 0.25}}
    case |= {"equation": {"reaction": "-1e10*(t > 0.1)*(u - sin(t))", "initial": 0}, "material": {"conductivity": 0.01}}
    whole = solve(case)
    assert whole.summary["scheme"] == "sdirk" and whole.summary["seconds"]["halo_wait"] is not None
    assert whole.values == pytest.approx(np.sin(1), abs=1e-4)
    with pvem.Solver(case, overrides={"output.directory": tmp_path}) as solver:
        solver.advance(0.5)
    assert solve(case, output__directory=tmp_path, restart=True).summary["steps"] == whole.summary["steps"]


def test_strong_anisotropy_across_the_mesh_needs_a_higher_order():
    case = {
        "mesh": {"source": "voronoi:1000"},
        "parameters": {"ratio": 1e6},
        "material": {"conductivity": [["ratio", 0], [0, 1]]},
        "boundary": {"tag": ["bottom", "top"], "dirichlet": 0},
        "equation": {"source": "pi^2*sin(pi*y)"},
        "time": {"scheme": "steady"},
    }
    first, third = (solve(case, method__order=order).summary["solution"]["max"] for order in (1, 3))
    print(first, third)
    assert first < 0.1 and third == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize("offset", [0, 1e3, 1e6])
def test_stable_steps_land_on_a_kink_at_any_height(offset):
    tent = f"{offset} + max(0, 1 - abs(t - 0.4)/0.006)"
    case = {"mesh": {"source": "quad:1x1"}, "equation": {"source": tent}, "time": {"end": 1, "scheme": "ssprk3"}}
    assert solve(case).summary["solution"]["heat"] - offset == pytest.approx(0.006, rel=1e-5)


def test_a_smooth_front_beside_coarse_edges_takes_few_steps():
    front = "1/(1 + exp((0.8*x + 0.6*y - 50)/sqrt(2) - 0.4*t))"
    case = {"mesh": {"source": "quad:5x5", "box": [0, 100, 0, 100]}, "boundary": {"dirichlet": front}}
    assert solve(case, time={"end": 1}).summary["steps"] < 100


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk"])
def test_leaving_out_the_cells_far_from_a_spot_changes_nothing(scheme):
    """Nothing is left out for a callable."""
    case = {"mesh": {"source": "quad:24x24"}, "material": {"conductivity": 0.01}}
    case["time"] = {"end": 1, "dt": 1 / 200, "scheme": scheme}
    formula = solve(case, equation__source="exp(-((x - 0.2 - 0.6*t)^2 + (y - 0.5)^2)/0.04^2)")
    function = solve(
        case, equation__source=lambda t, x, y: np.exp(-((x - 0.2 - 0.6 * t) ** 2 + (y - 0.5) ** 2) / 0.04**2)
    )
    assert formula.values == pytest.approx(function.values, abs=1e-14)
