"""How much memory the machine or its control group has, and sizes as users write them."""

import math
import os
import re
import sys
from collections.abc import Iterator
from pathlib import Path

from denoise_cli.engine.runtime.cpu_count import control_groups

_UNITS = {"": 1, "K": 1 << 10, "M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+) *(?:([KMGT])(?:I?B)?|B?)")
_ROUNDED_TO = 50 << 20


def parse_size(text: str) -> int:
    """Bytes, from such as 400M or 1.5G. The units are powers of 1024, as in Slurm and Docker."""
    if not (match := _SIZE.fullmatch(text.strip().upper())) or len(match[1]) > 30:
        raise ValueError(f"{text!r} is not a size like 400M or 8G")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def as_size(count: int) -> str:
    """Rounded up."""
    if count < 10 * _UNITS["G"]:
        return f"{math.ceil(count / _ROUNDED_TO) * _ROUNDED_TO >> 20}M"
    return f"{math.ceil(count / _UNITS['G'])}G"


def total_memory() -> int:
    return min([_physical(), *memory_limits()])


def memory_limits(root: Path = Path("/")) -> Iterator[int]:
    """That of each control group that holds this process."""
    for words in control_groups("memory", ("memory.limit_in_bytes",), ("memory.max",), root):
        if words and words[0].isdigit():
            yield int(words[0])


def _physical() -> int:
    if sys.platform == "win32":
        import ctypes

        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX, which begins with its own length.
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return int(status[1])
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
