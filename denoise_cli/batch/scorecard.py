"""Gather one input's figures and remarks into its row."""

import statistics
from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from denoise_cli.batch.job import Source, Task
from denoise_cli.batch.load import Part
from denoise_cli.batch.rows import METRICS, OK, Row, figure
from denoise_cli.batch.treatment import Treatment
from denoise_cli.metrics import Metrics, measure


class Scorecard:
    def __init__(self, task: Task, source: Source, treatment: Treatment) -> None:
        self._task, self._source, self._treatment = task, source, treatment
        self._notes = list(treatment.notes)
        self._sigmas: list[float] = []
        self._scores: list[Metrics] = []

    def add(
        self, part: Part, written: NDArray[np.floating], sigma: float | None, notes: Iterable[str]
    ) -> None:
        self._sigmas += [] if sigma is None else [sigma]
        self._notes += [*part.scan.notes, *notes]
        self._scores.append(
            measure(
                written,
                part.clean,
                data_range=self._task.data_range,
                window=self._task.window,
                eight_bit=part.eight_bit,
                mask=part.counted,
                channel_axis=part.scan.channel_axis,
                volume=part.scan.is_volume,
            )
        )

    def row(self, seconds: float, notes: Iterable[str]) -> Row:
        source = self._source
        figures = {
            name: figure(statistics.fmean(getattr(s, name) for s in self._scores))
            for name in (*METRICS, "data_range")
        }
        return Row(
            source.path,
            source.output,
            self._treatment.method,
            self._treatment.preset,
            OK,
            "reference" if source.reference else "input",
            **figures,
            sigma=figure(statistics.median(self._sigmas) if self._sigmas else None),
            seconds=f"{seconds:.3f}",
            message="; ".join(dict.fromkeys([*self._notes, *notes])),
        )
