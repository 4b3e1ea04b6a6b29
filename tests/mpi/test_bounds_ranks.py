"""Bounds give the serial answer on any number of ranks."""

import pytest
from bounded_cases import holed_square, ring
from mpi4py import MPI
from support import figures, solve

pytestmark = [pytest.mark.mpi(min_size=2), pytest.mark.ranks(3)]

BODIES = [{"rectangle": [-1, 1, -1, -0.1]}, {"rectangle": [-1, 1, 0, 1]}]
FIELDS = {
    "equation.fields": ["u", "v"],
    "equation.reaction": {"v": "-u*v"},
    "method.bounds": {"u": [10, 12], "v": [0, 12]},
    "mesh.periodic": ["x"],
    "mesh.shape": BODIES,
    "boundary": [{"field": "u", "tag": "top", "flux": -1e-4}],
}
RUNS = {
    "error control": (ring("voronoi:200", scheme="rkl2", tolerance=1e-4), {"method.bounds": [10, 12]}),
    "consistent mass": (holed_square("voronoi:100", end=0.01, scheme="implicit-euler"), {"method.bounds": [0, 2]}),
    "fields and bodies": (ring("voronoi:100", end=1, scheme="ssprk3"), FIELDS),
    "idle ranks": (ring("quad:2x1", scheme="euler"), {"method.bounds": [0, 1], "equation.initial": "x + y > 1.5"}),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_answer_is_the_serial_one(name):
    case, overrides = RUNS[name]
    serial = solve(case, MPI.COMM_SELF, **overrides)
    found = solve(case, MPI.COMM_WORLD, **overrides)
    assert serial.summary["bounds"]["heat_moved"] > 0
    assert figures(found.summary) == pytest.approx(figures(serial.summary), rel=1e-9, abs=1e-11)
    values = [value for part in MPI.COMM_WORLD.allgather(found.values) for value in part]
    assert values == pytest.approx(serial.values, abs=1e-10)
