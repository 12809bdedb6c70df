"""The cores and the memory that this process may use. A container or Slurm may grant less than the machine has."""

from __future__ import annotations

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

_GROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def _group_settings(controller: str, *names: str) -> Iterator[list[int]]:
    """The numbers in these files, for each of the process's control groups and their parents that sets a limit."""
    lines = _MEMBERSHIP.read_text().splitlines() if _MEMBERSHIP.exists() else []
    for _, controllers, group in (line.split(":", 2) for line in lines):
        if not controllers or controller in controllers.split(","):
            for folder in (Path(group.lstrip("/")), *Path(group.lstrip("/")).parents):
                with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                    text = " ".join((_GROUPS / controllers / folder / name).read_text() for name in names)
                    yield [int(word) for word in text.split()]


def _slurm(name: str) -> float:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdigit() and int(value) else math.inf


def core_count() -> int:
    """The cores that this process may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    shares = [*_group_settings("cpu", "cpu.max"), *_group_settings("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    quotas = [math.ceil(quota / period) for quota, period in shares if quota > 0]
    return int(min(cores, _slurm("CPUS_PER_TASK"), *quotas))


def memory_limit() -> int:
    """The bytes that this process may use."""
    import psutil

    groups = [*_group_settings("memory", "memory.max"), *_group_settings("memory", "memory.limit_in_bytes")]
    mebibytes = min(_slurm("MEM_PER_NODE"), _slurm("MEM_PER_CPU") * _slurm("CPUS_ON_NODE"))
    return int(min(psutil.virtual_memory().total, 2**20 * mebibytes, *(limit for [limit] in groups)))
