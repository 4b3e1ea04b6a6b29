"""Properties in u, melting, radiation, axisymmetry, contact, tables and point sources: rates, balances and refusals."""

import numpy as np
import pytest
from support import rates, solve

import pvem
from pvem import InputError, RunError
from pvem.formula.lookup import Lookup

SQUARE = {"mesh": {"source": "quad:4x4"}, "time": {"end": 0.01}}
HALVES = {
    "mesh": {"source": "voronoi:40", "interfaces": ["x = 0.5"]},
    "material": [
        {"name": "a", "conductivity": 1, "capacity": 1},
        {"name": "b", "where": "x > 0.5", "conductivity": 4, "capacity": 2},
    ],
}
TENSOR = [["2 + u", "0.3*u*x"], ["0.3*u*x", "1 + u^2 + t"]]


def convergence(case, order, counts=(6, 12)):
    runs = [solve(case, mesh__source=f"voronoi:{count**2}", method__order=order).summary for count in counts]
    return rates(runs, "l2")[0], rates(runs, "h1")[0]


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("conductivity", "axisymmetric"), [("1 + u^2", False), (TENSOR, False), (2, True), ("exp(u/2)", True)], ids=str
)
def test_rates_in_a_steady_state(order, conductivity, axisymmetric):
    case = {
        "mesh": {"axisymmetric": axisymmetric},
        "material": {"conductivity": conductivity},
        "boundary": [{"tag": ["right", "bottom", "left"][: 3 - axisymmetric], "dirichlet": "exact"}],
        "equation": {"exact": "cos(2*x)*sin(1 + y)", "initial": 0},
        "time": {"scheme": "steady"},
    }
    loss = {"coefficient": "1 + u^2", "ambient": "exact"}
    case["boundary"].append({"tag": "top", "flux": "exact_flux", "robin": loss})
    l2, h1 = convergence(case, order, (8, 20) if order < 3 else (6, 14))
    assert l2 > order + 0.5 and h1 > order - 0.2


@pytest.mark.parametrize(
    ("order", "scheme", "axisymmetric"),
    [(1, "ssprk3", False), (1, "sdirk", True), (2, "sdirk", False), (3, "ssprk104", True), (4, "rkl2", False)],
)
@pytest.mark.slow
def test_rates_in_time(order, scheme, axisymmetric):
    end = 0.2 if scheme == "sdirk" else 0.01
    case = {
        "mesh": {"axisymmetric": axisymmetric},
        "material": {"conductivity": "0.1*(1 + u^2 + 9*t)", "capacity": "1 + x + u^2/2" if order == 1 else "1 + x"},
        "boundary": {"tag": ["right", "bottom", "top", "left"][: 4 - axisymmetric], "dirichlet": "exact"},
        "equation": {"exact": f"cos(2*x)*sin(1 + y)*(1 + 0.2*t/{end})"},
        "time": {"end": end, "scheme": scheme, "dt": {"sdirk": end / 4, "rkl2": end / 50}.get(scheme)},
    }
    l2, h1 = convergence(case, order, (8, 16) if order < 4 else (5, 10))
    assert l2 > order + 0.6 and h1 > order - 0.3


@pytest.mark.parametrize("conductivity", ["2.2 if u < 0 else 0.6", "k(u)"])
def test_a_conductivity_that_jumps_gives_the_exact_steady_flow(conductivity):
    """Kirchhoff's potential is linear in x, and runs from -22 to 12."""
    case = {
        "mesh": {"source": "voronoi:400"},
        "tables": {"k": {"points": [[-1, 2.2], [0, 0.6]], "interpolation": "step"}},
        "material": {"conductivity": conductivity},
        "boundary": [{"tag": "left", "dirichlet": -10}, {"tag": "right", "dirichlet": 20}],
        "time": {"scheme": "steady"},
    }
    result = solve(case)
    potential = 34 * result.points[:, 0] - 22
    assert result.summary["boundary_flows"] == pytest.approx({"0": -34, "1": 34})
    assert result.values == pytest.approx(potential / np.where(potential < 0, 2.2, 0.6), abs=1e-7)


