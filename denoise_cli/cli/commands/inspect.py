"""`denoise inspect`."""

import json
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any

import click

from denoise_cli.batch.model.job import FileResult
from denoise_cli.batch.model.result_row import FAILED, OK
from denoise_cli.batch.run import run_batch
from denoise_cli.batch.system.text import valid_unicode
from denoise_cli.cli.console import Console, emit, print_table, say
from denoise_cli.cli.exit_status import DONE, INPUT_FAILED
from denoise_cli.cli.job_spec import resolve_options

_KEYS = (
    "input", "status", "files", "format", "modality", "shape", "channels", "type", "spacing", "units",
    "series", "noise", "sigma", "method", "reason", "message",
)  # fmt: skip
_TITLES = (
    "input",
    "format",
    "shape",
    "type",
    "spacing",
    "units",
    "series",
    "noise",
    "sigma",
    "method",
    "why",
)


class _Collector(Console):
    def __init__(self, *, quiet: bool, verbose: bool) -> None:
        super().__init__(quiet=quiet, verbose=verbose)
        self.descriptions: dict[str, Mapping[str, Any]] = {}

    def finish(self, result: FileResult) -> None:
        super().finish(result)
        if result.description:
            self.descriptions[result.key] = result.description


def execute(context: click.Context) -> int:
    values = context.params
    with closing(_Collector(quiet=values["quiet"], verbose=values["verbose"])) as collector:
        summary = run_batch(*resolve_options(context), collector)
    entries = []
    numbers: dict[str, int] = {}  # A series' UID could identify a patient; its number in this list cannot.
    for source, row in summary.rows:
        if row.status == OK and source.key not in collector.descriptions:
            continue
        entry: dict[str, Any] = dict.fromkeys(_KEYS) | {
            "status": row.status,
            "files": [row.input],
            "message": row.message,
        }
        entry |= collector.descriptions.get(source.key, {})
        entry["files"] = [valid_unicode(path) for path in entry["files"]]
        entry["input"] = entry["files"][0]
        entry["series"] = entry["series"] and numbers.setdefault(entry["series"], len(numbers) + 1)
        entries.append(entry)
    if values["json"]:
        emit(json.dumps(entries, indent=2, ensure_ascii=False) + "\n")
    elif lines := [_line(entry) for entry in entries if entry["status"] == OK]:
        print_table([_TITLES, *lines], right=[_TITLES.index("sigma")])
    if not entries and not values["quiet"]:
        say("no input files found")
    return INPUT_FAILED if any(entry["status"] == FAILED for entry in entries) else DONE


def _line(entry: Mapping[str, Any]) -> list[str]:
    files = entry["files"]
    cells = (
        files[0] if len(files) == 1 else f"{Path(files[0]).parent}/ ({len(files)} files)",
        " ".join(filter(None, (entry["format"], entry["modality"]))),
        "x".join(map(str, entry["shape"])),
        entry["type"] + (f" x{entry['channels']}" if entry["channels"] > 1 else ""),
        "x".join(f"{step:.3g}" for step in entry["spacing"] or ()),
        entry["units"],
        entry["series"],
        entry["noise"],
        "" if entry["sigma"] is None else f"{entry['sigma']:.4g}",
        entry["method"],
        "; ".join(filter(None, (entry["reason"], entry["message"]))),
    )
    return [str(cell or "-") for cell in cells]
