"""The figure of a scaling study. Only points that count as scaling are drawn; the others are named on the axis."""

import math
from pathlib import Path
from typing import Any

from pvem.output.plots.style import COLORS, MARKERS, figure, literal
from pvem.output.stopwatch import PHASES
from pvem.studies.report import Row

_IDEAL = {"color": "0.6", "linestyle": "--", "linewidth": 0.8, "zorder": 1}
_ABOVE = {"ncols": 3, "loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1}
_SIGNS = {"oversubscribed": "*", "incomparable": "†", "failed": "‡", "missing": "§"}


def draw(path: Path, title: str, rows: list[Row]) -> None:
    points = [row for row in rows if row["status"] == "ok"]
    with figure(path, columns=3, size=(3.2, 3.0)) as (speedup, efficiency, waiting):
        _speedup(speedup, points)
        _efficiency(efficiency, points)
        _waiting(waiting, points)
        for axes in (speedup, efficiency, waiting):
            _rank_axis(axes, rows)
        speedup.figure.suptitle(literal(title))
        statuses = {row["status"] for row in rows}
        left_out = [f"{sign} {status}" for status, sign in _SIGNS.items() if status in statuses]
        disturbed = [str(row["ranks"]) for row in points if row["note"]]
        remarks = {"Not drawn": left_out, "Rank counts disturbed by other work": disturbed}
        caption = " ".join(f"{heading}: {', '.join(items)}." for heading, items in remarks.items() if items)
        speedup.figure.supxlabel(caption, fontsize=9)


def _line(axes: Any, points: list[Row], key: str, scale: float, **style: Any) -> bool:
    known = [(row["ranks"], scale * row[key]) for row in points if row[key] is not None]
    if known:
        axes.plot(*zip(*known), clip_on=False, **{"marker": "o", "color": COLORS[0]} | style)
    return bool(known)


def _speedup(axes: Any, points: list[Row]) -> None:
    axes.set_yscale("log", base=2)
    axes.yaxis.set_major_formatter("{x:g}")
    axes.set_ylabel("speed-up of integrate")
    if _line(axes, points, "speedup", 1, label="measured"):
        ends = [points[0]["ranks"], points[-1]["ranks"]]
        axes.plot(ends, [1, ends[1] / ends[0]], label="ideal", **_IDEAL)
        axes.legend(**_ABOVE)
    axes.set_ylim(min(axes.get_ylim()[0], 0.9), max(axes.get_ylim()[1], 2.2))


def _efficiency(axes: Any, points: list[Row]) -> None:
    axes.axhline(100, **_IDEAL)
    phases = sorted(PHASES, key=lambda phase: phase != "integrate")
    for phase, color, marker in zip(phases, COLORS, MARKERS):
        weight = {"linewidth": 1.8, "zorder": 3} if phase == "integrate" else {"linewidth": 0.8, "markersize": 3}
        _line(axes, points, f"{phase}_efficiency", 100, label=phase, color=color, marker=marker, **weight)
    axes.set_ylim(0, max(axes.get_ylim()[1], 110))
    axes.set_ylabel("efficiency (%)")
    if points:
        axes.legend(**_ABOVE)


def _waiting(axes: Any, points: list[Row]) -> None:
    if not _line(axes, points, "halo_wait_share", 100) and points:
        axes.text(0.5, 0.5, "measured for explicit schemes only", ha="center", transform=axes.transAxes, fontsize=9)
    axes.set_ylim(0, max(axes.get_ylim()[1], 10))
    axes.set_ylabel("halo wait (% of integrate)")


def _rank_axis(axes: Any, rows: list[Row]) -> None:
    counts = [row["ranks"] for row in rows]
    axes.set_xscale("log", base=2)
    labels = [f"{row['ranks']}{_SIGNS.get(row['status'], '')}" for row in rows]
    axes.set_xticks(counts, labels, rotation=90 * (sum(map(len, labels)) > 24))
    axes.minorticks_off()
    axes.set_xlim(counts[0] / math.sqrt(2), counts[-1] * math.sqrt(2))
    axes.set_xlabel("ranks")
    axes.grid(True)
