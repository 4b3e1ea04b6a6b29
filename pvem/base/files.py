"""Writing a file under another name first, so that nobody ever finds half of it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pvem.base.errors import InputError, RunError

_FREE_SPACE = "check the free space"


def partial(path: Path) -> Path:
    """Where a file is built before it takes its name."""
    return path.with_name(f".{path.name}.partial")


@contextmanager
def explaining_failure(path: Path, remedy: str = _FREE_SPACE) -> Iterator[None]:
    """Report a failure to write a file, or its partial one, in one line, and give back the space of the latter."""
    if path.suffix == ".partial":
        path = path.with_name(path.stem[1:])
    try:
        yield
    except OSError as error:
        partial(path).unlink(missing_ok=True)
        reason = os.strerror(error.errno) if error.errno else str(error)
        raise RunError(f"cannot write {path}: {reason}; {remedy}") from None


@contextmanager
def replacing(path: Path, remedy: str = _FREE_SPACE) -> Iterator[Path]:
    """A file to write, which takes the place of `path` only once it is complete and on the disk."""
    with explaining_failure(path, remedy):
        try:
            yield partial(path)
            sync(partial(path))
            partial(path).replace(path)
        finally:
            partial(path).unlink(missing_ok=True)


def check_vacant(path: Path, overwrite: bool) -> None:
    """Refuse a command's output file if it cannot be written, or would replace something unasked."""
    folder = os.path.dirname(os.path.realpath(path))
    if not (os.path.isdir(folder) and os.access(folder, os.W_OK)):
        raise InputError(f"cannot write '{path}'; choose a folder that exists and is writable")
    if os.path.exists(path) and not (overwrite and path.is_file()):
        remedy = "pass --overwrite to replace it" if path.is_file() else "it is not a file, so choose another name"
        raise InputError(f"'{path}' exists; {remedy}")


def write_text(path: Path, text: str, remedy: str = _FREE_SPACE) -> None:
    with replacing(path, remedy) as unfinished:
        unfinished.write_text(text, encoding="utf-8")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def make_writable_folder(folder: Path) -> None:
    """Create an output folder, and prove that a file can be written there."""
    trial = partial(folder / f"trial-{os.getpid()}")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            trial.write_bytes(b"pvem")
        finally:
            trial.unlink(missing_ok=True)
    except OSError as error:
        reason = "a file has that name" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(
            f"cannot write to the output folder {folder}: {reason}; choose another with --output"
        ) from None