@pytest.mark.parametrize("scheme", ["euler", "ssprk3", "ssprk104", "rkl2", "implicit-euler", "sdirk"])
@pytest.mark.parametrize("melting", [0.5, [0.4, 0.7]], ids=str)
def test_heat_is_balanced_through_melting_and_contact(scheme, melting):
    case = HALVES | {
        "boundary": {"tag": "left", "flux": 3},
        "contact": {"between": ["a", "b"], "conductance": 5},
        "point_source": {"at": [0.8, 0.3], "power": 2},
        "time": {"end": 0.15, "scheme": scheme, "tolerance": 1e-3},
        "output": {"history_every": 0.05},
    }
    changes = {"material.a.latent_heat": 0.7, "material.a.melting": melting, "material.a.conductivity": "1 + u"}
    changes |= {"material.b.capacity": "2 + sin(u)", "material.b.source": 2, "material.b.initial": 0.2}
    result = pvem.solve(case, overrides=changes)
    history = result.history
    accuracy = 1e-7 if scheme in ("implicit-euler", "sdirk") else 1e-11
    assert history["heat"] - history["heat"][0] == pytest.approx(6 * history["time"], abs=accuracy)
    assert history["heat"][0] == pytest.approx(0.5 * (0.4 + 1 - np.cos(0.2)))
    assert history["heat_a"] + history["heat_b"] == pytest.approx(history["heat"])
    assert history["melted_a"][0] == 0 and 0.1 < history["melted_a"][-1] < 0.9
    assert result.summary["materials"]["b"]["melted"] is None


def test_the_stable_step_follows_a_capacity_that_vanishes_far_below():
    case = SQUARE | {"equation": {"initial": 300}, "time": {"end": 1000, "scheme": "ssprk3"}}
    varying, constant = (solve(case, material__capacity=capacity).summary["steps"] for capacity in ("u", 300))
    assert constant <= varying <= 1.3 * constant


def test_a_uniform_body_melts_at_its_melting_point():
    material = {"capacity": 2, "latent_heat": 4, "melting": 1, "source": 1}
    history = solve(SQUARE, material=material, time={"end": 8}, output__history_every=1).history
    assert history["max"] == pytest.approx([0, 0.5, 1, 1, 1, 1, 1, 1.5, 2])
    assert history["melted_0"] == pytest.approx([0, 0, 0, 0.25, 0.5, 0.75, 1, 1, 1])


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("selector", [{"between": ["a", "b"]}, {"between": ["b", "a"]}, {"where": "x == 0.5"}], ids=str)
def test_a_contact_is_a_resistance_in_series(tmp_path, order, selector):
    case = HALVES | {"contact": selector | {"name": "glue", "conductance": 8}, "time": {"scheme": "steady"}}
    case["boundary"] = [{"tag": "left", "dirichlet": 3}, {"tag": "right", "dirichlet": 0}]
    summary = solve(case, method__order=order, output__directory=tmp_path).summary
    assert summary["contact_flows"] == pytest.approx({"glue": -4 if selector.get("between") == ["b", "a"] else 4})
    assert summary["materials"]["a"] == pytest.approx(
        {"area": 0.5, "mean": 2, "min": 1, "max": 3, "heat": 1, "melted": None}
    )
    assert summary["boundary_length"] == pytest.approx(4)
    saved = pvem.read_result(tmp_path)
    assert set(np.round(saved.solution()[np.isclose(saved.points[:, 0], 0.5)], 9)) == {1, 0.5}
    del case["boundary"][1]
    after = solve(case, method__order=2, equation__initial_from=tmp_path, time={"end": 1e-9}).history
    assert (after["min_a"][0], after["max_b"][0]) == pytest.approx((1, 0.5))


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_a_transient_starts_from_a_steady_result_at_full_order(tmp_path, order):
    case = {"method__order": order, "mesh__source": "voronoi:30", "equation__exact": "exp(x)*sin(y)"}
    steady = solve("patch", **case, output__directory=tmp_path)
    later = solve("patch", **case, equation__initial_from=tmp_path, time={"end": 1e-5, "scheme": "ssprk3"})
    assert later.values == pytest.approx(steady.values, abs=1e-12)
    assert later.summary["errors"] == pytest.approx(steady.summary["errors"], rel=1e-6)
    case["mesh__source"] = "distorted:9x9"
    elsewhere = solve("patch", **case, equation__initial_from=tmp_path, time={"end": 1e-12, "scheme": "euler"})
    assert elsewhere.summary["errors"]["l2"] < 3 * steady.summary["errors"]["l2"]
    with pytest.raises(InputError, match="the saved mesh does not cover"):
        solve("patch", mesh__box=[0, 2, 0, 1], equation__initial_from=tmp_path)


