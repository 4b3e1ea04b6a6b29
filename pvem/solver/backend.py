"""What a `pvem.Solver` holds: a simulation, and what outlives it across a reset."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix, diags

from pvem.base.arrays import Array, scramble
from pvem.base.errors import InputError, RunError
from pvem.case.load import Case, CaseLike, load_case
from pvem.case.schedule import SAME_TIME
from pvem.equation.discrete_case import Model
from pvem.equation.discrete_field import FieldModel
from pvem.linalg.linear_solver import LinearSolvers
from pvem.linalg.petsc_matrix import to_petsc
from pvem.output.console import Console
from pvem.output.stopwatch import Stopwatch
from pvem.parallel.collective import together
from pvem.parallel.guard import Guard
from pvem.solver.rows import rows_from
from pvem.solver.run import Simulation
from pvem.solver.start import start_simulation
from pvem.space.locate import as_points
from pvem.space.sampling import Sampler


class _LastSampler(NamedTuple):
    """A loop mostly asks for the same points again."""

    points: Array
    field: FieldModel
    sampler: Sampler


class Session:
    """It checks a caller's arguments. Every method is collective, and runs inside `guard`."""

    def __init__(self, comm: MPI.Comm, verbose: bool, overwrite: bool) -> None:
        self.guard = Guard(comm)
        self._comm = self.guard.comm
        self._console = Console(comm.rank, verbose)
        self._overwrite = overwrite
        self._solvers = LinearSolvers()
        self._stack = ExitStack()
        self._simulation: Simulation | None = None
        self._model: Model
        self._last_sampler: _LastSampler | None = None

    @property
    def simulation(self) -> Simulation:
        if self._simulation is None:
            raise InputError("the solver has no run, since its last one failed; start another with reset()")
        return self._simulation

    def start(self, case: CaseLike | Case, overrides: Mapping[str, Any] | None, restart: bool) -> None:
        with together(self._comm):
            loaded = case if isinstance(case, Case) else load_case(case, overrides)
        self._start(loaded, restart=restart)

    def reset(self, overrides: Mapping[str, Any]) -> None:
        """A case that is refused before its run starts leaves the present run as it is."""
        with together(self._comm):
            case = self._model.case.changed(overrides)
        clock = Stopwatch()
        with np.errstate(all="ignore"):
            model = Model(case, self._comm, self._console.warn, clock, earlier=self._model)
        self._end_run()
        self._start(case, model=model, clock=clock)

    def close(self) -> None:
        try:
            self._end_run()
        finally:
            self._solvers.destroy()

    def advance(self, until: float | None) -> None:
        simulation = self.simulation
        with together(self._comm):
            self._check_time(until)
        if until is not None and len(set(self._comm.allgather(until))) > 1:
            raise InputError("advance: the ranks ask for different times; give all the same")
        with self._ending_run_on_failure():
            simulation.advance(until)
        if simulation.model is not self._model:  # the mesh has adapted
            self._model = simulation.model
            self._last_sampler = None
        if until is not None and simulation.stopped_by and simulation.time < until * (1 - SAME_TIME):
            raise RunError(
                f"stopped by {simulation.stopped_by} with a checkpoint at t = {simulation.time:g}; "
                "go on with restart=True"
            )

    def sample(self, points: Any, name: str | None) -> Array:
        """Each rank may ask for other points."""
        with together(self._comm):
            points = as_points(points)
            field = self._model.field(name)
        fingerprint = int(scramble(scramble(np.arange(points.size)) + points.view(np.uint64).ravel()).sum())
        fingerprints, counts = zip(*self._comm.allgather((fingerprint, len(points))))
        first = 0
        all_points = points
        if len(set(zip(fingerprints, counts))) > 1:
            first = sum(counts[: self._comm.rank])
            all_points = np.concatenate(self._comm.allgather(points))
        last = self._last_sampler
        if last is None or last.field is not field or not np.array_equal(last.points, all_points):
            sampler = Sampler(field.cells, all_points, lambda _: "sample: the point")
            last = self._last_sampler = _LastSampler(all_points, field, sampler)
        return last.sampler(self.simulation.controller.state())[first : first + len(points)]

    def vertex_values(self) -> tuple[Array, dict[str, Array]]:
        """This rank's run of the vertices in the order of the results: their points, and each field."""
        subdomain = self._model.space.subdomain
        ordering = self._model.vertex_ordering
        state = self.simulation.controller.state()
        points = ordering.to_slab(subdomain.mesh.points[subdomain.own_vertices])
        return points, {space.name: ordering.to_slab(space.at_own_vertices(state)) for space in self._model.spaces}

    def set_values(self, values: Any, name: str | None) -> None:
        present = self.simulation.controller.state()[: self._model.space.dofmap.n_rows]
        self.simulation.set_rows(rows_from(self._model, values, name, present))

    def vector(self) -> PETSc.Vec:
        rows = self.simulation.controller.state()[: self._model.space.dofmap.n_rows]
        vector = PETSc.Vec().createMPI((len(rows), self._model.space.dofmap.n_global_rows), comm=self._comm)
        vector.array[:] = rows
        return vector

    def stiffness(self) -> PETSc.Mat:
        return self._symmetric(self.simulation.controller.scheme.operator.stiffness())

    def mass(self, lumped: bool) -> PETSc.Mat:
        mass = self._model.mass
        return self._symmetric(diags(mass.lumped, format="csr") if lumped else mass.consistent)

    def _symmetric(self, matrix: csr_matrix) -> PETSc.Mat:
        result = to_petsc(self._model.space.dofmap, matrix)
        result.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)  # the caller may add to any row
        result.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return result

    def _start(self, case: Case, **options: Any) -> None:
        self._last_sampler = None
        with self._ending_run_on_failure():
            options |= {"overwrite": self._overwrite, "solvers": self._solvers}
            self._simulation = start_simulation(case, self._comm, self._console, self._stack, **options)
        self._model = self._simulation.model

    def _end_run(self) -> None:
        """A run that is left on its way gets a checkpoint."""
        simulation = self._simulation
        self._simulation = None
        with self._stack:
            if simulation:
                simulation.save_checkpoint()

    @contextmanager
    def _ending_run_on_failure(self) -> Iterator[None]:
        """The state of a failed run is neither kept nor saved. Inside the guard, all ranks are here together."""
        try:
            with self.guard():
                yield
        except BaseException:
            self._simulation = None
            self._stack.close()
            raise

    def _check_time(self, until: float | None) -> None:
        time = self._model.case.settings.time
        now = self.simulation.time
        if until is None:
            return
        if time.is_steady:
            raise InputError("advance: a steady problem has no time; call advance() with no argument")
        if not isinstance(until, numbers.Real) or not math.isfinite(until):
            raise InputError(f"advance: {until!r} is not a time; give a number")
        if until < now * (1 - SAME_TIME):
            raise InputError(
                f"advance: t = {until:g} lies before the present t = {now:g}; reset() goes back to the start"
            )
        if until > time.duration * (1 + SAME_TIME):
            raise InputError(f"advance: t = {until:g} is past time.end = {time.duration:g}; raise time.end")
