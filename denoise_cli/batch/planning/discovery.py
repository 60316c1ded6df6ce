"""Turn the paths that were typed into a list of files."""

import errno
import os
import re
import stat
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.result_row import FAILED, FOLDER_CSV, SKIPPED
from denoise_cli.batch.planning.bids import DESCRIPTION, RESERVED_FOLDERS
from denoise_cli.batch.resume.record_db import FOLDER
from denoise_cli.batch.system.arguments import has_wildcard
from denoise_cli.batch.system.errors import UsageError, cause
from denoise_cli.batch.system.paths import (
    file_id,
    is_hidden,
    is_link,
    path_key,
    plain,
    real_path,
    stat_signature,
    store_state,
)
from denoise_cli.formats.stores import has_store_metadata, is_folder, is_store

_RESERVED = "BIDS keeps this folder for what is not the dataset's scans; name it to have it searched"
_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")  # RFC 3986 section 3.1; a drive has one letter.
_NOT_LOCAL = "a URL is neither read nor written; give a local path"


def find(paths: Sequence[str], avoid: Iterable[str] = (), written: Iterable[str] = ()) -> list[InputFile]:
    """List each file once, in a stable order. A search enters neither `avoid` nor what the run writes.

    From its second run on, `denoise ... *` names its own outputs too, and these are dropped.
    """
    for path in (written := list(written)):
        _check_written(path)
    ours = {real_path(path) for path in written}
    excluded = ours | {real_path(path) for path in avoid}
    our_ids = set(map(file_id, ours))  # On macOS a resolved path keeps the case in which it was typed.
    folders: dict[str, str] = {}
    for path in filter(is_folder, paths):
        if file_id(path) not in our_ids:
            folders.setdefault(real_path(path), path)
        elif len(paths) == 1 or not os.path.isdir(os.path.join(path, FOLDER)):
            raise UsageError(f"{path}: is both an input and an output folder; write to another")
    subfolders = _subfolders(folders)
    found: dict[str, InputFile] = {}
    for real, path in folders.items():
        for item in _search(InputFile(path, real, subfolders[real]), excluded):
            if item.key not in folders or item.problem != (SKIPPED, _RESERVED):
                found.setdefault(item.key, item)
    for path in paths:
        if not is_folder(path):
            # A shell completes the name of a store with a separator, and `.` has no name of its own.
            path = path.rstrip(os.sep + "/") if os.path.isdir(path) else path
            path = real_path(path) if os.path.basename(path) in (os.curdir, os.pardir) else path
            item = _stat_input(path, path_key(path), os.path.basename(path), named=True)
            if item.key not in ours or len(paths) == 1:
                found.setdefault(item.key, item)
    return sorted(found.values(), key=lambda item: item.path)


def _check_written(path: str) -> None:
    """What is written into a store would change an image, or go when that is written again."""
    if _URL.match(path):
        raise UsageError(f"{path}: {_NOT_LOCAL}")
    folder = real_path(os.path.dirname(path) or os.curdir)
    while not has_store_metadata(folder):
        if folder == (folder := os.path.dirname(folder)):
            return
    raise UsageError(
        f"{path}: would be written inside the Zarr store {plain(folder)}; name a place outside it, "
        f"or the store without a final {os.sep}"
    )


def _subfolders(folders: dict[str, str]) -> dict[str, str]:
    """Several folders each get their own name, with as many parents as it takes to tell them apart."""
    if len(folders) == 1:
        return dict.fromkeys(folders, "")
    parts = {real: _names_in(path) for real, path in folders.items()}
    names = {real: words[-1] for real, words in parts.items()}
    for depth in range(2, max(map(len, parts.values()), default=0) + 1):
        uses = Counter(names.values())
        names = {r: os.sep.join(parts[r][-depth:]) if uses[name] > 1 else name for r, name in names.items()}
    return names


def _names_in(path: str) -> list[str]:
    """A drive becomes a name like any other, or the output folder joined to it would be that drive."""
    drive, rest = os.path.splitdrive(plain(os.path.abspath(path)))
    return (drive.replace(":", "") + rest).strip(os.sep).split(os.sep)


def _search(root: InputFile, excluded: set[str]) -> Iterator[InputFile]:
    """Visit each folder once. Links are followed last, so that a folder is listed under its real name."""
    direct, seen = [root], set(map(file_id, excluded)) - {None, file_id(root.path)}
    linked: list[InputFile] = []
    # Prefixes, as a link may lead deep into an excluded folder. One that holds the root (`-o .`) stays.
    closed = tuple(path + os.sep for path in excluded if not (root.key + os.sep).startswith(path + os.sep))
    while direct or linked:
        folder = direct.pop() if direct else linked.pop(0)
        if (this := file_id(folder.path)) in seen:
            continue
        seen.add(this)
        try:
            with os.scandir(folder.path) as listing:
                entries = sorted(listing, key=lambda entry: entry.name)
        except OSError as error:
            folder.problem = (FAILED, cause(error))
            yield folder
            continue
        key_prefix, name_prefix = os.path.join(folder.key, ""), os.path.join(folder.name, "")
        ours = FOLDER_CSV if any(entry.name == FOLDER for entry in entries) else None
        is_dataset = any(entry.name == DESCRIPTION for entry in entries)
        for entry in entries:
            if is_hidden(entry) or entry.name == ours:
                continue
            key, name = key_prefix + entry.name, name_prefix + entry.name
            link = is_link(entry)
            real = real_path(entry.path) if link else key
            if (real + os.sep).startswith(closed):
                continue
            if not (os.path.isdir(real) if link else entry.is_dir()) or is_store(entry.path):
                yield _stat_input(entry.path, key, name, named=False)
            elif is_dataset and entry.name in RESERVED_FOLDERS:
                # One that holds this run's output gets no row, which would appear only on the second run.
                if not any(path.startswith(real + os.sep) for path in excluded):
                    yield InputFile(entry.path, real, name, problem=(SKIPPED, _RESERVED))
            elif not link:
                direct.append(InputFile(entry.path, real, name))
            elif not root.key.startswith(os.path.join(real, "")):  # A link to a parent is a loop.
                linked.append(InputFile(entry.path, real, name))


def _stat_input(path: str, key: str, name: str, *, named: bool) -> InputFile:
    unusable = FAILED if named else SKIPPED
    try:
        found = os.stat(path)
        if stat.S_ISDIR(found.st_mode) and is_store(path):
            return InputFile(path, key, name, named, *store_state(path))
    except OSError as error:
        if _URL.match(path):
            return InputFile(path, key, name, named, problem=(FAILED, _NOT_LOCAL))
        status = unusable if error.errno == errno.ELOOP else FAILED
        unmatched = named and has_wildcard(path) and not os.path.lexists(path)
        message = "no file matches; check the pattern" if unmatched else cause(error)
        return InputFile(path, key, name, named, problem=(status, message))
    if not stat.S_ISREG(found.st_mode):
        return InputFile(path, key, name, named, problem=(unusable, "not a regular file"))
    return InputFile(path, key, name, named, stat_signature(path, found), found.st_mtime, found.st_size)
