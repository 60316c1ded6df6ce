"""Write a file so that it appears whole or not at all."""

import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import BinaryIO

from denoise_cli.batch.system.locks import lock_file, when_free

_DRAFT_SUFFIX = ".denoise-part"
_OPEN_FILES = "/proc/self/fd"
_permission: ContextVar[Callable[[], None]] = ContextVar("permission", default=lambda: None)


@contextmanager
def only_while(check: Callable[[], None]) -> Iterator[None]:
    """In this thread, call `check` before each file is begun and again before it appears. It may raise."""
    token = _permission.set(check)
    try:
        yield
    finally:
        _permission.reset(token)


@contextmanager
def replacing(path: str, *, durable: bool = False, only_if_absent: bool = False) -> Iterator[BinaryIO]:
    """Yield a file that takes the place of `path` once the block ends without an error.

    Where the system allows, the file has no name until it is whole, so even a kill leaves nothing. Elsewhere
    it is a hidden draft, locked while its writer lives. `durable` waits until the bytes are on the disk.
    """
    folder = os.path.dirname(path) or "."
    _permission.get()()
    os.makedirs(folder, exist_ok=True)
    draft = os.path.join(folder, f".{os.urandom(8).hex()}{_DRAFT_SUFFIX}")
    nameless = _open_nameless(folder)
    try:
        with open(_open_draft(draft) if nameless is None else nameless, "w+b") as file:
            yield file
            file.flush()
            if durable or nameless is None:  # A network file system reports a full disk only now.
                os.fsync(file.fileno())
            _permission.get()()
            if nameless is not None:
                # Any folder descriptor makes Python call linkat, which alone can follow this link.
                os.link(f"{_OPEN_FILES}/{nameless}", draft, src_dir_fd=nameless, follow_symlinks=True)
            when_free(lambda: (_create if only_if_absent else os.replace)(draft, path))
    except BaseException:
        with suppress(OSError):
            os.unlink(draft)
        raise


def remove_stale_drafts(folder: str) -> None:
    """Remove the drafts of writers that were killed."""
    with suppress(OSError):
        for name in os.listdir(folder or "."):
            if name.startswith(".") and name.endswith(_DRAFT_SUFFIX):
                path = os.path.join(folder, name)
                with suppress(OSError), open(_open_renamable(path, create=False), "r+b") as draft:
                    if lock_file(draft.fileno(), wait=False):
                        os.unlink(path)


def _create(draft: str, path: str) -> None:
    try:
        os.link(draft, path)
    except OSError:
        if not os.path.exists(path):  # The file system has no hard links.
            os.replace(draft, path)
            return
    os.unlink(draft)


def _open_nameless(folder: str) -> int | None:
    if not hasattr(os, "O_TMPFILE") or not os.path.isdir(_OPEN_FILES):
        return None
    try:
        return _locked(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666))
    except OSError:
        return None


def _open_renamable(path: str, *, create: bool) -> int:
    if sys.platform == "win32":
        from denoise_cli.batch.system.windows import open_renamable

        return open_renamable(path, create=create)
    return os.open(path, os.O_RDWR | (os.O_CREAT | os.O_EXCL if create else 0), 0o666)


def _open_draft(draft: str) -> int:
    while True:
        descriptor = _locked(_open_renamable(draft, create=True))
        if os.path.exists(draft):  # Another run may remove it in the instant before it is locked.
            return descriptor
        os.close(descriptor)


def _locked(descriptor: int) -> int:
    # On a file system without locks, `remove_stale_drafts` cannot lock the draft either, and leaves it.
    with suppress(OSError):
        lock_file(descriptor)
    return descriptor