@pytest.mark.parametrize("order", [1, 3])
def test_a_law_with_a_pole_at_zero_needs_no_first_guess(order):
    boundary = [{"tag": "left", "dirichlet": 300}, {"tag": "right", "dirichlet": 600}]
    case = SQUARE | {"boundary": boundary, "material": {"conductivity": "4e4/u"}, "time": {"scheme": "steady"}}
    assert solve(case, method__order=order).summary["boundary_flows"]["1"] == pytest.approx(4e4 * np.log(2))


@pytest.mark.parametrize(("order", "scheme"), [(1, "sdirk"), (2, "rkl2")])
def test_a_front_enters_a_dry_porous_medium(order, scheme):
    """The wave u = max(t - x, 0) travels at the speed 1."""
    case = {
        "mesh": {"source": "voronoi:40", "box": [0, 1, 0, 0.1]},
        "material": {"conductivity": "u"},
        "boundary": {"tag": "left", "dirichlet": "t"},
        "time": {"end": 0.6, "scheme": scheme, "tolerance": 1e-3},
    }
    result = solve(case, method__order=order)
    assert result.values == pytest.approx(np.maximum(0.6 - result.points[:, 0], 0), abs=0.03)


@pytest.mark.parametrize("conductivity", [50, "50*u/400"])
def test_radiation_alone_settles_a_steady_state_from_absolute_zero(conductivity):
    boundary = [
        {"tag": "left", "flux": 1200},
        {"tag": "right", "radiation": {"emissivity": 0.8, "ambient": 0, "unit": "K"}},
    ]
    summary = solve(
        SQUARE, boundary=boundary, material={"conductivity": conductivity}, time={"scheme": "steady"}
    ).summary
    assert summary["solution"]["min"] == pytest.approx((1500 / 5.670374419e-8) ** 0.25)


@pytest.mark.parametrize("is_step", [False, True])
@pytest.mark.parametrize("repeats", [False, True])
def test_the_range_of_a_table_holds_its_values(is_step, repeats):
    random = np.random.default_rng(3)
    table = Lookup(np.cumsum(random.random(37)), random.normal(size=37), is_step, repeats)
    low = random.uniform(-30, 50, 500)
    high = low + 10 ** random.uniform(-3, 1.5, 500)
    values = table(np.linspace(low, high, 400))
    least, largest = table.range_over(low, high)
    assert np.all(least <= values.min(axis=0) + 1e-12) and np.all(largest >= values.max(axis=0) - 1e-12)
    assert np.median(largest - least - np.ptp(values, axis=0)) < 1e-9


@pytest.mark.parametrize("scheme", ["auto", "sdirk", "ssprk3"])
@pytest.mark.parametrize(("interpolation", "heat"), [("linear", 9), ("step", 12)])
def test_steps_miss_no_peak_of_a_table(scheme, interpolation, heat):
    points = [[0, 0], [0.1, 0], [0.1 + 1e-6, 1e6], [0.1 + 3e-6, 0], [0.4, 0]]
    tables = {"q": {"points": points, "repeat": True, "interpolation": interpolation}}
    time = {"end": 2, "scheme": scheme, "tolerance": 1e-3}
    found = solve(SQUARE, tables=tables, point_source={"at": [0.3, 0.2], "power": "q(t/2)"}, time=time)
    assert found.summary["solution"]["heat"] == pytest.approx(heat, rel=1e-6)


def test_a_restart_notices_a_changed_table(tmp_path):
    case = SQUARE | {"tables": {"k": {"file": tmp_path / "k.csv"}}, "material": {"conductivity": "k(u)"}}
    (tmp_path / "k.csv").write_text("u,k\n0,1\n1,2\n")
    solve(case, output__directory=tmp_path)
    solve(case, output__directory=tmp_path, time__end=0.02, restart=True)
    (tmp_path / "k.csv").write_text("u,k\n0,1\n1,3\n")
    with pytest.raises(InputError, match=r"content of tables\.k"):
        solve(case, output__directory=tmp_path, time__end=0.03, restart=True)


def test_callables_may_depend_on_u():
    common = SQUARE | {"equation": {"initial": "x"}, "time": {"end": 0.05, "scheme": "sdirk", "dt": 0.01}}
    formulas = solve(common, material={"conductivity": "1 + u*t", "capacity": "1 + u^2"}, boundary={"flux": "-u*x"})
    material = {"conductivity": lambda u, t, x, y: 1 + u * t, "capacity": lambda u: 1 + u**2}
    callables = solve(common, material=material, boundary={"flux": lambda u, t, x, y: -u * x})
    assert callables.values == pytest.approx(formulas.values, abs=1e-6)


