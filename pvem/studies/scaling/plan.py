"""What a study runs, and the folder in which its points find that and leave their results."""

import argparse
import json
import math
import os
from pathlib import Path
from typing import Any

import msgspec

from pvem.base.errors import InputError
from pvem.base.files import write_text
from pvem.case.load import Case, load_case
from pvem.case.overrides import parse_assignment
from pvem.mesh.generators import count_cells, is_generator
from pvem.studies.plan import with_fixed_mesh
from pvem.studies.report import claim
from pvem.studies.scaling.cores import my_seat

VERSION = 1
PLAN = "study.json"
REPORTS = ("scaling.csv", "scaling.md", "scaling.png")


class Plan(msgspec.Struct, frozen=True):
    format_version: int
    working_folder: str  # to which the paths below are relative
    case: str
    assignments: list[str]  # as for --set
    petsc_options: list[str]
    weak: bool
    steps: int
    repeats: int
    meshes: dict[int, str | None]  # for each rank count; None is the case's own

    def load_case(self, ranks: int) -> Case:
        overrides: dict[str, Any] = dict(map(parse_assignment, self.assignments))
        if self.meshes[ranks]:
            overrides["mesh.source"] = self.meshes[ranks]
        return with_fixed_mesh(load_case(self.case, overrides))


def point_file(folder: Path, ranks: int, kind: str) -> Path:
    return folder / f"ranks-{ranks}.{kind}"


def make_plan(args: argparse.Namespace) -> Plan:
    """Whatever can be refused without a run is refused here, before any job waits in a queue."""
    if args.slurm and not args.ranks:
        raise InputError("--slurm needs the rank counts; give for example --ranks 16 32 64")
    counts = args.ranks or [2**power for power in range(len(my_seat().cores).bit_length())]
    if len(set(counts)) < len(counts):
        raise InputError("--ranks names a count twice; name each once, and use --repeats")
    flags = {"method.order": args.order, "time.scheme": args.scheme}
    assignments = args.set + [f"{key}={value}" for key, value in flags.items() if value is not None]
    meshes = _meshes(args, counts, assignments)
    petsc_options = getattr(args, "petsc_options", [])
    plan = Plan(
        VERSION, os.getcwd(), args.case, assignments, petsc_options, args.weak, args.steps, args.repeats, meshes
    )
    for ranks in counts:
        case = plan.load_case(ranks)
        if not (source := case.settings.mesh.source):
            raise InputError(f"{case.origin}: mesh.source is missing; give --mesh")
        if is_generator(source):
            count_cells(source)
        elif not case.mesh_path.is_file():
            raise InputError(f"the mesh file {case.mesh_path} does not exist; check the path")
    return plan


def _meshes(args: argparse.Namespace, counts: list[int], assignments: list[str]) -> dict[int, str | None]:
    if len(args.mesh) > 1:
        if not args.weak or len(args.mesh) != len(counts):
            raise InputError(f"give one --mesh, or with --weak one for each of the {len(counts)} rank counts")
        return dict(zip(counts, args.mesh))
    if not args.weak:
        return dict.fromkeys(counts, args.mesh[0] if args.mesh else None)
    overrides = dict(map(parse_assignment, assignments))
    share = args.mesh[0] if args.mesh else load_case(args.case, overrides).settings.mesh.source
    if not share or not is_generator(share):
        raise InputError(
            "--weak can grow only a generated mesh; give --mesh a generator, or a file for each rank count"
        )
    return {ranks: grown(share, ranks) for ranks in counts}


def grown(generator: str, factor: float) -> str:
    """About `factor` times the cells, of the same shape."""
    cells = round(count_cells(generator) * factor)
    name, _, size = (text.strip() for text in generator.lower().partition(":"))
    if "x" not in size:
        return f"{name}:{cells}"
    across = round(int(size.partition("x")[0]) * math.sqrt(factor))
    return f"{name}:{across}x{round(cells / across)}"


def open_folder(folder: Path, plan: Plan, restart: bool, overwrite: bool) -> list[int]:
    """Save the plan, and return the rank counts that are still to run."""
    counts = sorted(plan.meshes)
    extends = restart and (folder / PLAN).exists()
    claim(folder, [PLAN, *REPORTS], overwrite or extends)
    if extends:
        plan = _extended(read_plan(folder), plan, folder)
        counts = [ranks for ranks in counts if not point_file(folder, ranks, "json").exists()]
    else:
        for name in REPORTS:
            (folder / name).unlink(missing_ok=True)
        for path in folder.glob("ranks-*.*"):
            if path.stem[6:].isdecimal() and path.suffix in (".json", ".log", ".sbatch"):
                path.unlink()
    for ranks in counts:
        point_file(folder, ranks, "log").unlink(missing_ok=True)
    write_text(folder / PLAN, json.dumps(msgspec.to_builtins(plan), indent=2) + "\n")
    return counts


def _extended(old: Plan, new: Plan, folder: Path) -> Plan:
    meshes = old.meshes | new.meshes
    changed = [key for key in Plan.__struct_fields__ if key != "meshes" and getattr(old, key) != getattr(new, key)]
    if not old.meshes.items() <= meshes.items() or (not old.weak and len(set(meshes.values())) > 1):
        changed.append("mesh")
    if changed:
        raise InputError(
            f"the study in {folder} differs in {', '.join(changed)}; repeat its command, or choose another --output"
        )
    return msgspec.structs.replace(new, meshes=meshes)


def read_plan(folder: Path) -> Plan:
    path = folder / PLAN
    try:
        data = json.loads(path.read_bytes())
        if data["format_version"] <= VERSION:
            return msgspec.convert(data, Plan, str_keys=True)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; name a study's folder with --output") from None
    except (ValueError, KeyError, TypeError, msgspec.MsgspecError):
        raise InputError(f"{path} is not the plan of a scaling study; run the study again with --overwrite") from None
    raise InputError(f"{path} was written by a newer pvem; upgrade to read it")
