"""How many cores this process may use."""

import math
import os
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path


def available_cores() -> int:
    """The cores in the affinity mask, capped by a container's or a service's CPU quota."""
    return min([_allowed_cores(), *map(math.ceil, cpu_quotas())])


def _allowed_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if sys.platform == "win32":
        import ctypes

        ours, machine, this_process = ctypes.c_size_t(), ctypes.c_size_t(), ctypes.c_void_p(-1)
        ctypes.windll.kernel32.GetProcessAffinityMask(this_process, ctypes.byref(ours), ctypes.byref(machine))
        if ours.value != machine.value:  # A mask covers only one group of 64 cores.
            return ours.value.bit_count()
    return os.cpu_count() or 1


def cpu_quotas(root: Path = Path("/")) -> Iterator[float]:
    """The quota, in cores, of each control group that holds this process."""
    for words in control_groups("cpu", ("cpu.cfs_quota_us", "cpu.cfs_period_us"), ("cpu.max",), root):
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            yield int(words[0]) / int(words[1])


def control_groups(
    controller: str, version_1: Sequence[str], version_2: Sequence[str], root: Path
) -> Iterator[list[str]]:
    """For each group that holds this process, the words in the files that have these names."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and controller not in controllers.split(","):
            continue
        group = Path(path.lstrip("/"))
        for level in (group, *group.parents):  # A container sees its own group as the top one.
            folder = root / "sys/fs/cgroup" / controllers / level
            names = version_1 if controllers else version_2
            yield [word for name in names for word in _text(folder / name).split()]


def _text(path: Path) -> str:
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""
