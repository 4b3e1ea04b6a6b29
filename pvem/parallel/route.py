"""Sending rows of arrays to the ranks that need them, and getting answers back."""

import math

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, offsets_of, scramble


class Route:
    """A reusable plan that takes row `i` of an array to rank `destinations[i]`. Every method is collective.

    Rows arrive ordered by their sender, and in the sender's order.
    """

    def __init__(self, comm: MPI.Comm, destinations: Array) -> None:
        self._comm = comm
        # A stable sort of 16-bit keys is a radix sort.
        self._order = np.argsort(destinations.astype(np.min_scalar_type(comm.size)), kind="stable")
        self._sent = np.bincount(destinations, minlength=comm.size)
        self._received = _counts_to_come(comm, self._sent)

    def senders(self) -> Array:
        """The rank that each arriving row comes from."""
        return np.repeat(np.arange(self._comm.size, dtype=np.int32), self._received)

    def send(self, rows: Array) -> Array:
        return _transfer(self._comm, rows[self._order], self._sent, self._received)

    def reply(self, answers: Array) -> Array:
        """Return one answer for each row that arrived; get the answers to this rank's rows, in their order."""
        arrived = _transfer(self._comm, np.ascontiguousarray(answers), self._received, self._sent)
        replies = np.empty_like(arrived)
        replies[self._order] = arrived
        return replies


def route_by_hash(comm: MPI.Comm, ids: Array) -> Route:
    """Rows with the same id meet on one rank, whichever ranks they come from."""
    return Route(comm, (scramble(ids) % np.uint64(comm.size)).astype(np.int32))


def meet_by_edge(comm: MPI.Comm, starts: Array, ends: Array) -> tuple[Route, Array]:
    """A route for sides with these vertex ids; and of those that arrive, the pairs on one edge, shape (pairs, 2)."""
    edges = np.column_stack([np.minimum(starts, ends), np.maximum(starts, ends)])
    route = route_by_hash(comm, edges[:, 0])
    edges = route.send(edges)
    order = np.lexsort((edges[:, 1], edges[:, 0]))
    first = np.flatnonzero((np.diff(edges[order], axis=0) == 0).all(axis=1))
    return route, np.column_stack([order[first], order[first + 1]])


def exchange(comm: MPI.Comm, rows: Array, counts: Array) -> tuple[Array, Array]:
    """Send the first `counts[0]` rows to rank 0, and so on. Return the rows that arrive, and their counts."""
    received = _counts_to_come(comm, counts)
    return _transfer(comm, rows, counts, received), received


def _counts_to_come(comm: MPI.Comm, sent: Array) -> Array:
    received = np.empty(comm.size, np.int64)
    comm.Alltoall(sent.astype(np.int64), received)
    return received


def _transfer(comm: MPI.Comm, rows: Array, sent: Array, received: Array) -> Array:
    arrived = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
    # Counting in rows rather than bytes keeps large messages within MPI's 32-bit counts.
    row = MPI.BYTE.Create_contiguous(rows.itemsize * math.prod(rows.shape[1:])).Commit()
    comm.Alltoallv([rows, (sent, offsets_of(sent)[:-1]), row], [arrived, (received, offsets_of(received)[:-1]), row])
    row.Free()
    return arrived
