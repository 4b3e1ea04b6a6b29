"""Everything that a run puts into its output folder, and takes back out on a restart."""

from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pvem.arrays import Array
from pvem.case.load import Case
from pvem.errors import InputError
from pvem.output import checkpoint, folder, history
from pvem.output.console import Console
from pvem.output.identity import case_differences, mesh_differences, mesh_identity, plain
from pvem.output.summary import as_json
from pvem.parallel.collective import on_root
from pvem.parallel.ordering import Ordering
from pvem.parallel.startup import library_versions
from pvem.stepping.steppers import Stepper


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
        self._case, self._folder, self._comm, self._console = plain(case.settings), directory, comm, console
        on_root(comm, lambda: folder.claim(directory, restart or overwrite, stack))
        self._saved = on_root(comm, lambda: checkpoint.find(directory, console.warn)) if restart else None
        if restart and not self._saved:
            console.note(f"no checkpoint in {directory} yet, so the run starts from the beginning")
        if self._saved:
            header, end = self._saved[1], case.settings.time.duration
            self._refuse(list(case_differences(header["case"], self._case)))
            if header["time"] > end:
                raise InputError(
                    f"the checkpoint is at t = {header['time']:g}, past time.end = {end:g}; raise time.end"
                )

    def _refuse(self, differences: list[str]) -> None:
        if differences:
            raise InputError(
                f"cannot restart from {self._folder}: {'; '.join(differences[:5])}; "
                "undo the change, or start a new run in another folder"
            )

    def restore(self, stepper: Stepper) -> bool:
        """Put the checkpoint, if there is one, into the stepper."""
        self._stepper, self._mesh = stepper, mesh_identity(stepper.system.space)
        if not self._saved:
            return False
        path, header = self._saved
        self._refuse(list(mesh_differences(header["mesh"], self._mesh)))
        stepper.scheme.current.array[: stepper.system.numbering.rows] = checkpoint.load(path, self._ordering)
        stepper.resume(header["time"], header["stepper"])
        self._console.note(f"restarting from t = {stepper.time:g}, step {stepper.steps:,}")
        return True

    def begin(self, planned_states: int) -> list[dict[str, float]]:
        """Clear away what this run replaces, and return the rows of the history that stay."""
        from pvem.output.series import Series

        resume_at = self._stepper.time if self._saved else None
        rows = on_root(self._comm, lambda: self._clear(resume_at))
        path, space = self._folder / folder.SERIES, self._stepper.system.space
        self._series = Series(path, space, planned_states, resume_at, self._console.warn)
        return rows

    def _clear(self, resume_at: float | None) -> list[dict[str, float]]:
        for name in folder.RESULTS if resume_at is None else [folder.SUMMARY]:
            (self._folder / name).unlink(missing_ok=True)
        return [] if resume_at is None else history.rewind(self._folder / folder.HISTORY, resume_at)

    def save_state(self, time: float, state: Array) -> None:
        self._series.append(time, state)

    def save_row(self, row: dict[str, float]) -> None:
        on_root(self._comm, lambda: history.append_row(self._folder / folder.HISTORY, row))

    def save_checkpoint(self) -> None:
        stepper = self._stepper
        header = {"time": stepper.time, "stepper": stepper.progress(), "mesh": self._mesh, "case": self._case}
        checkpoint.save(
            self._folder, header, self._ordering, stepper.scheme.current.array[: stepper.system.numbering.rows]
        )

    def save_summary(self, summary: dict[str, Any]) -> None:
        def write() -> None:
            whole = {
                "format_version": folder.SUMMARY_VERSION,
                **summary,
                "case": self._case,
                "versions": library_versions(),
            }
            folder.write_text(self._folder / folder.SUMMARY, as_json(whole) + "\n")

        on_root(self._comm, write)

    @cached_property
    def _ordering(self) -> Ordering:
        numbering = self._stepper.system.numbering
        return Ordering(self._comm, numbering.keys[: numbering.rows])
