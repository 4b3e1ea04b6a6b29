"""Describe, generate or convert a mesh."""

import argparse
import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pvem.base.errors import InputError
from pvem.base.files import check_vacant, replacing
from pvem.cli.mesh_source import add_case_arguments, case_mesh, check_fits, named_case, to_stderr
from pvem.mesh import generators, native
from pvem.mesh.checks import place
from pvem.mesh.load import load_share
from pvem.mesh.polygons import Mesh
from pvem.mesh.quality import describe
from pvem.mesh.vtu import write_vtu

_WRITERS: dict[str, Callable[[Mesh, Path], None]] = {".vtu": write_vtu} | dict.fromkeys(
    native.SUFFIXES, native.write_native
)
# Each option, and the generator that it is for if not all.
_GENERATOR_OPTIONS = {
    "box": "",
    "amplitude": "distorted",
    "seed": "voronoi",
    "smoothing": "voronoi",
    "interfaces": "voronoi",
}
_LEAST_BYTES_PER_CELL = 200
_TOO_LARGE = "'pvem run' generates them across ranks"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", required=True)
    info, generate, convert = (
        actions.add_parser(name, help=text, description=text)
        for name, text in [
            ("info", "print counts, tags, quality and the worst cells"),
            ("generate", "save a generated mesh"),
            ("convert", "check and repair a mesh file, and save it in another format"),
        ]
    )
    info.add_argument("source", metavar="MESH", help="a mesh file, a generator such as voronoi:1000, or a case")
    info.add_argument("--json", action="store_true", help="print the figures as JSON")
    generate.add_argument(
        "source", metavar="SPEC", help="voronoi:CELLS, quad:NXxNY, distorted:NXxNY, q8:NXxNY, or a case"
    )
    generate.add_argument(
        "--box", nargs=4, type=float, metavar=("XMIN", "XMAX", "YMIN", "YMAX"), help="default 0 1 0 1"
    )
    generate.add_argument("--amplitude", type=float, help="of the distortion (distorted)")
    generate.add_argument("--seed", type=int, help="of the random sites (voronoi)")
    generate.add_argument("--smoothing", type=int, metavar="ITERATIONS", help="of Lloyd's method (voronoi)")
    generate.add_argument(
        "--interface",
        dest="interfaces",
        action="append",
        metavar="LINE",
        help="such as 'x = 0.5'; repeatable (voronoi)",
    )
    convert.add_argument("source", metavar="MESH", help="a mesh file, or a case")
    for action in (info, generate, convert):
        add_case_arguments(action)
    for action in (info, convert):
        action.add_argument("--scale", type=float, default=1.0, help="multiply a file's coordinates, as by 1e-3 for mm")
        action.add_argument("--no-repair", dest="repair", action="store_false", help="keep slits open")
    for action in (generate, convert):
        action.add_argument(
            "output", metavar="OUTPUT", type=Path, help="FILE.h5, which ranks read in parallel, or FILE.vtu"
        )
        action.add_argument("--overwrite", action="store_true", help="replace OUTPUT if it exists")


def execute(args: argparse.Namespace) -> int:
    if args.action == "info":
        figures = describe(_load(args))
        print(json.dumps(figures, indent=2) if args.json else "\n".join(_lines(figures)))
        return 0
    write = _WRITERS.get(args.output.suffix.lower())
    if write is None:
        raise InputError(f"cannot write '{args.output}'; give the output the extension .h5 or .vtu")
    check_vacant(args.output, args.overwrite)
    mesh = _load(args)
    with replacing(Path(os.path.realpath(args.output))) as unfinished:
        write(mesh, unfinished)
        check_vacant(args.output, args.overwrite)  # a large mesh takes long enough for a file to appear
    print(f"wrote {args.output}: {mesh.cell_count:,} cells, {len(mesh.points):,} vertices")
    return 0


def _load(args: argparse.Namespace) -> Mesh:
    options = {name: value for name in _GENERATOR_OPTIONS if (value := getattr(args, name, None)) is not None}
    if case := named_case(args):
        if options or getattr(args, "scale", 1) != 1 or not getattr(args, "repair", True):
            raise InputError("a case has its own [mesh] keys in place of flags; change one as in --set mesh.seed=2")
        return case_mesh(case, _LEAST_BYTES_PER_CELL, _TOO_LARGE)
    if args.action != "generate" and not generators.is_generator(args.source):
        return load_share(args.source, scale=args.scale, repair=args.repair, notify=to_stderr)
    if getattr(args, "scale", 1) != 1:
        raise InputError("--scale is for files; size a generated mesh with 'pvem mesh generate --box'")
    check_fits(generators.count_cells(args.source), _LEAST_BYTES_PER_CELL, _TOO_LARGE)
    generator = args.source.partition(":")[0].strip().lower()
    for name in options:
        if (meant := _GENERATOR_OPTIONS[name]) not in ("", generator):
            raise InputError(f"--{name.removesuffix('s')} has no effect on {generator}; it is for {meant}")
    return generators.generate(args.source, **options)


def _lines(figures: dict[str, Any]) -> Iterator[str]:
    sizes = ", ".join(f"{count:,} with {size}" for size, count in figures["cells_by_vertices"].items())
    xmin, xmax, ymin, ymax = figures["box"]
    yield f"cells            {figures['cells']:,} ({sizes} vertices; {figures['non_convex_cells']:,} not convex)"
    yield f"vertices         {figures['vertices']:,}"
    yield f"edges            {figures['edges']:,} ({figures['boundary_edges']:,} on the boundary)"
    yield f"pieces, holes    {figures['pieces']:,}, {figures['holes']:,}"
    yield f"box              {xmin:.8g} <= x <= {xmax:.8g}, {ymin:.8g} <= y <= {ymax:.8g}"
    yield f"area             {figures['area']:.8g}"
    yield f"boundary length  {figures['boundary_length']:.8g}"
    yield from _table("cell tag", figures["cell_tags"])
    yield from _table("edge tag", figures["edge_tags"])
    yield from _table("quality", {name.replace("_", " "): row for name, row in figures["quality"].items()})
    for name, cells in figures["worst"].items():
        rows = {f"cell {cell['cell']}": {"value": cell["value"], "near": place(cell["at"])} for cell in cells}
        yield from _table(f"worst {name.replace('_', ' ')}", rows)


def _table(title: str, rows: dict[str, dict[str, Any]]) -> Iterator[str]:
    if not rows:
        return
    table = [[title, *(key.replace("_", " ") for key in next(iter(rows.values())))]]
    for name, row in rows.items():
        table.append(
            [f"  {name}", *(f"{value:.6g}" if isinstance(value, float) else str(value) for value in row.values())]
        )
    widths = [max(map(len, column)) for column in zip(*table)]
    yield ""
    for name, *entries in table:
        yield "   ".join([name.ljust(widths[0]), *map(str.rjust, entries, widths[1:])])
