"""Locks between processes, which the system drops when their holder ends in any way.

The libraries for this lock whole files. A run may claim thousands of outputs at once, and has to meet
earlier releases on the same bytes of one file, so the system is called directly.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

try:
    import fcntl
except ImportError:
    fcntl = None  # type: ignore[assignment]

T = TypeVar("T")

HAS_FLOCK = fcntl is not None

_POLL_SECONDS = 0.02  # Windows has no wait for a lock that Ctrl-C can end.
_SHARING_SECONDS = 3 if sys.platform == "win32" else 0
# Without `fcntl` a byte is locked at the file's position, which not every file system lets go much further.
_LAST_BYTE = 1 << 40


class ByteLocks:
    """Single bytes of one file. To lock a byte twice, or to unlock one that is not held, does nothing."""

    def __init__(self, path: str) -> None:
        self._descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        self._held: set[int] = set()

    def lock(self, offset: int, *, wait: bool = False) -> bool:
        if offset not in self._held:
            if not _lock_byte(self._descriptor, offset, wait=wait):
                return False
            self._held.add(offset)
        return True

    def unlock(self, offset: int) -> None:
        if offset in self._held:
            self._held.remove(offset)
            if fcntl:
                fcntl.lockf(self._descriptor, fcntl.LOCK_UN, 1, offset)
            else:
                _at_position(self._descriptor, offset, lock=False)

    def close(self) -> None:
        os.close(self._descriptor)


def lock_file(descriptor: int, *, wait: bool = True) -> bool:
    """Lock a file until it is closed. Others can still read it."""
    if not fcntl:  # Windows keeps readers from a locked byte, so it is one beyond the content.
        return _lock_byte(descriptor, _LAST_BYTE, wait=wait)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        return False
    return True


def is_named(descriptor: int, path: str) -> bool:
    """False if the open file has been replaced or removed, as it may be during the wait for its lock."""
    try:
        return os.path.samestat(os.fstat(descriptor), os.stat(path))
    except OSError:
        return False


@contextmanager
def lock_beside(path: str) -> Iterator[None]:
    """Guard a file that cannot be replaced while it is open, by locking a hidden one beside it."""
    folder, name = os.path.split(path)
    hidden = os.path.join(folder, f".{name}.denoise-lock")
    while True:
        descriptor = when_free(lambda: os.open(hidden, os.O_RDWR | os.O_CREAT, 0o666))
        try:
            if lock_file(descriptor) and is_named(descriptor, hidden):
                try:
                    yield
                finally:
                    _remove(hidden)
                return
        finally:
            os.close(descriptor)
            if sys.platform == "win32":  # Only a file that no one has open can go.
                _remove(hidden)


def when_free(action: Callable[[], T]) -> T:
    """Windows refuses a file that a virus scanner or another run has open, which is usually brief."""
    deadline = time.monotonic() + _SHARING_SECONDS
    while time.monotonic() < deadline:
        with suppress(PermissionError):
            return action()
        time.sleep(_POLL_SECONDS)
    return action()


def _remove(path: str) -> None:
    with suppress(OSError):
        os.unlink(path)


def _lock_byte(descriptor: int, offset: int, *, wait: bool) -> bool:
    while True:
        with suppress(BlockingIOError, PermissionError):
            if fcntl:
                fcntl.lockf(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB), 1, offset)
            else:
                _at_position(descriptor, offset, lock=True)
            return True
        if not wait:
            return False
        time.sleep(_POLL_SECONDS)


def _at_position(descriptor: int, offset: int, *, lock: bool) -> None:
    os.lseek(descriptor, offset % (_LAST_BYTE + 1), os.SEEK_SET)
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK if lock else msvcrt.LK_UNLCK, 1)
        else:
            os.lockf(descriptor, os.F_TLOCK if lock else os.F_ULOCK, 1)
    finally:
        os.lseek(descriptor, 0, os.SEEK_SET)
