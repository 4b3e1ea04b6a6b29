"""Start-up, each case in a process of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from pvem.base.errors import InputError
from pvem.cli import doctor
from pvem.parallel import launcher, startup

START = """
from pvem.base.errors import InputError
from pvem.parallel import startup
startup._SECONDS_FOR_FIRST_COPY = 0
try:
    print("ranks", startup.start().size)
except InputError as error:
    print(error)
"""


def run(code, ranks=None, **variables):
    prefix = [os.path.join(os.path.dirname(sys.executable), "mpiexec"), "-n", str(ranks)] if ranks else []
    command = [*prefix, sys.executable, "-c", code, "-ksp_type", "from_argv"]
    return subprocess.run(command, env=os.environ | variables, input="", capture_output=True, text=True, timeout=120)


def output(code, ranks=None, **variables):
    result = run(code, ranks, **variables)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def environment(monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    return os.environ


def test_importing_and_asking_for_versions_loads_no_library():
    code = """
import sys
from pvem.parallel.startup import library_versions
print(library_versions()["numpy"], {"numpy", "mpi4py", "petsc4py", "numba"} & set(sys.modules))
"""
    import numpy

    assert output(code) == f"{numpy.__version__} set()\n"


@pytest.mark.parametrize(
    ("given", "blas", "numba"),
    [({}, "1", "1"), ({"OMP_NUM_THREADS": "4,2"}, "4", "4"), ({"OPENBLAS_NUM_THREADS": "3"}, "3", "1")],
)
def test_threads_default_to_one(environment, given, blas, numba):
    environment.update(given)
    startup.limit_threads()
    assert (environment["OPENBLAS_NUM_THREADS"], environment["NUMBA_NUM_THREADS"]) == (blas, numba)
    assert given.items() <= environment.items()


def test_petsc_gets_our_options_and_leaves_signals_and_errors_to_python():
    code = """
import os, signal
from pvem.parallel.startup import start
numbers = signal.SIGTERM, signal.SIGUSR1, signal.SIGPIPE
for number in numbers:
    signal.signal(number, lambda number, _: print(signal.Signals(number).name))
assert start(["-pc_type", "jacobi"]) == start(["-title", "two words"])
from petsc4py import PETSc
options = PETSc.Options()
print(options["pc_type"], options["title"], "ksp_type" in options)
for number in numbers:
    signal.raise_signal(number)
try:
    PETSc.KSP().create().setType("unknown")
except PETSc.Error:
    print("raised")
"""
    result = run(code)
    assert (result.stdout, result.stderr) == ("jacobi two words False\nSIGTERM\nSIGUSR1\nSIGPIPE\nraised\n", "")


def test_the_caller_may_have_started_both():
    assert output("from mpi4py import MPI\nfrom petsc4py import PETSc" + START) == "ranks 1\n"


def test_a_subset_of_the_ranks_may_start_and_a_rank_may_run_a_serial_subprocess():
    code = f"""
import subprocess, sys
from mpi4py import MPI
from pvem.parallel.startup import start
world = MPI.COMM_WORLD
for members in ({{1, 2}}, {{0, 1, 2}}):
    part = world.Split(world.rank in members)
    if world.rank in members:
        start(comm=part)
        from petsc4py import PETSc
        vector = PETSc.Vec().createMPI((1, None), comm=part)
        vector.set(1.0)
        assert vector.sum() == len(members)
        vector.destroy()
    world.Barrier()
if world.rank == 1:
    subprocess.run([sys.executable, "-c", {START!r}], check=True, timeout=60)
"""
    assert output(code, ranks=3) == "ranks 1\n"


def test_only_the_first_copy_reports_a_foreign_launcher():
    code = """
