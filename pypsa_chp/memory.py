"""Free memory: refuse work that would not fit in it, and give back what is no longer used."""

import ctypes
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

from pypsa_chp.errors import PricingError

GIGABYTE = 1e9
UNCHECKED = 50e6  # bytes; a smaller need is granted without a query to the operating system
CONTROL_GROUPS = Path("/sys/fs/cgroup")
MEMBERSHIP = Path("/proc/self/cgroup")


def require(size: float, purpose: str, remedy: str) -> None:
    """Raise a `PricingError` unless `size` more bytes are free.

    The message begins with `purpose`, the work that needs them, and ends with `remedy`.
    """
    if size > UNCHECKED and size > (free := available()):
        raise PricingError(
            f"{purpose} would take about {size / GIGABYTE:,.1f} GB of memory, and "
            f"{max(free, 0) / GIGABYTE:,.1f} GB are free. {remedy}"
        )


def available() -> float:
    """Return the free bytes: the least that the machine, the cgroups and RLIMIT_AS leave."""
    process = psutil.Process()
    used = process.memory_info()
    free = [psutil.virtual_memory().available, *(limit - used.rss for limit in _group_limits())]
    if hasattr(process, "rlimit") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        free.append(limit - used.vms)
    return float(min(free))


def release_freed() -> None:
    """Hand freed memory back to the operating system, where the C library is GNU's.

    That library keeps what a thread has freed for the same thread. So what a large model has freed
    would be of no use to the solvers' threads, nor what they have freed to the settlement.
    """
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _group_limits() -> Iterator[int]:
    """Yield the memory limits, in bytes, of this process's Linux cgroups and their ancestors.

    Containers and batch jobs are capped by these. Both cgroup v1 and v2 are read.
    """
    try:
        memberships = [line.split(":", 2) for line in MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if not controllers or "memory" in controllers.split(","):
            name = "memory.limit_in_bytes" if controllers else "memory.max"
            path = Path(group.lstrip("/"))
            for folder in (path, *path.parents):
                with suppress(OSError, ValueError):  # no such group here, or "max" for no limit
                    yield int((CONTROL_GROUPS / controllers / folder / name).read_text())
