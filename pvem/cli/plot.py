"""Draw a result or a mesh as PNG or PDF, or as a GIF. It needs neither MPI nor a display."""

import argparse
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from pvem.base.errors import InputError
from pvem.base.files import check_vacant, write_text
from pvem.cli.mesh_source import add_case_arguments, case_mesh, check_fits, named_case, to_stderr
from pvem.mesh.load import declared_cells, load_share
from pvem.mesh.polygons import Mesh
from pvem.output.plots.animation import write_animation
from pvem.output.plots.canvas import MOST_CELLS_WITH_EDGES, Canvas
from pvem.output.plots.history import columns_of, draw_history, history_panels, panel_size
from pvem.output.plots.materials import materials_of, saved_names
from pvem.output.plots.pictures import draw_mesh, draw_partition
from pvem.output.plots.profile import as_csv, draw_profiles, profile_of
from pvem.output.plots.solution import Look, SolutionPlot
from pvem.output.plots.style import DPI, SHEET, figure
from pvem.output.reader import SavedResult, field_of, read_result
from pvem.output.snapshot import Snapshot, case_of, mesh_of

_BYTES_PER_CELL = 300
_LARGEST_BOUND = 1e300  # the ticks of a wider axis overflow
_TOO_LARGE = "draw a coarser mesh"
_PICTURES = {
    "solution": "the solution on its polygons",
    "animation": "the solution in each saved state",
    "profile": "the solution along a line",
    "mesh": "the cells, tinted by material or tag, and the tags of edges",
    "partition": "the rank that owned each cell",
    "history": "probes, extremes, heat and flows against time",
}
_SUFFIXES = {"animation": (".gif",), "profile": (".png", ".pdf", ".csv")}
_STILLS = (".png", ".pdf")
_BOUNDS = {"dpi": (30, 1200), "contours": (1, 200), "points": (2, 10**6), "fps": (0.1, 50), "frames": (2, 10**4)}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    pictures = parser.add_subparsers(dest="picture", required=True)
    parsers = {
        name: pictures.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in _PICTURES.items()
    }
    solution, animation, profile, mesh, partition, history = parsers.values()
    mesh.add_argument("source", metavar="MESH", help="a run's output folder, a mesh file, a generator, or a case")
    add_case_arguments(mesh)
    for picture in (solution, animation, profile, partition, history):
        picture.add_argument("source", metavar="RESULT", help="a run's output folder, or its .vtkhdf file")
    for picture in (solution, animation, profile, history):
        picture.add_argument("--field", metavar="NAME", help="of several (default: the first)")
    for picture in (solution, partition):
        picture.add_argument("--time", type=_finite, metavar="T", help="the nearest saved state (default: the last)")
    for picture in (solution, animation, partition):
        picture.add_argument(
            "--edges", action=argparse.BooleanOptionalAction, help="the cells' edges (default: if they are few)"
        )
    for picture in (solution, animation):
        picture.add_argument("--range", nargs=2, type=_finite, metavar=("MIN", "MAX"), help="of the colours")
        picture.add_argument(
            "--contours", nargs="?", type=int, const=12, metavar="N", help="lines at up to N round values (default: 12)"
        )
        picture.add_argument("--flux", action="store_true", help="arrows of the flux")
    for picture in (solution, animation, mesh, partition):
        picture.add_argument(
            "--zoom", nargs=4, type=_finite, metavar=("XMIN", "XMAX", "YMIN", "YMAX"), help="draw only this box"
        )
    animation.add_argument("--fps", type=_finite, default=10, help="frames a second (default: 10)")
    animation.add_argument("--frames", type=int, default=200, metavar="N", help="at most so many (default: 200)")
    for flag, name in (("--from", "start"), ("--to", "end")):
        profile.add_argument(
            flag, dest=name, nargs=2, type=_finite, required=True, metavar=("X", "Y"), help=f"the {name} of the line"
        )
    profile.add_argument(
        "--time", nargs="+", action="extend", type=_finite, metavar="T", help="the nearest states (default: the last)"
    )
    profile.add_argument("--points", type=int, default=501, metavar="N", help="evenly spaced (default: 501)")
    for name, picture in parsers.items():
        names = " or ".join(f"FILE{suffix}" for suffix in _SUFFIXES.get(name, _STILLS))
        dpi = 120 if picture is animation else DPI
        picture.add_argument("output", metavar="OUTPUT", type=Path, help=names)
        picture.add_argument("--dpi", type=int, default=dpi, help=f"dots per inch (default: {dpi})")
        picture.add_argument("--overwrite", action="store_true", help="replace OUTPUT if it exists")


def execute(args: argparse.Namespace) -> int:
    _check(args)
    draw = {
        "solution": _solution,
        "animation": _animation,
        "profile": _profile,
        "mesh": _mesh,
        "partition": _partition,
        "history": _history,
    }[args.picture]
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
    suffixes = _SUFFIXES.get(args.picture, _STILLS)
    if args.output.suffix.lower() not in suffixes:
        raise InputError(f"cannot write '{args.output}'; give the output the extension {' or '.join(suffixes)}")
    check_vacant(args.output, args.overwrite)
    for flag, (least, most) in _BOUNDS.items():
        value = getattr(args, flag, None)
        if value is not None and not least <= value <= most:
            raise InputError(f"--{flag} is {value}; give {least} to {most}")
    for flag in ("zoom", "range"):
        bounds = getattr(args, flag, None) or ()
        if not all(0 < high - low < math.inf for low, high in zip(bounds[::2], bounds[1::2])):
            raise InputError(f"--{flag} is empty; give each minimum below its maximum")
        if any(abs(bound) > _LARGEST_BOUND for bound in bounds):
            raise InputError(f"--{flag} is too large to draw; keep its numbers within {_LARGEST_BOUND:g}")


