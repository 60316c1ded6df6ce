"""Tell files apart, and tell when one has changed."""

import hashlib
import os
from collections.abc import Iterable
from itertools import takewhile

FileId = tuple[int, int]


def file_id(path: str) -> FileId | None:
    """Device and inode, which are equal for two links to one file. None if there is no such file."""
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def stat_signature(found: os.stat_result) -> str:
    """Size and times. The change time catches a copy that keeps the old modification time."""
    return f"{found.st_size}:{found.st_mtime_ns}:{found.st_ctime_ns}"


def path_key(path: str) -> str:
    """An absolute path with the folder resolved but not the name: two links to one file are two inputs."""
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)


def is_stream(path: str) -> bool:
    """True for a pipe or a device, which is written into and never replaced."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return special or path.startswith(("/dev/std", "/dev/fd/"))


def shared_ending(first: str, second: str) -> int:
    """How many names two paths share, counted from their ends."""
    pairs = zip(reversed(first.split(os.sep)), reversed(second.split(os.sep)), strict=False)
    return sum(1 for _ in takewhile(lambda pair: pair[0] == pair[1], pairs))


def content_digest(paths: Iterable[str | os.PathLike[str]]) -> str:
    digests = []
    for path in paths:
        with open(path, "rb") as file:
            digests.append(hashlib.file_digest(file, "sha256").digest())
    return hashlib.sha256(b"".join(digests)).hexdigest()[:32]
