"""Refined meshes, and what is solved on them, are the same on any number of ranks."""

import numpy as np
import pytest
from mpi4py import MPI
from support import figures, solve

pytestmark = pytest.mark.mpi
WORLD = MPI.COMM_WORLD


def check_same(case, rel=1e-8, **overrides):
    alone, shared = (solve(case, comm, **overrides) for comm in (MPI.COMM_SELF, WORLD))
    assert np.array_equal(np.concatenate(WORLD.allgather(shared.points)), alone.points)
    assert figures(shared.summary) == pytest.approx(figures(alone.summary), rel=rel, abs=1e-10)
    return shared.summary


def test_a_size_with_circles_and_contacts():
    summary = check_same("disc-contact", mesh__source="voronoi:40", mesh__size="0.004 + 0.4*hypot(x - 0.9, y - 0.5)")
    assert summary["partition"]["imbalance"] < 1.2


def test_fewer_given_cells_than_ranks():
    check_same("patch", mesh__source="quad:1x1", mesh__size="0.01 + x", method__order=2)
