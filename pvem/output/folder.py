"""The output folder: its names, and writing into it without losing what is there."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, count
from pathlib import Path

from pvem.base import files

SERIES = "solution.vtkhdf"
SUMMARY = "summary.json"
HISTORY = "history.csv"
CHECKPOINT = "checkpoint.pvem"
PREVIOUS_CHECKPOINT = "checkpoint.previous.pvem"
RESULTS = (CHECKPOINT, PREVIOUS_CHECKPOINT, SUMMARY, HISTORY, SERIES)  # in the order of their removal
SUMMARY_VERSION = 1
RESTART_REMEDY = "make room or mend the folder, then go on from the last checkpoint with --restart"


def holds_results(folder: Path) -> bool:
    return any((folder / name).exists() for name in RESULTS)


def set_aside(path: Path) -> Path:
    """Move a damaged file to a name that no earlier one has, and return that."""
    suffixes = chain([".damaged"], (f".{number}.damaged" for number in count(2)))
    target = next(name for name in map(path.with_suffix, suffixes) if not os.path.lexists(name))
    with writing(path):
        return path.rename(target)


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Explain a failure to write one of a run's files."""
    with files.explaining_failure(path, RESTART_REMEDY):
        yield
