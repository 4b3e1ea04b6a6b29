"""Report the MPI, PETSc and launcher in use, and solve known problems on one rank and on two."""

import argparse
import glob
import importlib
import os
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pvem.api import solve
from pvem.base.errors import InputError, describe
from pvem.kernels import cache as kernel_cache
from pvem.output.console import announce_compiling
from pvem.parallel import startup
from pvem.parallel.launcher import find_launcher

if TYPE_CHECKING:
    from mpi4py import MPI

_PACKAGE = Path(__file__).absolute().parents[1]
# PETSc builds list CHOLMOD under either name.
_SOLVERS = {"CHOLMOD": ("cholmod", "suitesparse"), "MUMPS": ("mumps",), "hypre": ("hypre",)}
# Each of these fails to load beside a NumPy that it was not made for, and the trial problems need only some.
_IMPORTS = ("numba", "h5py", "matplotlib.figure", "meshio", "pymetis", "scipy.spatial", "shapely")
# Each solution is a polynomial that its order and its scheme reproduce to round-off.
_PROBLEMS = {
    "order 1, explicit": {"method.order": 1, "time.scheme": "ssprk3", "equation.exact": "1 + 2*x - 3*y + t"},
    "order 2, steady": {"method.order": 2, "time.scheme": "steady", "equation.exact": "1 + x^2 - 3*x*y"},
}
_LARGEST_ERROR = 1e-6
_TRIAL_SECONDS = 120
_TRIAL = """
from pvem.cli.doctor import check_job
from pvem.parallel.startup import start
check_job(start())
"""
_REMEDY = "update pvem, or make a new environment with scripts/setup (see docs/install.md)"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def execute(args: argparse.Namespace) -> int:
    comm = startup.start()
    if comm.rank == 0:
        announce_compiling()
        _show_libraries()
        _show("Threads", _threads())
    _import_packages()
    if comm.rank == 0:
        _show("Kernels", _kernels())
    check_job(comm)
    if comm.size == 1:
        launcher = find_launcher()
        _show("Launcher", launcher)
        _try_two_ranks(launcher)
        _show("Launch", "2 ranks started and solved the same")
    return 0


def check_job(comm: "MPI.Comm") -> None:
    """Solve the trial problems on the world's communicator."""
    for name, overrides in _PROBLEMS.items():
        error = _solve(name, overrides)
        if comm.rank == 0:
            _show("Solve", f"{name}: relative error {error:.0e}")
    if comm.rank == 0 and comm.size > 1:
        _show("Launch", _solved_together(comm.size))


def _solved_together(ranks: int) -> str:
    return f"{ranks} ranks of this job solved these together"


def _import_packages() -> None:
    for name in _IMPORTS:
        try:
            importlib.import_module(name)
        except (ImportError, ValueError) as error:
            package = name.partition(".")[0]
            raise InputError(f"{package} cannot be loaded ({_first_line(error)}); {_REMEDY}") from error


def _solve(name: str, overrides: dict[str, Any]) -> float:
    """Collective. The relative L2 error."""
    try:
        summary = solve("manufactured", overrides={"mesh.source": "voronoi:64", "time.end": 0.01, **overrides}).summary
    except Exception as error:
        raise InputError(f"the trial problem ({name}) failed with {_first_line(error)}; {_REMEDY}") from error
    error_norm = summary["errors"]["l2_relative"]
    if not error_norm < _LARGEST_ERROR:
        raise InputError(f"the trial problem ({name}) has a relative error of {error_norm:.1e}, not 0; {_REMEDY}")
    return error_norm


def _first_line(error: Exception) -> str:
    return describe(error).partition("\n")[0]


def _show(label: str, text: str) -> None:
    print(f"{label:<10}{text}", flush=True)


def _show_libraries() -> None:
    from petsc4py import PETSc

    versions = startup.library_versions()
    _show("Python", f"{versions.pop('python')}, {sys.executable}")
    _show("pvem", f"{versions.pop('pvem')}, {_PACKAGE}")
    _show("MPI", versions.pop("mpi"))
    bits = 8 * PETSc.IntType(0).itemsize
    _show("PETSc", f"{versions.pop('petsc')}, {bits}-bit indices, {Path(PETSc.__file__).parent}")
    found = {label: any(map(PETSc.Sys.hasExternalPackage, names)) for label, names in _SOLVERS.items()}
    _show("Solvers", ", ".join(f"{label} {'yes' if present else 'no'}" for label, present in found.items()))
    _show("Packages", ", ".join(f"{name} {version}" for name, version in versions.items()))


def _threads() -> str:
    counts = {name: os.environ.get(name, "unset") for name in startup.THREAD_VARIABLES}
    return ", ".join(f"{name} {count}" for name, count in counts.items() if count != "1") or "1 per rank"


def _kernels() -> str:
    from pvem.kernels.compiled import uses_own_cache

    if not uses_own_cache():
        return "in numba's own cache, since pvem's does not suit this numba; every rank compiles for itself"
    packages = [path.parent for path in _PACKAGE.rglob("__init__.py")]
    folders = [folder for package in packages for folder in kernel_cache.folders(package)]
    count = sum(len(glob.glob("*.kernel", root_dir=folder)) for folder in folders)
    folder = kernel_cache.writable_folder(_PACKAGE)
    if folder is None:
        return f"{count} cached; no folder is writable, so every run compiles the rest: set NUMBA_CACHE_DIR"
    return f"{count} cached; new ones go {'beside the code' if folder.parent == _PACKAGE else f'to {folder.parent}'}"


def _try_two_ranks(launcher: str) -> None:
    command = [launcher, "-n", "2", sys.executable, "-P", "-c", _TRIAL]
    # os.environ lacks what MPI has added to this process's environment, which would mislead the launcher.
    with subprocess.Popen(
        command, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, env=os.environ
    ) as trial:
        try:
            output = trial.communicate(timeout=_TRIAL_SECONDS)[0].decode(errors="replace")
        except subprocess.TimeoutExpired:
            _end(trial)
            raise InputError(
                f"{launcher} -n 2 did not finish in {_TRIAL_SECONDS} s; check that this host's name resolves, "
                "or on a cluster try again inside a job"
            ) from None
    if trial.returncode or _solved_together(2) not in output:
        said = "\n".join(output.strip().splitlines()[-30:])
        raise InputError(f"{launcher} -n 2 failed; on a cluster try again inside a job. It said:\n{said}")


def _end(trial: subprocess.Popen[bytes]) -> None:
    """Ask first, so that the launcher ends its ranks."""
    trial.terminate()
    try:
        trial.wait(5)
    except subprocess.TimeoutExpired:
        trial.kill()
