"""The seconds that a run spends in each phase."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter

PHASES = ("mesh", "partition", "assemble", "spectrum", "integrate", "output")


class Stopwatch:
    """A phase that runs within another counts for itself alone."""

    def __init__(self) -> None:
        self._start = perf_counter()
        self._running: list[str] = []
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = perf_counter()
        self._running.append(phase)
        try:
            yield
        finally:
            self._running.pop()
        took = perf_counter() - start
        self.seconds[phase] += took
        if self._running:
            self.seconds[self._running[-1]] -= took

    def elapsed(self) -> float:
        return perf_counter() - self._start
