"""Deciding together when to save and when to stop, between batches of steps."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from mpi4py import MPI

from pvem.parallel.collective import global_max

STOP_SIGNALS = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_BATCH_SECONDS = 0.15


class RunStatus(NamedTuple):
    stop: str  # why the run must stop early, or nothing
    checkpoint: bool  # whether one is due


class StopPolicy:
    """This needs one reduction for each batch of steps. Batches are sized to take a fraction of a second."""

    def __init__(self, comm: MPI.Comm, checkpoint_seconds: float, wall_seconds: float | None) -> None:
        self._comm = comm
        self._checkpoint_seconds = checkpoint_seconds
        self._wall_seconds = wall_seconds
        self._start = time.monotonic()
        self._last_look = self._last_checkpoint = 0.0
        self._signal = 0
        self.batch = 1

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Turn the stop signals into a request that the next poll passes on."""
        signals = STOP_SIGNALS if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, self._note) for number in signals}
        # The command line holds these back while it starts.
        mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, signals)
        try:
            yield
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            for number, handler in previous.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def _note(self, number: int, frame: object) -> None:
        if number == signal.SIGINT and self._signal:
            raise KeyboardInterrupt
        self._signal = number

    def poll(self, steps: int) -> RunStatus:
        """Settle what to do after a batch of so many steps. Collective."""
        caught, now = global_max(self._comm, [self._signal, time.monotonic() - self._start])
        took = now - self._last_look
        self._last_look = now
        self.batch = max(1, min(4 * self.batch, int(steps * _BATCH_SECONDS / max(took, 1e-6))))
        due = now - self._last_checkpoint >= self._checkpoint_seconds
        if due:
            self._last_checkpoint = now
        stop = signal.Signals(int(caught)).name if caught else ""
        if self._wall_seconds is not None and now >= self._wall_seconds:
            stop = stop or f"the wall-time limit of {self._wall_seconds:g} s"
        return RunStatus(stop, bool(due))
