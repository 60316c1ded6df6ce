"""Keep a CSV file that several runs share."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from denoise_cli.batch.model.options import RunOptions
from denoise_cli.batch.model.result_row import FOLDER_CSV, Row, csv_text, parse_rows, path_cell
from denoise_cli.batch.results.files import refuse_foreign
from denoise_cli.batch.resume.tracker import OtherInput, ResumeTracker
from denoise_cli.batch.system.atomic_write import remove_stale_drafts, replacing
from denoise_cli.batch.system.locks import HAS_FLOCK, is_named, lock_beside, lock_file, when_free
from denoise_cli.batch.system.paths import file_id, is_stream, path_key, real_path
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
    path = real_path(path)
    with _locked(path) as before:
        after = csv_text(merge(parse_rows(decode(before)) or [])).encode()
        if after != before:
            remove_stale_drafts(os.path.dirname(path))
            with replacing(path, durable=True) as new:
                new.write(after)


@contextmanager
def _locked(path: str) -> Iterator[bytes]:
    """The file's content, which no other run changes until the block ends."""
    os.makedirs(os.path.dirname(path), exist_ok=True)
    if not HAS_FLOCK:
        with lock_beside(path):
            yield when_free(Path(path).read_bytes) if os.path.exists(path) else b""
        return
    while True:
        if not os.path.exists(path):
            with replacing(path, only_if_absent=True) as new:
                new.write(csv_text([]).encode())
        with open(path, "r+b") as file:
            if lock_file(file.fileno()) and is_named(file.fileno(), path):
                yield file.read()
                return


def merged(run: RunOptions, tracker: ResumeTracker, others: list[OtherInput], old: list[Row]) -> list[Row]:
    """This run's rows, and those of other inputs while their outputs exist.

    The record knows the rows of every run into this folder, whatever their working folder was and even if
    they were killed. Rows that it does not know come from the old CSV.
    """
    if run.output is None:
        return sorted(tracker.rows.values())
    rows = list(tracker.latest_rows().values())
    listed = {row.input for row in old}
    known = {path_cell(row.input) for row in rows} | tracker.former_spellings
    roots = tuple(os.path.join(real_path(path), "") for path in run.inputs if os.path.isdir(path))
    is_folder_csv = path_key(run.csv_path or "") == path_key(os.path.join(run.output, FOLDER_CSV))
    keys = {other.key for other in others}
    for key, row, exists in others:
        known.add(path_cell(row.input))
        if exists and (is_folder_csv or key.startswith(roots) or path_cell(row.input) in listed):
            rows.append(row)
    if unknown := [row for row in old if row.input not in known and not row.was_absent]:
        taken = {file_id(_located(row.output, run)) for row in rows if row.output}
        for row in unknown:
            key = path_key(row.input)
            file = file_id(_located(row.output, run) if row.output else row.input)
            if file and file not in taken and key not in tracker.rows and key not in keys:
                rows.append(row)
    return sorted(rows, key=lambda row: (path_cell(row.input), row.output))


def _located(output: str, run: RunOptions) -> str:
    """A path relative to another run's working folder is tried from the CSV's folder and its parents."""
    if os.path.isabs(output) or os.path.exists(output):
        return output
    folder = os.path.dirname(os.path.abspath(run.csv_path or ""))
    while not os.path.exists(path := os.path.join(folder, output)) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return path
