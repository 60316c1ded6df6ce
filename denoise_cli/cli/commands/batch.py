"""Run a batch command, print its summary, and return its exit status."""

from contextlib import closing

import click

from denoise_cli.batch.model.options import EVALUATE, STANDARD_OUTPUT
from denoise_cli.batch.model.result_row import FAILED, csv_text
from denoise_cli.batch.run import run_batch
from denoise_cli.batch.system.text import one_line
from denoise_cli.cli.console import Console, emit, print_rows
from denoise_cli.cli.exit_status import DONE, GATE_FAILED, INPUT_FAILED
from denoise_cli.cli.job_spec import resolve_options, wants_gate
from denoise_cli.cli.summary import print_summary


def execute(context: click.Context) -> int:
    run, options = resolve_options(context)
    command, values, gate = options.command, context.params, None
    if wants_gate(values):
        from denoise_cli.cli.gate_options import apply_gate, make_gate

        gate = make_gate(command, values)
    if report := values.get("report"):
        from denoise_cli.batch.results.html_report import check_report, write_report

        check_report(report, force=options.force)
    with closing(Console(quiet=values["quiet"], verbose=values["verbose"])) as console:
        summary = run_batch(run, options, console)
    rows = [row for _, row in summary.rows]
    if run.dry_run:
        for source in summary.plan.pending():
            emit(one_line(f"{source.path} -> {source.output}" if source.output else source.path) + "\n")
    elif run.csv == STANDARD_OUTPUT:
        emit(csv_text(rows))
    elif command == EVALUATE and not run.csv:
        print_rows(rows)
    gated = apply_gate(gate, command, summary.rows, values["junit"]) if gate and not run.dry_run else []
    if report and not run.dry_run:
        write_report(report, options, summary.rows, joined=bool(run.output_file), gate=gated)
    if not values["quiet"]:
        verdict = f"failed for {len(gated)}" if gated else "passed" if gate else None
        print_summary(summary, run, {"JUnit": values.get("junit"), "Report": report, "Gate": verdict})
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else GATE_FAILED if gated else DONE
