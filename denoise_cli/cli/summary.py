"""The aligned lines that end a run: what was done, what needs a look, and where things were written."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby

from denoise_cli.batch.model.job import DENOISED, NOISE_MAP, RANK_MAP, RESIDUAL
from denoise_cli.batch.model.options import RunOptions
from denoise_cli.batch.model.result_row import FAILED, OK, SKIPPED, Row
from denoise_cli.batch.results.review import reasons_to_look
from denoise_cli.batch.run import RunSummary
from denoise_cli.cli.console import about, say

_MOST_LINES = 4  # Of notes, and of reasons to look, unless the run is verbose.
_IMAGES = {DENOISED: "Images", RESIDUAL: "Residuals", NOISE_MAP: "Noise maps", RANK_MAP: "Rank maps"}


def print_summary(summary: RunSummary, run: RunOptions, last: Mapping[str, str | None]) -> None:
    """`last` holds the closing lines by title; empty ones are left out."""
    counts = _counts(summary, run)
    if not counts or run.dry_run:
        say(f"{counts}; this was a dry run" if counts else "no input files found")
        return
    done = [row for _, row in summary.rows if row.status == OK]
    fresh = [row for source, row in summary.rows if row.status == OK and source.key not in summary.reused]
    reasons = defaultdict(list)
    for row in sorted(filter(reasons_to_look, done), key=lambda row: -float(row.detail_lost or 0)):
        for reason in reasons_to_look(row):
            reasons[reason].append(row.input)
    sections = {
        "Files": [counts],
        "Result": list(_figures(done, run)),
        "Need a look": _most_common(reasons, run, example=True),
        "Notes": _most_common(_notes(fresh, reasons), run, example=False),
    }
    for kind, path, is_file in run.image_outputs if done else ():
        sections[_IMAGES[kind]] = [path if is_file or path.endswith(("/", os.sep)) else path + os.sep]
    sections |= {title: [line] for title, line in {"CSV": run.csv_path, **last}.items() if line}
    width = max(len(title) for title, lines in sections.items() if lines)
    for title, lines in sections.items():
        for at, line in enumerate(lines):
            say(f"{'' if at else title:{width}}  {line}")


def _counts(summary: RunSummary, run: RunOptions) -> str:
    counts = Counter(
        "already done" if row.status == OK and source.key in summary.reused else row.status
        for source, row in summary.rows
    )
    counts["still arriving"] = len(summary.plan.arriving)
    counts["to do"] = len(summary.plan.pending()) if run.dry_run else 0
    done = "written" if run.output else "measured"
    kinds = ("to do", OK, "already done", SKIPPED, "still arriving", FAILED)
    return ", ".join(f"{counts[kind]} {done if kind == OK else kind}" for kind in kinds if counts[kind])


def _figures(rows: Sequence[Row], run: RunOptions) -> Iterator[str]:
    judged = [row for row in rows if row.noise_left and row.detail_lost]
    if (run.reference or not judged) and (scored := [row for row in rows if row.psnr and row.ssim]):
        psnr, ssim = _median(scored, "psnr"), _median(scored, "ssim")
        against = "the reference" if run.reference else "the input (how much changed, not how good it is)"
        yield f"{'median ' * (len(scored) > 1)}PSNR {psnr:.2f} dB, SSIM {ssim:.4f} against {against}"
    if judged:
        left, lost = _median(judged, "noise_left"), _median(judged, "detail_lost")
        yield f"{'median ' * (len(judged) > 1)}noise_left {left:.2f}, detail_lost {lost:.2f}"


def _median(rows: Sequence[Row], metric: str) -> float:
    return sorted(float(getattr(row, metric)) for row in rows)[len(rows) // 2]


def _notes(rows: Sequence[Row], said: Mapping[str, object]) -> dict[str, list[str]]:
    """The files of each note. Neighbouring parts of a message that hold for the same files stay together."""
    left_out = {"", *(part for reason in said for part in reason.split("; "))}
    messages, holders = defaultdict(list), defaultdict(set)
    for row in rows:
        messages[row.message].append(row.input)
    for message in messages:
        for part in message.split("; "):
            holders[part].add(message)
    notes = defaultdict[str, list[str]](list)
    for message, paths in messages.items():
        parts = (part for part in message.split("; ") if part not in left_out)
        for _, together in groupby(parts, holders.__getitem__):
            notes["; ".join(together)] += paths
    return notes


def _most_common(paths: Mapping[str, Sequence[str]], run: RunOptions, *, example: bool) -> list[str]:
    texts = sorted(paths, key=lambda text: -len(paths[text]))
    shown = texts if run.verbose or len(texts) <= _MOST_LINES else texts[: _MOST_LINES - 1]
    rest = [f"and {len(texts) - len(shown)} more, which the CSV has"] * (len(shown) < len(texts))
    return [about(paths[text], text, example=example) for text in shown] + rest
