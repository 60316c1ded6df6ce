"""Gather one input's figures and remarks into its row."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from denoise_cli.batch.model.job import Source, Task
from denoise_cli.batch.model.result_row import METRICS, OK, Row, figure
from denoise_cli.batch.worker.load import Part, load_parts
from denoise_cli.batch.worker.operation import Treatment
from denoise_cli.metrics import Tally


class Scorecard:
    def __init__(self, source: Source, treatment: Treatment, first: Part) -> None:
        task = treatment.task
        self._source, self._treatment = source, treatment
        self._notes = list(treatment.notes)
        self._sigmas: list[float] = []
        range_is_known = task.data_range or task.window or first.eight_bit
        self._tally = Tally(
            extent=None if range_is_known or first.scan.header.parts == 1 else _extent(task, source),
            data_range=task.data_range,
            window=task.window,
            eight_bit=first.eight_bit,
            channel_axis=first.scan.channel_axis,
            volume=first.scan.is_volume,
        )

    def add(
        self, part: Part, written: NDArray[np.floating], sigma: float | None, notes: Iterable[str]
    ) -> None:
        self._sigmas += [] if sigma is None else [sigma]
        self._notes += [*part.scan.notes, *notes]
        self._tally.add(written, part.clean, part.counted)

    def row(self, seconds: float, notes: Iterable[str]) -> Row:
        source, metrics = self._source, self._tally.result()
        figures = {name: figure(getattr(metrics, name)) for name in (*METRICS, "data_range")}
        return Row(
            source.path,
            source.output,
            self._treatment.method,
            self._treatment.preset,
            OK,
            "reference" if source.reference else "input",
            **figures,
            sigma=figure(float(np.median(self._sigmas)) if self._sigmas else None),
            seconds=f"{seconds:.3f}",
            message="; ".join(dict.fromkeys([*self._notes, *notes])),
        )


def _extent(task: Task, source: Source) -> tuple[float, float] | None:
    """SSIM needs the range of all volumes before it sees the first, which takes a pass of its own."""
    ends = []
    for part in load_parts(task, source):
        values = part.clean if part.counted is None else part.clean[part.counted]
        ends += [float(values.min()), float(values.max())] if values.size else []
    return (min(ends), max(ends)) if ends else None
