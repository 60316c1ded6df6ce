"""Judge a run's figures against minimums and a baseline."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from denoise_cli.batch.model.job import Source
from denoise_cli.batch.model.result_row import FAILED, METRICS, OK, Row
from denoise_cli.batch.results.baseline import Standard, pair_up


class Verdict(NamedTuple):
    """`row` is None for what should have been an input and was not. No `faults` is a pass."""

    path: str
    row: Row | None
    faults: tuple[str, ...]


@dataclass(frozen=True)
class Gate:
    """Figures are compared as decimals, exactly as the CSV shows them.

    With `tolerances`, only those figures are held to the baseline; without, all are, and none may be worse.
    """

    minimums: Mapping[str, Decimal]
    baseline: Sequence[Standard] | None
    tolerances: Mapping[str, Decimal]

    def judge(self, rows: Sequence[tuple[Source, Row]]) -> list[Verdict]:
        matched, gone = pair_up(rows, self.baseline or ())
        verdicts = [
            Verdict(row.input, row, tuple(self._faults(row, matched.get(source.key, []))))
            for source, row in rows
        ]
        verdicts += [
            Verdict(standard.path, None, ("is in the baseline, but not among the inputs",))
            for standard in gone
        ]
        if not any(row.status in (OK, FAILED) for _, row in rows):
            verdicts.append(Verdict("inputs", None, ("no image was measured",)))
        return verdicts

    def _faults(self, row: Row, standards: Sequence[Standard]) -> Iterator[str]:
        if row.status != OK:
            if standards and row.status != FAILED:
                yield f"is in the baseline, but was skipped: {row.message}"
            return
        for metric, least in self.minimums.items():
            if not (cell := getattr(row, metric)):
                yield f"{metric} is undefined, and must be at least {least}"
            elif Decimal(cell) < least:
                yield f"{metric} {cell} is below the minimum {least}"
        if self.baseline is None:
            return
        if not standards:
            yield "has no row with figures in the baseline"
        elif len({standard.path for standard in standards}) > 1:
            yield f"fits several rows of the baseline, such as {standards[0].path} and {standards[-1].path}"
        else:
            for standard in standards:
                yield from self._against(row, standard)

    def _against(self, row: Row, standard: Standard) -> Iterator[str]:
        if standard.compared_to == "input":
            yield "its row in the baseline was measured without a reference"
            return
        for metric in self.tolerances or [name for name in METRICS if name in standard.figures]:
            before, cell = standard.figures.get(metric), getattr(row, metric)
            if before is None or not cell:
                yield f"{metric} is undefined{' in the baseline' if cell else ''}"
                continue
            tolerance = self.tolerances.get(metric, Decimal(0))
            bound, side = (before + tolerance, "above") if metric == "rmse" else (before - tolerance, "below")
            if Decimal(cell) > bound if metric == "rmse" else Decimal(cell) < bound:
                yield f"{metric} {cell} is {side} {bound} (baseline {before}, tolerance {tolerance})"
