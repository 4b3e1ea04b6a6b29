"""`steady` gives the state that a run in time would reach, or says why not."""

import numpy as np
import pytest
from law_cases import judge
from scipy.optimize import brentq
from support import DATA, solve

from pvem import InputError, RunError

BAR = {"mesh": {"source": "quad:10x1"}, "time": {"scheme": "steady"}}
HELD = BAR | {"boundary": [{"tag": ["left", "right"], "dirichlet": 0}]}
THROUGH = BAR | {"boundary": [{"tag": "left", "flux": 2}, {"tag": "right", "flux": -2}]}


def fault(name, **overrides):
    return solve(DATA / "faults" / f"{name}.toml", **overrides).summary


def extremes(case, **overrides):
    solution = solve(case, **overrides).summary["solution"]
    return solution["min"], solution["max"]


def test_no_pole_is_crossed(capfd):
    long_run = fault("steady-monod", time={"scheme": "sdirk", "end": 0.1, "tolerance": 1e-3}, equation__initial=0)
    assert fault("steady-monod")["solution"]["min"] == pytest.approx(long_run["solution"]["min"], rel=1e-4)
    assert "warning" not in capfd.readouterr().err


@pytest.mark.parametrize("overrides", [{}, {"equation__initial": 0}])
def test_a_radiating_gap(overrides):
    flux = 1e7 * 0.004 / 2
    tube = 300 + flux * 0.004 / 15 * np.log(5 / 4)
    pellet = brentq(lambda u: 4 * 5.670374419e-8 * 0.8 * ((u + tube) / 2) ** 3 * (u - tube) - flux, 300, 2000)
    assert fault("steady-gap", **overrides)["probes"] == pytest.approx([pellet], abs=0.1)


def test_a_coefficient_that_is_undefined_below_its_ambient():
    assert fault("wrong-key-named")["solution"]["min"] == pytest.approx(293 + (100 / 1.31) ** 0.75)
    with pytest.raises(RunError, match=r"robin.coefficient is negative or undefined at u = 0"):
        fault("wrong-key-named", equation__initial=0)
    with pytest.raises(InputError, match=r"robin.coefficient is not finite at u = 0"):
        fault("wrong-key-named", time={"end": 1})


@pytest.mark.parametrize(("initial", "reached"), [(0.29, 0), (0.31, 1), (0.55, 1), (-3, 0), (0.1, 0)])
def test_the_initial_state_chooses_between_stable_states(initial, reached):
    found = extremes(BAR, equation={"reaction": "u*(1 - u)*(u - 0.3)", "initial": initial})
    assert found == pytest.approx((reached, reached), abs=1e-9)


def test_a_start_at_which_the_reaction_has_no_slope():
    """The roots are -1.53, -0.35 and 1.88, and the rate is positive from the start to the last."""
    found = extremes(BAR, material__conductivity=1e-12, equation={"reaction": "1 + 3*u - u^3", "initial": 1})
    assert found == pytest.approx([2 * np.cos(np.pi / 9)] * 2)


def test_a_faint_seed_grows(capfd):
    assert extremes(BAR, equation={"reaction": "u*(1 - u)", "initial": 1e-8}) == pytest.approx((1, 1))
    assert "warning" not in capfd.readouterr().err


def test_a_narrow_sink_holds_the_state():
    reaction = "1 - u/10 - 3*exp(-((u - 2)/0.001)^2)"
    level = brentq(lambda u: 1 - u / 10 - 3 * np.exp(-(((u - 2) / 0.001) ** 2)), 1, 2)
    assert extremes(BAR, equation__reaction=reaction) == pytest.approx((level, level))


@pytest.mark.parametrize(
    ("equation", "is_unstable"),
    [
        ({"reaction": "1 + 9.5*u"}, False),  # the first eigenvalue is pi^2
        ({"reaction": "1 + 10.5*u"}, True),
        ({"reaction": "1 + 3000*u*(abs(x - 0.5) < 0.1)"}, True),
        ({"reaction": "20*u*(1 - u)"}, True),  # it starts at rest
        ({"fields": ["a", "b"], "reaction": {"a": "1 + 9*a - 20*b", "b": "20*a + 9*b"}}, False),
        ({"fields": ["a", "b"], "reaction": {"a": "1 + 11*a - 20*b", "b": "20*a + 11*b"}}, True),
    ],
    ids=str,
)
def test_an_unstable_state_gets_a_warning(equation, is_unstable, capfd):
    solve(HELD, equation=equation)
    assert ("is unstable" in capfd.readouterr().err) == is_unstable


def test_joule_heating_past_runaway(capfd):
    fault("steady-state-unstable")
    assert "is unstable" in capfd.readouterr().err


@pytest.mark.parametrize(("strength", "initial"), [(4, 0), (2, "8*sin(pi*x)")])
def test_an_explosion_is_no_steady_state(strength, initial, capfd):
    """Bratu's problem has no solution above 3.51. Below, it explodes from above its unstable solution."""
    try:
        solve(HELD, equation={"reaction": f"{strength}*exp(u)", "initial": initial})
    except RunError as error:
        assert "no steady state was found" in str(error)
    else:
        assert strength < 3.51 and "is unstable" in capfd.readouterr().err


