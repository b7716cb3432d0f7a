"""The memory that this process may use on its host."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_MEMBERSHIPS, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNKNOWN = 2**33  # bytes to assume where the system does not say


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's control groups and of all those above them.

    That is how SLURM, Docker and Kubernetes set a job's memory.
    """
    for line in _MEMBERSHIPS.read_text().splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers:  # version 2
            root, file = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            root, file = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        group = Path(name.lstrip("/"))
        for folder in (group, *group.parents):
            # A container hides the groups above its own, and a group with no limit says "max".
            with contextlib.suppress(OSError, ValueError):
                yield int((root / folder / file).read_text())


def host_memory() -> int:
    """Bytes: the machine's memory, or a lower limit that the job has been given."""
    known = hasattr(os, "sysconf") and "SC_PHYS_PAGES" in os.sysconf_names
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else _UNKNOWN
    try:
        return min([physical, *_cgroup_limits()])
    except (OSError, ValueError):
        return physical
