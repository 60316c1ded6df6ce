"""`--report`: gather a run's rows into files and series, and write the page."""

import os
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from functools import partial

from denoise_cli import formats
from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import OK, SKIPPED, Row
from denoise_cli.batch.results.files import refuse_foreign, write_whole
from denoise_cli.batch.results.gate import GateResult
from denoise_cli.batch.results.report_images import read_back
from denoise_cli.batch.results.review import MOST_DETAIL_LOST, reasons_to_look
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.system.text import one_line
from denoise_cli.formats import FormatError
from denoise_cli.formats.registry import recognise
from denoise_cli.report import (
    GENERATOR,
    Entry,
    Pictures,
    common_folder,
    draw,
    ranked,
    render,
    rows_to_picture,
)


def check_report(path: str, *, force: bool) -> None:
    message = "is not a report of ours; name another with --report"
    refuse_foreign(path, lambda start: GENERATOR.encode() in start, message, force=force)


def write_report(
    path: str, options: ProcessingOptions, results: Sequence[tuple[InputFile, Row]],
    *, joined: bool = False, gate: Sequence[GateResult] = (),
) -> None:  # fmt: skip
    """`joined` means that all the inputs went into one output."""
    rows = [row for _, row in results]
    gated = {outcome.path: [f"gate failed: {failure}" for failure in outcome.failures] for outcome in gate}
    cells = [_cells(row, gated.pop(row.input, [])) for row in rows]
    for rank, at in enumerate(sorted(range(len(rows)), key=lambda at: results[at][0].modified)):
        cells[at]["arrival"] = str(rank)
    page = render(
        f"denoise {options.command}",
        cells,
        ranked(_entries(options, results, joined), cells),
        partial(_pictures, options, rows, cells, joined),
        missing=[(one_line(name), one_line("; ".join(failures))) for name, failures in gated.items()],
        limit=MOST_DETAIL_LOST,
    )
    write_whole(path, page.encode())


def write_comparison(path: str, results: Sequence[tuple[Row, Pictures]]) -> None:
    """The page of `compare`, which keeps the order that it is given."""
    entries = [Entry(row.method, [at]) for at, (row, _) in enumerate(results)]
    cells = [_cells(row, []) for row, _ in results]
    page = render(
        "denoise compare", cells, entries, lambda entry, _: results[entry.rows[0]][1], comparison=True
    )
    write_whole(path, page.encode())


def _cells(row: Row, gate_failures: list[str]) -> dict[str, str]:
    look = one_line("; ".join([*gate_failures, *reasons_to_look(row)]))
    return row._asdict() | {"input": one_line(row.input), "message": one_line(row.message), "look": look}


def _entries(
    options: ProcessingOptions, results: Sequence[tuple[InputFile, Row]], joined: bool
) -> list[Entry]:
    """A series is named by its folder, since its UID and its description may identify a patient."""
    groups = defaultdict(list)
    for at, (source, row) in enumerate(results):
        groups[source.key if row.status == SKIPPED else joined or _series(options, source)].append(at)
    paths = [[one_line(results[at][1].input) for at in group] for group in groups.values()]
    folders = [common_folder(files) for files in paths]
    own = {folder for folder, count in Counter(folders).items() if folder and count == 1}
    entries = []
    for group, files, folder in zip(groups.values(), paths, folders, strict=True):
        name = folder if folder in own else f"{files[0]} to {os.path.basename(files[-1])}"
        entries.append(Entry(files[0] if len(files) == 1 else name, group))
    return entries


def _series(options: ProcessingOptions, source: InputFile) -> str:
    """The planner knows a file's series only if the method uses it."""
    if not source.series:
        with suppress(FormatError, OSError):
            path = options.locate(source.path)
            if recognise(path) == "dicom" and (header := formats.probe(path)).series and header.is_slice:
                return header.series.key
    return source.series or source.key


def _pictures(
    options: ProcessingOptions, rows: Sequence[Row], cells: Sequence[dict[str, str]], joined: bool,
    entry: Entry, allowance: int,
) -> Pictures:  # fmt: skip
    done = {at: rows[at] for at in entry.rows if rows[at].status == OK}
    wanted = rows_to_picture(entry, cells)
    worst = wanted[0] if cells[wanted[0]]["look"] else None
    try:
        with ExitStack() as files:
            images, note = read_back(options, done, worst, wanted, files, joined=joined)
            return draw(images, allowance, note)
    except (FormatError, InputError, OSError, MemoryError, ValueError) as error:  # Such as a deleted scan.
        return Pictures(note=one_line(f"No pictures: {cause(error)}."))
