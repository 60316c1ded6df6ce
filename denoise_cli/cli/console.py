"""What the user sees: lines and a bar on standard error, tables on standard output."""

import sys
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from denoise_cli.batch.model.result_row import FAILED, METRICS, OK, Row, csv_text
from denoise_cli.batch.system.text import one_line

if TYPE_CHECKING:
    from denoise_cli.batch.model.job import FileResult, Job

_DECIMALS = {"psnr": 2, "snr": 2}


def say(text: str) -> None:
    """One line on standard error. A log that is closed or full must not stop the work."""
    if sys.stderr:
        with suppress(OSError):
            print(one_line(text), file=sys.stderr, flush=True)


def about(paths: Sequence[str], text: str, *, example: bool = True) -> str:
    """A note once, however many files it holds for."""
    many = f"{len(paths)} files" + f", such as {paths[0]}" * example
    return f"{paths[0] if len(paths) == 1 else many}: {text}"


def emit(text: str) -> None:
    """Data for standard output, as UTF-8 in any locale."""
    sys.stdout.flush()
    sys.stdout.buffer.write(text.encode())
    sys.stdout.buffer.flush()


def print_table(lines: Sequence[Sequence[str]], right: Sequence[int] = ()) -> None:
    """Aligned columns, the first line being their titles. Those in `right` hold numbers."""
    cells = [[one_line(cell) for cell in line] for line in lines]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        padded = (
            cell.rjust(widths[i]) if i in right else cell.ljust(widths[i]) for i, cell in enumerate(line)
        )
        emit("  ".join(padded).rstrip() + "\n")


def print_rows(rows: Sequence[Row], label: str = "input", also: Sequence[str] = ()) -> None:
    """A table of metrics on a terminal, with the columns in `also` last, and CSV into a pipe."""
    if not sys.stdout.isatty():
        emit(csv_text(rows))
        return
    lines = [
        [
            getattr(row, label),
            *(_rounded(row, name) for name in METRICS),
            *(getattr(row, name) for name in also),
        ]
        for row in rows
        if row.status == OK
    ]
    if lines:
        print_table([[label, *METRICS, *also], *lines], right=range(1, len(METRICS) + 1))


def _rounded(row: Row, metric: str) -> str:
    cell = getattr(row, metric)
    if not cell:
        return "-"
    return f"{float(cell):.4g}" if metric == "rmse" else f"{float(cell):.{_DECIMALS.get(metric, 4)}f}"


class Console:
    """Shows a run's progress. Quiet shows errors only; verbose adds a line for each input, and tracebacks.

    Warnings wait until the work begins or ends, as skipped files do, so that like ones share a line.
    """

    def __init__(self, *, quiet: bool, verbose: bool) -> None:
        self._quiet, self._verbose = quiet, verbose and not quiet
        self._bar: Any = None
        self._said: set[str] = set()
        self._warnings = defaultdict[str, list[str]](list)
        self._skipped = defaultdict[str, list[str]](list)
        self._finished = 0
        self._partly: dict[str, float] = {}

    def note(self, text: str) -> None:
        if not self._quiet and text not in self._said:
            self._said.add(text)
            self._say(text)

    def warn(self, text: str) -> None:
        path, _, note = text.rpartition(": ")
        if path and not self._verbose:
            self._warnings[note].append(path)
        else:
            self._say(f"warning: {text}")

    def begin(self, inputs: int) -> None:
        self._release("warning", self._warnings)
        if not self._quiet and sys.stderr and sys.stderr.isatty():
            from tqdm import tqdm

            tqdm.monitor_interval = 0  # Its thread would make forking a worker unsafe.
            layout = "{percentage:3.0f}%|{bar}| {desc} [{elapsed}<{remaining}]"
            self._finished = 0
            self._bar = tqdm(
                total=inputs, desc=f"0/{inputs}", bar_format=layout, leave=False, miniters=0, smoothing=0
            )

    def progress(self, job: "Job", fraction: float) -> None:
        keys = [source.key for source in job.inputs if source.pending or fraction == 1]
        self._partly.update(dict.fromkeys(keys, fraction))
        self._draw()

    def finish(self, result: "FileResult") -> None:
        row = result.row
        if row.status == FAILED:
            if self._verbose and result.traceback:
                for line in result.traceback.splitlines():
                    self._say(line)
            self._say(f"error: {row.input}: {row.message}")
        elif row.status != OK and not self._quiet:
            self._skipped[row.message].append(row.input)
            if self._verbose:
                self._release("skipped", self._skipped)
        elif self._verbose:
            self._say(f"{row.input} -> {row.output or 'measured'} in {row.seconds} s")
        self._partly.pop(result.key, None)
        self._finished += 1
        self._draw()

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
        self._release("warning", self._warnings)
        self._release("skipped", self._skipped)

    def _release(self, kind: str, held: dict[str, list[str]]) -> None:
        for text, paths in held.items():
            self._say(f"{kind}: {about(paths, text)}")
        held.clear()

    def _draw(self) -> None:
        if (bar := self._bar) is not None:
            bar.set_description_str(f"{self._finished}/{bar.total}", refresh=False)
            bar.update(min(self._finished + sum(self._partly.values()), bar.total) - bar.n)

    def _say(self, text: str) -> None:
        if self._bar is not None:
            self._bar.clear()
        say(text)
