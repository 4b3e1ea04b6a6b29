"""Report the MPI, PETSc and launcher in use, and try a launch on two ranks."""

import argparse
import glob
import os
import subprocess
import sys
from pathlib import Path

from pvem import kernel_cache
from pvem.errors import InputError
from pvem.parallel import startup

_PACKAGE = Path(__file__).absolute().parents[1]
# PETSc builds list CHOLMOD under either name.
_SOLVERS = {"CHOLMOD": ("cholmod", "suitesparse"), "MUMPS": ("mumps",), "hypre": ("hypre",)}
_TRIAL_SECONDS = 60
_TRIAL = """
from pvem.parallel.startup import start
comm = start()
from petsc4py import PETSc
vector = PETSc.Vec().createMPI((1, None), comm=comm)
vector.set(1.0)
total = vector.sum()
vector.destroy()
if comm.rank == 0:
    print(f"ranks: {total:g}")
"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def execute(args: argparse.Namespace) -> int:
    comm = startup.start()
    ranks = comm.allreduce(1)
    if comm.rank == 0:
        _show_libraries()
        _show("Threads", _threads())
        _show("Kernels", _kernels())
        if ranks > 1:
            _show("Launch", f"{ranks} ranks of this job reached each other")
        else:
            launcher = startup.find_launcher()
            _show("Launcher", launcher)
            _try_two_ranks(launcher)
            _show("Launch", "2 ranks started and reached each other")
    return 0


def _show(label: str, text: str) -> None:
    print(f"{label:<10}{text}", flush=True)


def _show_libraries() -> None:
    from petsc4py import PETSc

    versions = startup.library_versions()
    _show("Python", f"{versions.pop('python')}, {sys.executable}")
    _show("pvem", f"{versions.pop('pvem')}, {_PACKAGE}")
    _show("MPI", versions.pop("mpi"))
    _show(
        "PETSc", f"{versions.pop('petsc')}, {8 * PETSc.IntType(0).itemsize}-bit indices, {Path(PETSc.__file__).parent}"
    )
    found = {label: any(map(PETSc.Sys.hasExternalPackage, names)) for label, names in _SOLVERS.items()}
    _show("Solvers", ", ".join(f"{label} {'yes' if present else 'no'}" for label, present in found.items()))
    _show("Packages", ", ".join(f"{name} {version}" for name, version in versions.items()))


def _threads() -> str:
    counts = {name: os.environ.get(name, "unset") for name in startup.THREAD_VARIABLES}
    return ", ".join(f"{name} {count}" for name, count in counts.items() if count != "1") or "1 per rank"


def _kernels() -> str:
    packages = [path.parent for path in _PACKAGE.rglob("__init__.py")]
    folders = [folder for package in packages for folder in kernel_cache.folders(package)]
    count = sum(len(glob.glob("*.kernel", root_dir=folder)) for folder in folders)
    folder = kernel_cache.writable_folder(_PACKAGE)
    if folder is None:
        return f"{count} cached; no folder is writable, so every run compiles the rest: set NUMBA_CACHE_DIR"
    return f"{count} cached; new ones go {'beside the code' if folder.parent == _PACKAGE else f'to {folder.parent}'}"


def _try_two_ranks(launcher: str) -> None:
    command = [launcher, "-n", "2", sys.executable, "-c", _TRIAL]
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
    if trial.returncode or "ranks: 2" not in output.splitlines():
        said = "\n".join(output.strip().splitlines()[-30:])
        raise InputError(f"{launcher} -n 2 failed; on a cluster try again inside a job. It said:\n{said}")


def _end(trial: subprocess.Popen[bytes]) -> None:
    """Ask first, so that the launcher ends its ranks."""
    trial.terminate()
    try:
        trial.wait(5)
    except subprocess.TimeoutExpired:
        trial.kill()
