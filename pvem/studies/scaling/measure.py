"""Timing the first steps of a case, through the same set-up and time loop as a real run."""

import gc
import json
import math
import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

from pvem.base.errors import InputError
from pvem.base.files import write_text
from pvem.case.load import Case
from pvem.output.console import Console
from pvem.output.identity import plain
from pvem.output.stopwatch import PHASES, Stopwatch
from pvem.parallel.collective import global_min, on_root, together
from pvem.parallel.startup import library_versions
from pvem.parallel.stop_policy import RunStatus, StopPolicy
from pvem.solver.run import run_to_end
from pvem.studies.scaling.cores import is_oversubscribed, my_seat
from pvem.studies.scaling.plan import VERSION, point_file, read_plan

_WARM_UP_STEPS = 8  # batches of one step and of several, which use different kernels


class _Budget(StopPolicy):
    """This stops the run after a number of steps. The end time would not do, since the step shrinks with the mesh."""

    def __init__(self, comm: MPI.Comm, steps: int) -> None:
        super().__init__(comm, math.inf, None)
        self._left = steps

    def poll(self, steps: int) -> RunStatus:
        status = super().poll(steps)
        self._left -= steps
        self.batch = min(self.batch, self._left)
        return status if self._left > 0 else status._replace(stop="the study's step count")


class _Clock(Stopwatch):
    """This also times the processor while the run steps. Ranks spin while they wait, so any less went to other work."""

    busy = 0.0
    passed = 0.0

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.process_time()
        wall_start = time.perf_counter()
        with super().__call__(phase):
            yield
        if phase == "integrate":
            self.busy += time.process_time() - start
            self.passed += time.perf_counter() - wall_start


def measure_point(comm: MPI.Comm, folder: Path, ranks: int) -> None:
    """Collective. An untimed run comes first, to compile the kernels and fill the file system's cache."""
    plan = on_root(comm, lambda: read_plan(folder))
    with together(comm):
        if comm.size != ranks:
            raise InputError(f"the launcher started {comm.size} ranks in place of {ranks}; check --launcher")
        if ranks not in plan.meshes:
            raise InputError(f"the study in {folder} was replaced while this job waited; submit it again")
        os.chdir(plan.working_folder)
        case = plan.load_case(ranks)
    scratch = point_file(folder, ranks, "output")
    if case.directory:  # writing is timed too, but never into the folder that holds the user's results
        case = replace(case, directory=scratch)
    console = Console(comm.rank, verbose=True, shows_progress=False)  # the runs stop long before the end time
    _timed_run(case, comm, min(plan.steps, _WARM_UP_STEPS), console)
    runs = [_timed_run(case, comm, plan.steps, Console(1, verbose=False)) for _ in range(plan.repeats)]
    seats = comm.gather(my_seat())

    def save() -> None:
        assert seats
        shutil.rmtree(scratch, ignore_errors=True)
        best = min(runs, key=lambda each: each["seconds"]["integrate"])
        best["seconds"] |= {phase: min(each["seconds"][phase] for each in runs) for phase in PHASES}
        machine = {"nodes": len({seat.node for seat in seats}), "oversubscribed": is_oversubscribed(seats)}
        record = {"format_version": VERSION, **best, **machine, "case": plain(case)}
        text = json.dumps(record | {"versions": library_versions()}, indent=2)
        write_text(point_file(folder, ranks, "json"), text + "\n")

    on_root(comm, save)


def _timed_run(case: Case, comm: MPI.Comm, steps: int, console: Console) -> dict[str, Any]:
    gc.collect()
    comm.Barrier()
    clock = _Clock()
    summary = run_to_end(case, comm, console, overwrite=True, policy=_Budget(comm, steps), clock=clock)
    return summary | {"processor_share": global_min(comm, clock.busy / clock.passed)}
