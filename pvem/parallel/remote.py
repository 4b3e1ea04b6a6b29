"""Reading and writing rows of an array that lies in consecutive runs, one on each rank."""

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, group_of, offsets_of, ranges
from pvem.parallel.route import Route


def run_starts(comm: MPI.Comm, count: int) -> Array:
    """Where each rank's run starts, and the last one ends, if this one has `count` rows. Collective."""
    counts = np.empty(comm.size, np.int64)
    comm.Allgather(np.array([count], np.int64), counts)
    return offsets_of(counts)


class RemoteRows:
    """The rows at some global `indices`, of arrays whose run here has `count` rows. Every method is collective."""

    def __init__(self, comm: MPI.Comm, count: int, indices: Array) -> None:
        starts = run_starts(comm, count)
        self._comm = comm
        self._count = count
        self._route = Route(comm, group_of(starts, indices))
        self.asked = self._route.send(indices) - starts[comm.rank]  # the rows of this run that any rank has named

    def get(self, run: Array) -> Array:
        return self._route.reply(run[self.asked])

    def put(self, rows: Array) -> Array:
        """The run, if each of its rows is named once."""
        arrived = self._route.send(rows)
        run = np.empty((self._count, *rows.shape[1:]), rows.dtype)
        run[self.asked] = arrived
        return run

    def add(self, values: Array) -> Array:
        """For each row of the run, the sum of the numbers that are sent to it."""
        return np.bincount(self.asked, self._route.send(values), self._count).astype(np.float64)

    def least(self, values: Array) -> Array:
        """The same for the least."""
        run = np.full(self._count, np.inf)
        np.minimum.at(run, self.asked, self._route.send(values))
        return run

    def send(self, rows: Array) -> Array:
        """One row for each of `asked`."""
        return self._route.send(rows)

    def reply(self, answers: Array) -> Array:
        return self._route.reply(answers)

    def members(self, sizes: Array) -> "RemoteRows":
        """The same for the members of these rows, such as the sides of cells, given their number in each of the run."""
        offsets = offsets_of(sizes)
        first = run_starts(self._comm, offsets[-1])[self._comm.rank]
        starts, counts = self.get(np.column_stack([first + offsets[:-1], sizes])).T
        return RemoteRows(self._comm, offsets[-1], ranges(starts, counts))
