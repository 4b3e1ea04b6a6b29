"""Steps resolve the features of the laws in u."""

import numpy as np
import pytest
from law_cases import judge
from scipy.integrate import quad, solve_ivp
from support import DATA, solve

import pvem

WINDOW = DATA / "faults" / "steps-over-window-in-u.toml"
BODY = {"mesh": {"source": "quad:1x1"}, "output": {"probes": [[0, 0]]}}


@pytest.mark.parametrize("scheme", ["auto", "sdirk"])
def test_a_narrow_sink_balances_a_flux(scheme):
    found = solve(WINDOW, time__scheme=scheme).summary["probes"]
    assert found == pytest.approx([100 - 2 * np.log(2.5) ** 0.5], abs=0.01)


@pytest.mark.parametrize("seed", range(1, 16, 2))
def test_a_window_of_any_shape_in_any_units(seed):
    case, error_ratio = judge(seed)
    assert error_ratio <= 1, case


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
@pytest.mark.parametrize(
    ("window", "area"),
    [
        ("exp(-(u - 0.4)^2/(1e-6*(1 + x)))", None),  # no one coordinate carries it
        ("(u > 0.4 + x/10)*(u < 0.402 + x/10)", 0.002),
        ("peak(u)", None),
    ],
)
def test_a_window_delays_the_warming(window, area, scheme):
    shapes = {"e": lambda u: np.exp(-(u**2) / 1e-6), "p": lambda u: max(0, 1 - abs(u) / 1e-3)}
    delay = area or quad(lambda u: 1 / (1 - shapes[window[0]](u) / 2) - 1, -0.01, 0.01, points=[-1e-3, 0, 1e-3])[0]
    case = BODY | {
        "tables": {"peak": {"points": [[0.399, 0], [0.4, 1], [0.401, 0]]}},
        "material": {"conductivity": 1e-12},
    }
    found = solve(case, equation__reaction=f"1 - {window}/2", time={"end": 1, "scheme": scheme}).summary["probes"][0]
    assert 1 - found == pytest.approx(delay, rel=0.1 if area else 0.03)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk", "ssprk3"])
def test_a_boiling_curve(scheme):
    robin = {"coefficient": "1e-3 + 0.02*exp(-((u - 400)/3)^2)", "ambient": 20}
    case = BODY | {"boundary": [{"robin": robin}], "material": {"conductivity": 1e-9}, "equation": {"initial": 800}}
    rate = lambda _, u: -4 * (1e-3 + 0.02 * np.exp(-(((u - 400) / 3) ** 2))) * (u - 20)  # noqa: E731
    truth = solve_ivp(rate, (0, 300), [800], max_step=0.3, rtol=1e-8).y[0, -1]
    found = solve(case, time={"end": 300, "scheme": scheme}).summary["probes"]
    assert found == pytest.approx([truth], abs=0.1 if scheme == "ssprk3" else 0.02)


@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_threshold_that_is_passed_and_left_within_a_step(scheme):
    """T = t (2 - t) is over 0.99 for a time of 0.2, and both schemes follow it exactly with any step."""
    equation = {"fields": ["dose", "T"], "source": {"T": "2 - 2*t"}, "reaction": {"dose": "T > 0.99"}}
    found = solve(BODY, equation=equation, material__conductivity=0, time={"end": 2.9, "scheme": scheme}).summary
    assert found["probes"] == pytest.approx([0.2], abs=1e-4)


@pytest.mark.parametrize(("dt", "skips"), [(0.13, True), (0.002, False)])
@pytest.mark.parametrize("scheme", ["rkl2", "ssprk3"])
def test_a_given_step_warns_if_it_passes_over_a_window(scheme, dt, skips, capfd):
    case = BODY | {"material": {"conductivity": 1e-12}, "equation": {"reaction": "1 - exp(-((u - 0.41)/0.004)^2)/2"}}
    summary = solve(case, time={"end": 0.52, "dt": dt, "scheme": scheme}).summary
    assert summary["steps"] == round(0.52 / dt)
    assert ("passes over a peak or a switch" in capfd.readouterr().err) == skips


def test_a_field_that_is_switched_on_from_zero():
    """The slab is nearly uniform, and cools with the time constant 4000 (1 + Bi/3)."""
    summary = solve(DATA / "faults" / "switched-field-from-zero-stops.toml").summary
    assert summary["fields"]["dose"]["probes"] == pytest.approx([4000 * (1 + 0.02 / 3) * np.log(630 / 580)], rel=1e-3)


@pytest.mark.parametrize("scheme", ["sdirk", "ssprk3"])
def test_a_restart_takes_the_same_steps(scheme, tmp_path):
    case = BODY | {"equation": {"reaction": "1 - exp(-((u - 0.5)/0.01)^2)/2"}}
    case |= {"time": {"end": 1, "scheme": scheme}, "output": {"every": 0.25}}
    whole = solve(case, output__directory=tmp_path / "whole").summary
    with pvem.Solver(case, overrides={"output.directory": tmp_path / "parts"}) as solver:
        solver.advance(0.5)
    parts = solve(case, output__directory=tmp_path / "parts", restart=True).summary
    assert parts["steps"] == whole["steps"]
    assert parts["solution"] == pytest.approx(whole["solution"], rel=1e-14)


def test_a_long_first_step_does_not_end_at_an_unstable_state():
    equation = {"reaction": "u*(1 - u)*(u - 0.3)", "initial": 0.32}
    assert solve(BODY, equation=equation, time={"end": 1e9, "scheme": "sdirk"}).summary["probes"] == pytest.approx([1])
