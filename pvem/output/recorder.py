"""Everything that a run puts into its output folder, and takes back out on a restart."""

import json
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

from pvem.base.arrays import Array
from pvem.base.errors import InputError
from pvem.base.files import write_text
from pvem.case.load import Case
from pvem.output import checkpoint, folder, history
from pvem.output.console import Console
from pvem.output.identity import case_differences, mesh_differences, mesh_identity, plain
from pvem.output.writers import Writers
from pvem.parallel.collective import on_root
from pvem.parallel.ordering import Ordering
from pvem.parallel.startup import library_versions
from pvem.solver.summary import as_json
from pvem.space.cells import Cells
from pvem.space.space import Space
from pvem.stepping.integrator import Controller

if TYPE_CHECKING:  # h5py takes a while to load
    from pvem.output.series import Series


class Recorder:
    """Every method is collective. Nothing in the folder changes until `begin`, by when all input has been checked."""

    def __init__(
        self,
        case: Case,
        directory: Path,
        comm: MPI.Comm,
        console: Console,
        restart: bool,
        overwrite: bool,
        stack: ExitStack,
    ) -> None:
        self._case = plain(case)
        self._folder = directory
        self._comm = comm
        self._console = console
        self._restart = restart
        on_root(comm, lambda: folder.claim(directory, restart or overwrite, stack))
        self._writers = Writers.for_folder(comm, directory)
        self._saved = checkpoint.find(self._writers, directory, console.warn) if restart else None
        # The case, the mesh and the time of the run whose results a restart goes on from, or computes again.
        self._earlier = self._saved[1] if self._saved else None
        if restart and not self._saved:
            self._earlier = on_root(comm, lambda: _unfinished_run(directory))
        if self._earlier:
            self._refuse(list(case_differences(self._earlier["case"], self._case)))
            reached = self._earlier["time"]
            end = case.settings.time.duration
            if reached > end:
                raise InputError(
                    f"the run in {directory} is at t = {reached:g}, past time.end = {end:g}; raise time.end"
                )

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"cannot restart from {self._folder}: {'; '.join(differences[:5])}; "
                "undo the change, or start a new run in another folder"
            )

    def attach(self, fields: list[Cells], controller: Controller) -> bool:
        """Take the run to record. If there is a checkpoint, put it into the controller and return True."""
        self.follow(fields, controller)
        self.check_mesh(fields[0].space)
        if self._saved:
            self._resume()
        return bool(self._saved)

    def follow(self, fields: list[Cells], controller: Controller) -> None:
        self._fields = fields
        self._controller = controller
        vars(self).pop("_ordering", None)

    def check_mesh(self, space: Space) -> None:
        """The one that the run starts with."""
        self._mesh = mesh_identity(space)
        if self._earlier:
            self._refuse(list(mesh_differences(self._earlier["mesh"], self._mesh)))
        if self._restart and not self._saved:
            self._console.note(f"no checkpoint in {self._folder} yet, so the run starts from the beginning")

    def _resume(self, columns: int = 1) -> Array:
        """Put the checkpoint's first column into the controller, and return the last."""
        assert self._saved
        path, header = self._saved
        controller = self._controller
        rows = checkpoint.load(self._writers, path, self._ordering, columns)
        controller.resume(header["time"], rows[0], header["stepper"])
        self._console.note(f"restarting from t = {controller.time:g}, step {controller.steps:,}")
        return rows[-1]

    def begin(self, planned_states: int) -> list[dict[str, float]]:
        """Clear away what this run replaces, and return the rows of the history that stay."""
        resume_at = self._controller.time if self._saved else None
        self._series = self._new_series()
        rows = on_root(self._comm, lambda: self._clear(resume_at))
        self._series.open(planned_states, resume_at, {"case": self._case, "mesh": self._mesh}, self._console.warn)
        return rows

    def start_again(self, planned_states: int) -> None:
        """Drop all that this run has saved."""
        self._saved = None
        self.begin(planned_states)

    def _new_series(self) -> "Series":
        from pvem.output.series import Series

        return Series(self._folder / folder.SERIES, self._writers, self._fields)

    def _clear(self, resume_at: float | None) -> list[dict[str, float]]:
        for name in folder.RESULTS if resume_at is None else [folder.SUMMARY]:
            (self._folder / name).unlink(missing_ok=True)
        return [] if resume_at is None else history.rewind(self._folder / folder.HISTORY, resume_at)

    def save_state(self, time: float, state: Array) -> None:
        self._series.append(time, state)

    def save_row(self, row: dict[str, float]) -> None:
        on_root(self._comm, lambda: history.append_row(self._folder / folder.HISTORY, row))

    def save_checkpoint(self) -> None:
        checkpoint.save(self._writers, self._folder, self._header(), self._ordering, self._controller.scheme.rows)

    def _header(self) -> dict[str, Any]:
        controller = self._controller
        return {"time": controller.time, "stepper": controller.progress(), "mesh": self._mesh, "case": self._case}

    def save_summary(self, summary: dict[str, Any]) -> None:
        def write() -> None:
            whole = {
                "format_version": folder.SUMMARY_VERSION,
                **summary,
                "case": self._case,
                "versions": library_versions(),
            }
            write_text(self._folder / folder.SUMMARY, as_json(whole) + "\n", folder.RESTART_REMEDY)

        on_root(self._comm, write)

    @cached_property
    def _ordering(self) -> Ordering:
        return Ordering(self._comm, self._fields[0].space.dofmap.row_keys)


def _unfinished_run(directory: Path) -> dict[str, Any] | None:
    """The identity of the run in a folder without a checkpoint, or None if it holds no results."""
    from pvem.output import vtkhdf

    if not folder.holds_results(directory):
        return None
    identity = vtkhdf.identity(directory / folder.SERIES)
    if _has_finished(directory / folder.SUMMARY):
        found = "the results of a finished run"
    elif identity is None:
        found = "results that do not say which case they are of"
    else:
        return identity
    raise InputError(
        f"{directory} holds {found}, and no checkpoint to go on from; "
        "replace them with --overwrite in place of --restart, or choose another folder"
    )


def _has_finished(summary: Path) -> bool:
    """A summary that cannot be read may be of a finished run."""
    try:
        return not json.loads(summary.read_bytes())["stopped_by"]
    except (OSError, ValueError, LookupError, TypeError):
        return summary.exists()
