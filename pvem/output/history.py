"""history.csv: one row of global figures for each recorded time."""

import csv
import io
from collections.abc import Mapping
from pathlib import Path

from pvem.base.errors import InputError
from pvem.base.files import sync, write_text
from pvem.monitors.readings import Reading
from pvem.output.folder import RESTART_REMEDY, writing


def as_row(readings: Mapping[str, Reading]) -> dict[str, float]:
    """The columns of each field after the first end in its name, as in `heat.v`."""
    (_, first), *others = readings.items()
    row = {"time": first.time} | _columns(first)
    for name, reading in others:
        row |= {f"{column}.{name}": value for column, value in _columns(reading).items()}
    return row


def _columns(reading: Reading) -> dict[str, float]:
    row = {f"probe_{index}": value for index, value in enumerate(reading.probes)}
    row |= {"heat": reading.heat, "min": reading.min, "max": reading.max, "source_power": reading.source}
    row |= {f"flow_{name}": value for name, value in reading.flows.items()}
    row |= {f"contact_{name}": value for name, value in reading.contact_flows.items()}
    # The columns above already describe a single material.
    keys = ("mean", "min", "max", "heat", "melted") if len(reading.materials) > 1 else ("melted",)
    for name, material in reading.materials.items():
        row |= {f"{key}_{name}": value for key in keys if (value := getattr(material, key)) is not None}
    return row


def append_row(path: Path, row: dict[str, float]) -> None:
    with writing(path):
        with path.open("a", encoding="utf-8", newline="") as file:
            file.write(_text([row], header=not file.tell()))
        sync(path)


def rewind(path: Path, time: float) -> list[dict[str, float]]:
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
    write_text(path, _text(rows, header=bool(rows)), RESTART_REMEDY)
    return rows


def _text(rows: list[dict[str, float]], header: bool) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerows([rows[0]] if header else [])
    writer.writerows(row.values() for row in rows)
    return text.getvalue()
