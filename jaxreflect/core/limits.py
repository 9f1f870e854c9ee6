"""The cores and the memory that this process may use, which in a container are not the host's."""

import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def _words(path: Path) -> list[list[str]]:
    """Return the words of each line, or nothing where there is no such file."""
    try:
        return [line.split(" ") for line in path.read_text(errors="replace").splitlines()]
    except OSError:
        return []


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of the control groups that bind this process: its own, and those above."""
    entries = [" ".join(line).split(":", 2) for line in _words(root / "proc/self/cgroup")]
    own = {name: entry[2] for entry in entries if len(entry) == 3 for name in entry[1].split(",")}
    for mount in _words(root / "proc/self/mountinfo"):
        # Version 2 has one tree, with no name. Version 1 has a tree for each controller.
        unified = mount[-3:-2] == ["cgroup2"]
        if not (unified or (mount[-3:-2] == ["cgroup"] and controller in mount[-1].split(","))):
            continue
        group = PurePosixPath(own.get("" if unified else controller, "/"))
        # A container may see its own group mounted at the top, and yet be told its full path.
        inside = group.is_relative_to(mount[3]) and ".." not in group.parts
        below = group.relative_to(mount[3]) if inside else PurePosixPath()
        yield from (root / mount[4].lstrip("/") / part for part in (below, *below.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """Return the positive numbers in some files. No limit is written as `max` or as -1."""
    words = [word for name in names for line in _words(folder / name) for word in line]
    return [int(word) for word in words if word.isdigit() and int(word) > 0]


@functools.cache
def cpu_quota(root: Path = Path("/")) -> float:
    """Return the cores' worth of time that control groups allow, or infinity."""
    files = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = [_numbers(folder, *files) for folder in _groups(root, "cpu")]
    return min((pair[0] / pair[1] for pair in pairs if len(pair) == 2), default=math.inf)


@functools.cache
def memory_quota(root: Path = Path("/")) -> float:
    """Return the bytes that control groups allow, or infinity."""
    files = ("memory.max", "memory.limit_in_bytes")
    sizes = [size for folder in _groups(root, "memory") for size in _numbers(folder, *files)]
    return min(sizes, default=math.inf)


def cores() -> int:
    """Return the number of cores that this process can keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return math.ceil(min(count or 1, cpu_quota()))


def host_memory() -> float:
    """Return the bytes of the host's memory that this process may use."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return min(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), memory_quota())
