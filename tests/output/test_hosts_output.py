"""Output from several hosts: each writes its share, and the files are those of a serial run."""

import json
import subprocess

import numpy as np
import pytest
from support import solve

import pvem

pytest_plugins = ["hosts"]
pytestmark = pytest.mark.slow

CASE = {"mesh.source": "quad:300x300", "time.end": 2e-5, "time.dt": 2e-6, "output.every": 1e-5}
# Linux counts the pages of files that each process has dirtied.
COUNT_BYTES = """
import json, re, sys
import pvem
from mpi4py import MPI
def written():
    return int(re.search(r"^write_bytes: (\\d+)", open("/proc/self/io").read(), re.MULTILINE)[1])
before = written()
pvem.solve(overrides=json.loads(sys.argv[1]), restart=True)
counts = MPI.COMM_WORLD.gather(written() - before)
if counts:
    print(json.dumps(counts))
"""


def bytes_written(hosts, count, ranks, folder, **more):
    overrides = CASE | {"output.directory": str(folder), **more}
    done = hosts.python("-c", COUNT_BYTES, json.dumps(overrides), count=count, ranks=ranks)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def assert_same_states(folder, reference):
    found = pvem.read_result(folder)
    expected = pvem.read_result(reference)
    assert np.array_equal(found.times, expected.times)
    assert np.array_equal(found.points, expected.points)
    assert np.array_equal(found.connectivity, expected.connectivity)
    for state in range(len(expected.times)):
        assert np.abs(found.solution(state) - expected.solution(state)).max() < 1e-13
        assert np.abs(found.flux(state) - expected.flux(state)).max() < 1e-10


def test_the_bytes_that_any_rank_writes_fall_as_hosts_are_added(hosts, tmp_path):
    solve(**CASE | {"time.end": 4e-5}, output__directory=tmp_path / "serial")
    # A lone host has two ranks, of which only one may write.
    jobs = {1: 2, 2: 2, 4: 4}
    most = {count: max(bytes_written(hosts, count, ranks, tmp_path / str(count))) for count, ranks in jobs.items()}
    if not most[1]:
        pytest.skip("this file system does not count writes")
    print(most)
    assert most[2] < 0.65 * most[1] and most[4] < 0.4 * most[1]
    # Three readers take up the checkpoint of four writers, and copy the states into a longer file.
    bytes_written(hosts, 3, 4, tmp_path / "4", **{"time.end": 4e-5})
    assert_same_states(tmp_path / "4", tmp_path / "serial")


def test_a_host_with_its_own_disk_at_that_path_leaves_the_writing_to_others(hosts, tmp_path):
    solve(**CASE, output__directory=tmp_path / "serial")
    local = tmp_path / "local"
    local.mkdir()
    subprocess.run([*hosts.on("host2"), "mount", "-t", "tmpfs", "tmpfs", local], check=True, timeout=60)
    try:
        bytes_written(hosts, 3, 3, local)
    finally:
        subprocess.run([*hosts.on("host2"), "umount", local], check=True, timeout=60)
    assert_same_states(local, tmp_path / "serial")
