"""The look that all figures share, and saving one without leaving half a file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pvem.base.files import replacing
from pvem.output.plots.notices import plain_warnings

DPI = 300
SHEET = (5.0, 4.2)  # inches, before the margins are trimmed
# Okabe and Ito's colours, which readers with any colour blindness can tell apart.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")

_LONGEST_LABEL = 44  # characters
_STYLE: Any = {
    "font.family": "STIXGeneral",  # comes with matplotlib, so figures are the same everywhere
    "mathtext.fontset": "stix",
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.linewidth": 0.6,
    "axes.formatter.use_mathtext": True,
    "axes.formatter.limits": (-3, 5),
    "grid.color": "0.9",
    "grid.linewidth": 0.5,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "agg.path.chunksize": 20_000,  # a longer path can overflow the renderer
}


@contextmanager
def sheet_of(
    rows: int = 1, columns: int = 1, size: tuple[float, float] = (3.4, 2.8), dpi: int = DPI, **sharing: Any
) -> Iterator[Any]:
    """A flat list of axes to draw on, each of `size` inches."""
    from matplotlib import rcsetup, style
    from matplotlib.figure import Figure

    with plain_warnings(), style.context(["default", _STYLE, {"axes.prop_cycle": rcsetup.cycler(color=COLORS)}]):
        sheet = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=dpi, layout="compressed")
        yield list(sheet.subplots(rows, columns, squeeze=False, **sharing).flat)


@contextmanager
def figure(path: Path, *layout: Any, **options: Any) -> Iterator[Any]:
    """The axes of `sheet_of`, whose figure is saved as the block ends."""
    with sheet_of(*layout, **options) as stack:
        yield stack
        with replacing(path) as unfinished:
            stack[0].figure.savefig(unfinished, format=path.suffix[1:].lower(), bbox_inches="tight", pad_inches=0.04)


def title(time: float | None) -> str:
    return "steady state" if time is None else f"$t$ = {time:.6g}"


def symbol(field: str) -> str:
    return f"${field}$" if len(field) == 1 and field.isalpha() and field.isascii() else literal(field)


def literal(text: str) -> str:
    """A user's text as a label, on one line and short enough to leave room for the axes."""
    text = " ".join(text.split())
    if len(text) > _LONGEST_LABEL:
        half = _LONGEST_LABEL // 2
        text = f"{text[:half]}\N{HORIZONTAL ELLIPSIS}{text[1 - half :]}"
    return text.replace("$", r"\$")  # matplotlib would read what lies between dollar signs as mathematics
