"""Gather one input's metrics and notes into its row."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from denoise_cli.batch.model.result_row import METRICS, NO_REFERENCE_METRICS, Row, format_metric
from denoise_cli.batch.worker.load import Sample, load_samples
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.stacking import scored_extent
from denoise_cli.engine.result import Removal, Result, pooled
from denoise_cli.formats import Array
from denoise_cli.metrics import MetricAccumulator


class RowBuilder:
    def __init__(self, operation: Operation, first: Sample) -> None:
        self._operation, self._source = operation, first.source
        self._notes = list(operation.notes)
        self._sigmas: list[float] = []
        self._kinds = Counter[str]()
        self._removal: Removal | None = None
        window, data_range = operation.scale
        is_part = operation.needs_extent(first) and first.scan.header.parts > 1
        self._metrics = MetricAccumulator(
            extent=first.extent or (self._extent() if is_part else None),
            data_range=data_range,
            window=window,
            eight_bit=first.eight_bit,
            channel_axis=first.scan.channel_axis,
            volume=first.scan.spatial_ndim == 3,
        )

    def add(self, sample: Sample, result: Result, written: Array) -> None:
        """`written` is the result as quantised for its file, which is what is scored."""
        self._metrics.add(written, sample.reference, sample.metric_mask)
        self._sigmas += [] if result.sigma is None else [result.sigma]
        self._kinds.update([result.noise] if result.noise else [])
        self._removal = pooled([self._removal, result.removal])
        self._notes += [*sample.scan.notes, *result.notes]

    def build(self, seconds: float, notes: Iterable[str]) -> Row:
        source, metrics = self._source, self._metrics.result()
        return self._operation.options.row(source.path, method=self._operation.method)._replace(
            output=source.output,
            compared_to="reference" if source.reference else "input",
            **{name: format_metric(getattr(metrics, name)) for name in (*METRICS, "data_range")},
            sigma=format_metric(float(np.median(self._sigmas)) if self._sigmas else None),
            seconds=f"{seconds:.3f}",
            message="; ".join(dict.fromkeys([*self._notes, *notes])),
            noise=max(self._kinds, key=self._kinds.__getitem__, default=""),
            **{name: format_metric(getattr(self._removal, name, None)) for name in NO_REFERENCE_METRICS},
        )

    def _extent(self) -> tuple[float, float] | None:
        """SSIM needs the range of all volumes before it sees the first, which takes a pass of its own."""
        return scored_extent(load_samples(self._operation.options, self._source, self._operation.method))
