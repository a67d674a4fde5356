"""How much more memory this process can take, within its container's limit."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator
from pathlib import Path

import psutil

_MEMBERSHIPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# For each version of cgroups: its folder, the files with the limit and the use, and the statistics' prefix.
_VERSIONS = {
    "": ("", "memory.max", "memory.current", ""),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}
# Less than this is not worth the time that asking takes.
_NEGLIGIBLE = 32 << 20


def available_memory() -> int:
    """The bytes that can be had without swapping."""
    return max(0, min([psutil.virtual_memory().available, *_room_in_cgroups()]))


def require_memory(size: float, what: str, advice: str = "") -> None:
    """Raises MemoryError if `size` more bytes cannot be had, rather than let the system kill the process."""
    if size < _NEGLIGIBLE or size <= _most():
        return
    gc.collect()
    give_back()
    if size > (most := _most()):
        cause = (
            f"{what} needs about {size / 1e9:.3g} GB more memory, but only {most / 1e9:.3g} GB are available"
        )
        raise MemoryError(f"{cause}; {advice}" if advice else cause)


def give_back() -> None:
    """glibc keeps what each thread has freed, which is hundreds of megabytes after a large layer."""
    getattr(ctypes.CDLL(None), "malloc_trim", lambda pad: 0)(0)


def _most() -> int:
    if sys.platform == "darwin":  # it compresses memory, and adds swap space as it needs
        return 2 * psutil.virtual_memory().total
    return available_memory() + psutil.swap_memory().free


def _room_in_cgroups() -> Iterator[int]:
    """Yields what is left under each limit on this process's group, and on the groups around it."""
    for line in _MEMBERSHIPS.read_text().splitlines() if _MEMBERSHIPS.exists() else ():
        _, controllers, path = line.split(":", 2)
        for version in _VERSIONS.keys() & controllers.split(","):
            folder, limit, use, prefix = _VERSIONS[version]
            own = Path(path.lstrip("/"))
            # A container often sees only its own group, at the root.
            for group in (_GROUPS / folder / each for each in (own, *own.parents)):
                with contextlib.suppress(OSError, ValueError):  # no such group, or no limit
                    room = int((group / limit).read_text()) - int((group / use).read_text())
                    statistics = dict(map(str.split, (group / "memory.stat").read_text().splitlines()))
                    # The use includes cached files, which the system gives up when it must.
                    yield room + sum(
                        int(statistics.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive")
                    )
