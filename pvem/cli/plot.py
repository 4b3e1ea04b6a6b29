"""Draw a result or a mesh as PNG or PDF. It needs neither MPI nor a display."""

import argparse
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pvem.base.errors import InputError
from pvem.base.files import check_vacant
from pvem.cli.mesh_source import add_case_arguments, case_mesh, check_fits, named_case, to_stderr
from pvem.mesh.load import declared_cells, load_share
from pvem.mesh.polygons import Mesh
from pvem.output.plots.canvas import MOST_CELLS_WITH_EDGES, Canvas
from pvem.output.plots.history import draw_history, history_panels
from pvem.output.plots.materials import materials_of
from pvem.output.plots.pictures import draw_mesh, draw_partition, draw_solution, mesh_of
from pvem.output.plots.style import DPI, figure
from pvem.output.reader import SavedResult, read_result

_SHEET = (5.0, 4.2)  # inches, before the margins are trimmed
_BYTES_PER_CELL = 300
_TOO_LARGE = "draw a coarser mesh"
_PICTURES = {
    "solution": "the solution on its polygons",
    "mesh": "the cells, tinted by material or tag, and the tags of edges",
    "partition": "the rank that owned each cell",
    "history": "probes, extremes, heat and flows against time",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pictures = parser.add_subparsers(dest="picture", required=True)
    solution, mesh, partition, history = (
        pictures.add_parser(name, help=text, description=text, allow_abbrev=False) for name, text in _PICTURES.items()
    )
    mesh.add_argument("source", metavar="MESH", help="a run's output folder, a mesh file, a generator, or a case")
    add_case_arguments(mesh)
    for picture in (solution, partition, history):
        picture.add_argument("source", metavar="RESULT", help="a run's output folder, or its .vtkhdf file")
    for picture in (solution, partition):
        picture.add_argument("--time", type=_finite, metavar="T", help="the nearest saved state (default: the last)")
        picture.add_argument(
            "--edges", action=argparse.BooleanOptionalAction, help="the cells' edges (default: if they are few)"
        )
    solution.add_argument("--range", nargs=2, type=_finite, metavar=("MIN", "MAX"), help="of the colours")
    for picture in (solution, mesh, partition):
        picture.add_argument(
            "--zoom", nargs=4, type=_finite, metavar=("XMIN", "XMAX", "YMIN", "YMAX"), help="draw only this box"
        )
    for picture in (solution, mesh, partition, history):
        picture.add_argument("output", metavar="OUTPUT", type=Path, help="FILE.png or FILE.pdf")
        picture.add_argument("--dpi", type=int, default=DPI, help=f"dots per inch (default: {DPI})")
        picture.add_argument("--overwrite", action="store_true", help="replace OUTPUT if it exists")


def execute(args: argparse.Namespace) -> int:
    _check(args)
    draw = {"solution": _solution, "mesh": _mesh, "partition": _partition, "history": _history}[args.picture]
    print(f"wrote {args.output}: {draw(args)}")
    return 0


def _finite(text: str) -> float:
    try:
        if math.isfinite(float(text)):
            return float(text)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"'{text}' is not a finite number")


def _check(args: argparse.Namespace) -> None:
    output = args.output
    if output.suffix.lower() not in (".png", ".pdf"):
        raise InputError(f"cannot write '{output}'; give the output the extension .png or .pdf")
    check_vacant(output, args.overwrite)
    if not 30 <= args.dpi <= 1200:
        raise InputError(f"--dpi is {args.dpi}; give 30 to 1200")
    for flag in ("zoom", "range"):
        bounds = getattr(args, flag, None) or ()
        if not all(0 < high - low < math.inf for low, high in zip(bounds[::2], bounds[1::2])):
            raise InputError(f"--{flag} is empty; give each minimum below its maximum")


def _solution(args: argparse.Namespace) -> str:
    result = read_result(args.source)
    state, when = _state(result, args.time)
    with _canvas(args, mesh_of(result)) as canvas:
        draw_solution(canvas, result.solution(state), result.material, args.edges, args.range)
        canvas.axes.set_title("steady state" if _is_steady(result) else f"$t$ = {result.times[state]:.6g}")
    return f"the solution {when}"


def _partition(args: argparse.Namespace) -> str:
    result = read_result(args.source)
    state, when = _state(result, args.time)
    ranks = result.rank(state)
    with _canvas(args, mesh_of(result)) as canvas:
        draw_partition(canvas, ranks, args.edges)
    count = len(np.unique(ranks))
    return f"the cells of {count} rank{'s' * (count > 1)} {when}"


def _mesh(args: argparse.Namespace) -> str:
    case = named_case(args)
    if os.path.isdir(os.path.expanduser(args.source)) or args.source.lower().endswith(".vtkhdf"):
        result = read_result(args.source)
        mesh = mesh_of(result)
        labels = result.material
        names = [f"material {index}" for index in range(labels.max() + 1)]
    else:
        if case:
            mesh = case_mesh(case, _BYTES_PER_CELL, _TOO_LARGE)
        else:
            check_fits(declared_cells(args.source), _BYTES_PER_CELL, _TOO_LARGE)
            mesh = load_share(args.source, notify=to_stderr)
        if case and case.settings.material:
            labels, names = materials_of(case, mesh)
        else:
            labels = mesh.cell_labels
            names = [", ".join(tags) or "no tag" for tags in mesh.cell_tags]
    with _canvas(args, mesh) as canvas:
        draw_mesh(canvas, labels, names)
    count = canvas.visible.sum()
    return f"{count:,} cells" + ", coloured by size; --zoom shows their edges" * int(count > MOST_CELLS_WITH_EDGES)


def _history(args: argparse.Namespace) -> str:
    history = read_result(args.source).history
    times = history.get("time", np.empty(0))
    panels = history_panels(history)
    if not (len(times) and panels):
        raise InputError(f"{args.source} has no history; name a run's folder with its history.csv")
    with figure(args.output, len(panels), size=(_SHEET[0], 1.6), dpi=args.dpi, sharex=True) as stack:
        for axes, (label, panel) in zip(stack, panels.items()):
            draw_history(axes, times, label, panel)
        axes.figure.align_ylabels()
    remedy = "; set output.history_every for more" if len(times) == 2 else ""
    return f"the history at {len(times):,} time{'s' * (len(times) > 1)}{remedy}"


@contextmanager
def _canvas(args: argparse.Namespace, mesh: Mesh) -> Iterator[Canvas]:
    with figure(args.output, size=_SHEET, dpi=args.dpi) as (axes,):
        yield Canvas(axes, mesh, args.zoom and tuple(args.zoom))


def _state(result: SavedResult, time: float | None) -> tuple[int, str]:
    state = -1 if time is None else int(abs(result.times - min(time, result.times[-1])).argmin())
    saved = result.times[state]
    if _is_steady(result):
        return state, "in the steady state"
    return state, f"at t = {saved:.6g}" + ("" if time is None or math.isclose(saved, time) else ", the nearest saved")


def _is_steady(result: SavedResult) -> bool:
    return bool(result.summary and result.summary.get("scheme") == "steady")
