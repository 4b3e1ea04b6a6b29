"""The shell scripts, in a copy of the checkout whose path has spaces. Nothing here installs anything."""

import json
import os
import shutil
import signal
import subprocess
import sys
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
REPORT = "import json, os, sys; print(json.dumps([os.getcwd(), os.getpid(), sys.argv[1:]])); sys.exit(75)"


def write_command(path, body):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    folder = tmp_path / "a checkout"
    shutil.copytree(ROOT / "scripts", folder / "scripts")
    shutil.copy(ROOT / "pyproject.toml", folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("PVEM_VENV", raising=False)
    monkeypatch.delenv("PVEM_STACK", raising=False)
    return folder


@pytest.fixture
def ready(checkout, monkeypatch):
    """A checkout that is set up, whose python and mpiexec report how they were called."""
    monkeypatch.setenv("REAL_PYTHON", sys.executable)
    write_command(checkout / "scripts/setup", "true")
    for name in ("python", "mpiexec"):
        write_command(checkout / ".venv/bin" / name, f'exec "$REAL_PYTHON" -c \'{REPORT}\' {name} "$@"')
    return checkout


@pytest.fixture
def by_hand(checkout):
    """An environment made by hand, whose python succeeds at everything and logs its arguments."""
    write_command(checkout / ".venv/bin/python", 'echo "$*" >>"$0.log"; case "$*" in *launcher) echo /bin/echo;; esac')
    write_command(checkout / ".venv/bin/pvem", "true")
    (checkout / ".venv/pyvenv.cfg").touch()
    return checkout / ".venv"


def call(*command, **variables):
    return subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize(
    ("given", "ranks", "passed"),
    [
        ([], 1, []),
        (["-n", "3", "my case.toml", "--set", "a=$(b) *"], 3, ["my case.toml", "--set", "a=$(b) *"]),
        (["iso", "-n64", "--", "-n", "2"], 64, ["iso", "--", "-n", "2"]),
    ],
)
def test_run_becomes_the_job_in_the_callers_folder(ready, tmp_path, given, ranks, passed):
    job = subprocess.Popen([ready / "scripts/run", *given], stdout=subprocess.PIPE)
    folder, pid, command = json.loads(job.communicate(timeout=60)[0])
    launch = ["python"] if ranks == 1 else ["mpiexec", "-n", str(ranks), str(ready / ".venv/bin/python")]
    assert command == [*launch, "-P", "-m", "pvem.run", *passed]
    assert (Path(folder), pid, job.returncode) == (tmp_path, job.pid, 75)


@pytest.mark.parametrize("given", [["-n"], ["-n", "0"], ["-n", "four"], ["-n", "--json"]])
def test_run_refuses_a_bad_number_of_ranks(ready, given):
    result = call(ready / "scripts/run", *given)
    assert (result.returncode, result.stdout) == (2, "")
    assert "number of ranks" in result.stderr


def test_test_passes_its_arguments_to_pytest(ready):
    folder, _, command = json.loads(call(ready / "scripts/test", "-k", "a or b").stdout)
    assert (Path(folder), command) == (ready, ["python", "-m", "pytest", "-k", "a or b"])


def test_a_quick_test_leaves_out_the_slow_ones(ready):
    def arguments(*given):
        return json.loads(call(ready / "scripts/test", *given).stdout.splitlines()[-1])[2][3:]

    assert arguments("--quick") == ["-m", "not slow", *arguments()]
    assert arguments("--quick", "tests/mesh") == ["-m", "not slow", "tests/mesh"]


def test_setup_works_only_when_something_has_changed(checkout, by_hand):
    def works(*arguments):
        log = by_hand / "bin/python.log"
        log.unlink(missing_ok=True)
        result = call(checkout / "scripts/setup", *arguments)
        assert (result.returncode, result.stdout) == (0, "")
        return log.exists()

    assert [works(), works(), works("--test"), works("--test"), works()] == [True, False, True, False, False]
    with (checkout / "pyproject.toml").open("a") as file:
        file.write("# edited\n")
    assert [works(), works()] == [True, False]
    assert call(by_hand / "bin/mpiexec", "-np", "2", "a b").stdout == "-np 2 a b\n"


def test_setup_started_twice_installs_once(checkout, by_hand):
    both = [subprocess.Popen(checkout / "scripts/setup") for _ in range(2)]
    assert [each.wait(60) for each in both] == [0, 0]
    assert (by_hand / "bin/python.log").read_text().count("--editable") == 1


def test_an_interrupted_setup_is_taken_up_again(checkout, by_hand):
    working = (by_hand / "bin/python").read_text()
    write_command(by_hand / "bin/python", 'case "$*" in *--editable*) kill -KILL $PPID;; esac')
    assert call(checkout / "scripts/setup").returncode == -signal.SIGKILL
    (by_hand / "bin/python").write_text(working)
    assert call(checkout / "scripts/setup").returncode == 0
    assert "--editable" in (by_hand / "bin/python.log").read_text()


@pytest.mark.parametrize("content", ["thesis.tex", "pyvenv.cfg"])
def test_setup_never_empties_a_folder_that_it_did_not_make(checkout, tmp_path, content):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / content).write_text("precious")
    for _ in range(2):
        result = call(checkout / "scripts/setup", PVEM_VENV="mine")
        assert result.returncode == 2
        assert "PVEM_VENV" in result.stderr
    assert (tmp_path / "mine" / content).read_text() == "precious"


@pytest.mark.parametrize("has_mpi", [True, False])
def test_an_environment_lends_its_packages_and_its_own_mpi(tmp_path, monkeypatch, has_mpi):
    monkeypatch.delenv("MPI4PY_LIBMPI", raising=False)
    lender, borrower = tmp_path / "it's lent", tmp_path / "borrower"
    for folder in (lender, borrower):
        venv.create(folder, symlinks=True)
    (next(lender.glob("lib/*/site-packages")) / "lent.py").touch()
    if has_mpi:
        (lender / "lib/libmpi.so.12").touch()
    paths = call(lender / "bin/python", ROOT / "scripts/lib/inspect_stack.py", "paths").stdout
    (next(borrower.glob("lib/*/site-packages")) / "petsc.pth").write_text(paths)
    found = call(borrower / "bin/python", "-c", "import lent, os; print(os.environ.get('MPI4PY_LIBMPI'))").stdout
    assert found.strip() == str(lender / "lib" if has_mpi else None)


def test_setup_names_the_stacks(checkout):
    result = call(checkout / "scripts/setup", PVEM_STACK="conda")
    assert result.returncode == 2
    assert "existing, apt, pypi" in result.stderr


def test_pip_is_never_asked_for_the_stack_and_gets_vtk_only_for_tests():
    asked = [sys.executable, ROOT / "scripts/lib/inspect_stack.py", "requirements", ROOT / "pyproject.toml"]
    run, test = (call(*asked, level).stdout for level in ("run", "test"))
    assert "numba" in run
    assert ("vtk" in run, "vtk" in test, "4py" in run + test) == (False, True, False)
