"""Notes, warnings and progress on standard error, from rank 0."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

from pvem.base.streams import print_whole
from pvem.kernels.compile_clock import COMPILE_CLOCK

_LAUNCHERS = ("mpiexec", "mpirun", "orterun", "prterun", "hydra_pmi_proxy")
_FIRST_LINE_SECONDS = 5.0
_MOST_LINE_SECONDS = 600.0

_NUMBER = re.compile(r"(?<![\w\[])[-+]?\d[\d.,e+-]*")  # but not one in a name or a key

Progress = Callable[[float, int], None]


class Console:
    def __init__(self, rank: int, verbose: bool, shows_progress: bool = True) -> None:
        self._speaks = rank == 0
        self._verbose = verbose and rank == 0
        self._shows_progress = self._verbose and shows_progress
        if self._verbose:
            announce_compiling()

    def note(self, message: str) -> None:
        if self._verbose:
            _say(message)

    def warn(self, message: str) -> None:
        if self._speaks:
            _say(f"warning: {message}")

    @contextmanager
    def progress(self, start: float, end: float) -> Iterator[Progress]:
        """A function to call with the time and the steps so far: a bar on a terminal, or ever rarer lines in a log."""
        if not self._shows_progress or end <= start:
            yield lambda now, steps: None
        elif _on_terminal():
            with _bar(start, end) as show:
                yield show
        else:
            yield _lines(end)


class SaidOnce(Console):
    """This serves a run with many meshes, each of which would say the same again with other numbers."""

    def __init__(self, console: Console) -> None:
        self._console = console
        self._said: set[str] = set()

    def note(self, message: str) -> None:
        if self._is_new(message):
            self._console.note(message)

    def warn(self, message: str) -> None:
        if self._is_new(message):
            self._console.warn(message)

    def _is_new(self, message: str) -> bool:
        words = _NUMBER.sub("", message)
        is_new = words not in self._said
        self._said.add(words)
        return is_new


def announce_compiling() -> None:
    """From now on, say so if this process is kept waiting by the compiler."""
    message = "compiling kernels, which can take a minute; they are kept for later runs"
    COMPILE_CLOCK.when_noticeable(lambda: _say(message))


def _say(message: str) -> None:
    print_whole(f"pvem: {message}", sys.stderr)


def _lines(end: float) -> Progress:
    began = COMPILE_CLOCK.other_seconds()
    due = _FIRST_LINE_SECONDS
    mark: tuple[float, float] | None = None  # steps under error control lengthen, so only the recent pace counts

    def show(now: float, steps: int) -> None:
        nonlocal due, mark
        elapsed = COMPILE_CLOCK.other_seconds() - began
        # The first batch sets no pace: it factorises matrices, and waits for other nodes to compile.
        if mark is None or elapsed < 0.75 * due:
            mark = elapsed, now
        elif elapsed >= due and mark[1] < now < end:
            due = elapsed + min(elapsed, _MOST_LINE_SECONDS)
            seconds = (elapsed - mark[0]) * (end - now) / (now - mark[1])
            left = timedelta(seconds=round(seconds)) if seconds < 3e8 else "over ten years"
            _say(f"t = {now:.6g} of {end:g} ({now / end:.0%}), step {steps:,}, {left} remaining")
            mark = elapsed, now

    return show


@contextmanager
def _bar(start: float, end: float) -> Iterator[Progress]:
    from rich import console, progress

    columns = (
        *(progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TaskProgressColumn()),
        *(progress.TimeRemainingColumn(), progress.TextColumn("remaining")),
    )
    terminal = console.Console(stderr=True, force_terminal=True)
    with progress.Progress(
        *columns,
        console=terminal,
        auto_refresh=False,
        transient=True,
        redirect_stdout=False,
        get_time=COMPILE_CLOCK.other_seconds,
    ) as bar:
        task = bar.add_task(f"t = {start:.4g}", total=1)
        yield lambda now, steps: bar.update(
            task, completed=now / end, description=f"t = {now:<9.4g} step {steps:,}", refresh=True
        )


def _on_terminal() -> bool:
    """A launcher passes standard error through a pipe, so where Linux allows it, look at the launcher's own."""
    if sys.stderr.isatty():
        return True
    try:
        launcher = None
        parent = Path("/proc", str(os.getppid()))
        while (parent / "comm").read_text().startswith(_LAUNCHERS):
            launcher = parent
            parent = Path("/proc", (parent / "stat").read_text().rpartition(")")[2].split()[1])
        return launcher is not None and os.readlink(launcher / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    except OSError:
        return False
