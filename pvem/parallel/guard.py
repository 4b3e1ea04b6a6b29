"""Finding out whether an error has struck every rank, and ending the job if it has not."""

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

from pvem.base.errors import exit_status, print_error
from pvem.parallel.collective import agree_on_error, is_agreed

_ROLL_CALL_SECONDS = 3.0  # for the other ranks to fail too
_NOTICE_SECONDS = 0.5  # for a notice, or a printed message, to arrive
_QUEUE_SECONDS = 2.0  # between the turns of the first rank and the last
_FAILED = 30_001  # a message tag


class Guard:
    """Owns a copy `comm` of a communicator for the work, and a second copy on which only failed ranks speak.

    An error leaves `guard()` only once every rank is known to raise it. Either `together` has agreed on it, or all
    ranks answer a roll call. Otherwise some rank waits in a collective call that can never finish, and the job is
    aborted with the error's message.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm.Dup()
        self._failed_ranks = comm.Dup()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        try:
            yield
        except (Exception, KeyboardInterrupt) as error:
            if is_agreed(error):
                raise
            self.confirm_shared(error)
            agree_on_error(self._failed_ranks, error)
            raise

    def confirm_shared(self, error: BaseException) -> None:
        """Return only if every rank has failed."""
        if not is_agreed(error):
            abort_unless_all_failed(self._failed_ranks, error)

    def free(self) -> None:
        self.comm.Free()
        self._failed_ranks.Free()


def abort_unless_all_failed(comm: MPI.Comm, error: BaseException) -> None:
    """Return if every rank of `comm` calls this within a few seconds. Else print the error once, and end the job."""
    roll_call = comm.Ibarrier()
    deadline = time.monotonic() + _ROLL_CALL_SECONDS
    while not roll_call.Test():
        if time.monotonic() > deadline:
            _abort(comm, error)
        time.sleep(0.005)


def _abort(comm: MPI.Comm, error: BaseException) -> None:
    """The lowest failed rank should speak, but the ranks at work cannot help to elect it.

    So each failed rank silences those 1, 2, 4, ... above it, which covers any unbroken run of ranks with log2(P)
    messages each. Failed ranks that lie apart speak in the order of their numbers, and the first ends the job.
    """
    distances = [2**power for power in range((comm.size - 1 - comm.rank).bit_length())]
    notices = [comm.isend(None, comm.rank + distance, _FAILED) for distance in distances]
    turn = time.monotonic() + _NOTICE_SECONDS + _QUEUE_SECONDS * comm.rank / comm.size
    is_silenced = False
    while time.monotonic() < turn:
        MPI.Request.Testall(notices)
        is_silenced = comm.Iprobe(tag=_FAILED)
        time.sleep(0.005)
    if is_silenced:
        time.sleep(_ROLL_CALL_SECONDS)
    else:
        sys.stdout.flush()
        print_error(error, f" on rank {comm.rank}")
        time.sleep(_NOTICE_SECONDS)  # MPICH's launcher drops the output that it has not passed on by the abort
    MPI.COMM_WORLD.Abort(exit_status(error))  # after an abort on another communicator, MPICH may lose the status
