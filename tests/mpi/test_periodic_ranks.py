"""Periodic sides give the serial answer on any number of ranks, also for data that are not periodic."""

import pytest
from mpi4py import MPI
from support import figures, solve

import pvem

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3, 4)]

ROUGH = {"initial": "x + y^2", "reaction": "-x*y*u", "source": "x*t"}
HALVES = [{"name": "a"}, {"name": "b", "where": "x + y > 0.9"}]
CASES = {
    "torus": {"equation": ROUGH, "method": {"order": 3}, "time": {"end": 1e-3, "scheme": "ssprk3"}},
    "two cells": {"mesh": {"source": "quad:2x1"}, "equation": ROUGH, "method": {"order": 2}},
    "fields": {
        "equation": {"fields": ["u", "v"], "initial": "x*y", "reaction": {"u": "x*v", "v": "-u*v"}},
        "contact": [{"field": "v", "where": "y == 0 or x == 1", "conductance": 3}],
        "method": {"order": 2},
    },
    "refined": {"mesh": {"size": "0.05 + x + y"}, "equation": ROUGH},
    "channel": {
        "mesh": {"periodic": ["x"]},
        "boundary": [{"tag": "bottom", "dirichlet": "x"}, {"tag": "top", "where": "x > 0.5", "dirichlet": "2*x"}],
        "method": {"order": 2},
        "time": {"scheme": "steady"},
    },
    "contact": {"material": HALVES, "contact": [{"between": ["a", "b"], "conductance": 3}], "equation": ROUGH},
}


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("name", CASES)
def test_the_answer_is_the_serial_one(name):
    case = {"time": {"end": 0.01, "dt": 0.005, "scheme": "sdirk"}} | CASES[name]
    case["mesh"] = {"source": "voronoi:40", "periodic": ["x", "y"]} | case.get("mesh", {})
    serial = solve(case, MPI.COMM_SELF)
    found = solve(case, MPI.COMM_WORLD)
    assert figures(found.summary) == pytest.approx(figures(serial.summary), rel=1e-9, abs=1e-11)
    values = [value for part in MPI.COMM_WORLD.allgather(found.values) for value in part]
    assert values == pytest.approx(serial.values, abs=1e-10)


def test_all_ranks_refuse_sides_of_different_lengths():
    shapes = [{"polygon": [[0, 0], [1, 0], [1, 0.5], [0, 1]]}]
    with pytest.raises(pvem.InputError, match=r"different lengths, 1 and 0\.5"):
        solve({"mesh": {"source": "quad:5x5", "shape": shapes, "periodic": ["x"]}, "time": {"end": 1}}, MPI.COMM_WORLD)
