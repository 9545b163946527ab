"""The cores that this process may use, and how busy they are."""

import math
import os
from contextlib import suppress
from pathlib import Path

_CGROUP = Path("/sys/fs/cgroup")


def _allowed() -> set[int]:
    return os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """The fewest that the affinity mask, Slurm and a container's quota allow."""
    counts = [len(_allowed())]
    with suppress(ValueError):
        counts.append(int(os.environ.get("SLURM_CPUS_PER_TASK") or os.environ.get("SLURM_CPUS_ON_NODE") or ""))
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with suppress(OSError, ValueError):  # No quota is written as "max", or as -1.
            quota, period = map(int, " ".join((_CGROUP / name).read_text() for name in names).split())
            counts.append(math.ceil(quota / period))
    return min(count for count in counts if count > 0)


def idle_seconds() -> float:
    """For how long the allowed cores have had nothing to do, in all, since the machine started."""
    import psutil

    allowed = _allowed()
    return sum(times.idle for core, times in enumerate(psutil.cpu_times(percpu=True)) if core in allowed)
