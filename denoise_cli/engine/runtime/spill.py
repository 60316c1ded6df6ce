"""Keep large arrays in temporary files, for work that reads and writes them a box at a time.

They are ordinary arrays that map a file. Pages that have been touched count as the process's memory until
they are given back, so a thread does that whenever the process nears its limit. No value is lost by it.
"""

import math
import mmap
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

_SMALLEST = 1 << 22  # Bytes. A smaller array stays in memory.
_BLANK = 1 << 16  # Bytes that are written at a time. The system may then map as many at one touch.
_WATCH_SECONDS = 0.002  # A copy from the page cache touches about 10 MB in this time on each thread.
_LEAST_MAPPED = 1 << 23  # Bytes that are left resident even so, since the work could else not go on.


class _Store:
    def __init__(self) -> None:
        self.folder: Path | None = None
        self.limit = 0
        self.maps: list[weakref.ref[mmap.mmap]] = []
        self.done = threading.Event()

    def give_back(self) -> None:
        for mapped in filter(None, (reference() for reference in self.maps)):
            mapped.madvise(mmap.MADV_DONTNEED)

    def watch(self) -> None:
        least = 0.0
        while not self.done.wait(_WATCH_SECONDS):
            if _resident() > max(self.limit, least):
                self.give_back()
                least = left + _LEAST_MAPPED if math.isfinite(left := _resident()) else 0


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


@contextmanager
def scope() -> Iterator[None]:
    """What `begin` starts within this block ends with it."""
    token = _store.set(store := _Store())
    try:
        yield
    finally:
        store.done.set()
        _store.reset(token)


def begin(folder: Path, limit: int) -> None:
    """From now on `zeros` uses files in this folder. The process is to stay under `limit` bytes."""
    store = _store.get()
    assert store is not None
    is_watched, store.folder, store.limit = store.folder is not None, folder, limit
    if not is_watched and hasattr(mmap, "MADV_DONTNEED"):  # Windows takes such pages back by itself.
        threading.Thread(target=store.watch, name="denoise-spill", daemon=True).start()


def zeros(shape: Sequence[int], dtype: DTypeLike) -> Any:
    """As `np.zeros`. Its file has no name, and goes with the array or the process."""
    store, size = _store.get(), math.prod(shape) * np.dtype(dtype).itemsize
    if store is None or store.folder is None or size < _SMALLEST:
        return np.zeros(shape, dtype)
    store.folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(prefix=".denoise-", dir=store.folder) as file:
        # A disk that filled up later would crash the process. Pages that exist are also quicker to map.
        blank = memoryview(bytes(_BLANK))
        for start in range(0, size, _BLANK):
            file.write(blank[: size - start])
        file.flush()
        mapped = mmap.mmap(file.fileno(), size)
    with suppress(AttributeError, OSError):  # Reading ahead would map far more than a box.
        mapped.madvise(mmap.MADV_RANDOM)
    store.maps = [*(reference for reference in store.maps if reference()), weakref.ref(mapped)]
    return np.frombuffer(mapped, dtype).reshape(shape)


def taken(values: np.ndarray, places: Any, axis: int = 0) -> Any:
    """As `np.take`."""
    shape = (*values.shape[:axis], len(places), *values.shape[axis + 1 :])
    result = zeros(shape, values.dtype)
    for at in range(len(result)):
        result[at] = values[places[at]] if axis == 0 else values[at].take(places, axis - 1)
    return result


def _resident() -> float:
    """The bytes of this process that are in memory. Where that cannot be read, it is taken to be too many."""
    try:
        return int(Path("/proc/self/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return math.inf
