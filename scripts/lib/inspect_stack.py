"""What scripts/setup needs to know about the interpreter that runs this file."""

import os
import platform
import re
import sys
import sysconfig
import tomllib
from pathlib import Path


def keep_mpi_stopped() -> None:
    """MPI may refuse to start on a cluster's login node."""
    import mpi4py

    mpi4py.rc.initialize = False


def check() -> None:
    """Fail unless this interpreter's MPI and PETSc suit pvem."""
    keep_mpi_stopped()
    sys.path.insert(0, str(Path(__file__).resolve().parents[2]))
    from pvem.base.errors import InputError
    from pvem.parallel.startup import load_libraries

    try:
        load_libraries()
    except InputError as error:
        sys.exit(str(error))


def launcher() -> None:
    """Print the launcher that bin/mpiexec should wrap, or nothing where the MPI has put its own there."""
    keep_mpi_stopped()
    from pvem.parallel.launcher import launchers, mpi_name

    for path in map(Path, launchers()):
        if b"written by scripts/setup" not in path.read_bytes()[:200]:
            print("" if path == Path(sys.executable).with_name("mpiexec") else path)
            return
    print(f"pvem setup: found no mpiexec of {mpi_name()} on PATH; launch with srun or your site's own", file=sys.stderr)


def paths() -> None:
    """Print a .pth file that lends this interpreter's packages to another environment."""
    standard = Path(os.__file__).parent
    for folder in (Path(entry).absolute() for entry in sys.path[1:]):
        if folder.is_dir() and folder != standard and folder.name != "lib-dynload":
            print(folder)
    # PyPI's mpi4py looks for MPI in the running environment, and would otherwise take the system's.
    libraries = Path(sys.prefix, "lib")
    if any(libraries.glob("libmpi.so*")):
        print(f"import os; os.environ.setdefault('MPI4PY_LIBMPI', {str(libraries)!a})")


def requirements(pyproject: str, level: str) -> None:
    """Print what pip should install on top of the stack."""
    import numpy

    project = tomllib.loads(Path(pyproject).read_text())["project"]
    wanted = project["dependencies"] + project["optional-dependencies"].get(level, [])
    print(*(line for line in wanted if not re.match(r"(mpi4py|petsc4py)\b", line)), sep="\n")
    if numpy.__version__.startswith("1."):  # a petsc4py built with NumPy 1 does not load under NumPy 2
        print("numpy<2")


def wheel_platform() -> None:
    """Print a name shared by the machines that can use each other's wheels."""
    print(sysconfig.get_config_var("SOABI"), "".join(platform.libc_ver()), sep="-")


if __name__ == "__main__":
    _, question, *arguments = sys.argv
    if question == "check":
        check()
    elif question == "launcher":
        launcher()
    elif question == "paths":
        paths()
    elif question == "requirements":
        requirements(*arguments)
    else:
        wheel_platform()
