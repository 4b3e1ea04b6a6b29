"""The built-in examples, conservation, and what must not depend on units or numbering."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import simpson
from support import as_arrays, check_real_mesh, discretize, octagons, real_meshes, solve

from pvem.mesh.generators import generate

TRANSIENT = ["euler", "ssprk3", "ssprk54", "ssprk104", "rkl2", "implicit-euler", "sdirk"]


@pytest.mark.parametrize("scheme", ["auto", "ssprk3", "sdirk"])
def test_nafems_t3(scheme):
    assert solve("nafems-t3", time__scheme=scheme).summary["probes"] == pytest.approx([36.603116], abs=0.05)


def test_nafems_t4():
    summary = solve("nafems-t4").summary
    assert summary["probes"] == pytest.approx([18.253757], abs=0.05)
    assert summary["boundary_flows"]["hot"] == pytest.approx(-summary["boundary_flows"]["cooled"], rel=1e-10)


def test_linear_fields_are_reproduced():
    assert solve("patch").summary["errors"]["h1_relative"] < 1e-13
    summary = solve("two-layers").summary
    assert summary["errors"]["h1_relative"] < 1e-13
    assert list(summary["boundary_flows"].values()) == pytest.approx([-1 / 0.55, 1 / 0.55])


def test_fisher_kpp_front_speed():
    history = solve("fisher-kpp").history
    assert np.diff(history["heat"]) / 2 == pytest.approx(5 / np.sqrt(6), rel=2e-3)


def test_allen_cahn_disc_shrinks_by_its_curvature():
    history = solve("allen-cahn").history
    assert (history["heat"][4] - history["heat"][1]) / 0.015 == pytest.approx(-4 * np.pi, rel=0.02)


def test_the_moving_spot_delivers_its_power():
    history = solve("moving-spot").history
    assert history["source_power"] == pytest.approx(10, rel=1e-3)
    assert history["heat"][-1] == pytest.approx(8 + simpson(history["flow_edges"], x=history["time"]), rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "order"), [*((s, 1) for s in TRANSIENT), ("rkl2", 2), ("ssprk104", 3), ("sdirk", 4)]
)
def test_heat_is_conserved_when_insulated(scheme, order):
    mesh = "voronoi:1024" if order == 1 else "voronoi:50"
    history = solve(
        "insulated", mesh__source=mesh, time__scheme=scheme, method__order=order, time__tolerance=1e-4
    ).history
    assert history["heat"] == pytest.approx(history["heat"][0], rel=1e-12, abs=0)
    assert history["max"][-1] < 0.5


@pytest.mark.parametrize(("scheme", "order"), [("ssprk104", 1), ("rkl2", 2), ("sdirk", 1), ("sdirk", 3)])
@pytest.mark.slow
def test_heat_balances_sources_and_flows(scheme, order):
    case = {
        "mesh": {"source": "voronoi:30"},
        "material": {"conductivity": 0.01, "capacity": "2 + x"},
        "boundary": [
            {"name": "a", "tag": "left", "dirichlet": "sin(3*t)*(1 + y)"},
            {"name": "b", "tag": "bottom", "dirichlet": "t^2"},
            {"name": "c", "tag": "top", "flux": "t*x"},
            {"name": "d", "tag": "right", "robin": {"coefficient": "0.1 + t", "ambient": 2}},
        ],
        "equation": {"source": "t + sin(x - t)", "reaction": "-u^2"},
        "time": {"end": 0.5, "tolerance": 1e-8},
        "output": {"history_every": 0.005},
    }
    history = solve(case, time__scheme=scheme, method__order=order).history
    inflow = history["source_power"] + sum(history[f"flow_{name}"] for name in "abcd")
    assert history["heat"][-1] - history["heat"][0] == pytest.approx(simpson(inflow, x=history["time"]), rel=2e-6)
    assert history["flow_c"] == pytest.approx(history["time"] / 2)


@pytest.mark.parametrize(("scheme", "order"), [("ssprk3", 1), ("rkl2", 2), ("sdirk", 1), ("steady", 3)])
@pytest.mark.parametrize(("unit", "origin", "tolerance"), [(1e-6, 0, 1e-10), (1e3, 0, 1e-10), (1, 1e6, 1e-7)])
def test_units_and_origin_do_not_matter(scheme, order, unit, origin, tolerance):
    def values(unit, origin):
        case = {
            "parameters": {"L": unit, "o": origin},
            "mesh": {"source": "voronoi:40", "box": ["o", "o + L", "o", "o + L"]},
            "material": [{}, {"where": "x > o + L/2", "conductivity": 3}],
            "boundary": [
                {"where": "x == o", "dirichlet": "(y - o)/L"},
                {"where": "y == o + L", "robin": {"coefficient": "2/L", "ambient": 1}},
            ],
            "equation": {"source": "sin((x - o)/L + t/L^2) / L^2", "reaction": "-u^3/L^2"},
            "time": {"end": "0.02 * L^2", "scheme": scheme, "tolerance": 1e-3},
            "output": {"probes": [["o + L/3", "o + L"], ["o + L/3", "o + L/3"]]},
        }
        result = solve(case, method__order=order)
        return [*result.values, *result.summary["probes"]]

    assert values(unit, origin) == pytest.approx(values(1, 0), abs=tolerance)


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3]), st.booleans(), st.booleans())
def test_shuffling_flipping_and_exploding_a_mesh_keeps_the_solution(seed, order, explode, convex):
    random = np.random.default_rng(seed)
    mesh = as_arrays(generate("voronoi:20", seed=seed)) if convex else octagons(3, dent=0.45)
    points, cells = mesh["points"], [mesh["cells"][index] for index in random.permutation(len(mesh["cells"]))]
    cells = [np.roll(cell, random.integers(9))[:: random.choice([1, -1])] for cell in cells]
    if explode:
        points = points[np.concatenate(cells)]
        cells = np.split(np.arange(len(points)), np.cumsum([len(cell) for cell in cells])[:-1])
    numbers = random.permutation(len(points))
    scrambled = {"points": points[np.argsort(numbers)], "cells": [numbers[cell] for cell in cells]}
    case = {"method__order": order, "time__end": 0.002, "equation__exact": "exp(x*y + t) + sin(4*x + t)"}
    first, second = (solve(mesh=each, **case).summary for each in (mesh, scrambled))
    assert second["errors"] == pytest.approx(first["errors"], rel=1e-8)
    assert second["solution"] == pytest.approx(first["solution"], rel=1e-11)


def test_callables_and_arrays_do_what_formulas_do():
    mesh = octagons(4, dent=0)
    x = mesh["points"][mesh["cells"]].mean(axis=1)[:, 0]
    common = {"mesh": {**mesh, "cell_tags": {"hot": np.flatnonzero(x > 0.5)}}, "time": {"end": 0.02, "scheme": "sdirk"}}
    formulas = {
        "material": [{"conductivity": "1 + 2*(x > 0.5)"}, {"where": "x > 0.5", "conductivity": 3, "capacity": "1 + y"}],
        "boundary": {"where": "x < 0.01", "dirichlet": "y*cos(t)"},
        "equation": {"initial": "y", "reaction": "-u^2", "source": "sin(x + t)", "exact": "x^2 + t"},
    }
    python = {
        "material": [{"conductivity": 1.0 + 2 * (x > 0.5)}, {"tag": "hot", "conductivity": 3 * np.eye(2)}],
        "boundary": {"where": lambda x, y: x < 0.01, "dirichlet": lambda t, x, y: y * np.cos(t)},
        "equation": {
            "initial": mesh["points"][:, 1],
            "reaction": lambda u, t, x, y: -(u**2),
            "source": lambda t, x, y: np.sin(x + t),
            "exact": lambda t, x, y: x**2 + t,
        },
    }
    first, second = solve(common | formulas), solve(common | python, material__1__capacity=lambda x, y: 1 + y)
    assert np.array_equal(second.points, mesh["points"])
    assert second.values == pytest.approx(first.values, abs=1e-7)
    for key in ("errors", "boundary_flows"):
        assert second.summary[key] == pytest.approx(first.summary[key], rel=1e-5)


def test_a_tag_can_fix_a_line_inside_the_domain():
    points = [(x, y) for x in range(3) for y in range(2)]
    mesh = {"points": points, "cells": [[0, 2, 3, 1], [2, 4, 5, 3]], "edge_tags": {"wire": [[2, 3]]}}
    boundary = [{"where": "x == 0 or x == 2", "dirichlet": 0}, {"tag": "wire", "flux": 6}]
    assert solve({"mesh": mesh, "boundary": boundary, "time": {"scheme": "steady"}}).values[2:4] == pytest.approx(3)


@pytest.mark.parametrize("row", real_meshes(), ids=lambda row: row["file"])
def test_real_meshes(row):
    check_real_mesh(row)
    for order in (1, 2, 3, 4):
        assert discretize("patch", mesh__source=row["path"], method__order=order).mass.lumped.min() > 0
