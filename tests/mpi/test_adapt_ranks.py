"""Refined meshes, and what is solved on them, are the same on any number of ranks."""

import numpy as np
import pytest
from exact_problems import manufactured
from mpi4py import MPI
from remeshing import random_remeshings
from support import figures, solve

WORLD = MPI.COMM_WORLD
pytestmark = [pytest.mark.mpi, pytest.mark.ranks(3)]


def check_same(case, rel=1e-8, **overrides):
    alone, shared = (solve(case, comm, **overrides) for comm in (MPI.COMM_SELF, WORLD))
    assert np.array_equal(np.concatenate(WORLD.allgather(shared.points)), alone.points)
    assert figures(shared.summary) == pytest.approx(figures(alone.summary), rel=rel, abs=1e-10)
    return shared.summary


def test_a_size_with_circles_and_contacts():
    summary = check_same("disc-contact", mesh__source="voronoi:40", mesh__size="0.004 + 0.4*hypot(x - 0.9, y - 0.5)")
    assert summary["partition"]["imbalance"] < 1.2


def test_fewer_given_cells_than_ranks():
    check_same("patch", mesh__source="quad:1x1", mesh__size="0.01 + x", method__order=2)


def test_a_steady_run_with_a_drifting_load():
    """At first a rank has no cell."""
    case = manufactured("x^2 + atan(5*(x - 1.4*y))", "quad:2x1")
    summary = check_same(case, adapt__tolerance=0.04)
    assert summary["partition"]["imbalance"] < 1.25


@pytest.mark.parametrize(("order", "scheme"), [(1, "rkl2"), (2, "sdirk")])
def test_a_spot_that_crosses_a_periodic_side_and_a_contact(order, scheme):
    case = {
        "mesh": {"source": "voronoi:12", "periodic": ["x"], "interfaces": ["y = 0.5"]},
        "material": [{"conductivity": 0.02, "capacity": 1}, {"where": "y > 0.5", "conductivity": 0.05, "capacity": 2}],
        "contact": [{"between": [0, 1], "conductance": 1}],
        "boundary": [{"where": "y == 0", "dirichlet": "t"}],
        "equation": {"source": "100*exp(-(sin(pi*(x - 0.9 - 2*t))^2/10 + (y - 0.45)^2) / 0.1^2)"},
        "time": {"end": 0.15, "tolerance": 1e-2, "scheme": scheme, "dt": 0.03},
    }
    assert check_same(case, adapt__tolerance=0.4 / order**2, method__order=order)["adapt"]["remeshings"] > 1


def test_the_transfer_of_an_enthalpy():
    case = {
        "mesh": {"source": "voronoi:9"},
        "material": [{"latent_heat": 5, "melting": 0.5}, {"where": "x > 0.7", "capacity": 3}],
        "boundary": [{"tag": "top", "dirichlet": "x"}],
        "equation": {"initial": "x + 0.2*sin(9*y)"},
        "time": {"end": 1, "scheme": "ssprk3"},
    }
    alone, shared = (random_remeshings(case, 3, time=0.01, comm=comm)[-1] for comm in (MPI.COMM_SELF, WORLD))
    assert figures(shared) == pytest.approx(figures(alone), rel=1e-9, abs=1e-10)
