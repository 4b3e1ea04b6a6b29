"""Where a study's runs take place: on all ranks, with rank 0 doing the writing."""

import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pvem.base.errors import PvemError
from pvem.base.streams import print_whole
from pvem.case.load import Case
from pvem.mesh.generators import count_cells, is_generator
from pvem.output.console import Console
from pvem.parallel.collective import on_root, together
from pvem.parallel.limits import check_memory
from pvem.solver.run import run_to_end
from pvem.space.domain.subdomain import distribute, mesh_share
from pvem.space.space import build_spaces
from pvem.studies import report
from pvem.studies.plan import Plan, Series
from pvem.studies.report import Columns, Row


class _Console(Console):
    """For the runs: their progress, each warning once, and no notes, since the study says what it is running."""

    def __init__(self, rank: int) -> None:
        super().__init__(rank, verbose=True)
        self._said: set[str] = set()

    def note(self, message: str) -> None:
        pass

    def warn(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            super().warn(message)


class Bench:
    """Every method is collective."""

    def __init__(self, comm: MPI.Comm, folder: Path, overwrite: bool, figure_format: str = "png") -> None:
        self.comm = comm
        self.folder = folder
        self.console = _Console(comm.rank)
        self.note = Console(comm.rank, verbose=True).note
        self._overwrite = overwrite
        self._figure_format = figure_format
        self._earlier: list[str] = []  # files that an earlier study may have left

    def check(self, plan: Plan) -> list[Series]:
        """Read every case and mesh file, and lay each case on each family, so that no late slip wastes earlier runs."""
        with together(self.comm):
            all_series = plan.series()
            cases = {mesh: series.case(mesh) for series in all_series for mesh in series.meshes}
        for mesh, case in cases.items():
            if is_generator(mesh):
                check_memory(self.comm, count_cells(mesh))
            else:
                mesh_share(case, self.comm, self.console.warn)
        _, *later = {(series.name, series.family): series for series in all_series}.values()
        for series in later:  # the first is about to run in any case
            with naming_mesh(case := series.case(series.meshes[0])):
                shares = [mesh_share(case, self.comm, self.console.warn)]
                build_spaces(case, distribute(self.comm, shares, case.settings.mesh.periodic), self.console.warn)
        return all_series

    def claim(self, tables: Iterable[str], figures: Iterable[str]) -> None:
        names = [f"{name}.{suffix}" for name in tables for suffix in ("csv", "md")]
        names += [f"{name}.{suffix}" for name in figures for suffix in ("png", "pdf")]
        on_root(self.comm, lambda: report.claim(self.folder, names, self._overwrite))
        self._earlier += names

    def solve(self, case: Case) -> dict[str, Any]:
        """The run's summary."""
        with naming_mesh(case):
            return run_to_end(case, self.comm, self.console)

    def announce(self, study: str, labels: Row) -> None:
        self.note("{}: {case} on {mesh}, order {order}, {scheme}".format(study, **labels))

    def save(self, name: str, rows: Sequence[Row], columns: Columns) -> str:
        """Called after every run, so that a study cut short keeps what it has found. Returns the table."""
        on_root(self.comm, self._clear_earlier)
        used = {key: column for key, column in columns.items() if any(row.get(key) is not None for row in rows)}
        return on_root(self.comm, lambda: report.write_rows(self.folder, name, rows, used))

    def _clear_earlier(self) -> None:
        """With the first new row, so that an earlier study's figures never lie beside this one's tables."""
        while self._earlier:
            (self.folder / self._earlier.pop()).unlink(missing_ok=True)

    def draw(self, name: str, draw: Callable[..., None], *data: Any) -> None:
        on_root(self.comm, lambda: draw(self.folder / f"{name}.{self._figure_format}", *data))

    def show(self, title: str, table: str) -> None:
        if self.comm.rank == 0:
            print_whole(f"{title}\n\n{table}\n", sys.stdout)


@contextmanager
def naming_mesh(case: Case) -> Iterator[None]:
    """Say on which of a study's meshes a failure happened."""
    try:
        yield
    except PvemError as error:
        error.args = (f"on {case.settings.mesh.source}: {error}",)
        raise


def sizes(cells: int, vertices: int, dofs: int, area: float) -> Row:
    """`h` is the paper's. Rates use `cell_size`, which the vertices on the boundary do not bias."""
    counts = {"cells": cells, "vertices": vertices, "dofs": dofs}
    return counts | {"h": math.sqrt(area / vertices), "cell_size": math.sqrt(area / cells)}


def outcome(summary: dict[str, Any]) -> Row:
    """What both the convergence and the efficiency study keep of a run."""
    row = sizes(*(summary[key] for key in ("cells", "vertices", "dofs", "area")))
    row |= {"scheme_used": summary["scheme"], "end": summary["time"], "dt": summary["dt"], "steps": summary["steps"]}
    return row | (summary["errors"] or {})


def rate(before: Row, after: Row, key: str, against: str = "cell_size") -> float | None:
    """The power p with which `key` goes as `against` ** p between two rows."""
    if not (before.get(key) and after.get(key)) or math.isclose(before[against], after[against]):
        return None
    return math.log(after[key] / before[key]) / math.log(after[against] / before[against])
