"""A case with shapes gives the same figures on any number of ranks."""

import pytest
from mpi4py import MPI
from support import figures, solve


@pytest.mark.mpi(min_size=2)
def test_the_heat_sink():
    alone, shared = (solve("heat-sink", comm, mesh__source="voronoi:800") for comm in (MPI.COMM_SELF, MPI.COMM_WORLD))
    assert figures(shared.summary) == pytest.approx(figures(alone.summary), rel=1e-8)
