"""The environment's mpiexec: what it tells Open MPI, and what becomes of signals."""

import json
import os
import pty
import signal
import subprocess
import sys
import time

import pytest
from slow_checkpoint import SLOW_CHECKPOINT
from support import MPIEXEC, ROOT

from pvem.parallel.launcher import mpi_name

pytest_plugins = ["hosts"]

ENDLESS = ["--end", "1e6", "--set", "equation.exact=x*y", "--output", "out"]
DEADLOCK = """
import signal
from pathlib import Path
from mpi4py import MPI
for number in (signal.SIGINT, signal.SIGTERM):
    signal.signal(number, lambda *_: None)
MPI.COMM_WORLD.Barrier()
Path("waiting").touch()
MPI.COMM_WORLD.recv()
"""


class Terminal:
    """A command in the foreground of a terminal."""

    def __init__(self, command, folder):
        self._keyboard, device = pty.openpty()
        self.log = folder / "log"
        with self.log.open("w") as log:
            streams = {"stdin": device, "stdout": log, "stderr": log}
            self.job = subprocess.Popen(["setsid", "--ctty", *command], cwd=folder, env=os.environ, **streams)
        os.close(device)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.job.kill()
        self.job.wait()
        os.close(self._keyboard)

    def wait_for(self, path):
        deadline = time.monotonic() + 120
        while not path.exists():
            assert self.job.poll() is None and time.monotonic() < deadline, self.log.read_text()
            time.sleep(0.01)

    def press_ctrl_c(self):
        os.write(self._keyboard, b"\x03")


@pytest.mark.parametrize("where", ["this machine", "two hosts"])
@pytest.mark.slow
def test_ctrl_c_waits_for_a_slow_checkpoint(request, tmp_path, where):
    launcher = request.getfixturevalue("hosts").launcher(2) if where == "two hosts" else [MPIEXEC, "-n", "2"]
    with Terminal([*launcher, sys.executable, "-c", SLOW_CHECKPOINT, *ENDLESS], tmp_path) as terminal:
        terminal.wait_for(tmp_path / "out/history.csv")
        terminal.press_ctrl_c()
        assert terminal.job.wait(120) == 75, terminal.log.read_text()
    assert json.loads((tmp_path / "out/summary.json").read_text())["time"] > 0
    assert (tmp_path / "out/checkpoint.pvem").exists()


@pytest.mark.slow
def test_a_second_ctrl_c_ends_a_deadlocked_job(tmp_path):
    with Terminal([MPIEXEC, "-n", "2", sys.executable, "-c", DEADLOCK], tmp_path) as terminal:
        terminal.wait_for(tmp_path / "waiting")
        terminal.press_ctrl_c()
        with pytest.raises(subprocess.TimeoutExpired):
            terminal.job.wait(0.5)
        terminal.press_ctrl_c()
        status = terminal.job.wait(60)
    assert status != -signal.SIGINT
    assert status != 0 or not mpi_name().startswith("Open MPI")  # MPICH's own launcher reports 0 at times


def settings(*arguments, **variables):
    """What the script puts into the launcher's environment."""
    script = (ROOT / "scripts/lib/mpiexec.sh").read_text() + "env"
    environment = {"PATH": os.environ["PATH"], **variables}
    done = subprocess.run(
        ["bash", "-c", script, "mpiexec", *arguments], env=environment, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    return dict(line.split("=", 1) for line in done.stdout.splitlines())


@pytest.mark.parametrize(
    ("job", "slots"),
    [
        ({"SLURM_JOB_ID": "7", "SLURM_TASKS_PER_NODE": "32(x3),16"}, 112),
        ({"LSB_JOBID": "7", "LSB_DJOB_NUMPROC": "8"}, 8),
    ],
)
def test_in_a_job_open_mpi_5_may_oversubscribe_only_if_it_must(job, slots):
    policy = "PRTE_MCA_rmaps_default_mapping_policy"
    assert policy not in settings("-n", str(slots), "program", "-n", "1000", **job)
    assert settings("--tag-output", "-np", str(slots + 1), "program", **job)[policy] == ":oversubscribe"
    assert settings("-n", "1", "program")[policy] == ":oversubscribe"


@pytest.mark.skipif(not mpi_name().startswith("Open MPI"), reason="only Open MPI binds by default")
@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="needs two cores")
@pytest.mark.parametrize(("job", "bound"), [({}, False), ({"LSB_JOBID": "7", "LSB_DJOB_NUMPROC": "2"}, True)])
@pytest.mark.usefixtures("all_cores")
def test_ranks_are_bound_in_a_job_and_nowhere_else(job, bound):
    command = [MPIEXEC, "-n", "1", sys.executable, "-c", "import os; print(len(os.sched_getaffinity(0)))"]
    done = subprocess.run(command, env=os.environ | job, input="", capture_output=True, text=True, timeout=60)
    assert (int(done.stdout) < len(os.sched_getaffinity(0))) == bound
