"""Each rank grows its own tables of the laws in u, and the answer does not show it."""

import pytest
from mpi4py import MPI
from support import solve

pytestmark = pytest.mark.mpi

CASE = {
    "material": [
        {"conductivity": "exp(u/9)*(1 + x)", "capacity": "1 + u^2/9", "latent_heat": 2, "melting": 3, "initial": 4},
        {"where": "x > 0.5", "conductivity": "2 + sin(u) + y", "capacity": "2 - 1/u^2", "initial": "1 + y"},
    ],
    "boundary": [{"tag": "left", "flux": 900}, {"tag": "right", "dirichlet": 1}],
    "time": {"end": 0.05, "scheme": "sdirk", "dt": 0.002},
}


@pytest.mark.parametrize("mesh", ["quad:2x1", "quad:12x3"])
def test_a_flux_that_carries_one_side_far_away(mesh):
    alone, shared = (solve(CASE, comm, mesh__source=mesh).summary for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert alone["solution"]["max"] > 10
    assert shared["solution"] == pytest.approx(alone["solution"], rel=1e-8)