@pytest.mark.parametrize("scheme", ["ssprk3", "auto", "sdirk"])
@pytest.mark.parametrize(("key", "message"), [("conductivity", "negative"), ("capacity", "not positive")])
def test_a_property_that_turns_negative_stops_the_run(scheme, key, message):
    material = {"name": "wax", key: "1 - u/5", "source": 10}
    with pytest.raises(RunError, match=rf"{key} of the material 'wax' is {message} at u = "):
        solve(SQUARE, mesh__source="quad:2x2", material=material, time={"end": 1, "scheme": scheme})


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"material": {"latent_heat": 1, "melting": 0}, "method__order": 2}, "latent heat works at order 1 only"),
        ({"material": {"capacity": "1 + u"}, "method__order": 2}, "depends on u works at order 1 only"),
        ({"material": {"capacity": "exp(u*x)"}}, "ties u and position together"),
        ({"material": {"latent_heat": 1}}, "latent_heat and melting together"),
        ({"material": {"latent_heat": 1, "melting": [2, 1]}}, "melting is not in order"),
        ({"material": {"conductivity": "u - 1"}}, "negative at u = 0"),
        ({"material": {"capacity": "u - 1"}}, "not positive at u = 0"),
        ({"tables__k": {"points": [[0, 1], [2, 1], [1, 1]]}}, "not in order: point 3 is at 1"),
        ({"tables__sin": {"points": [[0, 1]]}}, "reserved"),
        ({"tables__k": {"points": [[0, 1]]}, "equation__source": "k"}, r"write k\(...\)"),
        ({"mesh__axisymmetric": True, "mesh__box": [-1, 1, 0, 1]}, "reaches x = -1"),
        ({"boundary": {"radiation": {"emissivity": 1, "ambient": 20}}}, "add the key 'unit'"),
        ({"boundary": {"radiation": {"emissivity": 80, "ambient": 20, "unit": "C"}}}, "outside 0 to 1"),
        ({"boundary": {"radiation": {"emissivity": 1, "ambient": "20 - 3e4*t", "unit": "C"}}}, "below absolute zero"),
        ({"contact": {"between": [0, "b"], "conductance": 1}}, "no material has the name 'b'"),
        ({"contact": {"where": "x == 0.6", "conductance": 1}}, "selects no inner edge"),
        ({"contact": {"where": "x == 0.5", "conductance": -1}}, "conductance is negative"),
        ({"point_source": {"at": [2, 0], "power": 1}}, "outside the mesh"),
        ({"equation__initial_from": "nowhere"}, "initial_from: nowhere does not exist"),
        ({"material": {"conductivity": "1 + u", "source": 1}, "time": {"scheme": "steady"}}, "no steady state"),
    ],
    ids=str,
)
def test_refusals(overrides, message):
    with pytest.raises(InputError, match=message):
        solve(SQUARE, **overrides)


@pytest.mark.parametrize("source", ["2", "1 + cos(0*x + 1e-9*x*t)"], ids=["still", "moving"])
@pytest.mark.parametrize("scheme", ["rkl2", "sdirk"])
def test_a_uniform_source_heats_a_poor_conductor_evenly_up_to_the_axis(source, scheme):
    case = {
        "mesh": {"source": "voronoi:60", "axisymmetric": True},
        "material": {"conductivity": 1e-9},
        "equation": {"source": source},
        "time": {"end": 1, "scheme": scheme},
    }
    assert pvem.solve(case).values == pytest.approx(2, rel=1e-9)


def test_a_film_of_wide_cells_has_the_profile_of_a_slab_up_to_the_axis():
    """-u'' = 2e6 across the thickness, with a flux on one face and convection on the other."""
    case = {
        "mesh": {"source": "quad:6x5", "box": [0, 1, 0, 1e-3], "axisymmetric": True},
        "boundary": [{"tag": "bottom", "flux": 1e3}, {"tag": "top", "robin": {"coefficient": 3e3, "ambient": 0}}],
        "equation": {"source": 2e6},
        "time": {"scheme": "steady"},
    }
    result = pvem.solve(case)
    depth = result.points[:, 1] / 1e-3
    assert result.values == pytest.approx(3 - depth - depth**2, rel=1e-8)
