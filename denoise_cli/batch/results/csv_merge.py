"""Decide which rows a shared CSV holds after a run."""

import os

from denoise_cli.batch.model.options import RunOptions
from denoise_cli.batch.model.result_row import FOLDER_CSV, Row, path_cell
from denoise_cli.batch.resume.tracker import OtherInput, ResumeTracker
from denoise_cli.batch.system.paths import file_id, path_key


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
    roots = tuple(os.path.join(os.path.realpath(path), "") for path in run.inputs if os.path.isdir(path))
    is_folder_csv = path_key(run.csv_path or "") == path_key(os.path.join(run.output, FOLDER_CSV))
    keys = {other.key for other in others}
    for key, row, exists in others:
        known.add(path_cell(row.input))
        if exists and (is_folder_csv or key.startswith(roots) or path_cell(row.input) in listed):
            rows.append(row)
    if unknown := [row for row in old if row.input not in known]:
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
