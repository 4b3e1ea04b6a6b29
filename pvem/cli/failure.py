"""Ending a job with one message, whichever of its ranks have failed."""

import os
import sys
import time
import traceback
from typing import Any

from pvem.errors import PvemError, describe
from pvem.parallel.launcher import launched_as

_PATIENCE = 3.0  # seconds to wait for the other ranks to fail too
_FAILED = 30_001  # a message tag


def report(error: BaseException) -> int:
    """Return the exit status, or abort the job if some ranks are still at work."""
    status = 130 if isinstance(error, KeyboardInterrupt) else getattr(error, "exit_status", 1)
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.COMM_WORLD.size == 1:
        launch = launched_as()
        if mpi is None and launch and launch.number:
            time.sleep(_PATIENCE)  # every copy has the same arguments; let the first speak before the launcher reacts
        else:
            _say(error)
        return status
    world = mpi.COMM_WORLD
    if _all_failed(world):
        if world.rank == 0:
            _say(error)
        world.Barrier()
        return status
    if not world.Iprobe(tag=_FAILED):
        _say(error, f" on rank {world.rank}")
        time.sleep(0.5)  # MPICH's launcher drops the output that it has not passed on by the abort
    else:
        time.sleep(_PATIENCE)  # a lower rank speaks, and aborts
    world.Abort(status)
    return status


def _all_failed(world: Any) -> bool:
    """Tell the higher ranks of this failure, and wait a little for all ranks. The solver uses its own communicator."""
    notices = [world.isend(None, rank, _FAILED) for rank in range(world.rank + 1, world.size)]
    barrier, deadline = world.Ibarrier(), time.monotonic() + _PATIENCE + world.size / 16
    while not barrier.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.005)
    for rank in range(world.rank):
        world.recv(source=rank, tag=_FAILED)
    for notice in notices:
        notice.wait()
    return True


def _say(error: BaseException, where: str = "") -> None:
    if os.environ.get("PVEM_TRACEBACK"):
        traceback.print_exception(error)
    message = "interrupted" if isinstance(error, KeyboardInterrupt) else describe(error)
    if not isinstance(error, PvemError | KeyboardInterrupt | MemoryError):
        message += " (unexpected; PVEM_TRACEBACK=1 shows where)"
    print(f"pvem: error{where}: {message}", file=sys.stderr, flush=True)
