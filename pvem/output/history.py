"""history.csv: one row of global figures for each recorded time."""

import csv
import io
from pathlib import Path

from pvem.base.errors import InputError
from pvem.base.files import write_text
from pvem.output.folder import RESTART_REMEDY, writing

Row = dict[str, float]


def append_row(path: Path, row: Row) -> None:
    with writing(path), path.open("a", encoding="utf-8", newline="") as file:
        file.write(_text([row], header=not file.tell()))


def rewind(path: Path, time: float) -> list[Row]:
    """Drop the rows after `time`, and any that a kill cut short. Return the rest."""
    content = path.read_text(encoding="utf-8-sig", errors="replace") if path.exists() else ""
    rows = []
    for row in csv.DictReader(io.StringIO(content[: content.rfind("\n") + 1])):
        try:
            if float(row["time"]) <= time:
                rows.append({name: float(value) for name, value in row.items()})
        except (KeyError, TypeError, ValueError):
            raise InputError(
                f"{path} is not as pvem wrote it; move it away, and the history will start again"
            ) from None
    replace_rows(path, rows)
    return rows


def replace_rows(path: Path, rows: list[Row]) -> None:
    write_text(path, _text(rows, header=bool(rows)), RESTART_REMEDY)


def _text(rows: list[Row], header: bool) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([rows[0]] if header else [])
    writer.writerows(row.values() for row in rows)
    return text.getvalue()
