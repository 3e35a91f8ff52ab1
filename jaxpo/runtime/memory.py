"""How much memory this process may have."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

from jaxpo.core.hardware import LARGEST_CPU_BATCH


def cgroup_limits(root: Path) -> Iterator[int]:
    """The memory limits of this process's cgroup (version 1 or 2) and of each one above it."""
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        names = ["memory.limit_in_bytes"] if controllers else ["memory.max", "memory.high"]
        mount = root / "sys/fs/cgroup" / controllers
        group = PurePosixPath(path.lstrip("/"))
        # A container sees its own group at the mount point, whatever the path says.
        for file in (mount / folder / name for folder in (group, *group.parents) for name in names):
            with contextlib.suppress(OSError, ValueError):  # no such file, or "max"
                yield int(file.read_text())


@functools.cache
def machine_memory(root: Path = Path("/")) -> float:
    """The machine's memory in bytes, or the limit of a container or batch job if that is lower."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.extend(cgroup_limits(root))
    return min(limits)


def memory_ceiling() -> float:
    """``machine_memory``, or the cap on the process's address space if that is lower."""
    try:
        import resource
    except ImportError:
        return machine_memory()
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(cap if cap > 0 else math.inf, machine_memory())


def host_batch_memory() -> float:
    """The bytes that one batch of solves may take of the host's memory."""
    return memory_ceiling() / 4


def cpu_batch_memory() -> float:
    """Those that it takes on a CPU by default, since a larger batch runs no faster there."""
    return min(host_batch_memory(), LARGEST_CPU_BATCH)
