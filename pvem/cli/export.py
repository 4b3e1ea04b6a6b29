"""Save a run's states as VTU files with a .pvd index, for older ParaView, for other viewers, or at full order."""

import argparse
from pathlib import Path

from pvem.base.errors import InputError
from pvem.output.export import export_pvd
from pvem.output.reader import read_result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="RESULT", help="a run's output folder, or its .vtkhdf file")
    parser.add_argument("output", metavar="OUTPUT", type=Path, help="FILE.pvd; the states go into the folder FILE")
    parser.add_argument(
        "--full-order", action="store_true", help="above order 1, cut the cells into Lagrange triangles"
    )
    parser.add_argument("--overwrite", action="store_true", help="replace an earlier export")


def execute(args: argparse.Namespace) -> int:
    if args.output.suffix.lower() != ".pvd":
        raise InputError(f"cannot write '{args.output}'; give the output the extension .pvd")
    result = read_result(args.source)
    export_pvd(result, args.output, args.overwrite, args.full_order)
    count = len(result.times)
    print(f"wrote {args.output}: {count:,} state{'s' * (count > 1)}, in {args.output.with_suffix('')}")
    return 0
