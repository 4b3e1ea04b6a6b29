"""From the points' files to rows with efficiencies.

A phase's cost is ranks * seconds / unknowns, and for `integrate` also per application of the operator. Efficiency is
the first point's cost over this one's. That serves strong and weak studies, and meshes that are not exact multiples.
"""

import json
import re
from pathlib import Path
from typing import Any

from pvem.base.files import write_text
from pvem.output.stopwatch import PHASES
from pvem.studies.report import Row, as_table, claim, write_rows
from pvem.studies.scaling.plan import REPORTS, VERSION, Plan, point_file
from pvem.studies.scaling.plot import draw

LAUNCH_FAILED = "pvem: error: the launcher ended with status"

_SHORTEST = 1e-3  # seconds; a shorter phase is noise
_UNDISTURBED = 0.85  # of the processor's time
_MEASURES = (
    *("nodes", "dofs", "scheme", "steps", "operator_applications", "imbalance", "largest_halo", "peak_memory_mb"),
    *(f"{phase}_seconds" for phase in (*PHASES, "total", "halo_wait")),
)
_SCALING = ("halo_wait_share", "speedup", *(f"{phase}_efficiency" for phase in (*PHASES, "total")))
_TIMES = {
    "ranks": ("ranks", ","),
    "nodes": ("nodes", ","),
    "dofs": ("unknowns", ","),
    "steps": ("steps", ","),
    **{f"{phase}_seconds": (phase, ".3f") for phase in (*PHASES, "total")},
    "note": ("note", ""),
}
_EFFICIENCIES = {
    "ranks": ("ranks", ","),
    **{f"{phase}_efficiency": (phase, ".0%") for phase in (*PHASES, "total")},
    "speedup": ("speed-up", ".2f"),
    "halo_wait_share": ("halo wait", ".1%"),
    "note": ("note", ""),
}


def collect(folder: Path, plan: Plan) -> tuple[list[Row], str]:
    """Write the CSV, the tables and the figure for whatever points there are. Return the rows and the tables."""
    claim(folder, REPORTS, overwrite=True)
    rows = rows_of(folder, plan)
    title = f"{'Weak' if plan.weak else 'Strong'} scaling of {Path(plan.case).name}"
    text = f"{title}\n\nSeconds on the slowest rank:\n\n{write_rows(folder, 'scaling', rows, _TIMES)}"
    if scaling := [row for row in rows if row["status"] == "ok"]:
        text += f"\n\nEfficiency against {scaling[0]['ranks']} rank{'s' * (scaling[0]['ranks'] > 1)}"
        text += f"; speed-up and halo wait are those of `integrate`:\n\n{as_table(scaling, _EFFICIENCIES)}"
    write_text(folder / "scaling.md", text + "\n")
    draw(folder / "scaling.png", title, rows)
    return rows, text


def rows_of(folder: Path, plan: Plan) -> list[Row]:
    """The status is ok, oversubscribed, incomparable, failed or missing. Only the first has efficiencies."""
    rows = []
    first = None
    for ranks in sorted(plan.meshes):
        row: Row = {"ranks": ranks, "status": None, **dict.fromkeys([*_MEASURES, *_SCALING]), "note": None}
        rows.append(row)
        path = point_file(folder, ranks, "json")
        try:
            record = json.loads(path.read_bytes())
            if record["format_version"] > VERSION:
                raise ValueError
            measures = _measures(record)
            problem = _problem(record, plan)
        except FileNotFoundError:
            reason = failure(point_file(folder, ranks, "log"))
            row |= {
                "status": "failed" if reason else "missing",
                "note": f"failed: {reason}" if reason else "no result yet",
            }
            continue
        except (OSError, ValueError, KeyError, TypeError):
            row |= {"status": "failed", "note": f"failed: cannot read {path.name}; remove it, and use --restart"}
            continue
        row |= measures
        if record["oversubscribed"]:
            row |= {"status": "oversubscribed", "note": "oversubscribed: more ranks than cores, so not scaling"}
            continue
        first = first or (row, problem)
        if row["scheme"] != first[0]["scheme"]:
            row |= {"status": "incomparable", "note": f"incomparable: auto chose {row['scheme']}; give --scheme"}
        elif problem != first[1]:
            row |= {"status": "incomparable", "note": "incomparable: the case or the mesh changed between the runs"}
        else:
            row |= {"status": "ok", "note": _disturbance(record)} | _efficiencies(first[0], row)
    return rows


def failure(log: Path) -> str:
    """What a point's log says went wrong, or nothing."""
    try:
        text = log.read_text(errors="replace")
    except OSError:
        return ""
    found = re.search(r"pvem: error(?: on rank \d+)?: (.*)|\*\*\* JOB .* (CANCELLED .*?) \*\*\*", text)
    if not found:
        return ""
    is_from_pvem = found[1] and not found[0].startswith(LAUNCH_FAILED)
    return found[1] if is_from_pvem else f"{found[1] or found[2]}; see {log.name}"


def _measures(record: dict[str, Any]) -> Row:
    row = {key: record[key] for key in ("nodes", "dofs", "scheme", "steps", "operator_applications")}
    row |= {key: record["partition"][key] for key in ("imbalance", "largest_halo")}
    row |= {f"{phase}_seconds": record["seconds"][phase] for phase in (*PHASES, "halo_wait")}
    total = sum(record["seconds"][phase] for phase in PHASES)
    return row | {"total_seconds": total, "peak_memory_mb": max(record["peak_memory_mb"])}


def _problem(record: dict[str, Any], plan: Plan) -> tuple[Any, ...]:
    """What all points must share. A case file can be edited while jobs wait in the queue."""
    case = record["case"]
    return (case | {"mesh": case["mesh"] | {"source": None}},) if plan.weak else (case, record["dofs"])


def _disturbance(record: dict[str, Any]) -> str | None:
    share = record["processor_share"]
    return f"disturbed: a rank had only {share:.0%} of a core" if share < _UNDISTURBED else None


def _efficiencies(first: Row, row: Row) -> Row:
    def seconds(point: Row) -> dict[str, float]:
        """As if the point had applied the operator as often as the first."""
        times = {phase: point[f"{phase}_seconds"] for phase in PHASES}
        times["integrate"] *= (first["operator_applications"] or 1) / (point["operator_applications"] or 1)
        return times | {"total": sum(times.values())}

    share = (row["dofs"] / row["ranks"]) / (first["dofs"] / first["ranks"])
    before = seconds(first)
    after = seconds(row)
    found = {
        f"{phase}_efficiency": share * before[phase] / after[phase]
        for phase in before
        if phase == "integrate" or (before[phase] >= _SHORTEST and after[phase] > 0)
    }
    waited = row["halo_wait_seconds"]
    return found | {
        "speedup": found["integrate_efficiency"] * row["ranks"] / first["ranks"],
        "halo_wait_share": None if waited is None else waited / row["integrate_seconds"],
    }
