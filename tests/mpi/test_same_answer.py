"""Each rank solves the case alone, and then all solve it together."""

import numpy as np
import pytest
from mpi4py import MPI
from support import check_real_mesh, discretize, figures, octagons, real_meshes, solve

import pvem
from pvem.base.work import Work

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD

EVERYTHING = {
    "mesh": {"source": "voronoi:60", "interfaces": ["x = 0.5"]},
    "material": [
        {"conductivity": [["2 + x", "0.3*y"], ["0.3*y", 1]], "capacity": "1 + y"},
        {"where": "x > 0.5", "conductivity": 0.5, "capacity": 2},
    ],
    "boundary": [
        {"tag": "left", "dirichlet": "sin(30*t + y)"},
        {"where": "y == 0 and x < 0.5", "dirichlet": "t"},
        {"tag": "right", "robin": {"coefficient": "2 + y", "ambient": "1 + t"}},
        {"tag": "top", "flux": "x*cos(t)"},
    ],
    "equation": {"source": "exp(t)*x + 1", "initial": "sin(y)"},
    "time": {"end": 0.004},
    "output": {"every": 0.002, "probes": [[0.5, 0.5], [0, 0], [1, 0.3], [0.31, 0.77]]},
}
LIVE = {
    "equation__source": "exp(-(x - 50*t)^2 - y^2)",
    "equation__reaction": "5*u*(1 - u)",
    "boundary__2__robin__coefficient": "2 + 100*t",
}
TWO_PIECES = {
    "points": [[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5], [3, 0], [4, 0], [4, 1], [3, 1], [3.5, 0.5]],
    "cells": [[base + i, base + (i + 1) % 4, base + 4] for base in (0, 5) for i in range(4)],
}


def assert_same(case, tolerance=1e-10, **overrides):
    assert WORLD.size > 1, "one rank would be compared with itself"
    alone = solve(case, MPI.COMM_SELF, **overrides)
    shared = solve(case, WORLD, **overrides)
    expected, found = figures(alone.summary), figures(shared.summary)
    if alone.summary["lambda_max"] is None:  # Newton's method may stop an iteration apart
        del expected["operator_applications"], found["operator_applications"]
    assert found == pytest.approx(expected, rel=tolerance, abs=tolerance / 10)
    assert np.array_equal(np.concatenate(WORLD.allgather(shared.points)), alone.points)
    assert np.abs(np.concatenate(WORLD.allgather(shared.values)) - alone.values).max() <= tolerance
    for name, column in alone.history.items():
        assert shared.history[name] == pytest.approx(column, rel=tolerance, abs=tolerance)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    "scheme", ["euler", "ssprk3", "ssprk54", "ssprk104", "rkl2", "implicit-euler", "sdirk", "steady"]
)
@pytest.mark.ranks(2, 3)
def test_every_scheme(scheme):
    assert_same(EVERYTHING, time__scheme=scheme, time__tolerance=1e-4)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk", "steady"])
@pytest.mark.ranks(2, 3)
def test_terms_that_are_integrated_at_each_stage(scheme):
    assert_same(EVERYTHING, 1e-9, time__scheme=scheme, time__tolerance=1e-3, **LIVE)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(("order", "scheme", "extra"), [(2, "ssprk104", LIVE), (3, "rkl2", {}), (4, "steady", {})])
@pytest.mark.ranks(2, 3)
def test_higher_orders(order, scheme, extra):
    assert_same(EVERYTHING, 1e-9, method__order=order, time__scheme=scheme, time__tolerance=1e-3, **extra)


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize("mesh", ["quad:1x1", "quad:2x1", "quad:2x2", "voronoi:3", "q8:1x3"])
@pytest.mark.parametrize("scheme", ["ssprk3", "implicit-euler"])
def test_more_ranks_than_cells(mesh, scheme):
    assert_same("manufactured", mesh__source=mesh, time__scheme=scheme, time__end=0.1)


@pytest.mark.mpi(min_size=2)
@pytest.mark.ranks(2, 3)
def test_sweeps_of_many_stages_on_a_mesh_deeper_than_they_reach():
    assert_same("manufactured", mesh__source="quad:250x160", time__end=4e-4, equation__initial="sin(40*x*y)")


@pytest.mark.ranks(1, 2, 3)
def test_a_moving_source_is_integrated_ahead_to_the_same_effect():
    ahead = {"mesh__source": "voronoi:901", "equation__source": "sin(9*x - 900*t)", "time__end": 0.003}
    if WORLD.size > 1:
        assert_same("manufactured", **ahead)
    # A reaction of no size makes the stages run one by one.
    one_by_one = solve(comm=WORLD, **ahead, equation__reaction="1e-300*u")
    assert solve(comm=WORLD, **ahead).values == pytest.approx(one_by_one.values, abs=1e-13)


@pytest.mark.parametrize("coefficient", ["1", "1 + t"])
def test_few_rows_wait_for_ghosts_or_for_a_term_on_the_boundary(resources, coefficient):
    from pvem.kernels.schedule import DEEPEST
    from pvem.stepping.stages import StageRunner

    robin = {"tag": ["left", "top"], "robin": {"coefficient": coefficient}}
    equation = discretize("iso", WORLD, mesh__source="quad:400x400", boundary=[robin]).equation(lumped=True)
    assert np.mean(StageRunner(equation, Work(), resources)._workspace.schedule.depth < DEEPEST) < 0.5