def _solution(args: argparse.Namespace) -> str:
    snapshot = _snapshot(read_result(args.source), args.time, args.field)
    with figure(args.output, size=SHEET, dpi=args.dpi) as (axes,):
        SolutionPlot(axes, [snapshot], _look(args)).draw(snapshot)
    return f"the solution {_when([snapshot], [args.time])}"


def _animation(args: argparse.Namespace) -> str:
    result = read_result(args.source)
    count = len(result.times)
    if count < 2:
        raise InputError(f"{args.source} has only one state; draw it with 'pvem plot solution'")
    states = np.linspace(0, count - 1, min(count, args.frames)).round().astype(int)
    snapshots = [Snapshot(result, state, args.field) for state in states]
    write_animation(args.output, snapshots, _look(args), args.dpi, args.fps)
    remedy = "; set output.every for more" if count == 2 else "; --frames shows more" if len(states) < count else ""
    return f"{len(states):,} of {count:,} states, from t = {result.times[0]:.6g} to {result.times[-1]:.6g}{remedy}"


def _profile(args: argparse.Namespace) -> str:
    if not 0 < math.dist(args.start, args.end) < 1e100:
        raise InputError("--from and --to make no line; give two different points near the mesh")
    result = read_result(args.source)
    times = args.time or [None]
    snapshots = list(dict.fromkeys(_snapshot(result, time, args.field) for time in times))
    profiles = [profile_of(snapshot, np.array(args.start), np.array(args.end), args.points) for snapshot in snapshots]
    is_outside = np.isnan(profiles[0].values)
    if is_outside.all():
        xmin, ymin = snapshots[0].mesh().points.min(axis=0)
        xmax, ymax = snapshots[0].mesh().points.max(axis=0)
        raise InputError(f"the line misses the mesh, which spans {xmin:.8g} {xmax:.8g} {ymin:.8g} {ymax:.8g}; move it")
    if args.output.suffix.lower() == ".csv":
        write_text(args.output, as_csv(profiles))
    elif len(profiles[0].distances) < 2:
        raise InputError("--from and --to are too close to be told apart on this mesh; move them apart")
    else:
        with figure(args.output, size=(SHEET[0], 3), dpi=args.dpi) as (axes,):
            draw_profiles(axes, profiles)
    return f"the profile {_when(snapshots, times)}" + "; part of the line is outside the mesh" * int(is_outside.any())


def _partition(args: argparse.Namespace) -> str:
    snapshot = _snapshot(read_result(args.source), args.time)
    ranks = snapshot.result.rank(snapshot.state)
    with _canvas(args, snapshot.mesh()) as canvas:
        draw_partition(canvas, ranks, args.edges)
    count = len(np.unique(ranks))
    return f"the cells of {count} rank{'s' * (count > 1)} {_when([snapshot], [args.time])}"


def _mesh(args: argparse.Namespace) -> str:
    case = named_case(args)
    if os.path.isdir(os.path.expanduser(args.source)) or args.source.lower().endswith(".vtkhdf"):
        result = read_result(args.source)
        mesh = mesh_of(result)
        labels = mesh.cell_labels
        names = saved_names(case_of(result), labels.max() + 1)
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
    result = read_result(args.source)
    history = result.history
    times = history.get("time", np.empty(0))
    field = field_of(result, args.field)
    probes = case_of(result).get("output", {}).get("probes", ())
    panels = history_panels(columns_of(history, result.fields, field), probes, field)
    if not (len(times) and panels):
        raise InputError(f"{args.source} has no history; name a run's folder with its history.csv")
    with figure(args.output, len(panels), size=panel_size(panels.values()), dpi=args.dpi, sharex=True) as stack:
        for axes, (label, panel) in zip(stack, panels.items()):
            draw_history(axes, times, label, panel)
        axes.figure.align_ylabels()
    remedy = "; set output.history_every for more" if len(times) == 2 else ""
    return f"the history at {len(times):,} time{'s' * (len(times) > 1)}{remedy}"


@contextmanager
def _canvas(args: argparse.Namespace, mesh: Mesh) -> Iterator[Canvas]:
    with figure(args.output, size=SHEET, dpi=args.dpi) as (axes,):
        yield Canvas(axes, mesh, args.zoom and tuple(args.zoom))


def _look(args: argparse.Namespace) -> Look:
    return Look(args.zoom and tuple(args.zoom), args.edges, args.range, args.contours or 0, args.flux)


def _snapshot(result: SavedResult, time: float | None, field: str | None = None) -> Snapshot:
    """The state nearest to a time, by default the last."""
    last = result.times[-1]
    return Snapshot(result, int(abs(result.times - (last if time is None else min(time, last))).argmin()), field)


def _when(snapshots: Sequence[Snapshot], asked: Sequence[float | None]) -> str:
    saved = [snapshot.time for snapshot in snapshots if snapshot.time is not None]
    if not saved:
        return "in the steady state"
    is_exact = all(time is None or any(math.isclose(time, each) for each in saved) for time in asked)
    return "at t = " + ", ".join(f"{time:.6g}" for time in saved) + ("" if is_exact else ", the nearest saved")
