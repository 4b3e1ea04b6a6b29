"""Checkpoints: a line of magic, a line of JSON, the free unknowns in the order of their keys, a SHA-256 of all."""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from pvem.arrays import Array
from pvem.errors import InputError
from pvem.output.folder import CHECKPOINT, PREVIOUS_CHECKPOINT, partial, sync, writing
from pvem.parallel.collective import on_root
from pvem.parallel.ordering import Ordering
from pvem.parallel.stream import read_slabs, write_slabs

FORMAT_VERSION = 1
_MAGIC = b"pvem checkpoint\n"
_DIGEST_BYTES = 32


def save(folder: Path, header: dict[str, Any], ordering: Ordering, rows: Array) -> None:
    """Collective. The checkpoint before stays, and a kill at any moment leaves one whole."""
    path, digest = folder / CHECKPOINT, hashlib.sha256()

    @writing(path)
    def write(content: bytes | memoryview, mode: str = "ab") -> None:
        with partial(path).open(mode) as file:
            file.write(content)
        digest.update(content)

    @writing(path)
    def finish() -> None:
        write(digest.digest())
        sync(partial(path))
        if path.exists():
            path.replace(folder / PREVIOUS_CHECKPOINT)
        partial(path).replace(path)
        sync(folder)

    head = _MAGIC + json.dumps({"format_version": FORMAT_VERSION, **header}).encode() + b"\n"
    on_root(ordering.comm, lambda: write(head, "wb"))
    write_slabs(ordering.comm, ordering.to_slab(rows).astype("<f8"), write)
    on_root(ordering.comm, finish)


def find(folder: Path, warn: Callable[[str], None]) -> tuple[Path, dict[str, Any]] | None:
    """The newest whole checkpoint and its header, or None if there is no checkpoint."""
    paths = [folder / name for name in (CHECKPOINT, PREVIOUS_CHECKPOINT) if (folder / name).exists()]
    for path in paths:
        header = _verified_header(path)
        if header is None:
            continue
        if header["format_version"] > FORMAT_VERSION:
            raise InputError(f"{path} was written by a newer pvem (format {header['format_version']}); upgrade pvem")
        if path != paths[0]:
            warn(f"{paths[0]} is damaged; going back to the previous checkpoint, at t = {header['time']:g}")
            # Out of the way, or the next save would put it in place of the good one.
            paths[0].replace(paths[0].with_suffix(".damaged"))
        return path, header
    if paths:
        raise InputError(f"every checkpoint in {folder} is damaged; restore one, or start again with --overwrite")
    return None


def load(path: Path, ordering: Ordering) -> Array:
    """This rank's rows. Collective."""
    slab, position = np.empty(len(ordering.ids), "<f8"), -_DIGEST_BYTES - 8 * ordering.count

    def read_into(piece: memoryview) -> None:
        nonlocal position
        with path.open("rb") as file:
            file.seek(position, 2)
            position += file.readinto(piece)

    read_slabs(ordering.comm, slab, read_into)
    return ordering.from_slab(slab)


def _verified_header(path: Path) -> dict[str, Any] | None:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        for left in range(path.stat().st_size - _DIGEST_BYTES, 0, -(2**22)):
            digest.update(file.read(min(left, 2**22)))
        if file.read() != digest.digest():
            return None
        file.seek(0)
        return json.loads(file.readline()) if file.readline() == _MAGIC else None
