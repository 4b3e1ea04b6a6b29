"""What each order and scheme costs, and the error that the cost buys."""

from typing import Any

from pvem.base.errors import InputError
from pvem.case.load import Case
from pvem.parallel.collective import global_sum
from pvem.space.domain.subdomain import distribute, mesh_share
from pvem.stepping.costs import implicit_euler_step
from pvem.studies import figures
from pvem.studies.bench import Bench, outcome
from pvem.studies.plan import Plan, Series
from pvem.studies.report import Row

# a short run is repeated, and the fastest counts
_REPEATS = 3
_REPEAT_SECONDS = 1.0
_COLUMNS = {
    "mesh": ("mesh", ""),
    "order": ("k", "d"),
    "dofs": ("unknowns", ",d"),
    "scheme_used": ("scheme", ""),
    "dt": ("dt", ".2e"),
    "steps": ("steps", ",d"),
    "l2_relative": ("rel. L2", ".2e"),
    "h1_relative": ("rel. H1", ".2e"),
    "assemble": ("assemble", ".3f"),
    "spectrum": ("spectrum", ".3f"),
    "factorize": ("factorise", ".3f"),
    "integrate": ("integrate", ".3f"),
    "seconds": ("total", ".3f"),
    "slowdown": ("/ fastest", ".2f"),
}


class Efficiency:
    """`end` cuts the case short, and leaves each scheme the step that it would take over the case's whole time."""

    def __init__(self, bench: Bench, plan: Plan, end: float | None = None) -> None:
        self._bench = bench
        self._series = bench.check(plan)
        self._end = end
        whole = self._series[0].case(self._series[0].meshes[0]).settings.time.end
        if end is not None and not 0 < end <= (whole or 0):
            limit = f"give a time above 0 and up to {whole:g}, or use --set time.end" if whole else "it has no time"
            raise InputError(f"--end {end:g} does not shorten the case; {limit}")
        bench.claim(["efficiency"], ["efficiency", "efficiency-cost"])

    def run(self) -> list[Row]:
        bench = self._bench
        rows = []
        for series in self._series:
            self._warm_up(series)
            for mesh in series.meshes:
                labels = series.labels(mesh)
                bench.announce("efficiency", labels)
                summary = self._fastest(self._shortened(series, mesh))
                rows.append(labels | outcome(summary) | _seconds(summary) | {"ranks": bench.comm.size})
                rows = _side_by_side(rows)
                table = bench.save("efficiency", rows, _COLUMNS)
        bench.show("Efficiency, in seconds", table)
        bench.draw("efficiency", figures.error_against_time, rows)
        bench.draw("efficiency-cost", figures.cost, rows)
        return rows

    def _warm_up(self, series: Series) -> None:
        """A few steps, untimed, since the first use of each kernel loads it."""
        time = series.case(series.meshes[0]).settings.time
        step = 1e-9 * (self._end or time.end or 1)
        self._bench.solve(series.case(series.meshes[0], {"time.end": step, "time.dt": step} if time.end else {}))

    def _shortened(self, series: Series, mesh: str) -> Case:
        case = series.case(mesh)
        comm = self._bench.comm
        time = case.settings.time
        if self._end is None or time.end is None:
            return case
        dt = time.dt
        if time.scheme == "implicit-euler" and not dt:  # its default, about h / 2, would shrink with the end time
            shares = [mesh_share(case, comm, self._bench.console.warn)]
            subdomain = distribute(comm, shares, case.settings.mesh.periodic)
            dt = implicit_euler_step(time.end, global_sum(comm, len(subdomain.own_vertices)))
        return series.case(mesh, {"time.end": self._end, "time.dt": dt})

    def _fastest(self, case: Case) -> dict[str, Any]:
        runs: list[dict[str, Any]] = []  # a summary's times are the same on all ranks, so all repeat alike
        while len(runs) < _REPEATS and sum(run["seconds"]["total"] for run in runs) < _REPEAT_SECONDS:
            runs.append(self._bench.solve(case))
        return min(runs, key=lambda run: _seconds(run)["seconds"])


def _seconds(summary: dict[str, Any]) -> Row:
    """Parts that add up to `seconds`. Making the mesh and measuring the error are no scheme's cost."""
    seconds = summary["seconds"]
    parts = {phase: seconds[phase] for phase in ("assemble", "spectrum", "factorize")}
    parts["integrate"] = seconds["integrate"] - (parts["factorize"] or 0)
    return parts | {
        "seconds": sum(filter(None, parts.values())),
        "operator_applications": summary["operator_applications"],
    }


def _side_by_side(rows: list[Row]) -> list[Row]:
    """The schemes on one mesh follow each other, each with its time over that of the fastest."""
    rivals: dict[tuple[str, int, str], list[Row]] = {}
    for row in rows:
        rivals.setdefault((row["family"], row["order"], row["mesh"]), []).append(row)
    return [
        row | {"slowdown": row["seconds"] / min(rival["seconds"] for rival in group)}
        for group in rivals.values()
        for row in group
    ]
