"""pvem.Solver on several ranks."""

import numpy as np
import pytest
from mpi4py import MPI

import pvem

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


@pytest.mark.parametrize("lumped", [True, False])
def test_the_rhs_and_its_jacobian_are_those_of_one_rank(lumped):
    def figures(comm):
        with pvem.Solver("allen-cahn", comm, {"mesh.source": "voronoi:60", "method.order": 2}) as solver:
            u = solver.vector()
            product = solver.vector()
            solver.jacobian(0.1, u, lumped).mult(u, product)
            return [solver.rhs(0.1, u, lumped).dot(u), product.dot(u)]

    assert figures(WORLD) == pytest.approx(figures(MPI.COMM_SELF), rel=1e-11)
