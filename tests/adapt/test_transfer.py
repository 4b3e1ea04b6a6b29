"""A state is carried through seeded random meshes. Its heat is that which the monitor reports."""

import numpy as np
import pytest
from remeshing import random_remeshings
from support import octagons

PLAIN = {"mesh": {"source": "voronoi:12"}, "time": {"end": 1, "scheme": "rkl2"}}
ROUGH = "300 + (x + y/2 > 0.6) + 0.2*sin(40*x*y)"
TWO = [{"capacity": "1 + exp(3*x*y)"}, {"where": "x > 0.5", "capacity": 50}]
MELTING = [{"latent_heat": 5, "melting": 0.5, "capacity": "1 + u^2*(1 + x)"}, {"where": "x > 0.7", "capacity": 3}]
CASES = {
    "plain": {},
    "consistent mass": {"time": {"end": 1, "scheme": "sdirk"}, "mesh": octagons(2)},
    "contact": {"material": TWO, "contact": [{"between": [0, 1], "conductance": 1}]},
    "Dirichlet": {"boundary": [{"tag": "left", "dirichlet": "300 + y^2"}]},
    "axisymmetric": {"mesh": {"source": "quad:3x3", "axisymmetric": True, "periodic": ["y"]}},
}


def heats(summaries, field="u"):
    return np.array([summary["fields"][field]["solution"]["heat"] for summary in summaries])


@pytest.mark.parametrize("order", [1, 2, 3, 4])
@pytest.mark.parametrize("mesh", [{"source": "voronoi:12"}, octagons(2)], ids=["voronoi", "octagons"])
def test_polynomials_of_the_order_are_kept(order, mesh):
    exact = f"(0.3 + x - 2*y)^{order} + x^{order}"
    case = PLAIN | {"mesh": mesh, "equation": {"exact": exact}, "method": {"order": order, "delta": 1e-3}}
    for summary in random_remeshings(case, 4):
        assert summary["errors"]["h1_relative"] < 1e-10 and summary["errors"]["l2_relative"] < 1e-11


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("name", CASES)
def test_heat_is_kept_and_at_order_1_the_range(name, order):
    summaries = random_remeshings(PLAIN | CASES[name] | {"equation": {"initial": ROUGH}, "method": {"order": order}}, 4)
    assert heats(summaries) == pytest.approx(heats(summaries)[0], rel=1e-14)
    if order == 1 and name != "Dirichlet":
        check_ranges(summaries)


def check_ranges(summaries):
    least, most = np.array([[summary["solution"][key] for summary in summaries] for key in ("min", "max")])
    assert (np.diff(least) >= -1e-12).all() and (np.diff(most) <= 1e-12).all()


def test_enthalpy_and_a_second_field_are_kept():
    equation = {"fields": ["u", "v"], "initial": {"u": "x + 0.2*sin(9*y)", "v": "1e-9 * (x > y)"}}
    materials = [{key: value if key == "where" else {"u": value} for key, value in each.items()} for each in MELTING]
    summaries = random_remeshings(PLAIN | {"material": materials, "equation": equation}, 4)
    for field in "uv":
        assert heats(summaries, field) == pytest.approx(heats(summaries, field)[0], rel=1e-14, abs=0)
    check_ranges(summaries)


def test_a_half_melted_body_stays_at_its_melting_point():
    case = PLAIN | {"material": [{"latent_heat": 4, "melting": 10}], "equation": {"initial": 10, "source": 2}}
    for summary in random_remeshings(case, 3, time=1):
        assert summary["solution"]["min"] == summary["solution"]["max"] == 10
        assert summary["materials"]["0"]["melted"] == pytest.approx(0.5)


@pytest.mark.parametrize("order", [1, 2])
def test_cells_that_stay_keep_their_values(order):
    """Else 500 remeshings would smear what lies far from them."""
    case = PLAIN | {"equation": {"initial": ROUGH}, "method": {"order": order}, "output": {"probes": [[0.93, 0.9]]}}
    summaries = random_remeshings(case | {"mesh": {"source": "quad:6x6"}}, 4, where=lambda x, y: x < 0.3)
    assert [summary["probes"][0] for summary in summaries] == pytest.approx([summaries[0]["probes"][0]] * 5, abs=1e-12)
