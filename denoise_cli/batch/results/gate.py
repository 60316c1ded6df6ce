"""Judge a run's metrics against bounds and a baseline."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.result_row import FAILED, METRICS, OK, Row
from denoise_cli.batch.results.baseline import BaselineRow, match_rows


class GateResult(NamedTuple):
    """`row` is None for what should have been an input and was not. No `failures` is a pass."""

    path: str
    row: Row | None
    failures: tuple[str, ...]


@dataclass(frozen=True)
class Gate:
    """Metrics are compared as decimals, exactly as the CSV shows them.

    With `tolerances`, only those metrics are held to the baseline; without, all are, and none may be worse.
    """

    minimums: Mapping[str, Decimal]
    maximums: Mapping[str, Decimal]
    baseline: Sequence[BaselineRow] | None
    tolerances: Mapping[str, Decimal]

    def judge(self, rows: Sequence[tuple[InputFile, Row]]) -> list[GateResult]:
        matched, gone = match_rows(rows, self.baseline or ())
        outcomes = [
            GateResult(row.input, row, tuple(self._failures(row, matched.get(source.key, []))))
            for source, row in rows
        ]
        outcomes += [
            GateResult(expected.path, None, ("is in the baseline, but not among the inputs",))
            for expected in gone
        ]
        if not any(row.status in (OK, FAILED) for _, row in rows):
            outcomes.append(GateResult("inputs", None, ("no image was measured",)))
        return outcomes

    def _failures(self, row: Row, matches: Sequence[BaselineRow]) -> Iterator[str]:
        if row.status != OK:
            if matches and row.status != FAILED:
                yield f"is in the baseline, but was skipped: {row.message}"
            return
        for metric, least in self.minimums.items():
            if not (cell := getattr(row, metric)):
                yield f"{metric} is undefined, and must be at least {least}"
            elif Decimal(cell) < least:
                yield f"{metric} {cell} is below the minimum {least}"
        for metric, most in self.maximums.items():
            if not (cell := getattr(row, metric)):
                yield f"{metric} is undefined, and must be at most {most}"
            elif Decimal(cell) > most:
                yield f"{metric} {cell} is above the maximum {most}"
        if self.baseline is None:
            return
        if not matches:
            yield "has no row with figures in the baseline"
        elif len({expected.path for expected in matches}) > 1:
            yield f"fits several rows of the baseline, such as {matches[0].path} and {matches[-1].path}"
        else:
            for expected in matches:
                yield from self._against(row, expected)

    def _against(self, row: Row, expected: BaselineRow) -> Iterator[str]:
        if expected.compared_to == "input":
            yield "its row in the baseline was measured without a reference"
            return
        for metric in self.tolerances or [name for name in METRICS if name in expected.metrics]:
            before, cell = expected.metrics.get(metric), getattr(row, metric)
            if before is None or not cell:
                yield f"{metric} is undefined{' in the baseline' if cell else ''}"
                continue
            tolerance = self.tolerances.get(metric, Decimal(0))
            bound, side = (before + tolerance, "above") if metric == "rmse" else (before - tolerance, "below")
            if Decimal(cell) > bound if metric == "rmse" else Decimal(cell) < bound:
                yield f"{metric} {cell} is {side} {bound} (baseline {before}, tolerance {tolerance})"
