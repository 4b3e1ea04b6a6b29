"""The scripts in jobs/, on a real SLURM that scripts/slurm starts on loopback, or on the hosts of scripts/hosts."""

import csv
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from slow_checkpoint import SLOW_CHECKPOINT
from support import MPIEXEC, ROOT, solve

from pvem.parallel.launcher import mpi_name

pytest_plugins = ["hosts"]
pytestmark = pytest.mark.slow

SLURM, JOBS = ROOT / "scripts" / "slurm", ROOT / "jobs"
# Debian's Open MPI has no PMI-2.
LAUNCHER = [MPIEXEC] if mpi_name().startswith("Open MPI") else ["srun", "--kill-on-bad-exit", "--mpi=pmi2"]
AWKWARD = "it's 100%j $(touch spliced)"
ENDLESS = ("--mesh", "quad:16x16", "--end", "1e6", "--set", "equation.exact=x*y", "--output", "out")
LOOPBACK = "7F"  # how /proc/net/tcp ends an address in 127.0.0.0/8


def processes_of(folder):
    """Whatever runs with this SLURM's configuration."""
    found = []
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if (
                f"SLURM_CONF={folder}/".encode()
                in (process / "environ").read_bytes() + (process / "cmdline").read_bytes()
            ):
                found.append(process)
    return found


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@contextmanager
def started_slurm(*where):
    if os.geteuid():
        pytest.skip("starting SLURM needs root")
    check = subprocess.run([*where, SLURM, "check"], capture_output=True, text=True)
    if check.returncode:
        pytest.skip(check.stderr.strip())
    with tempfile.TemporaryDirectory(prefix="slurm", dir="/tmp") as folder:
        try:
            subprocess.run([*where, SLURM, "start", folder], check=True, timeout=120, env=os.environ)
            assert len(processes_of(folder)) >= 3
            yield folder
        finally:
            subprocess.run([*where, SLURM, "stop", folder], check=True, timeout=120)
        wait_until(lambda: not processes_of(folder), 30)


@pytest.fixture(scope="module")
def slurm():
    with started_slurm() as folder:
        yield folder


