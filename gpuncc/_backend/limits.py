"""The limits of a container, which the system-wide figures do not show: Linux's control groups."""

import os
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from math import ceil, inf
from pathlib import Path

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")

# The limit, the use, and the lines of memory.stat for file pages, in version 2 and in version 1.
_MEMORY_FILES = (
    ("memory.max", "memory.current", ("active_file", "inactive_file")),
    (
        "memory.limit_in_bytes",
        "memory.usage_in_bytes",
        ("total_active_file", "total_inactive_file"),
    ),
)


def memory_left() -> float:
    """Bytes under the tightest limit. Pages of files count as free: they can be dropped."""
    left = inf
    for folder in _own_groups("memory"):
        for limit, use, file_pages in _MEMORY_FILES:
            with suppress(OSError, ValueError, KeyError):
                room = int((folder / limit).read_text()) - int((folder / use).read_text())
                lines = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                left = min(left, room + sum(int(lines[name]) for name in file_pages))
    return max(left, 0)


def usable_cores() -> int:
    """The cores this process may run on, and can keep busy under its CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return ceil(min(cores or 1, _cpu_quota()))


@cache
def _cpu_quota() -> float:
    cores = inf
    for folder in _own_groups("cpu"):
        for names in (("cpu.max",), ("cpu.cfs_quota_us", "cpu.cfs_period_us")):
            # No quota reads "max" in version 2, and -1 in version 1.
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / n).read_text() for n in names).split())
                cores = min(cores, quota / period if quota > 0 else inf)
    return cores


def _own_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's groups and of those above them, whose limits all hold."""
    with suppress(OSError, ValueError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, group = _GROUPS / (controllers and controller), Path(name.lstrip("/"))
                yield from (root / path for path in (group, *group.parents))
