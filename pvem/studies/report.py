"""What every study writes: its rows as CSV and as a readable table. No MPI."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pvem.base.errors import InputError
from pvem.base.files import make_writable_folder, write_text

Row = dict[str, Any]
Columns = Mapping[str, tuple[str, str]]  # a row's key: its heading, and a format such as ".2e" ("" for text)


def claim(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Before any long work: create the folder, prove it writable, and refuse to replace the files `names` unasked."""
    make_writable_folder(folder)
    for name in names:
        if (folder / name).is_dir():
            raise InputError(f"{folder / name} is a folder; move it away, or choose another with --output")
        if (folder / name).exists() and not overwrite:
            raise InputError(f"{folder / name} exists; replace it with --overwrite, or choose another with --output")


def write_rows(folder: Path, name: str, rows: Sequence[Row], columns: Columns) -> str:
    """Write every key to NAME.csv and `columns` to NAME.md, each atomically. Return the table."""
    table = as_table(rows, columns)
    write_text(folder / f"{name}.csv", as_csv(rows))
    write_text(folder / f"{name}.md", table + "\n")
    return table


def as_csv(rows: Sequence[Row]) -> str:
    """At full precision. None is an empty field."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def as_table(rows: Sequence[Row], columns: Columns) -> str:
    """Markdown that also reads well in a terminal: text to the left, numbers to the right."""
    padded = []
    for key, (heading, spec) in columns.items():
        entries = ["" if row.get(key) is None else format(row[key], spec).replace("|", r"\|") for row in rows]
        width = max(3, *map(len, [heading, *entries]))
        justify = str.rjust if spec else str.ljust
        rule = "-" * (width - 1) + (":" if spec else "-")
        padded.append([justify(entry, width) for entry in (heading, rule, *entries)])
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded))
