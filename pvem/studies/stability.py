"""The largest stable step beside its prediction, against the mesh and the contrast; and the solutions."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

from pvem.base.errors import InputError
from pvem.base.work import Work
from pvem.case.load import Case
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.spectrum import cheap_spectrum, measure_spectrum
from pvem.output.reader import read_result
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.collective import on_root
from pvem.parallel.petsc import Resources
from pvem.stepping.ssp import SSPRungeKutta
from pvem.stepping.tableaus import SSP
from pvem.studies import figures
from pvem.studies.bench import Bench, naming_mesh, rate, sizes
from pvem.studies.limit import largest_diffusivity, largest_stable_step, without_data
from pvem.studies.plan import Plan, Series
from pvem.studies.report import Row

CONTRASTS = (1.0, 10.0, 100.0, 1000.0, 10000.0)

_ITERATIONS = 200  # enough for lambda_max to four digits
_COLUMNS = {
    "case": ("case", ""),
    "mesh": ("mesh", ""),
    "order": ("k", "d"),
    "scheme": ("scheme", ""),
    "contrast": ("contrast", "g"),
    "h": ("h", ".4g"),
    "diffusivity": ("max K", ".4g"),
    "measured": ("measured dt", ".3e"),
    "predicted": ("predicted dt", ".3e"),
    "ratio": ("ratio", ".4f"),
    "normalized": ("dt max K / h^2", ".3f"),
    "power_of_size": ("power of size", ".2f"),
    "power_of_contrast": ("power of contrast", ".2f"),
}


class Stability:
    """The contrast is varied in the first case that has a parameter of that name, on each family's middle mesh."""

    def __init__(self, bench: Bench, plan: Plan, contrasts: Sequence[float] = (), solutions: bool = True) -> None:
        self._bench = bench
        self._series = bench.check(plan)
        self._solutions = solutions
        cases = {series.name: series.case(series.meshes[0]) for series in self._series}
        for series in self._series:
            if (scheme := series.labels(series.meshes[0])["scheme"]) not in SSP:
                remedy = f"choose --scheme from {', '.join(SSP)}" + ", and --set time.end" * (scheme == "steady")
                raise InputError(f"{scheme} has no limit on its step to find; {remedy}")
        for name, case in cases.items():
            if any(each.reaction or any(entry.is_nonlinear for entry in each.boundaries) for each in case.fields):
                bench.console.warn(
                    f"{name}: the limit leaves out reactions and fluxes in u, and takes Robin coefficients at t = 0"
                )
        self._varied = next((name for name, case in cases.items() if "contrast" in case.settings.parameters), None)
        if contrasts and not self._varied:
            raise InputError("--contrast has nothing to vary; define contrast under [parameters] in the case")
        if not all(0 < contrast < 1e300 for contrast in contrasts):
            raise InputError("--contrast takes ratios; give finite numbers above 0")
        self._contrasts = sorted(set(contrasts or CONTRASTS))
        bench.claim(["stability", "contrast"], ["stability", "contrast", "solutions"])

    def run(self) -> list[Row]:
        rows = self._against_mesh()
        if self._varied:
            self._against_contrast()
        if self._solutions:
            self._draw_solutions()
        return rows

    def _against_mesh(self) -> list[Row]:
        bench = self._bench
        rows = []
        for series in self._series:
            before: Row = {}
            for mesh in series.meshes:
                labels = series.labels(mesh)
                bench.announce("stability", labels)
                row = labels | self._measure(series.case(mesh))
                rows.append(before := row | {"power_of_size": rate(before, row, "measured")})
                table = bench.save("stability", rows, _COLUMNS)
        bench.show("The largest stable step", table)
        bench.draw("stability", figures.step_against_size, rows)
        return rows

    def _against_contrast(self) -> None:
        bench = self._bench
        rows = []
        for series in self._series:
            if series.name != self._varied:
                continue
            mesh = series.meshes[len(series.meshes) // 2]
            before: Row = {}
            labels = series.labels(mesh)
            bench.announce("contrast", labels)
            for contrast in self._contrasts:
                case = series.case(mesh, {"parameters.contrast": contrast})
                row = labels | {"contrast": contrast} | self._measure(case)
                rows.append(before := row | {"power_of_contrast": rate(before, row, "measured", "contrast")})
                table = bench.save("contrast", rows, _COLUMNS)
        bench.show("The largest stable step against the contrast", table)
        bench.draw("contrast", figures.step_against_contrast, rows)

    def _measure(self, case: Case) -> Row:
        with naming_mesh(case), Resources() as resources:
            discrete = DiscreteCase(without_data(case), self._bench.comm, self._bench.console.warn, Stopwatch())
            equation = discrete.equation(lumped=True)
            spectrum = measure_spectrum(equation, iterations=_ITERATIONS)
            if spectrum.estimate <= 0:
                raise InputError("no unknown is free, so the step has no limit; use a finer mesh")
            scheme = SSPRungeKutta(case.settings.time.scheme, equation, spectrum, Work(), resources)
            measured = largest_stable_step(scheme, guess=1 / cheap_spectrum(equation).upper_bound)
            diffusivity = max(largest_diffusivity(field.cells) for field in discrete.fields)
        row = sizes(
            discrete.space.cell_count, discrete.space.vertex_count, equation.dofmap.n_global, discrete.mass.area
        )
        predicted = scheme.tableau.linear_limit / spectrum.estimate
        row |= {"diffusivity": diffusivity, "lambda_max": spectrum.estimate, "upper_bound": spectrum.upper_bound}
        row |= {"measured": measured, "predicted": predicted, "ratio": measured / predicted}
        return row | {"normalized": measured * diffusivity / row["h"] ** 2}

    def _draw_solutions(self) -> None:
        """Each case at its end time on the last mesh, by way of a run's own output so that one rank can draw it."""
        bench = self._bench
        scratch = Path(on_root(bench.comm, lambda: tempfile.mkdtemp(prefix=".solutions-", dir=bench.folder)))
        try:
            last: dict[str, Series] = {series.name: series for series in self._series}
            for number, series in enumerate(last.values()):
                bench.announce("solution", series.labels(series.meshes[-1]) | {"scheme": "auto"})
                settings = {"time.scheme": "auto", "output.directory": str(scratch / str(number))}
                if bench.solve(series.case(series.meshes[-1], settings))["stopped_by"]:
                    raise KeyboardInterrupt

            def draw(path: Path) -> None:
                figures.solutions(path, {name: read_result(scratch / str(number)) for number, name in enumerate(last)})

            bench.draw("solutions", draw)
        finally:
            if bench.comm.rank == 0:
                shutil.rmtree(scratch, ignore_errors=True)
