"""Starting MPI and PETSc, and refusing an installation that would give wrong answers.

Importing this module imports neither them nor NumPy.
"""

from __future__ import annotations

import ctypes
import importlib
import os
import re
import sys
import time
import warnings
from collections.abc import Sequence
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

from pvem.base.errors import InputError
from pvem.parallel.launcher import find_launcher, in_scheduled_job, launched_as, leave_parent_job, mpi_name

if TYPE_CHECKING:
    from mpi4py import MPI


THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OMP_THREAD_LIMIT",  # CHOLMOD asks for four threads whatever OMP_NUM_THREADS says
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMBA_NUM_THREADS",
)
_REINSTALL = "load the right modules, or make a new environment with scripts/setup (see docs/install.md)"
_SECONDS_FOR_FIRST_COPY = 3
# A process on its own spares Open MPI a daemon and the search for a network.
_SERIAL_OPEN_MPI = {"OMPI_MCA_pml": "ob1", "OMPI_MCA_ess_singleton_isolated": "1"}
# A rank that spins while it waits may be holding the core of the rank that it waits for.
_OPEN_MPI_ON_SHARED_CORES = {"OMPI_MCA_mpi_yield_when_idle": "1"}
_WRONG_NUMPY = re.compile(r"dtype size changed|multiarray failed to import|compiled using NumPy 1")


def limit_threads() -> None:
    """Give each rank one thread, or what OMP_NUM_THREADS asks for. Call this before NumPy is imported."""
    count = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    for name in THREAD_VARIABLES:
        if not os.environ.get(name):
            os.environ[name] = count if count.isdecimal() and int(count) else "1"


def start(petsc_options: Sequence[str] = (), comm: MPI.Comm | None = None) -> MPI.Comm:
    """Start MPI and PETSc unless they are running, and return `comm`, or else the world.

    Without `comm`, the call that starts PETSc is collective over the world. With it, nothing is collective, so any
    subset of the ranks may call: PETSc's default communicator is then each rank alone.
    """
    mpi, petsc = load_libraries()
    if mpi.Is_finalized() or petsc.Sys.isFinalized():
        raise InputError("MPI or PETSc has been finalized and cannot start again; use pvem before finalizing them")
    try:
        if not petsc.Sys.isInitialized():
            import petsc4py

            petsc4py.init(["pvem", "-no_signal_handler", *petsc_options], comm=None if comm is None else mpi.COMM_SELF)
        elif petsc_options:
            petsc.Options().insertString(" ".join(f'"{word}"' if " " in word else word for word in petsc_options))
    except petsc.Error as error:
        options = " ".join([*petsc_options, os.environ.get("PETSC_OPTIONS", "")]).strip()
        _refuse(f"PETSc did not start with the options '{options}' (its error {error.ierr}); correct them")
    _check_launcher(mpi.COMM_WORLD.size)
    return mpi.COMM_WORLD if comm is None else comm


def library_versions() -> dict[str, str]:
    """The versions that a result depends on. MPI's and PETSc's are there once `start` has been called."""
    from pvem import __version__

    versions = {"pvem": __version__, "python": sys.version.split()[0]}
    if "mpi4py.MPI" in sys.modules:
        versions["mpi"] = mpi_name()
    if petsc := sys.modules.get("petsc4py.PETSc"):
        versions["petsc"] = ".".join(map(str, petsc.Sys.getVersion()))
    for name in ("mpi4py", "petsc4py", "numpy", "scipy", "numba", "pymetis", "h5py"):
        versions[name] = getattr(sys.modules.get(name), "__version__", None) or _installed_version(name)
    return versions


def _installed_version(name: str) -> str:
    from importlib import metadata

    try:
        return metadata.version(name)
    except metadata.PackageNotFoundError:
        return "unknown"


@cache
def load_libraries() -> tuple[ModuleType, ModuleType]:
    """mpi4py's MPI and petsc4py's PETSc. The latter is checked but not started, since a mismatched one crashes."""
    name = "mpi4py"
    try:
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # `start` says it once, not N times
        mpi = sys.modules.get("mpi4py.MPI") or _import_mpi()  # first: a PETSc wheel may rely on it to find the library
        name = "petsc4py"
        import petsc4py.lib

        petsc = sys.modules.get("petsc4py.PETSc") or petsc4py.lib.ImportPETSc()
    except ModuleNotFoundError as error:
        _refuse(f"{(error.name or name).partition('.')[0]} is not installed for {sys.executable}; {_REINSTALL}")
    except (ImportError, RuntimeError, ValueError) as error:  # perhaps on this node alone, so every copy speaks
        cause = " ".join(str(error).split())
        raise InputError(f"{name} cannot be loaded ({cause}); {_remedy_for_loading(error)}") from None
    _check_build(mpi, petsc)
    return mpi, petsc


