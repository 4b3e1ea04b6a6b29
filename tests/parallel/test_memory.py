"""The memory of a job, from control groups laid out as the kernel's documentation describes them."""

import os

import pytest
from support import solve

from pvem import InputError
from pvem.parallel import cgroups

pytest_plugins = ["hosts"]

PHYSICAL = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
MB = 10**6
NO_LIMIT = {1: 9223372036854771712, 2: "max"}
FILE = {1: "memory.limit_in_bytes", 2: "memory.max"}


class Node:
    """The files that Linux shows of its control groups. Version 1 has version 2 beside it, as under systemd."""

    def __init__(self, folder, version, top="/"):
        self.folder = folder
        self.version = version
        self.mount = folder / "control groups"
        escaped = str(self.mount).replace(" ", "\\040")
        self.mountinfo = "22 1 8:1 / / rw,relatime shared:1 - ext4 /dev/sda1 rw\n"
        if version == 1:
            self.mountinfo += f"30 22 0:26 / {folder}/unified rw shared:4 - cgroup2 cgroup2 rw\n"
            self.mountinfo += f"31 22 0:27 / {folder}/cpu rw shared:5 - cgroup cgroup rw,cpu,cpuacct\n"
            self.mountinfo += f"32 22 0:28 {top} {escaped} rw shared:6 - cgroup cgroup rw,memory\n"
        else:
            self.mountinfo += f"30 22 0:26 {top} {escaped} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"

    def limit(self, group, size=None):
        (self.mount / group).mkdir(parents=True, exist_ok=True)
        (self.mount / group / FILE[self.version]).write_text(f"{size or NO_LIMIT[self.version]}\n")

    def limits_of(self, group):
        lines = [f"0::{group}"] if self.version == 2 else ["5:cpu,cpuacct:/other", f"4:memory:{group}", "0::/other"]
        (self.folder / "cgroup").write_text("\n".join(lines) + "\n")
        (self.folder / "mountinfo").write_text(self.mountinfo)
        return cgroups.memory_limits(self.folder)

    def memory_of(self, *groups):
        return cgroups.joint_memory([self.limits_of(group) for group in groups])


@pytest.fixture(params=[1, 2])
def version(request):
    return request.param


def test_the_limit_of_a_job_holds_for_its_tasks_together(tmp_path, version):
    node = Node(tmp_path, version)
    for group in ("slurm", "slurm/job_7/step_0", "slurm/job_7/step_0/task_0", "slurm/job_7/step_0/task_1"):
        node.limit(group)
    node.limit("slurm/job_7", 300 * MB)
    node.limit("slurm/job_8", 1 * MB)
    tasks = ["/slurm/job_7/step_0/task_0", "/slurm/job_7/step_0/task_1"]
    assert node.memory_of(*tasks) == 300 * MB

    for task in tasks:
        node.limit(task[1:], 100 * MB)
    assert node.memory_of(*tasks) == 200 * MB
    assert node.memory_of(tasks[0], tasks[0]) == 100 * MB

    node.limit("slurm", 150 * MB)
    assert node.memory_of(*tasks) == 150 * MB


@pytest.mark.parametrize("top", ["/", "/docker/5f2a"])
def test_a_container_sees_its_own_group_at_the_top(tmp_path, version, top):
    node = Node(tmp_path, version, top)
    node.limit("", 200 * MB)
    assert node.memory_of(top) == 200 * MB


def test_without_a_limit_in_sight_the_memory_is_the_nodes(tmp_path, version):
    assert cgroups.joint_memory([cgroups.memory_limits(tmp_path / "no proc")]) == PHYSICAL
    node = Node(tmp_path, version)
    node.limit("user")
    assert node.memory_of("/user", "/user") == PHYSICAL
    node.limit("", 200 * MB)
    assert node.memory_of("/../outside") == PHYSICAL


def test_a_mesh_too_large_for_the_job_is_refused(monkeypatch):
    monkeypatch.setattr(cgroups, "memory_limits", lambda: [cgroups.Limit(7, 200 * MB)])
    with pytest.raises(InputError, match=r"this job has 0\.2 GB.*--mem"):
        solve(mesh__source="quad:1000x1000")


@pytest.mark.slow
def test_the_memory_of_each_node_counts_once(hosts):
    code = """
import sys
from pvem.cli.main import main
from pvem.parallel import cgroups
cgroups.memory_limits = lambda: [cgroups.Limit(7, 100_000_000)]
sys.exit(main(["run", "--mesh", "quad:1000x1000"]))
"""
    done = hosts.python("-c", code, count=2, ranks=3)
    assert done.returncode == 2 and "this job has 0.2 GB" in done.stderr