def test_a_term_on_a_few_edges_runs_beside_the_wavefront():
    case = {"mesh__source": "quad:150x150", "time__end": 4e-4, "equation__initial": "sin(40*x*y)"}
    case["boundary"] = [{"tag": "left", "robin": {"coefficient": "50 + 1e5*t", "ambient": 1}}]
    # A reaction of no size makes every row wait for each stage.
    one_by_one = solve("iso", WORLD, **case, equation__reaction="1e-300*u")
    assert np.abs(solve("iso", WORLD, **case).values - one_by_one.values).max() <= 1e-13


@pytest.mark.mpi(min_size=2)
def test_a_mesh_from_arrays_with_a_conductivity_for_each_cell():
    mesh = octagons(5)
    initial = np.cos(7 * mesh["points"][:, 0])
    material = {"conductivity": 1 + np.arange(25.0)}
    assert_same(
        "manufactured", mesh=mesh, material=[material], equation={"initial": initial}, boundary=[], time__end=0.01
    )


def test_a_piece_without_an_anchor_is_found_across_ranks():
    case = {"mesh": TWO_PIECES, "time": {"scheme": "steady"}, "boundary": [{"where": "x == 0", "dirichlet": 1}]}
    with pytest.raises(pvem.InputError, match=r"no steady state.*at \([34]"):
        solve(case, WORLD, equation__source=1)
    case["boundary"].append({"where": "x == 4", "robin": {"coefficient": 1, "ambient": 5}})
    assert solve(case, WORLD).summary["solution"] == pytest.approx({"min": 1, "max": 5, "heat": 6})


@pytest.mark.parametrize("row", real_meshes(), ids=lambda row: row["file"])
def test_real_meshes(row):
    check_real_mesh(row, WORLD)


@pytest.mark.parametrize("scheme", ["implicit-euler", "steady"])
def test_solvers_take_a_mesh_of_nanometres(scheme):
    small = {
        "mesh__box": [0, 1e-9, 0, 1e-9],
        "time__end": 1e-18,
        "material": {"conductivity": 1e-20, "capacity": 1e-20},
    }
    case = {"mesh": {"source": "voronoi:50"}, "boundary": {"dirichlet": 1}, "time": {"scheme": scheme}}
    assert solve(case, WORLD, **small).values == pytest.approx(1, abs=1e-4)


@pytest.mark.mpi(min_size=2)
def test_two_solves_side_by_side():
    half = WORLD.Split(WORLD.rank % 2)
    end = 0.01 * (1 + WORLD.rank % 2)
    found = solve("sj10", half, time__end=end).summary
    assert found["ranks"] == half.size
    assert found["solution"] == pytest.approx(solve("sj10", MPI.COMM_SELF, time__end=end).summary["solution"])
    half.Free()


@pytest.mark.parametrize("scheme", ["ssprk3", "rkl2", "sdirk"])
def test_a_callable_that_fails_on_one_rank_raises_on_all(scheme):
    def source(t, x, y):
        if WORLD.rank == WORLD.size - 1 and t.max() > 0.002:
            raise KeyError("no data")
        return x

    with pytest.raises(pvem.InputError, match=r"equation\.source raised KeyError"):
        solve(EVERYTHING, WORLD, equation__source=source, time__scheme=scheme, time__tolerance=1e-2)


@pytest.mark.parametrize(("mesh", "order"), [("voronoi:3000", 1), ("distorted:13x9", 3), ("voronoi:3000", 2)])
def test_the_stage_kernel_agrees_with_petsc(resources, mesh, order):
    from pvem.equation.spectrum import cheap_spectrum
    from pvem.linalg.petsc_matrix import to_petsc
    from pvem.stepping.stages import Program, StageRunner

    equation = discretize("raj", WORLD, mesh__source=mesh, method__order=order, equation__source=0).equation(
        lumped=True
    )
    rows = equation.dofmap.n_rows
    runner = StageRunner(equation, Work(), resources)
    count = 37
    matrix = resources.keep(to_petsc(equation.dofmap, equation.stiffness()))
    state, product = map(resources.keep, matrix.createVecs())
    state.array[:] = runner.states[0].rows[:] = np.random.default_rng(WORLD.rank).normal(size=rows)
    dt = 1 / cheap_spectrum(equation).upper_bound
    for _ in range(count):
        matrix.mult(state, product)
        state.array[:] -= dt * product.array / equation.mass.lumped[:rows]
    sources = np.arange(count) % 2
    runner.run(Program(sources, 1 - sources, np.full(count, dt), np.eye(4)[sources], np.zeros(count)))
    assert runner.states[1].rows == pytest.approx(state.array, abs=1e-12)


@pytest.mark.parametrize(("cells", "order", "redundant"), [(500, 1, True), (15_000, 1, False), (1800, 4, False)])
@pytest.mark.ranks(1, 2, 3)
def test_without_mumps_only_a_small_matrix_is_factorised_on_every_rank(monkeypatch, cells, order, redundant):
    from pvem.linalg import linear_solver as solvers

    case = {"mesh__source": f"voronoi:{cells}", "method__order": order}
    has = solvers._has
    monkeypatch.setattr(solvers, "_has", lambda package: package == "hypre" and has(package))
    kinds = []
    prepare = solvers.LinearSolver.prepare
    monkeypatch.setattr(solvers.LinearSolver, "prepare", lambda self: prepare(self) or kinds.append(self.ksp.pc.type))
    assert solve("patch", WORLD, **case).summary["errors"]["h1_relative"] < 1e-8
    assert set(kinds) <= ({"lu"} if WORLD.size == 1 else {"redundant"} if redundant else {"hypre", "gamg", "mg"})
