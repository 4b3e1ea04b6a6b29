"""The failures that pvem reports as one message, without a traceback."""

import difflib
import os
import sys
import traceback
import unicodedata
from collections.abc import Callable, Iterable

from pvem.base.streams import print_whole

Warn = Callable[[str], None]


class PvemError(Exception):
    """A failure whose message names the cause and the remedy."""

    exit_status = 1


class InputError(PvemError, ValueError):
    """The case, the mesh or the installation cannot be used as given."""

    exit_status = 2


class RunError(PvemError, RuntimeError):
    """The run failed after it had started."""


def describe(error: BaseException) -> str:
    """One line for any error, foreseen or not."""
    if isinstance(error, PvemError):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; use more nodes or a smaller mesh"
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    return f"{type(error).__name__}: {error} (unexpected; PVEM_TRACEBACK=1 shows where)"


def exit_status(error: BaseException) -> int:
    return 130 if isinstance(error, KeyboardInterrupt) else getattr(error, "exit_status", 1)


def print_error(error: BaseException, where: str = "") -> None:
    if os.environ.get("PVEM_TRACEBACK"):
        traceback.print_exception(error)
    print_whole(f"pvem: error{where}: {describe(error)}", sys.stderr)


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"


def name_character(character: str) -> str:
    """For one that looks like another, or like nothing."""
    return f"the character U+{ord(character):04X}, {unicodedata.name(character, 'a control code').lower()}"
