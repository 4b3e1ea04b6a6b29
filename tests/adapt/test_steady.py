"""Steady runs with [adapt], against exact solutions."""

import numpy as np
import pytest
from exact_problems import PROBLEMS, STEADY, kellogg, lshape, manufactured
from support import python, solve

import pvem

TOLERANCES = {1: 0.08, 2: 0.02, 3: 0.005, 4: 0.002}


def adapted(case, tolerance, order=1, **keys):
    return solve(case, adapt={"tolerance": tolerance, "max_levels": 60} | keys, method__order=order).summary


def rate(coarse, fine):
    return np.log(coarse["errors"]["h1"] / fine["errors"]["h1"]) / np.log(fine["dofs"] / coarse["dofs"])


@pytest.mark.parametrize(("order", "tolerances"), [(1, (0.03, 0.008)), (2, (0.008, 0.0015))])
def test_the_optimal_rate_on_the_l_shape(order, tolerances):
    """Uniform refinement gives 1/3 at any order."""
    assert rate(*(adapted(lshape(), tolerance, order) for tolerance in tolerances)) > 0.94 * order / 2


def test_the_optimal_rate_on_kelloggs_checkerboard():
    """Uniform refinement gives 1/20."""
    assert rate(*(adapted(kellogg(), tolerance) for tolerance in (0.2, 0.08))) > 0.45


@pytest.mark.parametrize(
    ("name", "order"), [(name, order) for index, name in enumerate(PROBLEMS) for order in (1, 2 + index % 3)]
)
def test_the_estimate_is_near_the_error_and_near_the_tolerance(name, order):
    summary = adapted(PROBLEMS[name], TOLERANCES[order], order)
    assert summary["estimated_error"] == pytest.approx(summary["errors"]["h1_relative"], rel=0.35)
    assert summary["estimated_error"] <= TOLERANCES[order]
    assert summary["estimated_error"] > 0.5 * TOLERANCES[order] or summary["adapt"]["remeshings"] < 2


@pytest.mark.parametrize("order", [1, 2])
def test_what_the_mesh_holds_exactly_needs_no_refinement(order):
    """Two layers with a contact, a flux and radiation: a term that the estimate left out would count as an error."""
    ambient = ((300 + 7) ** 4 - 2 / 5.670374419e-8) ** 0.25
    case = {
        "mesh": {"source": "voronoi:30", "interfaces": ["x = 0.5"], "periodic": ["y"]},
        "material": [{"conductivity": 1}, {"where": "x > 0.5", "conductivity": 4}],
        "contact": [{"between": [0, 1], "conductance": 3}],
        "boundary": [
            {"tag": "left", "flux": 2},
            {"tag": "right", "radiation": {"emissivity": 1, "ambient": ambient, "unit": "K"}},
        ],
        "equation": {"initial": 300},
        "time": STEADY,
    }
    summary = adapted(case, 1e-5, order)
    assert summary["solution"]["max"] == pytest.approx(307 + 1 + 2 / 3 + 0.25)
    assert summary["cells"] == 30 and summary["estimated_error"] < 1e-6


def test_a_uniform_solution_has_no_error():
    assert adapted(manufactured("300", "voronoi:30"), 1e-4)["cells"] == 30


def test_a_circle_with_a_contact_is_resolved_from_a_coarse_mesh():
    summary = solve("disc-contact", mesh__source="voronoi:30", method__order=2, adapt__tolerance=0.002).summary
    assert summary["boundary_flows"]["hot"] == pytest.approx(1.633492, rel=1e-4)


def test_each_field_is_resolved_to_its_own_scale():
    case = manufactured({"u": "1e6 * x * y", "v": "1e-6 * atan(30*(x - 0.4))"}, "quad:4x4")
    case["equation"] |= {"fields": ["u", "v"], "reaction": {"u": "1e12*v", "v": "-v"}}
    summary = adapted(case, 0.02, order=2)
    assert summary["estimated_error"] == pytest.approx(summary["fields"]["v"]["errors"]["h1_relative"], rel=0.35)


@pytest.mark.parametrize(("key", "value"), [("max_levels", 2), ("max_cells", 500)])
def test_a_limit_gets_a_warning_that_says_by_how_much(capfd, key, value):
    summary = adapted(lshape(), 0.005, **{key: value})
    factor = summary["estimated_error"] / 0.005
    assert factor > 2
    assert f"{factor:.3g} times adapt.tolerance, since adapt.{key} = {value}" in capfd.readouterr().err
    assert summary["adapt"]["levels"] == 2 if key == "max_levels" else 450 < summary["cells"] <= 500


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"adapt__max_cells": 10}, "max_cells is 10, and the mesh starts with 256 cells"),
        ({"adapt__tolerance": 0}, "adapt.tolerance"),
        ({"adapt": {}, "method__lumping": "floor"}, "cannot keep the heat with method.lumping = 'floor'"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(pvem.InputError, match=message):
        solve(**keys)


def test_a_solver_samples_its_last_mesh_and_starts_again():
    with pvem.Solver(PROBLEMS["peak"], overrides={"adapt.tolerance": 0.2}) as solver:
        solver.sample([[0.4, 0.55]])
        solver.advance()
        coarse = solver.result()
        assert solver.sample([[0.4, 0.55]]) == pytest.approx(1, abs=0.1)
        solver.reset({"adapt.tolerance": 0.1})
        solver.advance()
        assert len(solver.result().points) == solver.summary()["vertices"] > 1.5 * len(coarse.points)


def test_a_study_refuses_to_refine(tmp_path):
    done = python("-m", "pvem", "study", "convergence", "--set", "adapt.tolerance=0.1", "--output", tmp_path)
    assert done.returncode == 2 and "a study chooses its own meshes" in done.stderr
