"""Printing from a rank, whose standard output and error a launcher merges."""

from typing import TextIO


def print_whole(text: str, file: TextIO) -> None:
    """With its line end in one write. Under PYTHONUNBUFFERED, `print` takes two, and another line may come between."""
    file.write(f"{text}\n")
    file.flush()
