"""Freeing what a dropped solver leaves behind.

To destroy a PETSc object or a communicator is collective, and the garbage collector runs at other moments on each rank.
So the leftovers wait here until the same ranks next make or close a solver, and all find their owner gone.
"""

import weakref
from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI


class _Entry(NamedTuple):
    owner: weakref.ref[object]
    comm: MPI.Comm
    free: Callable[[], None]


_ENTRIES: list[_Entry] = []  # in the order of their collective making, which is the same on all their ranks


def register(owner: object, comm: MPI.Comm, free: Callable[[], None]) -> None:
    """Have `free` called once `owner` is gone. `comm` is the owner's own, and `free` must not refer to the owner."""
    _ENTRIES.append(_Entry(weakref.ref(owner), comm, free))


def unregister(owner: object) -> None:
    _ENTRIES[:] = [entry for entry in _ENTRIES if entry.owner() is not owner]


def free_leftovers(comm: MPI.Comm) -> None:
    """Free those of the dropped owners that had the same ranks as `comm`. Collective."""
    entries = [entry for entry in _ENTRIES if MPI.Comm.Compare(entry.comm, comm) in (MPI.IDENT, MPI.CONGRUENT)]
    gone_here = {index for index, entry in enumerate(entries) if entry.owner() is None}
    for index in sorted(comm.allreduce(gone_here, op=set.intersection)):
        _ENTRIES.remove(entries[index])
        entries[index].free()
