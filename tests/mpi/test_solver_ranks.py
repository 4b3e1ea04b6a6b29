"""pvem.Solver on several ranks, and a new kind of term."""

import numpy as np
import pytest
from mpi4py import MPI
from scipy.integrate import solve_ivp
from support import manual_blocks

import pvem
from pvem.equation.discrete_case import Model

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def test_each_rank_samples_and_sets_its_own_points():
    with pvem.Solver("insulated", WORLD, {"mesh.source": "voronoi:50"}) as solver:
        points = solver.result().points
        whole = np.concatenate(WORLD.allgather(points))
        own = np.random.default_rng(WORLD.rank).random((3 * WORLD.rank, 2))
        for slope, given in [([1, 2], points), ([3, -1], whole)]:
            solver.set_values(given @ slope)
            assert solver.sample(own) == pytest.approx(own @ slope)
            assert solver.sample([[0.5, 0.25]]) == pytest.approx([np.dot([0.5, 0.25], slope)])


def test_the_rows_of_the_matrices_lead_to_the_mesh():
    with pvem.Solver("insulated", WORLD, {"mesh.source": "voronoi:50", "material": []}) as solver:
        rows = solver.rows()
        stiffness = solver.stiffness()
        x = solver.vector()
        product = solver.vector()
    assert stiffness.getOwnershipRange() == (rows.start, rows.start + len(rows.points))
    x.array[:] = rows.points @ [1, 2]
    stiffness.mult(x, product)
    assert x.dot(product) == pytest.approx(5)
    for petsc_object in (stiffness, x, product):
        petsc_object.destroy()


@pytest.mark.parametrize("scheme", ["euler", "ssprk104", "rkl2", "implicit-euler", "sdirk", "steady"])
@pytest.mark.ranks(1, 2, 3)
def test_the_manuals_new_term_runs_with_every_scheme(monkeypatch, scheme):
    """On one square, heat leaves through all four edges alike, so 1 u' = 8 - 4 u^1.25."""
    names = {}
    exec(manual_blocks("docs/architecture.md", "python")[0], names)
    terms = Model.terms

    def with_new_term(model, lumped):
        return [*terms(model, lumped), names["FreeConvection"](model.space, entry=0, name="air", strength=1.0)]

    monkeypatch.setattr(Model, "terms", with_new_term)
    case = {
        "mesh": {"source": "quad:1x1"},
        "boundary": {"name": "air", "flux": 2},
        "equation": {"initial": 1},
        "time": {"end": 0.2, "scheme": scheme, "dt": 2e-3 if "euler" in scheme or "ssp" in scheme else None},
    }
    result = pvem.solve(case, WORLD)
    end = 50 if scheme == "steady" else 0.2
    truth = solve_ivp(lambda t, u: 8 - 4 * u**1.25, (0, end), [1.0], rtol=1e-11, atol=1e-12).y[0, -1]
    assert result.summary["solution"]["max"] == pytest.approx(truth, rel=2e-3 if "euler" in scheme else 5e-5)
    assert result.summary["boundary_flows"]["air"] == pytest.approx(
        8 - 4 * result.summary["solution"]["max"] ** 1.25, abs=1e-9
    )
