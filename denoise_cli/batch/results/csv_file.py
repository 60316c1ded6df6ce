"""Keep a CSV file that several runs share."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from denoise_cli.batch.model.result_row import Row, csv_text, parse_rows
from denoise_cli.batch.planning.discovery import identity
from denoise_cli.batch.system.atomic_write import replacing, sweep
from denoise_cli.batch.system.errors import RequestError, writing
from denoise_cli.batch.system.text import decode

_HEADER_BYTES = 4096


def is_stream(path: str) -> bool:
    """True for a pipe or a device, which is written into and never replaced."""
    special = os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)
    return special or path.startswith(("/dev/std", "/dev/fd/"))


def check_replaceable(path: str, *, force: bool) -> None:
    """Refuse a file that is not a CSV with our header."""
    if (start := _start(path)) and parse_rows(decode(start)) is None:
        refuse_scan(path)
        if not force:
            raise RequestError(f"{path}: is not a CSV of ours; name another with --csv, or use --force")


def check_stamped(path: str, *, force: bool) -> None:
    """Refuse a file that is not a page or a report of ours."""
    if (start := _start(path)) and not (start.startswith(b"<") and b'"denoise-cli ' in start):
        refuse_scan(path)
        if not force:
            raise RequestError(f"{path}: exists and is not ours; name another path, or use --force")


def _start(path: str) -> bytes:
    if not os.path.isfile(path) or is_stream(path):
        return b""
    with writing(path), open(path, "rb") as file:
        return file.read(_HEADER_BYTES)


def refuse_scan(path: str) -> None:
    """A search passes over a table's path, so even --force must not let it take the place of a scan."""
    from pathlib import Path

    from denoise_cli.formats import FormatError, has_image_suffix, probe

    try:
        probe(Path(path))
    except FormatError:
        if not has_image_suffix(Path(path)):
            return
    raise RequestError(f"{path}: is an image, which a table or a report never replaces; name another path")


def update(path: str, merge: Callable[[list[Row]], list[Row]]) -> None:
    """Replace the file's rows with `merge(rows)`, while no other run can."""
    if is_stream(path):
        with open(path, "ab") as stream:
            stream.write(csv_text(merge([])).encode())
        return
    path = os.path.realpath(path)
    with _locked(path) as file:
        before = file.read()
        after = csv_text(merge(parse_rows(decode(before)) or [])).encode()
        if after != before:
            sweep(os.path.dirname(path))
            with replacing(path, durable=True) as new:
                new.write(after)


@contextmanager
def _locked(path: str) -> Iterator[BinaryIO]:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    while True:
        if not os.path.exists(path):
            with replacing(path, only_if_absent=True) as new:
                new.write(csv_text([]).encode())
        with open(path, "r+b") as file:
            fcntl.flock(file, fcntl.LOCK_EX)
            held = os.fstat(file.fileno())
            if identity(path) == (held.st_dev, held.st_ino):  # Else it was replaced while we waited.
                yield file
                return
