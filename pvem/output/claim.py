"""One run's hold on its output folder."""

import fcntl
import os
import time
import uuid
import weakref
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from pvem.base import files
from pvem.base.errors import InputError, RunError
from pvem.output.folder import holds_results, writing

_LOCK_SECONDS = 3  # the ranks of a killed job can outlive their launcher by a moment

# The claims of this process, by the device and the inode of their lock files.
_CLAIMS: weakref.WeakValueDictionary[tuple[int, int], "Claim"] = weakref.WeakValueDictionary()


class Claim:
    """A lock keeps other jobs out. A token in the lock file tells whether the folder has become another run's anyway.

    That happens if it is removed and made again, if the file system has no locks, or if a later solver of this process
    takes it over. Only rank 0 has a claim.
    """

    def __init__(self, folder: Path, origin: str, restart: bool, overwrite: bool, stack: ExitStack) -> None:
        """Create the folder, prove it writable, and lock it until `stack` closes or the claim is dropped."""
        self.is_running = False  # whether the run has begun, and has more to save
        self._origin = origin
        self._folder = folder
        self._path = folder.absolute() / ".lock"
        files.make_writable_folder(folder)
        try:
            self._file = self._path.open("ab")
            self._identity = _identity(self._path)
        except OSError as error:
            raise InputError(f"cannot lock {folder}: {error.strerror}; choose another with --output") from None
        self._release = weakref.finalize(self, self._file.close)
        stack.callback(self._release)
        self._earlier = _CLAIMS.get(self._identity)
        if self._earlier and not self._earlier._file.closed:
            self._share_lock(self._earlier, overwrite)
        else:
            _lock(self._file, folder)
            _CLAIMS[self._identity] = self
        if not (restart or overwrite) and holds_results(folder):
            raise InputError(
                f"{folder} already holds results; continue them with --restart, replace them with --overwrite, "
                "or choose another folder"
            )
        self._token = self._path.read_bytes()

    def take(self) -> None:
        """Mark the folder as this run's, before anything in it is changed."""
        self.verify()
        self._token = uuid.uuid4().hex.encode()
        with writing(self._path), self._path.open("r+b") as file:
            file.write(self._token)
            file.truncate()
        if self._earlier:
            self._earlier._release()
            self._earlier = None
        _CLAIMS[self._identity] = self
        self.is_running = True

    def verify(self) -> None:
        """Refuse to go on if the folder is no longer this run's."""
        with writing(self._path), suppress(FileNotFoundError, NotADirectoryError):
            if _identity(self._path) == self._identity and self._path.read_bytes() == self._token:
                return
        raise RunError(
            f"{self._folder} has been removed, or taken by another run, so this run writes nothing more; "
            "start it again with a folder of its own"
        )

    def _share_lock(self, earlier: "Claim", overwrite: bool) -> None:
        """Waiting would not help, since the holder is a solver of this very process, as in a notebook."""
        if earlier.is_running and not overwrite:
            raise InputError(
                f"an earlier pvem.Solver of this program, for {earlier._origin}, has an unfinished run in "
                f"{self._folder}; call its close() first, or pass overwrite=True"
            )
        os.dup2(earlier._file.fileno(), self._file.fileno(), inheritable=False)


def _identity(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_dev, status.st_ino


def _lock(file: IO[bytes], folder: Path) -> None:
    deadline = time.monotonic() + _LOCK_SECONDS
    while True:
        try:
            return fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            if time.monotonic() > deadline:
                raise InputError(f"another job is writing to {folder}; wait for it, or choose another folder") from None
            time.sleep(0.1)
        except OSError:  # a file system without locks; each has its own number for that, such as 524 on Cray's DVS
            return None
