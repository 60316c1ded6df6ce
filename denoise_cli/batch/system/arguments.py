"""Do for typed paths what a POSIX shell and system would have done, and Windows does not."""

import os
import sys
from collections.abc import Iterable, Sequence

from denoise_cli.batch.system.paths import extended, is_link, plain

# Windows takes folders of up to 247 characters. The rest is room for a draft's name, or the record's.
_LONGEST_PLAIN = 247 - 32


def native(path: str) -> str:
    """On Windows, with backslashes and with `~` expanded. One too long for that spelling is extended."""
    if sys.platform != "win32":
        return path
    path = path.replace("/", os.sep)
    if path.partition(os.sep)[0] == "~":
        path = os.path.expanduser(path)
    return extended(path) if len(os.path.abspath(path)) > _LONGEST_PLAIN else path


def has_wildcard(path: str) -> bool:
    return any(mark in plain(path) for mark in "*?")


def expand_wildcards(paths: Iterable[str]) -> tuple[str, ...]:
    """Expand `*` and `?` in each path that names no file. One that matches nothing stays, and fails later."""
    return tuple(match for path in paths for match in _matches(path) or [path])


def _matches(pattern: str) -> list[str]:
    if not has_wildcard(pattern) or os.path.lexists(pattern):
        return []
    import glob

    found = sorted(glob.glob(extended(pattern).replace("[", "[[]")))  # Brackets are common in names.
    if extended(pattern) == pattern:
        return found
    is_relative = not os.path.isabs(pattern) and not os.path.splitdrive(pattern)[0]
    return [os.path.relpath(plain(path)) if is_relative else plain(path) for path in found]


def too_long_for_windows(paths: Sequence[str], searched: Sequence[str]) -> bool:
    """Whether a name from within `searched`, put under one of `paths`, could need the extended spelling."""
    if sys.platform != "win32":
        return False
    room = _LONGEST_PLAIN - max(len(os.path.abspath(path)) for path in paths)
    # With several inputs, an output's name starts with that of its input's folder.
    todo = [(path, len(os.path.basename(os.path.abspath(path)))) for path in searched]
    while todo:
        folder, length = todo.pop()
        if length > room:
            return True
        try:
            with os.scandir(folder) as entries:
                for entry in entries:
                    if (inner := length + 1 + len(entry.name)) > room:
                        return True
                    if entry.is_dir() and not is_link(entry):
                        todo.append((entry.path, inner))
        except OSError:  # A file, or a folder that discovery will report.
            continue
    return False
