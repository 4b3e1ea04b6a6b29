"""Giving memory back to the system."""

import ctypes
from contextlib import suppress


def release_freed_memory() -> None:
    """glibc keeps the pages of freed arrays under 32 MB, and maps new ones for larger arrays. Elsewhere, do nothing."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)
