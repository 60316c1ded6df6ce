"""Write a file or a store so that it appears whole or not at all."""

import os
import shutil
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import BinaryIO

from denoise_cli.batch.system.locks import is_named, lock_file, when_free

_DRAFT_SUFFIX = ".denoise-part"
# The draft of a store is a folder with these in it: a lock, the new store, and the one that it replaces.
_LOCK, _NEW, _OLD = "lock", "new", "old"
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


@contextmanager
def replacing_folder(path: str) -> Iterator[str]:
    """Yield an empty folder that takes the place of `path` once the block ends without an error.

    No system replaces a folder in one step, so the old one is first moved into the draft. After a kill
    between the two steps, `remove_stale_drafts` puts it back.
    """
    folder, name = os.path.split(path)
    _permission.get()()
    draft, lock = _new_folder_draft(folder or ".")
    try:
        os.mkdir(new := os.path.join(draft, _NEW))
        yield new
        _permission.get()()
        if os.path.lexists(path):
            os.mkdir(os.path.join(draft, _OLD))
            when_free(lambda: os.rename(path, os.path.join(draft, _OLD, name)))
        when_free(lambda: os.rename(new, path))
    finally:
        with suppress(OSError):
            _remove_folder_draft(draft, lock)


def _new_folder_draft(folder: str) -> tuple[str, int]:
    while True:
        os.makedirs(draft := os.path.join(folder, f".{os.urandom(8).hex()}{_DRAFT_SUFFIX}"))
        with suppress(FileNotFoundError):  # Another run may remove it in the instant before it is locked.
            lock = _locked(os.open(name := os.path.join(draft, _LOCK), os.O_RDWR | os.O_CREAT, 0o666))
            if is_named(lock, name):
                return draft, lock
            os.close(lock)


def _remove_folder_draft(draft: str, lock: int) -> None:
    """Put back a store whose replacement did not arrive, and remove the rest. This closes the lock."""
    try:
        if os.path.isdir(old := os.path.join(draft, _OLD)):
            for name in os.listdir(old):
                if not os.path.lexists(place := os.path.join(os.path.dirname(draft), name)):
                    os.rename(os.path.join(old, name), place)
            os.rename(old, f"{old}.removed")  # What is half removed must never be put back.
        for name in set(os.listdir(draft)) - {_LOCK}:
            shutil.rmtree(os.path.join(draft, name))
        with suppress(PermissionError):  # Windows removes no file that is open.
            os.unlink(os.path.join(draft, _LOCK))
    finally:
        os.close(lock)
    shutil.rmtree(draft)


def _remove_if_stale(draft: str) -> None:
    lock = os.open(os.path.join(draft, _LOCK), os.O_RDWR | os.O_CREAT, 0o666)
    is_stale = False
    with suppress(OSError):
        is_stale = lock_file(lock, wait=False)
    if is_stale:
        _remove_folder_draft(draft, lock)
    else:
        os.close(lock)


def remove_stale_drafts(folder: str) -> None:
    """Remove the drafts of writers that were killed."""
    with suppress(OSError):
        for name in os.listdir(folder or "."):
            if name.startswith(".") and name.endswith(_DRAFT_SUFFIX):
                path = os.path.join(folder, name)
                if os.path.isdir(path) and not os.path.islink(path):
                    with suppress(OSError):
                        _remove_if_stale(path)
                    continue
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
