"""How much memory this process may still take, and arrays that are refused if they would not fit."""

import contextlib
import math
import os
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import DTypeLike, NDArray

from pcdqe._base.errors import InputError

SMALL_BYTES = 20e6  # a job this small is not worth the look at the system's files
OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_GROUP_FILES = {  # by controller, which is unnamed in version 2 of control groups
    "": ("memory.max", "memory.current", ""),
    "memory": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}

_thread = threading.local()


def _left_in_control_groups() -> Iterator[float]:
    """What the process's control group and each above it still allow. Containers and Slurm set these."""
    for line in OWN_GROUPS.read_text().splitlines() if OWN_GROUPS.exists() else ():
        _, controller, group = line.split(":", 2)
        if controller not in _GROUP_FILES:
            continue
        limit, usage, prefix = _GROUP_FILES[controller]
        own = Path(group.lstrip("/"))
        for folder in (GROUPS / controller / each for each in (own, *own.parents)):
            with contextlib.suppress(OSError, ValueError):  # a group without a limit has no such file, or says "max"
                left = int((folder / limit).read_text()) - int((folder / usage).read_text())
                uses = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                yield left + sum(int(uses.get(f"{prefix}{kind}_file", 0)) for kind in ("active", "inactive"))


def _allowances() -> Iterator[tuple[float, str]]:
    """The bytes that each cap on this process leaves, with the words that name the cap."""
    yield psutil.virtual_memory().available, ""
    yield from ((left, " in this container or job") for left in _left_in_control_groups())
    process = psutil.Process()
    used = process.memory_info()
    with contextlib.suppress(KeyError, ValueError):
        job = os.environ
        megabytes = job.get("SLURM_MEM_PER_NODE") or int(job["SLURM_MEM_PER_CPU"]) * int(job["SLURM_CPUS_ON_NODE"])
        yield (int(megabytes) * 2**20 or math.inf) - used.rss, " in this Slurm job"  # 0 stands for the whole node
    if hasattr(process, "rlimit"):
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := process.rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                yield limit - taken, " under this shell's ulimit"


def require_memory(size_bytes: float, job: str, cure: str) -> None:
    """Refuse ``job`` before it starts if it needs more memory than this process may take."""
    if size_bytes > SMALL_BYTES:
        free, cap = min(_allowances())
        if size_bytes > free:
            left = f"{max(free, 0) / 1e9:.1f} GB is free{cap}"
            raise InputError(f"{job} needs about {size_bytes / 1e9:,.1f} GB of memory, and {left}. {cure}")


def zeros(shape: tuple[int, ...], cure: str, dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """``np.zeros`` for an array whose size the user decides. ``cure`` says how to make it smaller."""
    require_memory(math.prod(map(float, shape)) * np.dtype(dtype).itemsize, f"An array of shape {shape}", cure)
    return np.zeros(shape, dtype)


def scratch(name: str, size: int, dtype: DTypeLike) -> NDArray[Any]:
    """Room that this thread gets again under the same ``name``. Fresh memory costs half as much as the transport."""
    if getattr(_thread, name, np.empty(0)).size < size or not size:
        setattr(_thread, name, np.empty(size + size // 4, dtype))
    return getattr(_thread, name)[:size]
