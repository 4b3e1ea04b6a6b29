"""Multigrid gives the answer of a factorisation, in few iterations at every order."""

import numpy as np
import pytest
from mpi4py import MPI
from petsc4py import PETSc
from support import solve

from pvem.linalg import linear_solver
from pvem.parallel.options import default_options

pytestmark = [pytest.mark.mpi, pytest.mark.ranks(1, 3)]
WORLD = MPI.COMM_WORLD

CHEQUER = [{"conductivity": 52}, {"where": "sin(20*x) * sin(20*y) > 0", "conductivity": 52e4}]
STEP = {"scheme": "implicit-euler", "dt": 0.05, "end": 0.1}
WALL = {
    "mesh": {"source": "voronoi:100", "periodic": ["x"], "interfaces": ["y = 0.5"]},
    "material": [{"capacity": "1 + y"}, {"where": "y > 0.5", "conductivity": 30}],
    "contact": [{"between": [0, 1], "conductance": 3}],
    "boundary": [{"tag": "bottom", "dirichlet": "sin(2*pi*x)"}],
    "equation": {"source": 1},
    "time": STEP,
}
CASES = {
    "stages, with a contact and periodic sides": WALL,
    "newton": WALL | {"material": [{"conductivity": "1 + u^2"}, {"where": "y > 0.5"}], "time": {"scheme": "steady"}},
    "fields": {
        "mesh": {"source": "voronoi:100"},
        "material": {"conductivity": {"a": 1, "b": 0.1}},
        "boundary": [{"field": "a", "tag": "left", "dirichlet": "y"}],
        "equation": {"fields": ["a", "b"], "reaction": {"a": "100*(b - a)", "b": "100*(a - b) - b^3"}},
        "time": STEP,
    },
    "micrometres": {
        "mesh": {"source": "voronoi:100", "box": [0, 1e-6, 0, 1e-6]},
        "material": {"conductivity": 1e-12},
        "boundary": [{"tag": "left", "dirichlet": 1}],
        "time": STEP,
    },
    "no free vertex": {
        "mesh": {"source": "quad:4x1"},
        "boundary": [{"dirichlet": "x*y"}],
        "equation": {"source": 1},
        "time": {"scheme": "steady"},
    },
}


@pytest.fixture
def solves(monkeypatch):
    """The type of preconditioner and the iterations of each linear solve, those within SNES too."""
    found = []
    configure = linear_solver.LinearSolver._configure

    def watch(ksp, iteration, residual):
        if iteration == 0:
            found.append(None)
        found[-1] = ksp.getPC().getType(), iteration

    def configure_and_watch(self):
        configure(self)
        if self.role != "mass":
            self.ksp.setMonitor(watch)

    monkeypatch.setattr(linear_solver.LinearSolver, "_configure", configure_and_watch)
    return found


def compare_with_factorization(solves, case, **overrides):
    direct = solve(case, WORLD, **overrides).values
    solves.clear()
    with default_options({"pc_type": "mg"}):
        values = solve(case, WORLD, **overrides).values
        assert PETSc.Options().getString("pvem_pc_type") == "mg"
    np.testing.assert_allclose(values, direct, rtol=1e-7, atol=1e-8)
    return max(iterations for _, iterations in solves)


@pytest.mark.parametrize("has_hypre", [True, False])
@pytest.mark.parametrize(("order", "cells"), [(1, 1000), (2, 300), (4, 150)])
def test_a_contrast_takes_few_iterations(solves, monkeypatch, order, cells, has_hypre):
    has = linear_solver._has
    monkeypatch.setattr(linear_solver, "_has", lambda package: has(package) and (has_hypre or package != "hypre"))
    case = {"mesh__source": f"voronoi:{cells}", "method__order": order, "material": CHEQUER}
    assert 3 < compare_with_factorization(solves, "nafems-t4", **case) < 30


@pytest.mark.parametrize("name", CASES)
def test_every_kind_of_solve_takes_few_iterations(solves, name):
    assert compare_with_factorization(solves, CASES[name], method__order=3) < 30


def test_it_is_the_default_where_a_factorisation_is_too_large_unless_the_user_chooses(solves, monkeypatch):
    monkeypatch.setattr(linear_solver, "can_factorize", lambda unknowns, ranks: False)
    for options, expected in (({}, "mg"), ({"pc_type": "jacobi"}, "jacobi")):
        solves.clear()
        with default_options(options):
            solve("nafems-t4", WORLD, mesh__source="voronoi:30", method__order=2)
        assert {kind for kind, _ in solves} == {expected}
