"""What `pvem mesh` and `pvem plot mesh` share: a case in place of a mesh, and one whole mesh in one process."""

import argparse
import os
import sys

from pvem.base.errors import InputError
from pvem.case.load import Case, builtin_cases, load_case_for_mesh
from pvem.case.overrides import parse_assignment
from pvem.mesh.from_case import case_share, mesh_source
from pvem.mesh.load import declared_cells
from pvem.mesh.periodic import match_sides
from pvem.mesh.polygons import Mesh


def add_case_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="any key of a case")


def named_case(args: argparse.Namespace) -> Case | None:
    """The case that `args.source` names, if it is a .toml file, or a built-in name that no file has."""
    source = args.source
    if source.lower().endswith(".toml") or (source.lower() in builtin_cases() and not os.path.exists(source)):
        return load_case_for_mesh(source, dict(map(parse_assignment, args.set)))
    if args.set:
        raise InputError(f"--set is for a case, and '{source}' is none; name a .toml file")
    return None


def case_mesh(case: Case, bytes_per_cell: int, remedy: str) -> Mesh:
    if source := mesh_source(case):
        check_fits(declared_cells(source), bytes_per_cell, remedy)
    if case.settings.mesh.size is None:
        mesh = case_share(case, to_stderr)
        return match_sides(mesh, axes)[0] if (axes := case.settings.mesh.periodic) else mesh
    from pvem.parallel.startup import load_libraries, start

    comm = start(comm=load_libraries()[0].COMM_SELF)
    from pvem.space.domain.refined import sized_mesh

    return sized_mesh(case, comm, to_stderr).mesh


def check_fits(cells: int | None, bytes_per_cell: int, remedy: str) -> None:
    if cells and cells * bytes_per_cell > os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"):
        raise InputError(f"{cells:,} cells do not fit in this machine's memory; {remedy}")


def to_stderr(line: str) -> None:
    print(line, file=sys.stderr)
