"""Writing and reading one file from many ranks, through a writer on each node."""

import os
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from pvem.base.arrays import Array, offsets_of
from pvem.base.errors import InputError
from pvem.base.files import partial
from pvem.output.blocks import Layout
from pvem.output.folder import writing
from pvem.parallel.collective import Value, on_root, together

Visitor = Callable[[Array], None]


class Writers:
    """A *slab* is one rank's part of an array. In the file the slabs lie in the order of the ranks.

    Every method is collective, and so is its error. A writer opens the file once for each call.
    """

    def __init__(self, comm: MPI.Comm, ranks: Sequence[int], verify: Callable[[], None] = lambda: None) -> None:
        """Rank 0 calls `verify` before anything is written, and that raises if the folder is no longer ours."""
        self.comm = comm
        self._verify = verify
        self._ranks = list(ranks)

    @classmethod
    def for_folder(cls, comm: MPI.Comm, folder: Path, verify: Callable[[], None] = lambda: None) -> "Writers":
        """Take the first rank of each node that sees rank 0's folder. Another may have its own disk at that path."""
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        is_first = node.rank == 0
        node.Free()
        token = partial(folder / comm.bcast(uuid.uuid4().hex))
        on_root(comm, writing(token)(token.touch))
        is_writer = comm.allgather(is_first and os.access(token, os.W_OK))
        on_root(comm, token.unlink)
        return cls(comm, np.flatnonzero(is_writer).tolist(), verify)

    def on_root(self, work: Callable[[], Value]) -> Value:
        """Have rank 0 change the folder, and give every rank the result or the error."""

        def verified_work() -> Value:
            self._verify()
            return work()

        return on_root(self.comm, verified_work)

    def write(self, path: Path, position: int, slab: Array, visit: Visitor | None = None) -> None:
        """Put the slabs into an existing file from `position` on, and wait until they are on the disk.

        Each writer shows its bytes to `visit`, in order.
        """
        on_root(self.comm, self._verify)
        data = np.ascontiguousarray(slab).reshape(-1).view(np.uint8)
        layout = self._layout(position, len(data))
        sends = [self.comm.Isend(data[part], writer) for writer, part in layout.own_pieces()]
        with self._opened(path, "wb") as file:
            for start, stop in layout.chunks():
                chunk = np.empty(stop - start, np.uint8)
                for holder, part in layout.pieces_of(start, stop):
                    self.comm.Recv(chunk[part], holder)
                file.write(start, chunk)
                if visit:
                    visit(chunk)
            MPI.Request.Waitall(sends)

    def read(self, path: Path, position: int, slab: Array) -> None:
        """Fill the slabs, which are contiguous arrays, from `position` on."""
        data = slab.reshape(-1).view(np.uint8)
        layout = self._layout(position, len(data))
        receives = [self.comm.Irecv(data[part], writer) for writer, part in layout.own_pieces()]
        with self._opened(path, "rb") as file:
            for start, stop in layout.chunks():
                chunk = file.read(start, stop)
                for holder, part in layout.pieces_of(start, stop):
                    self.comm.Send(chunk[part], holder)
            MPI.Request.Waitall(receives)

    def scan(self, path: Path, size: int, visit: Visitor) -> None:
        """Show the first `size` bytes of a file to `visit`. Each writer sees its own run of them, in order."""
        with self._opened(path, "rb") as file:
            for start, stop in self._chunks(0, size):
                visit(file.read(start, stop))

    def copy(self, source: Path, source_position: int, target: Path, position: int, size: int) -> None:
        """Copy `size` bytes into an existing file."""
        on_root(self.comm, self._verify)
        shift = source_position - position
        with self._opened(source, "rb") as old, self._opened(target, "wb") as new:
            for start, stop in self._chunks(position, size):
                new.write(start, old.read(start + shift, stop + shift))

    def _layout(self, position: int, slab_bytes: int) -> Layout:
        sizes = np.empty(self.comm.size, np.int64)
        self.comm.Allgather(np.array([slab_bytes], np.int64), sizes)
        return Layout(self.comm.rank, self._ranks, position + offsets_of(sizes))

    def _chunks(self, position: int, size: int) -> list[tuple[int, int]]:
        return Layout(self.comm.rank, self._ranks, np.array([position, position + size])).chunks()

    @contextmanager
    def _opened(self, path: Path, mode: str) -> Iterator["_PatientFile"]:
        file = _PatientFile(path, mode)
        yield file
        file.close()
        with together(self.comm):
            if file.error and mode == "rb":
                raise InputError(f"cannot read {path}: {file.error.strerror or file.error}; check the file")
            if file.error:
                with writing(path):
                    raise file.error


class _PatientFile:
    """Opens on first use, and keeps its first error for later, because other ranks still wait to pass their pieces."""

    def __init__(self, path: Path, mode: str) -> None:
        self._path = path
        self._mode = mode
        self._file: Any = None
        self.error: OSError | None = None

    def write(self, start: int, chunk: Array) -> None:
        with self._keeping_error():
            self._seek(start).write(chunk.data)

    def read(self, start: int, stop: int) -> Array:
        chunk = np.zeros(stop - start, np.uint8)
        with self._keeping_error():
            if self._seek(start).readinto(chunk.data) < len(chunk):
                raise OSError("it ends too early")
        return chunk

    def close(self) -> None:
        if self._file is None:
            return
        with self._keeping_error(), self._file:
            if self._mode == "wb":
                self._file.flush()
                os.fsync(self._file.fileno())

    def _seek(self, position: int) -> Any:
        if self._file is None:
            flags = os.O_WRONLY if self._mode == "wb" else os.O_RDONLY  # neither creates nor empties
            self._file = os.fdopen(os.open(self._path, flags), self._mode)
        self._file.seek(position)
        return self._file

    @contextmanager
    def _keeping_error(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.error = self.error or error