@pytest.mark.parametrize("reaction", ["2 - u/(u + 1)", "2 - tanh(u)", "exp(-u)", "1 - u^2*(x < -1)"])
def test_a_loss_that_cannot_balance_the_source(reaction):
    with pytest.raises(RunError, match="no steady state was found"):
        solve(BAR, equation__reaction=reaction)


@pytest.mark.parametrize("time", [{"scheme": "steady"}, {"end": 10}], ids=str)
def test_nothing_is_colder_than_absolute_zero(time):
    with pytest.raises(RunError, match="below absolute zero"):
        fault("below-absolute-zero", time=time)


@pytest.mark.parametrize("time", [{"scheme": "steady"}, {"end": 10}], ids=str)
@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ({"boundary": [{"tag": "right", "robin": {"coefficient": "5 - u", "ambient": 0}}]}, "coefficient is negative"),
        ({"contact": [{"where": "x == 0.5", "conductance": "5 - u"}]}, "conductance is negative"),
        (
            {"boundary": [{"tag": "right", "radiation": {"emissivity": "0.5 + u/10", "ambient": 0, "unit": "C"}}]},
            "emissivity is outside 0 to 1",
        ),
    ],
    ids=["robin", "contact", "emissivity"],
)
def test_a_coefficient_stays_in_its_range(parts, message, time):
    held = [{"tag": "left", "dirichlet": 40}]
    with pytest.raises(RunError, match=message):
        solve(BAR | parts | {"time": time, "equation": {"initial": 1}, "boundary": held + parts.get("boundary", [])})


def test_a_coefficient_of_zero_joins_and_holds_nothing():
    with pytest.raises(InputError, match=r"no steady state.*gains heat at the rate 0\.5,"):
        fault("steady-cut-off-by-contact")
    with pytest.raises(InputError, match="loses heat at the rate 1,"):
        solve(BAR, equation={"source": -1, "reaction": "-u*(x > 2)"})


@pytest.mark.parametrize("order", [1, 3])
def test_balanced_fluxes_keep_the_initial_heat(order):
    assert extremes(THROUGH, equation__initial="10*x", method__order=order) == pytest.approx((4, 6))


def test_a_reaction_that_is_free_of_u_on_a_piece_counts_in_its_balance():
    """The right half gains 1 and loses 1, and keeps its mean of 0 under a parabola."""
    case = BAR | {"contact": [{"where": "x == 0.5", "conductance": 0}], "boundary": [{"tag": "right", "flux": -1}]}
    assert extremes(case, equation__reaction="-u if x < 0.5 else 2") == pytest.approx((-1 / 6, 1 / 12), abs=2e-3)


def test_each_piece_keeps_its_own_heat():
    contact = [{"where": "x == 0.5", "conductance": 0}]
    assert extremes(BAR, contact=contact, equation__initial="x") == pytest.approx((0.25, 0.75))


def test_the_heat_that_is_kept_is_the_enthalpy():
    """With c = K = u, u^2 / 2 is both the heat and Kirchhoff's potential."""
    found = extremes(THROUGH, material={"capacity": "u", "conductivity": "u"}, equation__initial=3)
    assert found == pytest.approx((7**0.5, 11**0.5), rel=1e-6)


def test_an_insulated_exchange_keeps_the_sum():
    equation = {"fields": ["a", "b"], "reaction": {"a": "b - 3*a", "b": "3*a - b"}, "initial": {"a": "8*x", "b": 0}}
    assert extremes(BAR, equation=equation) == pytest.approx((1, 1))


@pytest.mark.parametrize("reaction", [0, "-(1 + x)*u"])
def test_a_plain_linear_case_takes_one_solve(reaction):
    work = solve(HELD, equation={"source": 1, "reaction": reaction}).summary["work"]
    assert (work["solves"], work["factorizations"]) == (1, 1)


@pytest.mark.parametrize("seed", [0, 2, 4, 6, 12, 18])
def test_steady_agrees_with_a_long_run(seed):
    case, error_ratio = judge(seed)
    assert error_ratio <= 1, case


@pytest.mark.parametrize(("melting", "is_partly_molten"), [(0.3, True), (0.15, False), ([0.2, 0.4], False)])
def test_an_insulated_body_keeps_the_heat_of_each_material(melting, is_partly_molten, capfd):
    """The left half starts with 0.105 and the right with 12. The left takes up 10 as it melts."""
    wax = {"capacity": "1 + u", "latent_heat": 10, "melting": melting, "initial": 0.1}
    case = {"mesh": {"source": "quad:4x2"}, "material": [wax, {"where": "x > 0.5", "capacity": 6, "initial": 2}]}
    if is_partly_molten:
        wax["latent_heat"] = 20
    solution = solve(case, time__scheme="steady").summary["solution"]
    assert ("rests at a sharp melting point" in capfd.readouterr().err) == is_partly_molten
    if is_partly_molten:
        assert solution["max"] == pytest.approx(0.3)
    else:
        assert solution["heat"] == pytest.approx(12.105 / 2)