class Cluster:
    def __init__(self, slurm, folder, login_node=()):
        self.folder = folder
        self.login_node = login_node
        others = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "SBATCH_"))}
        self.environment = others | {"SLURM_CONF": f"{slurm}/slurm.conf", "PVEM_SITE": str(folder / "site.sh")}
        self.configure()

    def configure(self, *lines, launcher=LAUNCHER):
        usual = [
            'source "$jobs/site.sh"',
            f"python={shlex.quote(sys.executable)}",
            f"launcher=({shlex.join(launcher)})",
            # This SLURM sets no cores aside, so its ranks must share them.
            "export OMPI_MCA_hwloc_base_binding_policy=none OMPI_MCA_mpi_yield_when_idle=1",
        ]
        (self.folder / "site.sh").write_text("\n".join([*usual, *lines, ""]))

    def __call__(self, *command):
        done = subprocess.run(
            [*self.login_node, *command],
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def submit(self, *arguments, ranks=2):
        return self(JOBS / "submit", "--parsable", f"--ntasks={ranks}", "--", *arguments)

    def field(self, job, name):
        return self("squeue", "--noheader", "--states=all", f"--jobs={job}", f"--Format={name}")

    def drain(self):
        wait_until(lambda: not self("squeue", "--noheader"))

    def wait_for(self, name):
        wait_until((self.folder / name).exists)

    def log(self, job):
        return (self.folder / f"slurm-{job}.out").read_text()


@pytest.fixture
def cluster(slurm, tmp_path):
    cluster = Cluster(slurm, tmp_path)
    yield cluster
    cluster("scancel", "--user=root")


def test_slurm_listens_on_loopback_alone(slurm):
    links = {os.path.realpath(link).rpartition("/")[2] for each in processes_of(slurm) for link in each.glob("fd/*")}
    tables = [path for name in ("tcp", "tcp6") if (path := Path("/proc/net", name)).exists()]
    sockets = [line.split() for table in tables for line in table.read_text().splitlines()[1:]]
    listening = [row[1].partition(":")[0] for row in sockets if row[3] == "0A" and f"socket:[{row[9]}]" in links]
    assert len(listening) == 2
    assert all(len(address) == 8 and address.endswith(LOOPBACK) for address in listening)


def test_a_warned_job_requeues_itself_and_ends_as_an_uninterrupted_run(cluster):
    job = cluster.submit("--mesh", "quad:300x300", "--end=0.005", "--output", AWKWARD)
    cluster.wait_for(f"{AWKWARD}/.lock")  # the run has seconds to go, and the script passes the warning on sooner
    cluster("scancel", "--batch", "--signal=USR1", job)
    cluster.drain()
    assert (cluster.field(job, "State"), cluster.field(job, "RestartCnt")) == ("COMPLETED", "1")
    assert "stopped by SIGUSR1" in cluster.log(job) and "restarting from t = " in cluster.log(job)
    summary = json.loads((cluster.folder / AWKWARD / "summary.json").read_text())
    assert summary["ranks"] == 2
    whole = solve(mesh__source="quad:300x300", time__end=0.005).summary
    assert (summary["time"], summary["steps"]) == (0.005, whole["steps"])
    for part in ("solution", "errors"):
        assert summary[part] == pytest.approx(whole[part], rel=0, abs=1e-11)
    assert not (cluster.folder / "spliced").exists()


def test_a_cancelled_job_saves_a_checkpoint_and_stays_cancelled(cluster):
    job = cluster.submit(*ENDLESS)
    cluster.wait_for("out/history.csv")
    cluster("scancel", job)
    cluster.drain()
    assert (cluster.field(job, "State"), cluster.field(job, "RestartCnt")) == ("CANCELLED", "0")
    assert "stopped by SIGTERM" in cluster.log(job) and (cluster.folder / "out/checkpoint.pvem").exists()


def test_a_job_cancelled_on_two_nodes_finishes_a_slow_checkpoint(hosts, tmp_path):
    python = tmp_path / "python"  # it drops -P -m pvem.run
    python.write_text(f'#!/bin/sh\nshift 3\nexec {shlex.join([sys.executable, "-c", SLOW_CHECKPOINT])} "$@"\n')
    python.chmod(0o755)
    with started_slurm(*hosts.on("host1")) as slurm:
        cluster = Cluster(slurm, tmp_path, hosts.on("host1"))
        cluster.configure(f"python={shlex.quote(str(python))}", launcher=[MPIEXEC])
        job = cluster(JOBS / "submit", "--parsable", "--nodes=2", "--ntasks=2", "--", *ENDLESS)
        cluster.wait_for("out/history.csv")
        cluster("scancel", job)
        cluster.drain()
        assert (cluster.field(job, "State"), cluster.field(job, "NumNodes")) == ("CANCELLED", "2")
    assert "with a checkpoint" in cluster.log(job) and (tmp_path / "out/checkpoint.pvem").exists()


def test_a_preempted_job_saves_a_checkpoint_and_is_requeued_once(cluster):
    job = cluster.submit(*ENDLESS, ranks=1)
    cluster.wait_for("out/history.csv")
    cluster("sbatch", "--partition=urgent", "--exclusive", "--wrap=sleep 60")
    wait_until(lambda: cluster.field(job, "State") == "PENDING")
    assert cluster.field(job, "RestartCnt") == "1"
    assert "stopped by SIGTERM" in cluster.log(job) and (cluster.folder / "out/checkpoint.pvem").exists()


@pytest.mark.parametrize(
    ("launcher", "limit", "state"),
    [
        (
            "touch started; exec sleep 60",
            100,
            "PENDING",
        ),  # dies of the warning, as a launcher does in its first moments
        ("touch started; exec sleep 60", 0, "FAILED"),
        ("trap 'exit 1' USR1; touch started; while sleep 0.1; do :; done", 100, "FAILED"),  # as on a full disk
    ],
)
def test_what_is_requeued_after_a_warning(cluster, launcher, limit, state):
    cluster.configure(f"most_requeues={limit}", launcher=["sh", "-c", launcher])
    job = cluster.submit(*ENDLESS)
    cluster.wait_for("started")
    cluster("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: cluster.field(job, "State") not in ("RUNNING", "COMPLETING"))
    assert cluster.field(job, "State") == state


@pytest.mark.parametrize(("kind", "unknowns"), [("strong", "81"), ("weak", "156")])
def test_a_study_is_submitted_and_collected(cluster, kind, unknowns):
    cluster.configure("study_ranks=(2 100000)", "study_options+=(--nodes=1)")
    cluster(JOBS / f"{kind}-scaling", "--mesh", "quad:8x8", "--steps=5", "--repeats=1", "--output", AWKWARD)
    cluster.wait_for(f"{AWKWARD}/scaling.png")
    two, too_many = csv.DictReader((cluster.folder / AWKWARD / "scaling.csv").read_text().splitlines())
    assert (two["dofs"], two["steps"]) == (unknowns, "5")
    assert too_many["status"] == "failed" and "sbatch refused" in too_many["note"]
    assert (cluster.folder / AWKWARD / "ranks-2.log").exists() and not list(cluster.folder.rglob("spliced"))