import os
from mpi4py import MPI
os.environ.update(SLURM_PROCID="{}", SLURM_STEP_NUM_TASKS="2")
"""
    first, second = (run(code.format(number) + START) for number in range(2))
    assert "srun started 2 copies" in first.stdout
    assert os.path.dirname(sys.executable) in first.stdout
    assert (second.returncode, second.stdout, second.stderr) == (2, "", "")


def test_a_real_launcher_of_another_mpi_is_refused():
    ours = output("from mpi4py import MPI; print(MPI.get_vendor()[0])")
    foreign = shutil.which("mpiexec.hydra" if ours == "Open MPI\n" else "mpiexec.openmpi")
    if foreign is None:
        pytest.skip("needs a second MPI")
    switches = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    command = [foreign, "-n", "2", sys.executable, "-m", "pvem.run"]
    result = subprocess.run(command, env=os.environ | switches, input="", capture_output=True, text=True, timeout=120)
    assert (result.returncode, result.stdout) == (2, "")
    assert result.stderr.count("started 2 copies") == 1


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"SLURM_JOB_ID": "7", "SLURM_NTASKS": "64", "SLURM_PROCID": "0"}, None),  # a batch script
        ({"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PTY_PORT": "4000"}, None),
        ({"SLURM_PROCID": "3", "SLURM_STEP_NUM_TASKS": "4"}, (3, 4)),
        ({"PMI_RANK": "1", "PMI_SIZE": "8"}, (1, 8)),
        (
            {
                "OMPI_COMM_WORLD_RANK": "0",
                "OMPI_COMM_WORLD_SIZE": "1",
                "SLURM_PROCID": "1",
                "SLURM_STEP_NUM_TASKS": "2",
            },
            (0, 1),
        ),
    ],
)
def test_the_place_among_the_copies(environment, variables, expected):
    environment.update(variables)
    launch = launcher.launched_as()
    assert (launch and (launch.number, launch.copies)) == expected


@pytest.mark.parametrize("name", ["mpi4py", "petsc4py"])
def test_a_missing_library_is_named(name):
    message = output(f"import sys; sys.modules['{name}'] = None" + START)
    assert message.startswith(f"{name} is not installed")
    assert "scripts/setup" in message


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize(
    ("symbol", "scalar", "cause"),
    [
        ("Petsc_MPI_Init", "float64", "without MPI"),
        ("PMPI_Init", "float64", "another MPI"),
        ("other", "complex128", "complex128 scalars"),
        ("other", "float32", "float32 scalars"),
    ],
)
def test_an_unsuitable_petsc_is_refused_before_it_starts(tmp_path, symbol, scalar, cause):
    library = str(tmp_path / "petsc.so")
    source = f"int {symbol}(void) {{ return 0; }}"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=source, text=True, check=True)
    code = f"""
import sys, types, numpy
sys.modules["petsc4py.PETSc"] = types.SimpleNamespace(__file__={library!r}, ScalarType=numpy.{scalar})
"""
    assert cause in output(code + START)


def test_a_petsc4py_built_for_numpy_1_names_the_remedy():
    code = """
import petsc4py.lib
from importlib import metadata
def fail():
    raise ValueError("numpy.dtype size changed, may indicate binary incompatibility. Expected 96, got 88")
petsc4py.lib.ImportPETSc = fail
metadata.version = lambda name: "2.3.1"
"""
    assert output(code + START).endswith(f"run {sys.executable} -m pip install 'numpy<2'\n")


@pytest.mark.parametrize(
    ("before", "variables", "ranks", "level"),
    [
        ("", {}, None, "FUNNELED"),
        ("", {}, 2, "FUNNELED"),
        ("mpi4py.rc.thread_level = 'multiple'", {}, None, "MULTIPLE"),
        ("mpi4py.rc(thread_level='serialized')", {}, 2, "SERIALIZED"),
        ("mpi4py.rc.threads = False", {}, 2, "SINGLE"),
        ("", {"MPI4PY_RC_THREAD_LEVEL": "multiple"}, 2, "MULTIPLE"),
    ],
)
@pytest.mark.slow
def test_the_thread_level_is_funneled_unless_mpi4py_is_told_otherwise(before, variables, ranks, level):
    code = f"""
