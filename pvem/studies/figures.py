"""The studies' figures. Most have a column of panels for each family of meshes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pvem.output.plots.solution import Look, SolutionPlot
from pvem.output.plots.style import COLORS, MARKERS, figure, literal
from pvem.output.reader import SavedResult
from pvem.output.snapshot import Snapshot
from pvem.studies.report import Row

# inches
_PANEL = (2.1, 2.3)
_LARGE_PANEL = (3.4, 3.0)
_DASHES = ("-", "--", "-.", ":")
_RELATIVE_ERRORS = {"l2_relative": "relative L2 error", "h1_relative": "relative H1 error"}


def convergence(path: Path, rows: Sequence[Row], errors: Mapping[str, str]) -> None:
    with _panels(path, rows, "cell_size", "cell size", errors) as panels:
        for axes, key, shown in panels:
            for order, finest in {row["order"]: row for row in sorted(shown, key=lambda row: row["cells"])}.items():
                if key.startswith(("l2", "h1")) and finest[key]:
                    _slope(axes, finest["cell_size"], finest[key], order + key.startswith("l2"))


def error_against_time(path: Path, rows: Sequence[Row]) -> None:
    """Without an exact solution, the unknowns stand in for the accuracy."""
    errors = {key: label for key, label in _RELATIVE_ERRORS.items() if rows[0].get(key) is not None}
    with _panels(path, rows, "seconds", "wall time (s)", errors or {"dofs": "unknowns"}):
        pass


def cost(path: Path, rows: Sequence[Row]) -> None:
    with _panels(path, rows, "dofs", "unknowns", {"seconds": "wall time (s)", "steps": "steps"}):
        pass


def step_against_size(path: Path, rows: Sequence[Row]) -> None:
    steps = {
        "measured": r"$\Delta t_{\max}$ (+ predicted)",
        "normalized": r"$\Delta t_{\max}\,\lambda_{\max}(K)\,/\,h^2$",
    }
    with _panels(path, rows, "h", "$h$", steps) as panels:
        for axes, key, shown in panels:
            if key == "measured":
                _predictions(axes, shown, "h", 2)
            else:
                axes.set(yscale="linear", ylim=(0, 1.1 * max(row[key] for row in rows)))


def step_against_contrast(path: Path, rows: Sequence[Row]) -> None:
    with _panels(path, rows, "contrast", "contrast", {"measured": r"$\Delta t_{\max}$ (+ predicted)"}) as panels:
        for axes, _, shown in panels:
            _predictions(axes, shown, "contrast", -1)


def solutions(path: Path, results: Mapping[str, SavedResult]) -> None:
    columns = min(3, len(results))
    with figure(path, math.ceil(len(results) / columns), columns, size=(3.2, 2.7)) as panels:
        for axes, (name, result) in zip(panels, results.items()):
            snapshot = Snapshot(result, -1)
            SolutionPlot(axes, [snapshot], Look()).draw(snapshot)
            axes.set_title(f"{literal(Path(name).name)}, $t$ = {result.times[-1]:g}")
        for axes in panels[len(results) :]:
            axes.set_axis_off()


@contextmanager
def _panels(
    path: Path, rows: Sequence[Row], x: str, x_label: str, ys: Mapping[str, str]
) -> Iterator[list[tuple[Any, str, list[Row]]]]:
    """A log-log panel for each of `ys` and each family. Yields each panel's axes, key and rows, to add to."""
    families = list(dict.fromkeys(row["family"] for row in rows))
    curves = _curves(rows)
    lines = {}
    panels = []
    ys = {key: label for key, label in ys.items() if any(row.get(key) for row in rows)} or ys
    alone = len(families) == 1 and len(ys) <= 2  # then the panels go side by side
    sheet = (
        figure(path, 1, len(ys), _LARGE_PANEL) if alone else figure(path, len(ys), len(families), _PANEL, sharey="row")
    )
    with sheet as grid:
        for axes, (key, family) in zip(grid, ((key, family) for key in ys for family in families)):
            for label, (members, look) in curves.items():
                points = [(row[x], row[key]) for row in members if row["family"] == family and row.get(key)]
                if points:
                    (lines[label],) = axes.plot(*zip(*points), markersize=5, fillstyle="none", **look)
            axes.set(xlabel=x_label, ylabel=ys[key], title=literal(family) * (alone or key == next(iter(ys))))
            if axes.lines:
                _logarithmic(axes)
            if not alone:
                axes.label_outer()
            panels.append((axes, key, [row for row in rows if row["family"] == family]))
        yield panels
        axes.figure.legend(lines.values(), lines, loc="center left", bbox_to_anchor=(1, 0.55), borderaxespad=0)


def _curves(rows: Sequence[Row]) -> dict[str, tuple[list[Row], dict[str, Any]]]:
    """Each curve's rows and look, by a label that names what sets it apart."""
    names = {"case": "{case}", "order": "k = {order}", "scheme": "{scheme}"}
    varied = [key for key in names if len({row[key] for row in rows}) > 1] or ["scheme"]
    firsts, lasts = (list(dict.fromkeys(row[key] for row in rows)) for key in (varied[0], varied[-1]))
    curves: dict[str, tuple[list[Row], dict[str, Any]]] = {}
    for row in rows:
        first = firsts.index(row[varied[0]])
        last = lasts.index(row[varied[-1]])
        look = {"color": COLORS[first % len(COLORS)], "marker": MARKERS[last % len(MARKERS)]}
        look["linestyle"] = _DASHES[last % len(_DASHES)]
        label = literal(", ".join(names[key].format(**row) for key in varied))
        members, _ = curves.setdefault(label, ([], look))
        members.append(row)
    return curves


def _logarithmic(axes: Any) -> None:
    """Within a decade or so, matplotlib's own labels run into each other."""
    from matplotlib import ticker

    axes.set(xscale="log", yscale="log")
    axes.grid()
    low, high = axes.get_xlim()
    if high < 30 * low:
        decades = [10.0 ** (math.floor(math.log10(low)) + power) for power in range(3)]
        steps = (1, 2, 5) if high > 6 * low else (1, 2, 3, 5, 7)
        ticks = [step * decade for decade in decades for step in steps if low <= step * decade <= high]
        locator = ticker.FixedLocator(ticks) if len(ticks) > 1 else ticker.MaxNLocator(3)
        axes.xaxis.set(major_locator=locator, major_formatter=ticker.FormatStrFormatter("%g"))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())


def _predictions(axes: Any, rows: Sequence[Row], x: str, power: int) -> None:
    axes.plot([row[x] for row in rows], [row["predicted"] for row in rows], "k+", markersize=4, markeredgewidth=0.6)
    lowest = min(rows, key=lambda row: row["measured"])
    _slope(axes, lowest[x], lowest["measured"], power)


def _slope(axes: Any, x: float, y: float, power: int) -> None:
    """A line of the expected slope, from below this point and across half of the panel."""
    low, high = axes.get_xlim()
    stretch = (high / low) ** math.copysign(0.4, power)
    axes.plot([x, x * stretch], [0.4 * y, 0.4 * y * stretch**power], color="0.45", linewidth=0.7, scalex=False)
    middle = (x * stretch**0.5, 0.4 * y * stretch ** (power / 2))
    right = power > 0
    place = {"xytext": (3 if right else -3, -2), "textcoords": "offset points", "ha": "left" if right else "right"}
    axes.annotate(f"${power}$", middle, va="top", color="0.35", fontsize=8, **place)
