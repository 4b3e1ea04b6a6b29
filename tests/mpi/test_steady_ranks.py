import pytest
from mpi4py import MPI
from support import DATA, solve

pytestmark = pytest.mark.mpi
STEADY = {"time": {"scheme": "steady"}, "mesh": {"source": "quad:6x1"}}
CASES = {
    **{name: DATA / "faults" / f"{name}.toml" for name in ("steady-gap", "steady-monod", "steps-over-window-in-u")},
    "pieces": STEADY | {"contact": [{"where": "x == 0.5", "conductance": 0}], "equation": {"initial": "x"}},
    "few rows": STEADY
    | {"mesh": {"source": "quad:2x2"}, "boundary": [{"dirichlet": 0.1}], "equation": {"reaction": "40*(u - u^3)"}},
}


@pytest.mark.parametrize("name", CASES)
def test_laws_in_u_give_the_same_steps_and_state_on_any_ranks(name):
    alone, shared = (solve(CASES[name], comm).summary for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert shared["steps"] == alone["steps"]
    assert shared["solution"] == pytest.approx(alone["solution"], rel=1e-8)
