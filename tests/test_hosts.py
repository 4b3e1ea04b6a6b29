"""scripts/hosts, and jobs that cross the network between its hosts."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time

import numpy as np
import pytest
from support import ROOT, solve

import pvem

pytest_plugins = ["hosts"]
pytestmark = pytest.mark.slow

SCRIPT = ROOT / "scripts" / "hosts"
PLACES = """
import json, socket
from mpi4py import MPI
neighbours = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size
places = MPI.COMM_WORLD.gather([socket.gethostname(), neighbours])
if places:
    print(json.dumps(places))
"""


def call(*command):
    return subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=60)


def test_mpi_takes_the_hosts_for_separate_nodes(hosts):
    done = hosts.python("-c", PLACES, count=3, ranks=4)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == [["host1", 2], ["host1", 2], ["host2", 1], ["host3", 1]]


def test_a_host_has_no_route_but_to_the_others(hosts):
    routes = json.loads(call(*hosts.on("host2"), "ip", "-json", "route").stdout)
    assert [route["dst"] for route in routes] == ["10.77.0.0/24"]
    with open(f"{hosts.folder}/switch/pid") as file:
        switch = ["nsenter", "--net", "--target", file.read().strip()]
    links = json.loads(call(*switch, "ip", "-json", "link", "show", "master", "bridge0").stdout)
    assert [link["ifname"] for link in links] == ["host1", "host2", "host3", "host4"]


@pytest.mark.usefixtures("hosts")
def test_stopping_ends_what_runs_on_the_hosts():
    with tempfile.TemporaryDirectory(prefix="hosts", dir="/tmp") as folder:
        assert call(SCRIPT, "start", folder, "1").returncode == 0
        try:
            assert "are running" in call(SCRIPT, "start", folder, "1").stderr
            command = [SCRIPT, "on", folder, "host1", "sh", "-c", "hostname; exec sleep 60"]
            left_behind = subprocess.Popen(command, stdout=subprocess.PIPE)
            assert left_behind.stdout.readline() == b"host1\n"
        finally:
            assert call(SCRIPT, "stop", folder).returncode == 0
        assert left_behind.wait(30) == -signal.SIGKILL
        assert "there is no host 'host1'" in call(SCRIPT, "on", folder, "host1", "true").stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["start", "/tmp/no hosts", "2"], "short path"),
        (["start", "/tmp/no-hosts", "two"], "from 1 to 99"),
        (["start", "/usr", "2"], "holds other files"),
        (["on", "/tmp/no-hosts"], "--help"),
    ],
)
def test_bad_arguments_get_one_line(arguments, cause):
    done = call(SCRIPT, *arguments)
    (line,) = done.stderr.splitlines()
    assert done.returncode == 2 and cause in line


def test_a_job_on_three_hosts_is_signalled_and_restarted_to_the_serial_answer(hosts, tmp_path):
    mesh = "voronoi:400"
    dt = 2**-12
    arguments = [
        "-m",
        "pvem.run",
        "--mesh",
        mesh,
        f"--dt={dt}",
        "--scheme=ssprk3",
        "--output",
        str(tmp_path),
        "--restart",
        "--json",
    ]
    command = [*hosts.launcher(3, ranks=4), sys.executable, *arguments, "--end=100"]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    job = subprocess.Popen(command, env=os.environ, text=True, **pipes)
    try:
        deadline = time.monotonic() + 120
        while not (tmp_path / "history.csv").exists():
            assert job.poll() is None, job.communicate()
            assert time.monotonic() < deadline
            time.sleep(0.002)
        job.send_signal(signal.SIGUSR1)
        said = job.communicate(timeout=120)[1]
    finally:
        job.kill()
    assert job.returncode == 75, said
    stopped = json.loads((tmp_path / "summary.json").read_text())
    assert stopped["ranks"] == 4 and 0 < stopped["time"] < 100

    end = stopped["time"] + 20 * dt
    done = hosts.python(*arguments, f"--end={end}", count=3)
    assert done.returncode == 0, done.stderr
    assert f"restarting from t = {stopped['time']:g}" in done.stderr
    serial = solve(mesh__source=mesh, time__end=end, time__dt=dt, time__scheme="ssprk3")
    assert json.loads(done.stdout)["steps"] == serial.summary["steps"]
    assert np.abs(pvem.read_result(tmp_path).solution(-1) - serial.values).max() < 1e-11
