"""Linear solves through KSP, with the best solver that the PETSc build has."""

from time import perf_counter
from typing import Literal

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.base.arrays import Array
from pvem.base.errors import RunError
from pvem.dofs.dofmap import DofMap
from pvem.equation.equation import Operator
from pvem.linalg.multigrid import ALGEBRAIC_OPTIONS, Multigrid
from pvem.linalg.petsc_matrix import to_petsc
from pvem.parallel.collective import global_min
from pvem.parallel.petsc import Resources, default_options, petsc_errors

REMEDY = "check the options after --, or look into the solve with -- -ksp_monitor -ksp_view"

LARGE = 100_000  # unknowns, from which it pays to avoid solves and factorisations
_DIRECT_LIMIT = 3_000_000  # the most for which a factorisation takes reasonable memory
_OWN_DIRECT_LIMIT = 300_000  # the same for PETSc's own, which is serial
_REDUNDANT_LIMIT = 50_000  # unknowns times ranks, when each rank has to factorise the whole matrix

_FACTORS = {
    "mat_cholmod_nmethods": 2,  # AMD alone: trying METIS as well costs more than two factorisations
    "mat_mumps_icntl_14": 100,  # percent of spare workspace; with its own 20, small matrices fail on some partitions
    # PETSc's own threshold is absolute, and would refuse a mesh of micrometres.
    **{f"{inner}pc_factor_zeropivot": 1e-300 for inner in ("", "redundant_")},
}
_PROJECTION = {"ksp_guess_type": "fischer", "ksp_guess_fischer_model": "1,16"}

_MOST_REFINEMENTS = 500

Role = Literal["stages", "steady", "newton", "mass"]
_TOLERANCES: dict[Role, float] = {"stages": 1e-10, "steady": 1e-12, "newton": 1e-4, "mass": 1e-12}


def can_factorize(unknowns: int, ranks: int) -> bool:
    """Whether a factorisation is better than multigrid."""
    if _has("mumps") or (ranks == 1 and _has_cholmod()):
        return unknowns <= _DIRECT_LIMIT
    if ranks == 1:
        return unknowns <= _OWN_DIRECT_LIMIT
    return unknowns * ranks <= _REDUNDANT_LIMIT


