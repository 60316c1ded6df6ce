"""Tell files apart, and tell when one has changed."""

import hashlib
import os
import stat
import sys
import unicodedata
from collections.abc import Iterable
from contextlib import suppress
from itertools import takewhile
from typing import NamedTuple

from denoise_cli.formats.stores import is_store, store_files

FileId = tuple[int, int | str]

_EXTENDED, _EXTENDED_SHARE, _DEVICE = "\\\\?\\", "\\\\?\\UNC\\", "\\\\.\\"


def file_id(path: str) -> FileId | None:
    """Device and inode, which are equal for two links to one file. None if there is no such file."""
    try:
        found = os.stat(path)
    except OSError:
        return None
    # Some network and cloud drives on Windows give every file the number 0.
    return found.st_dev, found.st_ino or plain(real_path(path))


def stat_signature(path: str, found: os.stat_result) -> str:
    """Size and times. The change time catches a copy that keeps the old modification time.

    For a store it is a hash of the names and signatures of its files.
    """
    if stat.S_ISDIR(found.st_mode):
        return store_state(path).signature
    if sys.platform == "win32":
        from denoise_cli.batch.system.windows import change_time

        return f"{found.st_size}:{found.st_mtime_ns}:{change_time(path)}"
    return f"{found.st_size}:{found.st_mtime_ns}:{found.st_ctime_ns}"


class StoreState(NamedTuple):
    signature: str
    modified: float  # Of the newest file.
    size: int


def store_state(path: str) -> StoreState:
    digest, modified, size = hashlib.sha256(), 0.0, 0
    for name, entry in store_files(path):
        found = entry.stat(follow_symlinks=False)
        own = "" if stat.S_ISDIR(found.st_mode) else stat_signature(entry.path, found)
        digest.update(os.fsencode(f"{name}\0{own}\0"))
        modified, size = max(modified, found.st_mtime), size + found.st_size
    return StoreState(digest.hexdigest()[:32], modified, size)


def stored_size(path: str | os.PathLike[str]) -> int:
    """The bytes in a file, or in all the files of a store."""
    found = os.stat(path)
    if stat.S_ISDIR(found.st_mode):
        return sum(entry.stat(follow_symlinks=False).st_size for _, entry in store_files(path))
    return found.st_size


def real_path(path: str) -> str:
    """With links resolved as far as the system can. Some virtual drives cannot, nor Wine in a long path."""
    try:
        return os.path.realpath(path)
    except OSError:
        folder, name = os.path.split(whole := os.path.abspath(path))
        return os.path.join(real_path(folder), name) if name else whole


def path_key(path: str) -> str:
    """An absolute path with the folder resolved but not the name: two links to one file are two inputs."""
    if sys.platform == "win32" and not os.path.islink(path):
        return real_path(path)  # It gives the name in the case in which it is stored.
    folder, name = os.path.split(path)
    return os.path.join(real_path(folder), name)


def is_stream(path: str) -> bool:
    """True for a pipe or a device, which is written into and never replaced."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    if sys.platform == "win32":
        return special or os.path.abspath(path).startswith(_DEVICE)
    return special or path.startswith(("/dev/std", "/dev/fd/"))


def is_link(entry: os.DirEntry[str]) -> bool:
    """A symbolic link, or a junction on Windows."""
    if sys.platform == "win32" and entry.is_dir(follow_symlinks=False):
        return entry.stat(follow_symlinks=False).st_reparse_tag == stat.IO_REPARSE_TAG_MOUNT_POINT
    return entry.is_symlink()


def is_hidden(entry: os.DirEntry[str]) -> bool:
    """A name that starts with a dot, or what Windows keeps for itself, such as a drive's recycle bin."""
    if sys.platform == "win32":
        protected = stat.FILE_ATTRIBUTE_HIDDEN | stat.FILE_ATTRIBUTE_SYSTEM
        if entry.stat(follow_symlinks=False).st_file_attributes & protected == protected:
            return True
    return entry.name.startswith(".")


def extended(path: str) -> str:
    """On Windows, the absolute spelling that is free of the limit of 260 characters."""
    if sys.platform != "win32" or (whole := os.path.abspath(path)).startswith((_EXTENDED, _DEVICE)):
        return path
    whole = os.path.join(whole, "") if path.endswith(os.sep) else whole
    return _EXTENDED_SHARE + whole[2:] if whole.startswith(2 * os.sep) else _EXTENDED + whole


def plain(text: str) -> str:
    """A path, or a message that names some, without the prefix that `extended` adds."""
    if sys.platform != "win32":
        return text
    return text.replace(_EXTENDED_SHARE, 2 * os.sep).replace(_EXTENDED, "")


def with_slashes(path: str) -> str:
    """The spelling that is the same on every system."""
    return path.replace(os.sep, "/")


def folded(path: str) -> str:
    """Equal for names that differ only in case, or in how an accent is composed, which macOS ignores."""
    return unicodedata.normalize("NFC", path).upper().lower()


def ignores_case(folder: str) -> bool:
    """Whether `a` and `A` would be one file in this folder, which need not exist yet."""
    folder = real_path(folder)
    while True:
        with suppress(OSError):
            names = set(os.listdir(folder))
            for name in names:
                if name.isascii() and (other := name.swapcase()) != name:
                    return other not in names and os.path.lexists(os.path.join(folder, other))
        if os.path.ismount(folder) or folder == os.path.dirname(folder):
            return sys.platform in ("win32", "darwin")
        folder = os.path.dirname(folder)


def same_name(first: str, second: str) -> bool:
    """Whether two resolved paths would be one file, if it were written."""
    return first == second or (folded(first) == folded(second) and ignores_case(os.path.dirname(first)))


def shared_ending(first: str, second: str) -> int:
    """How many names two paths share, counted from their ends."""
    pairs = zip(*(reversed(with_slashes(path).split("/")) for path in (first, second)), strict=False)
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def content_digest(paths: Iterable[str | os.PathLike[str]]) -> str:
    digests = (_store_digest(path) if is_store(path) else _file_digest(path) for path in paths)
    return hashlib.sha256(b"".join(digests)).hexdigest()[:32]


def _file_digest(path: str | os.PathLike[str]) -> bytes:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").digest()


def _store_digest(path: str | os.PathLike[str]) -> bytes:
    """A link counts by what it names, which is in the store too or else is never read."""
    digest = hashlib.sha256()
    for name, entry in store_files(path):
        digest.update(os.fsencode(f"{name}\0{os.readlink(entry) if entry.is_symlink() else ''}\0"))
        digest.update(_file_digest(entry) if entry.is_file(follow_symlinks=False) else b"")
    return digest.digest()
