"""The sample of the estimate, and the warnings about the mesh, do not depend on the number of ranks."""

import pytest
from mpi4py import MPI

import pvem

ROD = {
    "mesh": {
        "source": "voronoi:1800",
        "shape": [{"rectangle": [0, 20, 0, 20]}, {"circle": [10, 10, 0.02], "tag": "rod"}],
    },
    "material": [{"conductivity": 1}, {"tag": "rod", "conductivity": 500, "source": 1e3}],
    "boundary": [{"dirichlet": 0}, {"tag": "top", "dirichlet": 0.1}],
    "point_source": [{"at": [4, 9], "power": 0.3}],
    "time": {"scheme": "steady"},
}
LAYER = {"mesh": {"source": "quad:2x1"}, "boundary": [{"tag": "left", "flux": 1}], "time": {"end": 1e-3}}
RIDGE = {"equation.reaction": "10*exp(-((x - 0.37)/0.04)^2)*(1 + 0.001*u)", "adapt.tolerance": 0.1}


@pytest.mark.mpi(min_size=2)
@pytest.mark.parametrize(
    ("case", "overrides", "count"),
    [
        (ROD, {}, 2),
        (LAYER, {}, 1),
        ("disc-contact", {"mesh.source": "voronoi:1800", "method.order": 2}, 0),
        ("gray-scott", {"mesh.source": "voronoi:2000", "time.end": 5, "equation.initial.v": "sin(2*pi*x)^2/4"}, 0),
        ("patch", {"mesh.source": "voronoi:30", "equation.source": 0, **RIDGE}, 0),
    ],
)
def test_the_same_estimate_and_warnings(case, overrides, count, capfd):
    found = []
    for comm in (MPI.COMM_SELF, MPI.COMM_WORLD):
        error = pvem.solve(case, comm, overrides=overrides).summary["estimated_error"]
        found.append((error, [line for line in capfd.readouterr().err.splitlines() if "mesh.size" in line]))
    (alone, said_alone), (shared, said) = found
    assert shared == pytest.approx(alone, rel=1e-7) and len(said_alone) == count
    assert said == (said_alone if MPI.COMM_WORLD.rank == 0 else [])
