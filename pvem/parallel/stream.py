"""Passing a distributed array through rank 0 in small pieces, to or from a file."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from pvem.arrays import Array
from pvem.parallel.collective import together

_PIECE = 2**22  # bytes


def write_slabs(comm: MPI.Comm, slab: Array, write: Callable[[memoryview], object]) -> None:
    """Rank 0 calls `write` on the bytes of every rank's slab in turn. Collective."""

    def move(rank: int, piece: Array) -> None:
        if rank:
            comm.Recv(piece, rank)
        attempt(write, piece.data)

    attempt = _Attempts()
    _for_each_piece(comm, np.ascontiguousarray(slab), move, lambda piece: comm.Ssend(piece, 0))
    attempt.conclude(comm)


def read_slabs(comm: MPI.Comm, slab: Array, read_into: Callable[[memoryview], object]) -> None:
    """Fill every rank's slab in turn with what `read_into` yields on rank 0. Collective."""

    def move(rank: int, piece: Array) -> None:
        attempt(read_into, piece.data)
        if rank:
            comm.Send(piece, rank)

    attempt = _Attempts()
    _for_each_piece(comm, slab, move, lambda piece: comm.Recv(piece, 0))
    attempt.conclude(comm)


def _for_each_piece(
    comm: MPI.Comm, slab: Array, on_root: Callable[[int, Array], None], elsewhere: Callable[[Array], None]
) -> None:
    own = slab.reshape(-1).view(np.uint8)
    sizes = comm.gather(len(own))
    for start in range(0, len(own), _PIECE):
        on_root(0, own[start : start + _PIECE]) if sizes else elsewhere(own[start : start + _PIECE])
    for rank, size in list(enumerate(sizes or []))[1:]:
        for start in range(0, size, _PIECE):
            on_root(rank, np.empty(min(_PIECE, size - start), np.uint8))


class _Attempts:
    """Holds back the first error, because the other ranks still wait to pass their pieces."""

    def __init__(self) -> None:
        self._error: Exception | None = None

    def __call__(self, action: Callable[[memoryview], object], piece: memoryview) -> None:
        if self._error is None:
            try:
                action(piece)
            except Exception as error:
                self._error = error

    def conclude(self, comm: MPI.Comm) -> None:
        with together(comm):
            if self._error:
                raise self._error
