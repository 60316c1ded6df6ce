"""Decide which rows a shared CSV holds after a run."""

import os

from denoise_cli.batch.model.request import Request
from denoise_cli.batch.model.result_row import FOLDER_CSV, Row, path_cell
from denoise_cli.batch.planning.discovery import identity, key_of
from denoise_cli.batch.resume.tracker import Ledger


def merged(request: Request, ledger: Ledger, old: list[Row]) -> list[Row]:
    """This run's rows, and those of other inputs while their outputs exist.

    The record knows the rows of every run into this folder, whatever their working folder was and even if
    they were killed. Rows that it does not know come from the old CSV.
    """
    if request.output is None:
        return sorted(ledger.rows.values())
    rows = list(ledger.latest_rows().values())
    listed = {row.input for row in old}
    known = {path_cell(row.input) for row in rows} | ledger.former_spellings
    roots = tuple(os.path.join(os.path.realpath(path), "") for path in request.inputs if os.path.isdir(path))
    is_folders = key_of(request.table or "") == key_of(os.path.join(request.output, FOLDER_CSV))
    keys, stale = set(), []
    for key, row, alive in ledger.others():
        keys.add(key)
        known.add(path_cell(row.input))
        if not alive:
            stale.append(key)
        elif is_folders or key.startswith(roots) or path_cell(row.input) in listed:
            rows.append(row)
    ledger.record.forget(stale)
    if unknown := [row for row in old if row.input not in known]:
        taken = {identity(_located(row.output, request)) for row in rows if row.output}
        for row in unknown:
            key = key_of(row.input)
            file = identity(_located(row.output, request) if row.output else row.input)
            if file and file not in taken and key not in ledger.rows and key not in keys:
                rows.append(row)
    return sorted(rows, key=lambda row: (path_cell(row.input), row.output))


def _located(output: str, request: Request) -> str:
    """An output that a run in another working folder spelled is looked for from the CSV's folder."""
    if os.path.isabs(output) or os.path.exists(output):
        return output
    folder = os.path.dirname(os.path.abspath(request.table or ""))
    while not os.path.exists(path := os.path.join(folder, output)) and folder != os.path.dirname(folder):
        folder = os.path.dirname(folder)
    return path
