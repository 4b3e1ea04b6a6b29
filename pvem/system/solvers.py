"""Linear solves through KSP, with the best solver that the PETSc build has."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from petsc4py import PETSc
from scipy.sparse import csr_matrix

from pvem.arrays import Array
from pvem.errors import RunError
from pvem.parallel.halo import Resources, petsc_errors
from pvem.parallel.numbering import Numbering
from pvem.system.sparse import to_petsc

REMEDY = "check the options after --, or look into the solve with -- -ksp_monitor -ksp_view"

# The most unknowns for which a factorisation beats multigrid in time, within reasonable memory.
_DIRECT_LIMIT = 3_000_000
_OWN_DIRECT_LIMIT = 300_000  # for PETSc's own, which is serial

Role = Literal["definite", "newton", "mass"]


def is_direct(unknowns: int) -> bool:
    return unknowns <= (_DIRECT_LIMIT if PETSc.Sys.hasExternalPackage("mumps") else _OWN_DIRECT_LIMIT)


class LinearSolver:
    """Solves with the free rows and columns of a symmetric local matrix. Every method is collective.

    A factorisation serves as the preconditioner of a Krylov method, so the residual is always checked, whatever
    options the user passes.
    """

    def __init__(self, numbering: Numbering, resources: Resources, matrix: csr_matrix, role: Role) -> None:
        self._numbering = numbering
        with petsc_errors(REMEDY):
            self.matrix = resources.keep(to_petsc(numbering, matrix))
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC if role == "newton" else PETSc.Mat.Option.SPD, True)
            self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
            self._solution, self._load = map(resources.keep, self.matrix.createVecs())
            self.ksp = resources.keep(PETSc.KSP().create(numbering.comm))
            self.ksp.setOperators(self.matrix)
            self.ksp.setType("gmres" if role == "newton" else "cg")
            self.ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            self.ksp.setTolerances(rtol=1e-6 if role == "newton" else 1e-12, atol=0, max_it=5000)
            if role == "mass":
                self.ksp.setOptionsPrefix("mass_")
            _precondition(self.ksp.getPC(), numbering, role)
            self.ksp.setFromOptions()

    def update(self, matrix: csr_matrix) -> None:
        """New values in the same pattern, so that the symbolic factorisation is kept."""
        to_petsc(self._numbering, matrix, self.matrix)

    def factorize(self) -> None:
        """Build the preconditioner from the present values."""
        if self._numbering.global_rows:
            with petsc_errors(REMEDY):
                self.ksp.getPC().setReusePreconditioner(False)
                self.ksp.setUp()

    def solve(self, load: Array) -> Array:
        """The own rows of the solution, for a local load."""
        if not self._numbering.global_rows:
            return load[:0]
        self._load.array[:] = load[: self._numbering.rows]
        with petsc_errors(REMEDY):
            self.ksp.solve(self._load, self._solution)
        reason = self.ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_NANORINF:
            return self._load.array_r * float("nan")  # the run reports it, with the cause
        if reason < 0:
            raise RunError(
                f"the linear solver did not converge ({reason_name(PETSc.KSP.ConvergedReason, reason)} after "
                f"{self.ksp.getIterationNumber()} iterations); {REMEDY}"
            )
        return self._solution.array_r.copy()


@contextmanager
def default_options(**defaults: object) -> Iterator[None]:
    """Put options that the user has not given into PETSc's database for a while."""
    options = PETSc.Options()
    missing = [name for name in defaults if not options.hasName(name)]
    for name in missing:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in missing:
            del options[name]


def reason_name(reasons: type, reason: int) -> str:
    return next((name for name, value in vars(reasons).items() if value == reason), str(reason))


def _precondition(pc: PETSc.PC, numbering: Numbering, role: Role) -> None:
    has, serial = PETSc.Sys.hasExternalPackage, numbering.comm.size == 1
    if role == "mass":
        pc.setType("jacobi")
    elif not is_direct(numbering.global_rows):
        pc.setType("hypre" if has("hypre") else "gamg")
    elif PETSc.Options().hasName("pc_type"):
        return  # the user's factorisation need not be in the package that we would pick
    elif serial and role == "definite" and (has("cholmod") or has("suitesparse")):
        pc.setType("cholesky")
        pc.setFactorSolverType("cholmod")
    elif has("mumps"):
        pc.setType("cholesky")
        pc.setFactorSolverType("mumps")
    elif serial:
        pc.setType("lu")
    else:
        pc.setType("redundant")