import mpi4py
{before}
from pvem.parallel.startup import start
start()
from mpi4py import MPI
print(MPI.Query_thread() - MPI.THREAD_{level})
"""
    assert "".join(output(code, ranks, **variables).split()) == "0" * (ranks or 1)


def test_mpi_stays_stopped_if_mpi4py_is_told_so():
    code = """
from pvem.parallel.startup import load_libraries
mpi, _ = load_libraries()
print(mpi.Is_initialized())
mpi.Init()
mpi.Finalize()
"""
    assert output(code, ranks=1, MPI4PY_RC_INITIALIZE="0") == "False\n"


@pytest.mark.skipif(not shutil.which("mpiexec.openmpi"), reason="needs the system's Open MPI")
@pytest.mark.skipif(not launcher.mpi_name().startswith("Open MPI"), reason="a setting of Open MPI")
@pytest.mark.parametrize(
    ("variables", "yields"),
    [({}, True), ({"LSB_JOBID": "7"}, False), ({"OMPI_MCA_mpi_yield_when_idle": "0"}, False)],
)
def test_ranks_yield_their_core_outside_a_scheduler_under_any_mpiexec(variables, yields):
    code = """
import ctypes
from pvem.parallel.startup import load_libraries
mpi, _ = load_libraries()
print(ctypes.c_bool.in_dll(ctypes.CDLL(mpi.__file__), "opal_progress_yield_when_idle").value)
"""
    command = ["mpiexec.openmpi", "--allow-run-as-root", "-n", "1", sys.executable, "-c", code]
    result = subprocess.run(command, env=os.environ | variables, input="", capture_output=True, text=True, timeout=120)
    assert result.stdout == f"{yields}\n", result.stderr


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("lambda count: [part + 0j for part in rule(count)]", "failed with TypingError"),  # as NumPy's roots once did
        ("lambda count: (0.9 * rule(count)[0], *rule(count)[1:])", "has a relative error of"),
    ],
)
@pytest.mark.slow
def test_doctor_fails_where_a_run_would(fault, cause):
    code = f"""
import sys
from pvem.cli.main import main
from pvem.element import quadrature
rule = quadrature._triangle_rule
quadrature._triangle_rule = {fault}
sys.exit(main(["doctor"]))
"""
    result = run(code)
    (message,) = [line for line in result.stderr.splitlines() if "compiling" not in line]
    assert result.returncode == 2 and cause in message and "scripts/setup" in message


def test_doctor_names_a_package_that_does_not_load():
    result = run("import sys; from pvem.cli.main import main; sys.modules['numba'] = None; sys.exit(main(['doctor']))")
    assert result.returncode == 2 and result.stderr.startswith("pvem: error: numba cannot be loaded")


@pytest.mark.slow
def test_doctor_launches_two_ranks_and_knows_the_solvers():
    code = """
from pvem.cli import doctor
doctor.execute(None)
from petsc4py import PETSc
matrix = PETSc.Mat().createAIJ(1, csr=([0, 1], [0], [2.0]))
factor = PETSc.PC().create()
factor.setOperators(matrix)
factor.setType("cholesky")
try:
    factor.setFactorSolverType("cholmod")
    factor.setUp()
    print("CHOLMOD yes")
except PETSc.Error:
    print("CHOLMOD no")
"""
    *report, cholmod = output(code).splitlines()
    assert any(cholmod in line for line in report)
    assert report[-1].endswith("2 ranks started and solved the same")


@pytest.mark.parametrize(("script", "cause"), [("echo ranks: 1", "ranks: 1"), ("exec sleep 60", "did not finish")])
def test_doctor_reports_a_launch_that_fails(tmp_path, monkeypatch, script, cause):
    mpiexec = tmp_path / "mpiexec"
    mpiexec.write_text(f"#!/bin/sh\n{script}\n")
    mpiexec.chmod(0o755)
    monkeypatch.setattr(doctor, "_TRIAL_SECONDS", 0.2 if "sleep" in script else 60)
    with pytest.raises(InputError, match=cause):
        doctor._try_two_ranks(str(mpiexec))
