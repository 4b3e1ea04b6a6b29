"""Solving problems with known answers on finer and finer meshes."""

from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from pvem.parallel.collective import together
from pvem.solver.run import Run
from pvem.studies.bench import Bench, naming_mesh
from pvem.studies.report import Row
from pvem.studies.validation.problems import Problem, Reference, choose_problems

_COLUMNS = {
    "problem": ("problem", ""),
    "quantity": ("quantity", ""),
    "time": ("t", "g"),
    "origin": ("origin", ""),
    "reference": ("reference", ".8g"),
    "value": ("pvem", ".7g"),
    "error_1": ("error, mesh 1", ".1e"),
    "error_2": ("mesh 2", ".1e"),
    "error_3": ("mesh 3", ".1e"),
}
_RUN_COLUMNS = {
    "problem": ("problem", ""),
    "meshes": ("meshes", ""),
    "order": ("k", "d"),
    "scheme": ("scheme", ""),
    "dofs": ("unknowns", ",d"),
    "steps": ("steps", ",d"),
    "seconds": ("seconds", ".1f"),
}

Summaries = dict[float | None, dict[str, Any]]  # of one run by time; None is its end


class Validation:
    def __init__(self, bench: Bench, names: Sequence[str] = ()) -> None:
        self._bench = bench
        with together(bench.comm):
            self._problems = choose_problems(names)
        bench.claim(["validation", "validation-runs"], [])

    def run(self) -> list[Row]:
        bench = self._bench
        rows: list[Row] = []
        runs: list[Row] = []
        for problem in self._problems:
            by_mesh = [solve_problem(bench, problem, mesh) for mesh in problem.meshes]
            rows += [_compare(problem, reference, by_mesh) for reference in problem.references]
            runs.append(_describe_run(problem, by_mesh[-1][None]))
            table = bench.save("validation", rows, _COLUMNS)
            run_table = bench.save("validation-runs", runs, _RUN_COLUMNS)
        bench.show("Validation: the value on the finest mesh, and the value less the reference on each", table)
        bench.show("The meshes, and the run on the finest", run_table)
        return rows


def solve_problem(bench: Bench, problem: Problem, mesh: str) -> Summaries:
    """The summaries at the times of the problem's references. Collective."""
    bench.note(f"validation: {problem.name} on {mesh}")
    with together(bench.comm):
        case = problem.case(mesh)
    times = sorted({reference.time for reference in problem.references if reference.time is not None})
    summaries: Summaries = {}
    with naming_mesh(case), ExitStack() as stack:
        run = Run(case, bench.comm, bench.console, stack, checks_mesh=False)
        for time in (*times, None):
            run.advance(time)
            summaries[time] = run.summary()
    return summaries


def _compare(problem: Problem, reference: Reference, by_mesh: list[Summaries]) -> Row:
    values = [reference.found_in(summaries[reference.time]) for summaries in by_mesh]
    row: Row = {
        "problem": problem.name,
        "quantity": reference.quantity,
        "time": by_mesh[-1][reference.time]["time"] or None,
        "origin": reference.origin,
        "reference": reference.value,
        "value": values[-1],
    }
    for number, (mesh, value) in enumerate(zip(problem.meshes, values), start=1):
        row[f"mesh_{number}"] = mesh
        row[f"error_{number}"] = value - reference.value
    return row


def _describe_run(problem: Problem, summary: dict[str, Any]) -> Row:
    row: Row = {"problem": problem.name, "meshes": " ".join(problem.meshes)}
    row |= {key: summary[key] for key in ("order", "scheme", "dofs", "steps")}
    return row | {"seconds": summary["seconds"]["total"]}
