"""Run a study, and write its results as CSV, a readable table and figures."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from pvem.cli import scaling
from pvem.cli.petsc_options import start_with, warn_of_unused

if TYPE_CHECKING:
    from pvem.studies.plan import Plan

_STUDIES = {
    "convergence": "errors and their rates under refinement",
    "efficiency": "the cost of each order and scheme, and error against wall time",
    "stability": "the largest stable step, measured and predicted",
    "paper": "those three as in Enabe and Provasi, beside the published figures",
    "validation": "heat transfer problems with known answers, on finer and finer meshes",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    studies = parser.add_subparsers(dest="study", required=True)
    convergence, efficiency, stability, paper, validation = (
        studies.add_parser(name, help=text, description=text, allow_abbrev=False) for name, text in _STUDIES.items()
    )
    text = "time a case on more and more ranks"
    scaling.add_arguments(studies.add_parser("scaling", help=text, description=scaling.__doc__, allow_abbrev=False))

    for study in (convergence, efficiency):
        study.add_argument("case", nargs="?", help="a TOML file or a built-in case (default: manufactured)")
    stability.add_argument("case", nargs="*", help="TOML files or built-in cases (default: iso sj10 sj100 aniso raj)")
    _add_runs(convergence, "ssprk3 ssprk54, or the scheme of a case that you name")
    _add_runs(efficiency, "ssprk3 implicit-euler")
    _add_runs(stability, "ssprk3")
    efficiency.add_argument("--end", type=float, metavar="T", help="stop early, with the steps of the whole run")
    stability.add_argument(
        "--contrast", nargs="+", type=float, default=(), metavar="RATIO", help="values for the parameter `contrast`"
    )
    stability.add_argument(
        "--no-solutions", dest="solutions", action="store_false", help="skip the runs to the end time and their picture"
    )
    validation.add_argument("problem", nargs="*", help="names from the table (default: all)")
    validation.set_defaults(figures="png")  # it draws none
    for study in (convergence, efficiency, stability, paper, validation):
        study.add_argument("--output", type=Path, default=Path("out"), metavar="DIR", help="default: out")
        study.add_argument("--overwrite", action="store_true", help="replace this study's files in DIR")
    for study in (convergence, efficiency, stability, paper):
        study.add_argument("--figures", choices=("png", "pdf"), default="png", help="their format (default: png)")


def _add_runs(study: argparse.ArgumentParser, schemes: str) -> None:
    text = "a sequence of files or generators, coarse to fine; repeat it for more families (default: the paper's)"
    study.add_argument("--mesh", nargs="+", action="append", default=[], metavar="SPEC", help=text)
    several: dict = {"nargs": "+", "action": "extend", "default": []}
    study.add_argument("--order", **several, type=int, metavar="K", help="default: the case's")
    study.add_argument("--scheme", **several, metavar="NAME", help=f"default: {schemes}")
    study.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="any key of the case")


def execute(args: argparse.Namespace) -> int:
    if args.study == "scaling":
        return scaling.execute(args)  # it launches MPI jobs of its own, so MPI must not be running here
    comm = start_with(args.petsc_options).Dup()  # the job's own communicator stays free for agreeing on a failure
    from pvem.studies.bench import Bench
    from pvem.studies.convergence import Convergence
    from pvem.studies.efficiency import Efficiency
    from pvem.studies.paper import Paper
    from pvem.studies.stability import Stability
    from pvem.studies.validation.study import Validation

    bench = Bench(comm, args.output.expanduser(), args.overwrite, args.figures)
    match args.study:
        case "convergence":
            Convergence(bench, _plan(args)).run()
        case "efficiency":
            Efficiency(bench, _plan(args), args.end).run()
        case "stability":
            Stability(bench, _plan(args), args.contrast, args.solutions).run()
        case "paper":
            Paper(bench).run()
        case "validation":
            Validation(bench, args.problem).run()
    warn_of_unused(args.petsc_options, bench.console.warn)
    bench.note(f"results are in {args.output}")
    return 0


def _plan(args: argparse.Namespace) -> "Plan":
    """The paper's experiment, changed by whatever the user has given."""
    from pvem.case.load import load_case
    from pvem.case.overrides import parse_assignment
    from pvem.studies.plan import PAPER_PLANS, Plan

    paper = PAPER_PLANS[args.study]
    overrides = dict(map(parse_assignment, args.set))
    cases = [args.case] if isinstance(args.case, str) else args.case
    schemes = args.scheme
    if not (schemes or "time.scheme" in overrides):
        own = {load_case(case, overrides).settings.time.scheme for case in cases or ()}
        schemes = () if own == {"steady"} or (own and args.study == "convergence") else paper.schemes
    return Plan(cases or paper.cases, args.mesh, args.order, schemes, overrides)
