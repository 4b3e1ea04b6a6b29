"""Printing from a rank, whose standard output and error a launcher merges."""

from typing import TextIO


def print_whole(text: str, file: TextIO) -> None:
    """Under PYTHONUNBUFFERED, `print` writes its own line end apart, and another line may come between."""
    print(f"{text}\n", end="", file=file, flush=True)
