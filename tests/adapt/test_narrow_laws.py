"""[adapt] meets its tolerance or warns, also where a law is narrow or the field is nearly even."""

import math

import pytest
from support import DATA, solve

HEATER = DATA / "faults" / "adapt-misses-narrow-reaction.toml"


@pytest.mark.parametrize("scheme", ["sdirk", "rkl2"])
def test_a_large_even_rise_hides_no_error(scheme):
    summary = solve(DATA / "faults" / "adapt-floor-hides-error.toml", time__scheme=scheme, time__end=200).summary
    assert summary["errors"]["h1_relative"] < 0.05
    assert summary["estimated_error"] == pytest.approx(summary["errors"]["h1_relative"], rel=0.2)


@pytest.mark.parametrize(
    ("overrides", "power"),
    [
        ({}, 3.15),
        ({"equation__reaction": "1e4*exp(-((x - 0.37)^2 + (y - 0.43)^2)/(1e-4 + 1e-9*u))"}, math.pi),
        ({"equation__reaction": "100*exp(-((x - 0.37)/0.01)^2)*(1 + 1e-9*u)"}, math.pi**0.5),
    ],
)
def test_a_narrow_reaction_has_its_power(overrides, power, capfd):
    assert solve(HEATER, **overrides).summary["source_power"] == pytest.approx(power, rel=0.01)
    assert "warning" not in capfd.readouterr().err


def test_a_narrow_barrier_has_its_resistance(capfd):
    barrier = [{"conductivity": "1/(1 + 100*exp(-((x - 0.37)/0.01)^2))"}]
    summary = solve(HEATER, equation__reaction=0, material=barrier, adapt__tolerance=0.1).summary
    assert summary["boundary_flows"]["1"] == pytest.approx(1 / (1 + math.pi**0.5), rel=0.02)
    assert "warning" not in capfd.readouterr().err


@pytest.mark.parametrize(("limit", "value"), [("max_levels", 0), ("max_cells", 60)])
def test_a_limit_that_hides_a_reaction_is_warned_of(limit, value, capfd):
    solve(HEATER, **{f"adapt__{limit}": value})
    assert any("too low" in line and f"adapt.{limit}" in line for line in capfd.readouterr().err.splitlines())


def test_smooth_laws_ask_for_no_cells(capfd):
    summary = solve(HEATER, equation__reaction="-sin(3*x)*u", material=[{"conductivity": "1 + x*y*u"}]).summary
    assert summary["cells"] == 36 and "warning" not in capfd.readouterr().err
