"""Writing states into solution.vtkhdf, in the mesh's own order and never a whole field on one rank."""

import errno
import os
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from pvem.base.arrays import Array
from pvem.base.errors import InputError, Warn
from pvem.base.files import partial, sync
from pvem.case.schedule import still_due
from pvem.output import vtkhdf
from pvem.output.folder import set_aside, writing
from pvem.output.slabs import Slabs
from pvem.output.writers import Writers
from pvem.space.cells import Cells


class Series:
    """All its states lie on one mesh. Every method is collective."""

    def __init__(self, path: Path, writers: Writers, fields: Sequence[Cells]) -> None:
        """The file is not touched until `open`."""
        self._path = path
        self._writers = writers
        self._fields = fields
        self._slabs = Slabs(fields)

    def open(self, times: list[float], resume_at: float | None, identity: dict[str, Any], warn: Warn) -> None:
        """Make room for the states at those `times` that follow the ones up to `resume_at` in an existing file."""
        counts = self._slabs.counts
        names = self._slabs.names
        old = self._existing(times, resume_at, lambda layout: layout.counts == counts and not layout.firsts, warn)
        if old and old.capacity >= len(self.times) + len(self.due):
            self._layout = old
            self._target = self._path
        else:
            self._target = partial(self._path)
            capacity = max(1, len(self.times) + len(self.due))
            # A series that an earlier release began has vertex values only, and stays so.
            order = 1 if old and vtkhdf.paths_of(names, names[0]).on_sides not in old.starts else self._slabs.order
            self._on_root(lambda: vtkhdf.create(self._target, counts, capacity, order, names, identity))
            self._layout = self._on_root(lambda: vtkhdf.inspect(self._target))
            for name, slab in self._slabs.of_mesh():
                self._write(name, slab, 0)
            for name, size in old.state_bytes.items() if old else ():
                self._copy(old, name, len(self.times) * size)
        if self.times:
            self._publish()

    def append(self, fields: Sequence[Cells], state: Array) -> None:
        """Save the values of these fields as the state of the next time that is due."""
        time = self.due.popleft()
        for path, slab in self._slabs.of_state(time, state):
            if path in self._layout.state_bytes:
                self._write(path, slab, len(self.times) * self._layout.state_bytes[path])
        self.times.append(time)
        self._publish()

    def _existing(
        self, times: list[float], resume_at: float | None, fits: Callable[[vtkhdf.Layout], bool], warn: Warn
    ) -> Any:
        """Return the layout of the file to go on with, or None. Its states up to `resume_at` become ours."""
        old = None if resume_at is None else self._writers.on_root(lambda: _whole_layout(self._path, fits, warn))
        self.times = [time for time in old.times if time <= (resume_at or 0)] if old else []
        self.due = still_due(times, resume_at or 0.0, self.times[-1] if self.times else None)
        return old

    def _on_root(self, work: Callable[[], Any]) -> Any:
        return self._writers.on_root(writing(self._path)(work))

    def _copy(self, old: vtkhdf.Layout, name: str, size: int) -> None:
        self._writers.copy(self._path, old.starts[name], self._target, self._layout.starts[name], size)

    def _publish(self) -> None:
        """The writers have put the states on the disk. Only now does the file come to count them."""

        def publish() -> None:
            vtkhdf.publish(self._target, self.times)
            sync(self._target)
            self._target.replace(self._path)

        self._on_root(publish)
        self._target = self._path

    def _write(self, name: str, slab: Array, skip: int) -> None:
        self._writers.write(self._target, self._layout.starts[name] + skip, slab)


class ChangingSeries(Series):
    """Each state has its own mesh. When the room runs out, the states move to a file with twice as much."""

    def open(self, times: list[float], resume_at: float | None, identity: dict[str, Any], warn: Warn) -> None:
        self._identity = identity
        self._target = self._path
        self._layout = self._existing(times, resume_at, lambda layout: bool(layout.firsts), warn)
        self._firsts = self._layout.firsts[: len(self.times) + 1] if self._layout else [vtkhdf.Counts(0, 0, 0)]
        self._capacity = len(self.times) + len(self.due)
        if self._layout:
            self._publish()

    def append(self, fields: Sequence[Cells], state: Array) -> None:
        if fields[0] is not self._fields[0]:
            self._fields = fields
            self._slabs = Slabs(fields)
        time = self.due.popleft()
        index = len(self.times)
        first = self._firsts[index]
        after = vtkhdf.Counts(*np.add(first, self._slabs.counts).tolist())
        if not self._layout or index >= self._layout.capacity or np.greater(after, self._layout.room).any():
            self._grow(after)
        for name, slab in chain(self._slabs.of_mesh(), self._slabs.of_state(time, state)):
            self._write(name, slab, vtkhdf.first_row(name, first, index) * self._layout.row_bytes[name])
        self._firsts.append(after)
        self._on_root(lambda: vtkhdf.place_states(self._target, self._firsts, index))
        self.times.append(time)
        self._publish()

    def _grow(self, needed: vtkhdf.Counts) -> None:
        old = self._layout
        slabs = self._slabs
        count = len(self.times)
        to_come = 2 * (self._capacity - count - 1) * np.array(slabs.counts)
        room = vtkhdf.Counts(*(needed + np.minimum(needed, to_come)).tolist())
        self._target = partial(self._path)
        arguments = room, self._capacity, slabs.order, slabs.names, self._identity
        self._on_root(lambda: vtkhdf.create(self._target, *arguments, is_changing=True))
        self._on_root(lambda: vtkhdf.place_states(self._target, self._firsts, 0))
        self._layout = self._on_root(lambda: vtkhdf.inspect(self._target))
        for name, size in old.row_bytes.items() if old else ():
            self._copy(old, name, vtkhdf.first_row(name, self._firsts[count], count) * size)


def _whole_layout(path: Path, fits: Callable[[vtkhdf.Layout], bool], warn: Warn) -> vtkhdf.Layout | None:
    try:
        layout = vtkhdf.inspect(path)
        if fits(layout) and None not in layout.starts.values():
            return layout
    except OSError as error:
        if error.errno not in (None, errno.ENOENT):  # the system has refused, which says nothing of the content
            raise InputError(f"cannot read {path}: {os.strerror(error.errno)}; check the file") from None
    except (KeyError, RuntimeError, ValueError, OverflowError):
        pass
    if path.exists():
        warn(f"{path} is damaged and is kept as {set_aside(path).name}")
    warn(f"{path} starts again from the checkpoint, without the earlier states")
    return None
