import numpy as np
import pytest
from mpi4py import MPI

from pvem.parallel import collective


def pytest_collection_modifyitems(config, items):
    """Leave out the tests whose marker `ranks` does not name this number of ranks."""
    kept = []
    left_out = []
    for item in items:
        marker = item.get_closest_marker("ranks")
        is_chosen = marker is None or MPI.COMM_WORLD.size in marker.args
        (kept if is_chosen else left_out).append(item)
    config.hook.pytest_deselected(items=left_out)
    items[:] = kept


@pytest.fixture(autouse=True)
def _reductions_agree_on_their_type(monkeypatch):
    """MPI would add one rank's integers to another's doubles in silence, as when a sum of nothing is the integer 0."""
    reduce = collective._reduce

    def checked(comm, values, operation):
        floats = reduce(comm, int(np.asarray(values).dtype.kind == "f"), MPI.SUM)
        assert floats in (0, comm.size)
        return reduce(comm, values, operation)

    if MPI.COMM_WORLD.size > 2:
        monkeypatch.setattr(collective, "_reduce", checked)
