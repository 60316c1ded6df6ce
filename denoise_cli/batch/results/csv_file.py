"""Keep a CSV file that several runs share."""

import fcntl
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from denoise_cli.batch.model.result_row import Row, csv_text, parse_rows
from denoise_cli.batch.results.files import refuse_foreign
from denoise_cli.batch.system.atomic_write import remove_stale_drafts, replacing
from denoise_cli.batch.system.paths import file_id, is_stream
from denoise_cli.batch.system.text import decode


def check_csv(path: str, *, force: bool) -> None:
    message = "is not a CSV of ours; name another with --csv"
    refuse_foreign(path, lambda start: parse_rows(decode(start)) is not None, message, force=force)


def update_csv(path: str, merge: Callable[[list[Row]], list[Row]]) -> None:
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
            remove_stale_drafts(os.path.dirname(path))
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
            if file_id(path) == (held.st_dev, held.st_ino):  # Else it was replaced while we waited.
                yield file
                return
