"""How much more memory this process may take, on a machine of its own or a cluster's node."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, which version 2 leaves unnamed: the files of the limit and of the use, and the
# prefix in memory.stat of the counts that include the groups below.
CGROUP_FILES = {
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def free_memory() -> tuple[float, str]:
    """Return the bytes that are left, and for a message the limit that decides them."""
    left = [(psutil.virtual_memory().available, "")]
    left += [(room, " under ulimit") for room in _under_ulimit()]
    left += [(room, " under the job's or container's limit") for room in _under_cgroups()]
    return min((max(room, 0), limit) for room, limit in left)


def _under_ulimit() -> Iterator[int]:
    if psutil.LINUX:  # other systems do not enforce these
        process = psutil.Process()
        used = process.memory_info()
        for kind, size in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - size


def _under_cgroups() -> Iterator[int]:
    """Yield the room in the process's control group and in each above it. Cache counts as room."""
    with suppress(OSError):  # not Linux
        for line in MEMBERSHIP.read_text().splitlines():
            _, controller, group = line.split(":", 2)
            if controller not in CGROUP_FILES:
                continue
            *files, prefix = CGROUP_FILES[controller]
            own = Path(group.lstrip("/"))
            for folder in (CGROUPS / controller / one for one in (own, *own.parents)):
                with suppress(OSError, ValueError, KeyError):  # hidden by a container, or "max"
                    limit, used = (int((folder / name).read_text()) for name in files)
                    counts = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                    cache = sum(int(counts[f"{prefix}{k}_file"]) for k in ("active", "inactive"))
                    yield limit - used + cache
