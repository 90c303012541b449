"""The cores and the memory that a process may use, under made-up control groups."""

import os
from types import SimpleNamespace

import psutil
import pytest

from spde_hydro import limits

VERSION_1 = "5:memory:/batch/job\n4:cpu,cpuacct:/batch/job\n3:cpuset:/other\n1:name=systemd:/other\n"
VERSION_2 = "0::/batch/job\n"


@pytest.fixture(autouse=True)
def machine(monkeypatch, tmp_path):
    """The process may run on 8 of 16 cores and uses 100 bytes; 9,000 are free. It has no control group."""
    process = SimpleNamespace(memory_info=lambda: SimpleNamespace(rss=100))
    monkeypatch.setattr(os, "cpu_count", lambda: 16)
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: set(range(8)), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=9000))
    monkeypatch.setattr(psutil, "Process", lambda: process)
    monkeypatch.setattr(limits, "_PROCESS_CGROUPS", tmp_path / "memberships")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path / "cgroup")


def write_groups(folder, memberships, files):
    (folder / "memberships").write_text(memberships)
    for name, text in files.items():
        path = folder / "cgroup" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")


def version_1_quota(group, quota_us, period_us=100_000):
    return {f"cpu/{group}/cpu.cfs_quota_us": quota_us, f"cpu/{group}/cpu.cfs_period_us": period_us}


def test_without_control_groups_the_affinity_mask_and_the_machine_decide():
    assert limits.usable_cores() == 8
    assert limits.free_memory() == 9000


@pytest.mark.parametrize(("count", "cores"), [(16, 16), (None, 1)])
def test_without_an_affinity_mask_all_cores_count(monkeypatch, count, cores):
    monkeypatch.delattr(os, "sched_getaffinity")
    monkeypatch.setattr(os, "cpu_count", lambda: count)
    assert limits.usable_cores() == cores


@pytest.mark.parametrize(
    ("text", "cores"),
    [
        ("max 100000", 8),
        ("300000 100000", 3),
        ("100000 50000", 2),
        ("290000 100000", 2),
        ("50000 100000", 1),
        ("1200000 100000", 8),
        ("", 8),
        ("200000", 8),
        ("200000 0", 8),
    ],
)
def test_a_version_2_quota(tmp_path, text, cores):
    write_groups(tmp_path, VERSION_2, {"batch/job/cpu.max": text})
    assert limits.usable_cores() == cores


@pytest.mark.parametrize(
    ("quota_us", "period_us", "cores"),
    [(-1, 100_000, 8), (300_000, 100_000, 3), (125_000, 50_000, 2), (10_000, 100_000, 1)],
)
def test_a_version_1_quota(tmp_path, quota_us, period_us, cores):
    write_groups(tmp_path, VERSION_1, version_1_quota("batch/job", quota_us, period_us))
    assert limits.usable_cores() == cores


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        (VERSION_2, {"batch/cpu.max": "200000 100000", "batch/job/cpu.max": "400000 100000"}),
        (VERSION_2, {"batch/cpu.max": "400000 100000", "batch/job/cpu.max": "200000 100000"}),
        (VERSION_1, version_1_quota("batch", 200_000) | version_1_quota("batch/job", -1)),
    ],
)
def test_the_lowest_quota_of_the_group_and_its_parents_holds(tmp_path, memberships, files):
    write_groups(tmp_path, memberships, files)
    assert limits.usable_cores() == 2


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        ("0::/\n", {"cpu.max": "200000 100000"}),
        (VERSION_2, {"cpu.max": "200000 100000"}),
        (VERSION_1, version_1_quota(".", 200_000)),
        (VERSION_1 + VERSION_2, version_1_quota(".", 200_000)),
    ],
)
def test_a_container_has_its_group_at_the_top(tmp_path, memberships, files):
    write_groups(tmp_path, memberships, files)
    assert limits.usable_cores() == 2


@pytest.mark.parametrize(
    ("memberships", "files"),
    [
        (VERSION_2, {"batch/other/cpu.max": "100000 100000", "batch/other/memory.max": 500}),
        (VERSION_1, version_1_quota("other", 100_000) | {"memory/other/memory.limit_in_bytes": 500}),
    ],
)
def test_the_limits_of_other_groups_do_not_count(tmp_path, memberships, files):
    write_groups(tmp_path, memberships, files)
    assert limits.usable_cores() == 8
    assert limits.free_memory() == 9000


@pytest.mark.parametrize(
    ("memberships", "files", "free"),
    [
        (VERSION_2, {"batch/job/memory.max": "max"}, 9000),
        (VERSION_2, {"batch/job/memory.max": 2000}, 1900),
        (VERSION_2, {"batch/memory.max": 1000, "batch/job/memory.max": 2000}, 900),
        (VERSION_1, {"memory/batch/job/memory.limit_in_bytes": 9223372036854771712}, 9000),
        (VERSION_1, {"memory/batch/memory.limit_in_bytes": 2000}, 1900),
    ],
)
def test_free_memory_is_the_lowest_limit_less_what_is_used(tmp_path, memberships, files, free):
    write_groups(tmp_path, memberships, files)
    assert limits.free_memory() == free