class LinearSolver:
    """Solves with the free rows and columns of a local matrix. Every method is collective.

    The matrix is symmetric positive definite, but in Newton's method. A factorisation serves as the preconditioner of
    a Krylov method. Large stages start from their projection on earlier solutions, which often leaves nothing to solve.
    """

    def __init__(self, dofmap: DofMap, role: Role, is_symmetric: bool = True) -> None:
        self.dofmap = dofmap
        self.role = role
        self.setup_seconds = 0.0
        self.matrix: PETSc.Mat | None = None
        self._is_symmetric = is_symmetric
        # A fast reaction between fields drowns the slow modes in the residual, but not in the preconditioned one.
        self._is_system = role == "newton" and len(dofmap.fields) > 1
        self._resources = Resources()
        self._pattern: Array | None = None
        self._prepared_values: Array | None = None
        self._multigrid: Multigrid | None = None
        self._local_matrix: csr_matrix | None = None  # until multigrid has been set up from it
        self._is_current = False  # whether the preconditioner is that of the matrix

    def destroy(self) -> None:
        self._resources.destroy()
        self.matrix = None

    def set_matrix(self, matrix: csr_matrix) -> None:
        """In an unchanged pattern the symbolic factorisation is kept, and a steady solver keeps all if it can."""
        comm = self.dofmap.comm
        if self.matrix is None or not global_min(comm, _same(matrix.indices, self._pattern)):
            self._create(matrix)
        elif self.role == "steady" and global_min(comm, _same(matrix.data, self._prepared_values)):
            return
        else:
            to_petsc(self.dofmap, matrix, self.matrix)
        self._pattern = matrix.indices
        self._local_matrix = matrix if self._multigrid else None
        self.diagonal = np.abs(matrix.diagonal()[: self.dofmap.n_rows])
        self._prepared_values = matrix.data if self.role == "steady" else None
        self._is_current = False

    def prepare(self) -> None:
        """Build the preconditioner from the present values."""
        start = perf_counter()
        if not self._is_current:
            pc = self.ksp.getPC()
            pc.setReusePreconditioner(False)
            with petsc_errors(REMEDY):
                if self._multigrid:
                    self._multigrid.set_up(pc, self._local_matrix)
                else:
                    with default_options(_FACTORS | ALGEBRAIC_OPTIONS):
                        pc.setUp()
        self._local_matrix = None
        self._is_current = True
        self.setup_seconds += perf_counter() - start

    def _create(self, matrix: csr_matrix) -> None:
        self.destroy()
        keep = self._resources.keep
        with petsc_errors(REMEDY):
            self.matrix = keep(to_petsc(self.dofmap, matrix))
            if self._is_symmetric:
                options = PETSc.Mat.Option
                self.matrix.setOption(options.SYMMETRIC if self.role == "newton" else options.SPD, True)
                self.matrix.setOption(options.SYMMETRY_ETERNAL, True)
            self._solution, self._load = map(keep, self.matrix.createVecs())
            self._residual = keep(self._load.duplicate())
            self.ksp = keep(PETSc.KSP().create(self.dofmap.comm))
            self.ksp.setOperators(self.matrix)
            self._configure()
        self._rtol = self.ksp.rtol
        self._atol = self.ksp.atol
        self._has_users_rtol = self._rtol != _TOLERANCES[self.role]

    def _configure(self) -> None:
        ksp = self.ksp
        unknowns = self.dofmap.n_global_rows
        ksp.setType("gmres" if self.role == "newton" else "cg")
        norms = PETSc.KSP.NormType
        ksp.setNormType(norms.PRECONDITIONED if self._is_system else norms.UNPRECONDITIONED)
        ksp.setTolerances(rtol=_TOLERANCES[self.role], atol=0, max_it=5000)
        asked = PETSc.Options().getString("pc_type", "")
        self._multigrid = None
        if self.role == "mass":
            ksp.setOptionsPrefix("mass_")
            ksp.getPC().setType("jacobi")
        elif asked == "mg" or not (asked or can_factorize(unknowns, self.dofmap.comm.size)):
            self._multigrid = Multigrid(self.dofmap, "hypre" if _has("hypre") else "gamg")
            ksp.getPC().setType("none")  # until `prepare`
        elif not asked:  # the user's own need not be in the package that we would pick
            self._use_factorization()
        self.projects = self.role == "stages" and unknowns >= LARGE and not PETSc.Options().hasName("ksp_type")
        with default_options(_FACTORS | ALGEBRAIC_OPTIONS | (_PROJECTION if self.projects else {})):
            ksp.setFromOptions()

    def _use_factorization(self) -> None:
        pc = self.ksp.getPC()
        is_serial = self.dofmap.comm.size == 1
        if is_serial and self.role != "newton" and _has_cholmod():
            pc.setType("cholesky")
            pc.setFactorSolverType("cholmod")
        elif _has("mumps"):
            pc.setType("cholesky" if self._is_symmetric else "lu")
            pc.setFactorSolverType("mumps")
        else:
            pc.setType("lu" if is_serial else "redundant")

    def solve(self, load: Array, tolerance: float = 0, noise: float = 0) -> Array:
        """The own rows of the solution, for a local load whose round-off has the norm `noise`.

        Whatever options the user has given PETSc, the true residual ends under our tolerance, or at its round-off.
        For several fields, where this only filters an error estimate, the preconditioned one has to do.
        """
        if not self.dofmap.n_global_rows:
            return load[:0]
        self._load.array[:] = load[: self.dofmap.n_rows]
        size = self._load.norm()
        tolerance = max(tolerance, _TOLERANCES[self.role])
        wanted = max(10 * tolerance * size, 2 * noise)
        solution = self._iterate(self._load, tolerance, noise)
        if self._is_system:
            return solution
        for _ in range(_MOST_REFINEMENTS):
            self._solution.array[:] = solution
            self.ksp.getOperators()[0].mult(self._solution, self._residual)
            self._residual.aypx(-1, self._load)
            before = size
            size = self._residual.norm()
            if not size > wanted or size <= self._round_off():  # the run reports what is not finite, with the cause
                return solution
            if size > 0.99 * before and before < self._load.norm():
                break
            solution += self._iterate(self._residual, min(0.1, wanted / size), noise)
        raise RunError(
            f"the linear solver did not converge (its true residual stays at {size / self._load.norm():.1e}); {REMEDY}"
        )

    def _iterate(self, load: PETSc.Vec, tolerance: float, noise: float) -> Array:
        rtol = self._rtol if self._has_users_rtol else tolerance
        self.ksp.setTolerances(rtol=rtol, atol=max(self._atol, noise))
        with petsc_errors(REMEDY):
            self.ksp.solve(load, self._solution)
        self.ksp.setTolerances(rtol=self._rtol, atol=self._atol)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            return load.array_r * float("nan")
        if reason < 0:
            raise RunError(
                f"the linear solver did not converge ({reason_name(PETSc.KSP.ConvergedReason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations); {REMEDY}"
            )
        return self._solution.array_r.copy()

    def _round_off(self) -> float:
        """Of the product of the matrix with `_solution`, which it overwrites."""
        self._solution.array[:] *= self.diagonal
        return 1e-14 * self._solution.norm()


class LinearSolvers:
    """Hands out the solver of each run, and keeps a steady one for the next, whose matrix may be the same."""

    def __init__(self) -> None:
        self._last: LinearSolver | None = None

    def solver_for(self, operator: Operator, linear_role: Role) -> LinearSolver:
        role = "newton" if operator.is_nonlinear else linear_role
        last = self._last
        if last is None or not (role == last.role == "steady" and last.dofmap is operator.dofmap):
            self.destroy()
            last = self._last = LinearSolver(operator.dofmap, role, operator.is_symmetric)
        return last

    def destroy(self) -> None:
        if self._last:
            self._last.destroy()
        self._last = None


def _same(array: Array, earlier: Array | None) -> bool:
    return earlier is not None and np.array_equal(array, earlier)


def reason_name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _has(package: str) -> bool:
    return PETSc.Sys.hasExternalPackage(package)


def _has_cholmod() -> bool:
    return _has("cholmod") or _has("suitesparse")
