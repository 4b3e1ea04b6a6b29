"""The failures that pvem reports as one message, without a traceback."""

import difflib
from collections.abc import Iterable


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
    if isinstance(error, MemoryError):
        return "out of memory; use more nodes or a smaller mesh"
    return str(error) if isinstance(error, PvemError) else f"{type(error).__name__}: {error}"


def suggest(word: str, known: Iterable[str]) -> str:
    """The remedy for a misspelt name: the nearest known one, or else all of them."""
    known = list(known)
    nearest = difflib.get_close_matches(word, known, n=1)
    return f"did you mean '{nearest[0]}'?" if nearest else f"choose from {', '.join(known)}"
