"""Control groups, as containers lay them out."""

import math
import os

import pytest

from jaxreflect.core import checks, limits

UNIFIED = "30 25 0:26 {root} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw\n"
SPLIT = (
    "31 25 0:27 {root} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "32 25 0:28 {root} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "33 25 0:29 {root} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory\n"
)
SPLIT_GROUPS = "5:cpuset:/other\n4:cpu,cpuacct:/docker/a\n3:memory:/docker/a\n"


def version_1(folder, quota):
    return {
        f"cpu,cpuacct/{folder}cpu.cfs_quota_us": quota,
        f"cpu,cpuacct/{folder}cpu.cfs_period_us": 100000,
        f"memory/{folder}memory.limit_in_bytes": 2048,
    }


MACHINES = {
    "version 2": (
        "0::/\n", UNIFIED.format(root="/"),
        {"cpu.max": "150000 100000", "memory.max": 4096}, 1.5, 4096,
    ),
    "version 2, bound from above": (
        "0::/job/step\n", UNIFIED.format(root="/"),
        {
            "job/cpu.max": "200000 100000", "job/step/cpu.max": "max 100000",
            "job/memory.max": 1024, "job/step/memory.max": 8192,
        },
        2, 1024,
    ),
    "version 2, no limit": (
        "0::/\n", UNIFIED.format(root="/"),
        {"cpu.max": "max 100000", "memory.max": "max"}, math.inf, math.inf,
    ),
    "version 1, in a container": (
        SPLIT_GROUPS, SPLIT.format(root="/docker/a"), version_1("", 50000), 0.5, 2048,
    ),
    "version 1, on the host": (
        SPLIT_GROUPS, SPLIT.format(root="/"), version_1("docker/a/", -1), math.inf, 2048,
    ),
    "no control groups": ("", "", {}, math.inf, math.inf),
}  # fmt: skip


@pytest.mark.parametrize("machine", MACHINES)
def test_quotas_are_read(machine, tmp_path):
    groups, mounts, settings, cpus, memory = MACHINES[machine]
    files = {f"sys/fs/cgroup/{name}": f"{value}\n" for name, value in settings.items()}
    for name, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (limits.cpu_quota(tmp_path), limits.memory_quota(tmp_path)) == (cpus, memory)


@pytest.mark.parametrize(("quota", "cores"), [(0.5, 1), (2.5, 3), (math.inf, 64)])
def test_threads_follow_the_quota(quota, cores, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(limits, "cpu_quota", lambda: quota)
    assert limits.cores() == cores


def test_a_result_must_fit_the_container(monkeypatch):
    monkeypatch.setattr(limits, "memory_quota", lambda: 5e8)
    with pytest.raises(ValueError, match=r"there is 0\.5 GB"):
        checks.fits_in_memory(10**8, "the draws", "keep fewer")
