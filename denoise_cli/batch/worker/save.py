"""Write one input's outputs, all of them or none, and score what was written."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from denoise_cli.batch.model.job import DENOISED, NOISE_MAP, RESIDUAL, FileResult, InputFile
from denoise_cli.batch.system.atomic_write import replacing
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker.load import Sample
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.score import RowBuilder
from denoise_cli.engine.result import UNMEASURED, Result
from denoise_cli.formats import Header, Scan, Writer

RANK_MAP = "rank-map"


class OutputTransaction:
    """The outputs planned for `source`. In a join, the samples of other inputs go into them too."""

    def __init__(self, operation: Operation, source: InputFile) -> None:
        self._operation, self._source = operation, source
        self._streams: dict[str, dict[Path, BinaryIO]] = {}
        self._writers: dict[str, Writer] = {}
        self._rows: dict[str, RowBuilder] = {}

    @contextmanager
    def open(self, header: Header) -> Iterator[Self]:
        """The files appear if the block ends without an error. The main one is last, so it is never alone."""
        options = self._operation.options
        # The planner may not have parsed the header, and did not know `auto`'s method.
        outputs = tuple(
            output._replace(
                target=replace(
                    output.target,
                    header=header,
                    encoding=options.encoding(output.kind, self._operation.method),
                )
            )
            for output in self._source.outputs
        )
        source = self._source = replace(self._source, outputs=outputs)
        source.refuse_foreign_outputs(force=options.force)
        self._provenance = self._operation.provenance(source)
        try:
            with ExitStack() as files:
                for kind, _, target in source.outputs:
                    paths = reversed(target.files)
                    self._streams[kind] = {path: files.enter_context(replacing(str(path))) for path in paths}
                yield self
                for writer in self._writers.values():
                    writer.finish()
        except OSError as error:
            if not source.outputs or error.errno is None:  # A library that fails to load gives no number.
                raise
            raise InputError(f"cannot write {source.output}: {cause(error)}") from error

    def add(self, sample: Sample, result: Result) -> None:
        """Write the next image or volume to each output."""
        scan, key = sample.scan, sample.source.key
        if UNMEASURED in result.notes and _overflows_float32(scan):  # That is why nothing was measured.
            raise InputError("its values are too large to compute with; scale them down")
        if not self._writers:  # Only a result tells which method ran.
            made = replace(self._provenance, fallback=result.fallback)
            for kind, _, target in self._source.outputs:
                self._writers[kind] = Writer(target, made, self._streams[kind])
        written = self._writers[DENOISED].add(scan, result.pixels) if self._writers else result.pixels
        if RESIDUAL in self._writers:
            self._writers[RESIDUAL].add(scan, scan.pixels - written)
        if NOISE_MAP in self._writers:
            sigma_map = np.float32(result.sigma or 0) if result.sigma_map is None else result.sigma_map
            self._writers[NOISE_MAP].add(scan, np.broadcast_to(sigma_map, scan.pixels.shape))
        if RANK_MAP in self._writers:
            ranks = getattr(result, "rank_map", None)
            ranks = np.float32(0) if ranks is None else ranks.astype(np.float32, copy=False)
            self._writers[RANK_MAP].add(scan, np.broadcast_to(ranks, scan.pixels.shape))
        self._rows[key] = self._rows.get(key) or RowBuilder(self._operation, sample)
        self._rows[key].add(sample, result, written)

    def result(self, source: InputFile, seconds: float, notes: Sequence[str]) -> FileResult:
        """An input's row and the files written, once the block has ended."""
        notes = [*notes, *(note for writer in self._writers.values() for note in writer.notes)]
        files = tuple(
            (output.as_typed(path), path.stat().st_size)
            for output in self._source.outputs
            for path in reversed(output.target.files)
        )
        return FileResult(source.key, self._rows[source.key].build(seconds, notes), outputs=files)


def _overflows_float32(scan: Scan) -> bool:
    values = scan.pixels if scan.valid is None else scan.pixels[scan.valid]
    return float(np.abs(values).max(initial=0)) > float(np.finfo(np.float32).max)
