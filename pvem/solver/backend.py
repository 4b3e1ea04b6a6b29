"""What a `pvem.Solver` holds: a run, and what outlives it across a reset."""

import math
import numbers
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy.sparse import csr_matrix, diags

from pvem.base.arrays import Array, scramble
from pvem.base.errors import InputError, RunError
from pvem.case.load import Case, CaseLike, load_case
from pvem.case.schedule import SAME_TIME
from pvem.equation.discrete_case import DiscreteCase
from pvem.equation.discrete_field import DiscreteField
from pvem.equation.equation import Equation
from pvem.equation.storage import State
from pvem.linalg.linear_solver import LinearSolverCache
from pvem.linalg.petsc_matrix import to_petsc
from pvem.output.console import Console
from pvem.output.stopwatch import Stopwatch
from pvem.parallel import leftovers
from pvem.parallel.collective import together
from pvem.parallel.guard import Guard
from pvem.solver.rows import rows_from
from pvem.solver.run import Run, Start
from pvem.space.locate import as_points
from pvem.space.sampling import Sampler


class _LastSampler(NamedTuple):
    """A loop mostly asks for the same points again."""

    points: Array
    field: DiscreteField
    sampler: Sampler


class Backend:
    """This checks a caller's arguments. Every method is collective, and runs inside `guard`."""

    def __init__(self, comm: MPI.Comm, verbose: bool, overwrite: bool) -> None:
        self.guard = Guard(comm)
        self._comm = self.guard.comm
        self._callers_comm = comm
        self._console = Console(comm.rank, verbose)
        self._overwrite = overwrite
        self._solvers = LinearSolverCache()
        self._stack = ExitStack()
        self._run: Run | None = None
        self._discrete: DiscreteCase
        self._last_sampler: _LastSampler | None = None
        self._free = partial(_free, self._stack, self._solvers, self.guard)
        leftovers.free_leftovers(self._comm)
        leftovers.register(self, self._comm, self._free)

    @property
    def run(self) -> Run:
        if self._run is None:
            raise InputError("the solver has no run, since its last one failed; start another with reset()")
        return self._run

    def start(self, case: CaseLike | Case, overrides: Mapping[str, Any] | None, restart: bool) -> None:
        with together(self._comm):
            loaded = case if isinstance(case, Case) else load_case(case, overrides)
        self._start(loaded, restart=restart)

    def reset(self, overrides: Mapping[str, Any]) -> None:
        """A case that is refused before its run starts leaves the present run as it is."""
        with together(self._comm):
            case = self._discrete.case.changed(overrides)
        start = Start.of(case, self._comm, self._console, Stopwatch(), earlier=self._discrete)
        self._end_run()
        self._start(case, start=start)

    def close(self) -> None:
        """This runs outside the guard, which it frees."""
        try:
            with self.guard():
                self._end_run()
        finally:
            leftovers.free_leftovers(self._comm)
            leftovers.unregister(self)
            self._cleaned_comm()
            self._free()

    def advance(self, until: float | None) -> None:
        run = self.run
        with together(self._comm):
            self._check_time(until)
        if until is not None and len(set(self._comm.allgather(until))) > 1:
            raise InputError("advance: the ranks ask for different times; give all the same")
        with self._ending_run_on_failure():
            run.advance(until)
        if run.solution.discrete is not self._discrete:  # the mesh has adapted
            self._discrete = run.solution.discrete
            self._last_sampler = None
        if until is not None and run.stopped_by and run.time < until * (1 - SAME_TIME):
            raise RunError(
                f"stopped by {run.stopped_by} with a checkpoint at t = {run.time:g}; go on with restart=True"
            )

    def sample(self, points: Any, name: str | None) -> Array:
        """Each rank may ask for other points."""
        with together(self._comm):
            points = as_points(points)
            field = self._discrete.field(name)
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
        return last.sampler(self.run.solution.state().values)[first : first + len(points)]

    def vertex_values(self) -> tuple[Array, dict[str, Array]]:
        """Return this rank's run of the vertices in the order of the results: their points, and each field."""
        subdomain = self._discrete.space.subdomain
        ordering = self._discrete.vertex_ordering
        state = self.run.solution.state().values
        points = ordering.to_slab(subdomain.mesh.points[subdomain.own_vertices])
        return points, {space.name: ordering.to_slab(space.at_own_vertices(state)) for space in self._discrete.spaces}

    def set_values(self, values: Any, name: str | None) -> None:
        present = self.run.solution.state().values[: self._discrete.space.dofmap.n_rows]
        self.run.set_values(rows_from(self._discrete, values, name, present))

    def vector(self) -> PETSc.Vec:
        return self._to_vector(self.run.solution.state().values)

    def rhs(self, time: Any, vector: Any, lumped: bool) -> PETSc.Vec:
        """With the consistent mass, moving Dirichlet values act through the columns of the mass too."""
        equation, state = self._equation_at("rhs", time, vector, lumped)
        rhs = equation.rhs(state.time, state.values)
        duration = self._discrete.case.settings.time.duration
        if duration and not lumped:
            rhs -= equation.storage.times(equation.dirichlet_rates(state.time, duration))
        return self._to_vector(rhs)

    def jacobian(self, time: Any, vector: Any, lumped: bool) -> PETSc.Mat:
        equation, state = self._equation_at("jacobian", time, vector, lumped)
        return self._to_matrix(equation.jacobian(state.time, state.values))

    def stiffness(self) -> PETSc.Mat:
        return self._symmetric(self.run.solution.equation.stiffness())

    def mass(self, lumped: bool) -> PETSc.Mat:
        mass = self._discrete.mass
        return self._symmetric(diags(mass.lumped, format="csr") if lumped else mass.consistent)

    def _equation_at(self, method: str, time: Any, vector: Any, lumped: bool) -> tuple[Equation, State]:
        """Check the arguments of `rhs` or `jacobian`, and return the equation and the state that they stand for."""
        discrete = self.run.solution.discrete
        rows = discrete.space.dofmap.n_rows
        with together(self._comm):
            if not isinstance(time, numbers.Real) or not math.isfinite(time):
                raise InputError(f"{method}: {time!r} is not a time; give a number")
            if not isinstance(vector, PETSc.Vec) or vector.getLocalSize() != rows:
                raise InputError(f"{method}: the vector is not laid out like solver.vector(); use a copy of that")
        equation = discrete.equation(lumped)
        if not equation.storage.is_linear:
            raise InputError(
                f"{method}: with latent heat or a capacity in u, the equation is not mass() u' = rhs; "
                "give a capacity that is free of u, or step it with advance()"
            )
        return equation, equation.state_of_rows(float(time), vector.array_r)

    def _cleaned_comm(self) -> MPI.Comm:
        """Return the communicator for a caller's objects, and destroy those on it that every rank has dropped.

        PETSc only sets a dropped object aside, until a clean-up on its communicator. Ours ends with the solver, so it
        serves only if the caller has freed the other.
        """
        comm = self._callers_comm or self._comm
        PETSc.garbage_cleanup(comm)
        return comm

    def _to_vector(self, local: Array) -> PETSc.Vec:
        dofmap = self._discrete.space.dofmap
        vector = PETSc.Vec().createMPI((dofmap.n_rows, dofmap.n_global_rows), comm=self._cleaned_comm())
        vector.array[:] = local[: dofmap.n_rows]
        return vector

    def _to_matrix(self, local: csr_matrix) -> PETSc.Mat:
        matrix = to_petsc(self._discrete.space.dofmap, local, comm=self._cleaned_comm())
        matrix.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, False)  # the caller may add to any row
        return matrix

    def _symmetric(self, local: csr_matrix) -> PETSc.Mat:
        matrix = self._to_matrix(local)
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return matrix

    def _start(self, case: Case, **options: Any) -> None:
        self._last_sampler = None
        with self._ending_run_on_failure():
            options |= {"overwrite": self._overwrite, "solvers": self._solvers}
            self._run = Run(case, self._comm, self._console, self._stack, **options)
        self._discrete = self._run.solution.discrete

    def _end_run(self) -> None:
        """A run that is left on its way gets a checkpoint."""
        run = self._run
        self._run = None
        with self._stack:
            if run:
                run.save_checkpoint()

    @contextmanager
    def _ending_run_on_failure(self) -> Iterator[None]:
        """The state of a failed run is neither kept nor saved. Inside the guard, all ranks are here together."""
        try:
            with self.guard():
                yield
        except BaseException:
            self._run = None
            self._stack.close()
            raise

    def _check_time(self, until: float | None) -> None:
        time = self._discrete.case.settings.time
        now = self.run.time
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


def _free(stack: ExitStack, solvers: LinearSolverCache, guard: Guard) -> None:
    stack.close()
    solvers.destroy()
    PETSc.garbage_cleanup(guard.comm)
    guard.free()
