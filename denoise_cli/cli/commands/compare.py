"""Turn the options of `compare` into a table, and a page."""

import click

from denoise_cli.batch.compare import compare
from denoise_cli.batch.model.options import STANDARD_OUTPUT
from denoise_cli.batch.model.result_row import FAILED, csv_text
from denoise_cli.batch.results.csv_file import check_csv, update_csv
from denoise_cli.batch.results.html_report import check_report, write_comparison
from denoise_cli.batch.system.errors import UsageError
from denoise_cli.cli.console import emit, print_rows, say
from denoise_cli.cli.exit_status import DONE, INPUT_FAILED
from denoise_cli.cli.in_process import working_here
from denoise_cli.cli.job_spec import resolve_options
from denoise_cli.formats.stores import is_folder


def execute(context: click.Context) -> int:
    run, options = resolve_options(context)
    values, report = context.params, context.params["report"]
    if len(run.inputs) > 1 or is_folder(run.inputs[0]):
        raise UsageError(f"{run.inputs[-1]}: compare takes a single file; name one typical image")
    run.check()
    if run.csv_path:
        check_csv(run.csv_path, force=options.force)
    if report:
        check_report(report, force=options.force)
    with working_here(run, quiet=values["quiet"]) as console:
        entries = compare(run, options, console, pictures=bool(report))
    rows = [row for row, _ in entries]
    if run.csv_path:
        update_csv(run.csv_path, lambda _: rows)
    elif run.csv == STANDARD_OUTPUT:
        emit(csv_text(rows))
    else:
        print_rows(rows, "method", also=("seconds", "message"))
    if report:
        write_comparison(report, entries)
    if len(rows) > 1 and not run.reference and not values["quiet"]:
        say("not ranked: against the input, the figures say how much changed, not how good the result is")
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else DONE
