"""Turn the options of `compare` into a table, and a page."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from denoise_cli.batch.compare import compare
from denoise_cli.batch.executors.process_pool import COMPILING
from denoise_cli.batch.model.job import Task
from denoise_cli.batch.model.request import STANDARD_OUTPUT, Request
from denoise_cli.batch.model.result_row import FAILED, csv_text
from denoise_cli.batch.results import csv_file
from denoise_cli.batch.results.html_report import check_report, write_page
from denoise_cli.batch.system.errors import RequestError
from denoise_cli.cli.console import Console, emit, print_rows, say
from denoise_cli.cli.exit_status import DONE, INPUT_FAILED
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from denoise_cli.report import Card


def execute(values: Mapping[str, Any]) -> int:
    request, report = _request(values), values["report"]
    task = Task(
        "compare",
        {method: Settings(method, values["preset"], sigma=values["sigma"]) for method in METHODS},
        window=values["window"],
        data_range=values["data_range"],
        max_pixels=values["max_pixels"],
    )
    with (
        closing(Console(quiet=values["quiet"], verbose=values["verbose"])) as console,
        _noting_compilation(console),
        thread_limit(min(values["jobs"] or available_cores(), available_cores())),
    ):
        entries = compare(request, task, console, pictures=bool(report))
    rows = [row for row, _ in entries]
    if request.table:
        csv_file.update(request.table, lambda _: rows)
    elif request.csv == STANDARD_OUTPUT:
        emit(csv_text(rows))
    else:
        print_rows(rows, "method", also=("seconds", "message"))
    if report:
        cards = (Card(row.method, [at], views) for at, (row, views) in enumerate(entries) if views)
        write_page(report, task.command, rows, cards)
    if len(rows) > 1 and not request.reference and not values["quiet"]:
        say("not ranked: against the input, the figures say how much changed, not how good the result is")
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else DONE


def _request(values: Mapping[str, Any]) -> Request:
    if len(values["inputs"]) > 1 or Path(values["inputs"][0]).is_dir():
        raise RequestError(f"{values['inputs'][-1]}: compare takes a single file; name one typical image")
    request = Request(
        values["inputs"],
        reference=values["reference"],
        mask=values["mask"],
        csv=values["csv"],
        also_read=[values["config"]] if values["config"] else [],
        also_written=[values["report"]] if values["report"] else [],
    )
    request.check()
    if request.table:
        csv_file.check_replaceable(request.table, force=values["force"])
    if values["report"]:
        check_report(values["report"], force=values["force"])
    return request


@contextmanager
def _noting_compilation(console: Console) -> Iterator[None]:
    def note(_: logging.LogRecord) -> bool:
        console.note(COMPILING)
        return False

    logger = logging.getLogger("denoise_cli.compiling")
    logger.setLevel(logging.INFO)
    logger.addFilter(note)
    try:
        yield
    finally:
        logger.removeFilter(note)
