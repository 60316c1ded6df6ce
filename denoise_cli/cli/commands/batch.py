"""Turn a command's option values into a run, and its outcome into words and a status."""

from collections import Counter
from contextlib import closing
from dataclasses import replace

from denoise_cli.batch.model.job import EVALUATE
from denoise_cli.batch.model.request import STANDARD_OUTPUT, Request
from denoise_cli.batch.model.result_row import FAILED, OK, SKIPPED, csv_text
from denoise_cli.batch.run import Summary, run
from denoise_cli.batch.system.text import one_line
from denoise_cli.cli.console import Console, emit, print_rows, say
from denoise_cli.cli.exit_status import DONE, GATE_FAILED, INPUT_FAILED
from denoise_cli.cli.job_spec import Values, make_task


def execute(command: str, values: Values) -> int:
    task, gate = make_task(command, values), None
    if any(values.get(name) for name in ("min", "baseline", "tolerance", "junit")):
        from denoise_cli.cli.gate_options import apply_gate, make_gate

        gate = make_gate(values)
    request = _request(values, afresh=task.force or gate is not None)
    if report := values.get("report"):
        from denoise_cli.batch.results.html_report import check_report, write_report

        check_report(report, force=task.force)
    with closing(Console(quiet=values["quiet"], verbose=values["verbose"])) as console:
        summary = run(request, task, console)
    rows = [row for _, row in summary.rows]
    if request.dry_run:
        for source in summary.plan.pending():
            emit(one_line(f"{source.path} -> {source.output}" if source.output else source.path) + "\n")
    elif request.csv == STANDARD_OUTPUT:
        emit(csv_text(rows))
    elif command == EVALUATE and not request.csv:
        print_rows(rows)
    passed = not gate or request.dry_run or apply_gate(gate, command, summary.rows, values["junit"])
    if report and not request.dry_run:
        write_report(report, replace(task, names_output=bool(request.output_file)), summary.rows)
    if not values["quiet"]:
        say(_summary_line(summary, request))
    return INPUT_FAILED if any(row.status == FAILED for row in rows) else DONE if passed else GATE_FAILED


def _request(values: Values, *, afresh: bool) -> Request:
    return Request(
        values["inputs"],
        output=values.get("output"),
        residual=values.get("residual"),
        reference=values.get("reference"),
        mask=values["mask"],
        csv=values["csv"],
        also_read=[values[name] for name in ("config", "baseline") if values.get(name)],
        also_written=[values[name] for name in ("junit", "report") if values.get(name)],
        jobs=values["jobs"],
        scheduler=values["scheduler"],
        settle=values["settle"] or 0.0,
        afresh=afresh,
        dry_run=values["dry_run"],
        verbose=values["verbose"],
    )


def _summary_line(summary: Summary, request: Request) -> str:
    counts = Counter(
        "already done" if row.status == OK and source.key in summary.reused else row.status
        for source, row in summary.rows
    )
    counts["still arriving"] = len(summary.plan.arriving)
    done = "written" if request.output else "measured"
    counts["to do"] = len(summary.plan.pending()) if request.dry_run else 0
    kinds = ("to do", OK, "already done", SKIPPED, "still arriving", FAILED)
    parts = [", ".join(f"{counts[kind]} {done if kind == OK else kind}" for kind in kinds if counts[kind])]
    if not parts[0]:
        return "no input files found"
    if request.dry_run:
        return f"{parts[0]}; this was a dry run"
    scored = [row for _, row in summary.rows if row.psnr and row.ssim]
    if scored:
        psnr, ssim = (
            sorted(float(getattr(row, name)) for row in scored)[len(scored) // 2] for name in ("psnr", "ssim")
        )
        against = "the reference" if request.reference else "the input (how much changed, not how good it is)"
        parts.append(f"{'median ' * (len(scored) > 1)}PSNR {psnr:.2f} dB, SSIM {ssim:.4f} against {against}")
    if request.table:
        parts.append(f"see {request.table}")
    return "; ".join(parts)
