"""Save each result, score the values that were saved, and build the input's row."""

from collections.abc import Callable, Iterable

import numpy as np

from denoise_cli.batch.model.job import InputFile
from denoise_cli.batch.model.result_row import METRICS, Row, format_metric
from denoise_cli.batch.worker.load import Sample, load_samples
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.formats import Array, Scan
from denoise_cli.metrics import MetricAccumulator


class RowBuilder:
    """`save` stores a result and returns its quantised values, which are what is scored."""

    def __init__(self, operation: Operation, save: Callable[[Scan, DenoiseResult], Array]) -> None:
        self._operation, self._save = operation, save
        self._notes = list(operation.notes)
        self._sigmas: list[float] = []
        self._metrics: MetricAccumulator | None = None

    def add(self, sample: Sample, result: DenoiseResult) -> None:
        if self._metrics is None:
            self._source, self._metrics = sample.source, self._accumulator(sample)
        self._metrics.add(self._save(sample.scan, result), sample.reference, sample.metric_mask)
        self._sigmas += [] if result.sigma is None else [result.sigma]
        self._notes += [*sample.scan.notes, *result.notes]

    def build(self, seconds: float, notes: Iterable[str]) -> Row:
        assert self._metrics is not None
        source, metrics = self._source, self._metrics.result()
        return self._operation.options.row(source.path, method=self._operation.method)._replace(
            output=source.output,
            compared_to="reference" if source.reference else "input",
            **{name: format_metric(getattr(metrics, name)) for name in (*METRICS, "data_range")},
            sigma=format_metric(float(np.median(self._sigmas)) if self._sigmas else None),
            seconds=f"{seconds:.3f}",
            message="; ".join(dict.fromkeys([*self._notes, *notes])),
        )

    def _accumulator(self, first: Sample) -> MetricAccumulator:
        window, data_range = self._operation.scale
        range_is_known = data_range or window or first.eight_bit
        return MetricAccumulator(
            extent=None if range_is_known or first.scan.header.parts == 1 else self._extent(first.source),
            data_range=data_range,
            window=window,
            eight_bit=first.eight_bit,
            channel_axis=first.scan.channel_axis,
            volume=first.scan.spatial_ndim == 3,
        )

    def _extent(self, source: InputFile) -> tuple[float, float] | None:
        """SSIM needs the range of all volumes before it sees the first, which takes a pass of its own."""
        ends = []
        for sample in load_samples(self._operation.options, source, self._operation.method):
            values = sample.reference if sample.metric_mask is None else sample.reference[sample.metric_mask]
            ends += [float(values.min()), float(values.max())] if values.size else []
        return (min(ends), max(ends)) if ends else None
