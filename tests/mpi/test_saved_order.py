"""A series that several ranks wrote holds the whole of a higher-order solution, in the mesh's own order."""

import numpy as np
import pytest
from mpi4py import MPI
from support import solve

import pvem

pytestmark = pytest.mark.mpi


def test_a_saved_cubic_is_exact_everywhere(tmp_path):
    folder = MPI.COMM_WORLD.bcast(tmp_path)
    keys = {"mesh__source": "voronoi:40", "method__order": 3, "equation__exact": "(x - 2*y)^3"}
    solve("patch", **keys, time__scheme="steady", output__directory=folder)
    x, y = np.random.default_rng(0).random((2, 400))
    assert pvem.read_result(folder).sample(np.column_stack([x, y])) == pytest.approx((x - 2 * y) ** 3, abs=1e-7)