def _remedy_for_loading(error: Exception) -> str:
    """Debian 12's petsc4py, for one, was built for NumPy 1, and pip replaces that unless told not to."""
    numpy = _installed_version("numpy")
    if _WRONG_NUMPY.search(str(error)) and not numpy.startswith("1."):
        return f"it was built for NumPy 1, and this is NumPy {numpy}: run {sys.executable} -m pip install 'numpy<2'"
    return _REINSTALL


def _import_mpi() -> ModuleType:
    """Start MPI as `mpi4py.rc` says."""
    import mpi4py

    # mpi4py's default, MPI_THREAD_MULTIPLE, turns off a UCX built without threads. That default is a class attribute,
    # so a caller's choice shows in vars(). mpi4py itself lets MPI4PY_RC_THREAD_LEVEL win over either.
    if "thread_level" not in vars(mpi4py.rc):
        mpi4py.rc.thread_level = "funneled"
    leave_parent_job()
    settings = {name: value for name, value in _open_mpi_settings().items() if name not in os.environ}
    os.environ.update(settings)
    try:
        if "PMIX_RANK" in os.environ and launched_as():
            return _import_mpi_under_pmix(mpi4py.rc)
        return importlib.import_module("mpi4py.MPI")
    finally:
        for name in settings:
            del os.environ[name]


def _open_mpi_settings() -> dict[str, str]:
    if not any(name.startswith(("PMI_", "PMIX_", "OMPI_COMM_WORLD", "SLURM_STEP")) for name in os.environ):
        return _SERIAL_OPEN_MPI
    return {} if in_scheduled_job() else _OPEN_MPI_ON_SHARED_CORES


def _import_mpi_under_pmix(rc: Any) -> ModuleType:
    """MPICH without PMIx aborts on meeting it. Have it start alone instead, so that we can name the remedy."""
    if "MPI4PY_RC_INITIALIZE" in os.environ or rc.initialize in (False, "no"):  # the user decides when MPI starts
        return importlib.import_module("mpi4py.MPI")
    if rc.finalize is None:
        rc.finalize = True
    rc.initialize = False
    try:
        mpi = importlib.import_module("mpi4py.MPI")  # this also copies the MPI4PY_RC_ variables into rc
    finally:
        rc.initialize = True
    if mpi.get_vendor()[0] == "MPICH" and not _address(mpi, "PMIx_Init"):
        for name in [name for name in os.environ if name.startswith("PMIX_")]:
            del os.environ[name]
    if mpi.Is_initialized():
        return mpi
    if rc.threads in (False, "no"):
        mpi.Init()
    else:  # mpi4py has warned of a level that it does not know, and would take the highest
        mpi.Init_thread(getattr(mpi, f"THREAD_{rc.thread_level}".upper(), mpi.THREAD_MULTIPLE))
    return mpi


def _check_build(mpi: ModuleType, petsc: ModuleType) -> None:
    if _address(petsc, "Petsc_MPI_Init"):  # PETSc's serial stand-in for MPI
        _refuse(f"this PETSc was built without MPI; {_REINSTALL}")
    ours = _address(mpi, "PMPI_Init")
    theirs = _address(petsc, "PMPI_Init")
    if ours and theirs and ours != theirs:
        _refuse(f"mpi4py uses {mpi_name()}, but PETSc was built against another MPI; {_REINSTALL}")
    if (scalar := petsc.ScalarType(0).dtype.name) != "float64":
        _refuse(f"this PETSc has {scalar} scalars, and pvem needs real ones in double precision; {_REINSTALL}")


def _address(extension: ModuleType, symbol: str) -> int | None:
    """Where a function lies in the libraries that an extension module links."""
    function = getattr(ctypes.CDLL(extension.__file__), symbol, None)
    return None if function is None else ctypes.cast(function, ctypes.c_void_p).value


def _check_launcher(ranks: int) -> None:
    launch = launched_as()
    if ranks > 1 or launch is None or launch.copies == 1:
        return
    try:
        remedy = f"launch with {find_launcher()}"
    except InputError:
        remedy = "launch with that MPI's own mpiexec"
    if launch.launcher == "srun":
        remedy += ", or give srun the --mpi option that suits it (see srun --mpi=list)"
        if mpi_name().startswith("Intel MPI"):
            remedy += " and name SLURM's libpmi2.so in I_MPI_PMI_LIBRARY"
    _refuse(
        f"{launch.launcher} started {launch.copies} copies that each believe they are alone, "
        f"since mpi4py uses {mpi_name()}; {remedy}"
    )


def _refuse(message: str) -> NoReturn:
    """Report a fault that all copies share through the first, without relying on MPI."""
    launch = launched_as()
    if launch is None or launch.number == 0:
        raise InputError(message) from None
    time.sleep(_SECONDS_FOR_FIRST_COPY)  # the launcher may end all copies as soon as one fails
    raise SystemExit(InputError.exit_status)
