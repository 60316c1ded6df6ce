"""Run a batch command, print its summary, and return its exit status."""

from collections import Counter
from contextlib import closing

import click

from denoise_cli.batch.model.options import EVALUATE, STANDARD_OUTPUT, RunOptions
from denoise_cli.batch.model.result_row import FAILED, OK, SKIPPED, Row, csv_text
from denoise_cli.batch.run import RunSummary, run_batch
from denoise_cli.batch.system.text import one_line
from denoise_cli.cli.console import Console, emit, print_rows, say
from denoise_cli.cli.exit_status import DONE, GATE_FAILED, INPUT_FAILED
from denoise_cli.cli.job_spec import resolve_options, wants_gate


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
        say(_summary_line(summary, run))
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else GATE_FAILED if gated else DONE


def _summary_line(summary: RunSummary, run: RunOptions) -> str:
    counts = Counter(
        "already done" if row.status == OK and source.key in summary.reused else row.status
        for source, row in summary.rows
    )
    counts["still arriving"] = len(summary.plan.arriving)
    done = "written" if run.output else "measured"
    counts["to do"] = len(summary.plan.pending()) if run.dry_run else 0
    kinds = ("to do", OK, "already done", SKIPPED, "still arriving", FAILED)
    parts = [", ".join(f"{counts[kind]} {done if kind == OK else kind}" for kind in kinds if counts[kind])]
    if not parts[0]:
        return "no input files found"
    if run.dry_run:
        return f"{parts[0]}; this was a dry run"
    judged = [] if run.reference else [row for _, row in summary.rows if row.noise_left and row.detail_lost]
    if judged:
        left, lost = _median(judged, "noise_left"), _median(judged, "detail_lost")
        parts.append(f"{'median ' * (len(judged) > 1)}noise_left {left:.2f}, detail_lost {lost:.2f}")
    elif scored := [row for _, row in summary.rows if row.psnr and row.ssim]:
        psnr, ssim = _median(scored, "psnr"), _median(scored, "ssim")
        against = "the reference" if run.reference else "the input (how much changed, not how good it is)"
        parts.append(f"{'median ' * (len(scored) > 1)}PSNR {psnr:.2f} dB, SSIM {ssim:.4f} against {against}")
    if run.csv_path:
        parts.append(f"see {run.csv_path}")
    return "; ".join(parts)


def _median(rows: list[Row], metric: str) -> float:
    return sorted(float(getattr(row, metric)) for row in rows)[len(rows) // 2]
