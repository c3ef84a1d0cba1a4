"""Limits on memory and cores, read from mock control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

import abm
from abm import machine

GB = 10**9
VERSION_2 = "30 23 0:26 / {}/unified rw shared:4 - cgroup2 cgroup2 rw,nsdelegate"
VERSION_1 = """\
31 23 0:27 /docker/1 {0}/memory ro master:9 - cgroup cgroup rw,memory
32 23 0:28 /docker/1 {0}/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct
33 23 0:29 /docker/1 {0}/cpuset ro - cgroup cgroup rw,cpuset"""


@pytest.fixture
def confine(tmp_path, monkeypatch):
    """On a machine with 64 GB, of which 48 are free, and 16 cores for this process."""
    memory = SimpleNamespace(total=64 * GB, available=48 * GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(16), raising=False)
    monkeypatch.setattr(machine, "_PROCESS", tmp_path)

    def write(groups, mounts, files):
        files = {"cgroup": groups, "mountinfo": mounts.format(tmp_path), **files}
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n")

    return write


def limits():
    return machine.total_memory(), machine.free_memory(), machine.cores()


def test_without_control_groups_the_machine_is_the_limit(confine):
    assert limits() == (64 * GB, 48 * GB, 16)


def test_a_cluster_job_is_limited_by_the_groups_above_it_and_by_its_other_tasks(confine):
    files = {
        "unified/job/memory.max": 8 * GB,
        "unified/job/memory.current": 7 * GB,
        "unified/job/memory.stat": f"anon {5 * GB}\nactive_file {GB}\ninactive_file {GB}",
        "unified/job/cpu.max": "250000 100000",
        "unified/job/step/memory.max": 6 * GB,
        "unified/job/step/memory.current": GB,
        "unified/job/step/task/memory.max": "max",
        "unified/job/step/task/cpu.max": "max 100000",
    }
    confine("0::/job/step/task", VERSION_2, files)
    assert limits() == (6 * GB, 3 * GB, 3)


def test_a_container_of_version_1_sees_its_own_group_as_the_root(confine):
    files = {
        "memory/memory.limit_in_bytes": 9223372036854771712,
        "memory/inner/memory.limit_in_bytes": 4 * GB,
        "memory/inner/memory.usage_in_bytes": 3 * GB,
        "memory/inner/memory.stat": f"inactive_file 0\ntotal_inactive_file {2 * GB}",
        "cpu,cpuacct/cpu.cfs_quota_us": 50_000,
        "cpu,cpuacct/cpu.cfs_period_us": 100_000,
        "cpu,cpuacct/inner/cpu.cfs_quota_us": -1,
        "cpu,cpuacct/inner/cpu.cfs_period_us": 100_000,
    }
    groups = "5:memory:/docker/1/inner\n4:cpu,cpuacct:/docker/1/inner\n3:cpuset:/\n0::/"
    confine(groups, VERSION_1, files)
    assert limits() == (4 * GB, 3 * GB, 1)


def test_a_quota_does_not_add_to_the_affinity(confine):
    confine("0::/", VERSION_2, {"unified/cpu.max": "3200000 100000"})
    assert machine.cores() == 16


def test_a_run_that_the_container_cannot_hold_is_refused(confine):
    confine("0::/", VERSION_2, {"unified/memory.max": GB // 5, "unified/memory.current": GB // 10})
    with pytest.raises(abm.InputError, match=r"0\.1 GB is free"):
        abm.run("prey-games", points=1_000_000, workers=1)


def test_agents_that_the_container_cannot_hold_are_refused(confine):
    confine("0::/", VERSION_2, {"unified/memory.max": GB, "unified/memory.current": GB - 10**6})
    with pytest.raises(abm.SimulationError, match="would not fit in memory"):
        abm.agents.Ecosystem("refuge", size=5000)
