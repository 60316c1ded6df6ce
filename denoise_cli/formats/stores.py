"""A Zarr store is a folder that is one image. This tells it from other folders, and lists its files."""

import os
import stat
from collections.abc import Iterator

SUFFIX = ".zarr"
# The metadata of a group or an array: in version 3 of Zarr's specification, and in version 2.
_NODE_FILES = ("zarr.json", ".zgroup", ".zarray")
_HIDDEN_METADATA = (".zgroup", ".zarray", ".zattrs")

Place = str | os.PathLike[str]


def has_store_metadata(folder: Place) -> bool:
    return any(os.path.lexists(os.path.join(folder, name)) for name in _NODE_FILES)


def is_store(path: Place) -> bool:
    named = os.fspath(path).rstrip("/" + os.sep).lower().endswith(SUFFIX)
    return os.path.isdir(path) and (named or has_store_metadata(path))


def is_folder(path: Place) -> bool:
    """Whether it is a folder of images, and not one image."""
    return os.path.isdir(path) and not is_store(path)


def store_files(store: Place, prefix: str = "") -> Iterator[tuple[str, os.DirEntry[str]]]:
    """All but folders, in order, each with its path in the store. No link is followed.

    Hidden files that are not Zarr's, such as a file manager leaves, are no part of it.
    """
    with os.scandir(store) as listing:
        entries = sorted(listing, key=lambda entry: entry.name)
    for entry in entries:
        if entry.name.startswith(".") and entry.name not in _HIDDEN_METADATA:
            continue
        # Python takes a junction on Windows for a folder, and only its reparse tag tells.
        if entry.is_dir(follow_symlinks=False) and not _is_junction(entry):
            yield from store_files(entry.path, f"{prefix}{entry.name}/")
        else:
            yield prefix + entry.name, entry


def _is_junction(entry: os.DirEntry[str]) -> bool:
    mount_point = getattr(stat, "IO_REPARSE_TAG_MOUNT_POINT", None)
    return os.name == "nt" and getattr(entry.stat(follow_symlinks=False), "st_reparse_tag", 0) == mount_point
