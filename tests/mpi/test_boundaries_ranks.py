"""Parts of edges, the axis and shared vertices are treated alike on any number of ranks."""

import pytest
from boundary_cases import CYLINDER, HEATER, LAYERS, TORCH
from mpi4py import MPI

import pvem

SIDES = [{"tag": side, "dirichlet": "x*y + t"} for side in ("right", "bottom", "top")]


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("case", "overrides"),
    [
        (HEATER, {"adapt.tolerance": 0.2}),
        (CYLINDER | {"boundary": SIDES}, {"method.order": 2}),
        (CYLINDER | {"boundary": SIDES, "time": {"scheme": "implicit-euler", "end": 0.02, "dt": 0.01}}, {}),
        (TORCH, {}),
        (LAYERS, {"equation.source": "100*y"}),
    ],
)
def test_the_same_flows(case, overrides):
    alone, shared = (pvem.solve(case, comm, overrides=overrides).summary for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert shared["boundary_flows"] == pytest.approx(alone["boundary_flows"], rel=1e-8)
