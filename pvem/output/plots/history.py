"""The columns of history.csv against time."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import cycle
from typing import Any

from pvem.base.arrays import Array
from pvem.output.plots.style import COLORS, SHEET, literal, symbol

Panel = dict[str, Array]  # each curve by its label

_MOST_MARKED = 30
_MOST_NAMED = 21  # as many as there are strokes
_LEGEND_COLUMN_WIDTH = 2.0  # inches


def columns_of(history: Mapping[str, Array], fields: Sequence[str], field: str) -> dict[str, Array]:
    """One field's columns, without its suffix. They go by place, since a boundary's name may end in one too."""
    owner = fields[0]
    columns = {}
    for name, values in history.items():
        stem, _, suffix = name.partition(".")
        if suffix and stem in ("probe_0", "heat"):  # one of these opens each field's columns
            owner = suffix
        if owner == field:
            columns[name if field == fields[0] else name.removesuffix(f".{field}")] = values
    return columns


def history_panels(
    history: Mapping[str, Array], probes: Sequence[Sequence[float]] = (), field: str = "u"
) -> dict[str, Panel]:
    """The curves that share an axis, by that axis's label. `probes` has the coordinates of each probe."""

    def starting(prefix: str, label: str = "{}") -> Panel:
        return {label.format(name.removeprefix(prefix)): history[name] for name in history if name.startswith(prefix)}

    def named(**columns: str) -> Panel:
        return {label: history[name] for label, name in columns.items() if name in history}

    places = {f"probe {index}": f" at ({x:.6g}, {y:.6g})" for index, (x, y) in enumerate(probes)}
    u = symbol(field)
    panels = {
        f"{u} at the probes": {
            label + places.get(label, ""): values for label, values in starting("probe_", "probe {}").items()
        },
        f"extremes of {u}": named(max="max", min="min") | starting("max_", "max in {}") | starting("min_", "min in {}"),
        f"mean of {u}": starting("mean_", "in {}"),
        "heat": named(total="heat") | starting("heat_", "in {}"),
        "melted fraction": starting("melted_", "of {}"),
        "heat flowing in": named(source="source_power") | starting("flow_", "boundary {}"),
        "heat flowing across": starting("contact_", "contact {}"),
    }
    return {label: panel for label, panel in panels.items() if panel}


def draw_history(axes: Any, times: Array, label: str, panel: Panel) -> None:
    strokes = cycle([(color, dashes) for dashes in ("-", "--", ":") for color in COLORS])
    for (name, values), (color, dashes) in zip(panel.items(), strokes):
        marker = "o" if len(times) <= _MOST_MARKED else ""
        axes.plot(times, values, color=color, linestyle=dashes, marker=marker, markersize=3, label=literal(name))
    axes.set(xlabel="$t$", ylabel=label)
    axes.grid()
    if columns := _legend_columns(panel):
        axes.legend(loc="upper left", bbox_to_anchor=(1.01, 1), borderaxespad=0, ncols=columns)
    axes.label_outer()


def panel_size(panels: Iterable[Panel]) -> tuple[float, float]:
    """In inches. A legend of several columns would leave no room for the curves on the usual sheet."""
    columns = max(1, *map(_legend_columns, panels))
    return SHEET[0] + (columns - 1) * _LEGEND_COLUMN_WIDTH, 1.6


def _legend_columns(panel: Panel) -> int:
    return 0 if list(panel) == ["total"] or len(panel) > _MOST_NAMED else 1 + len(panel) // 8
