"""Write one input's outputs, all of them or none, and score what was written."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from denoise_cli.batch.model.job import DENOISED, NOISE_MAP, RANK_MAP, RESIDUAL, FileResult, InputFile
from denoise_cli.batch.system.atomic_write import replacing, replacing_folder
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.system.paths import stored_size
from denoise_cli.batch.worker.load import Sample
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.score import RowBuilder
from denoise_cli.engine.result import UNMEASURED, Result
from denoise_cli.formats import (
    Array,
    Box,
    Header,
    RegionWriter,
    Scan,
    Target,
    Writer,
    check_free_space,
    space_needed,
)
from denoise_cli.formats.registry import FORMATS


class OutputTransaction:
    """The outputs planned for `source`. In a join, the samples of other inputs go into them too."""

    def __init__(self, operation: Operation, source: InputFile) -> None:
        self._operation, self._source = operation, source
        self._streams: dict[str, dict[Path, BinaryIO | Path]] = {}
        self._writers: dict[str, Writer | RegionWriter] = {}
        self._regions = False
        self._scratch: Path | None = None
        self._rows: dict[str, RowBuilder] = {}

    @contextmanager
    def open(
        self, header: Header, *, regions: bool = False, scratch: Path | None = None, more_scratch: int = 0
    ) -> Iterator[Self]:
        """The files appear if the block ends without an error. The main one is last, so it is never alone.

        With `regions` the results come as boxes, which wait in the folder `scratch`, or in memory if that is
        None. The disks must then have room for the outputs, those boxes and `more_scratch` further bytes.
        """
        self._regions, self._scratch = regions, scratch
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
            if regions:
                self._check_disk(more_scratch)
            with ExitStack() as files:
                files.callback(self._free_scratch)
                for kind, _, target in source.outputs:
                    paths = reversed(target.files)
                    self._streams[kind] = {path: _draft(files, target, path) for path in paths}
                yield self
                for writer in self._writers.values():
                    writer.finish()
        except OSError as error:
            if not source.outputs or error.errno is None:  # A library that fails to load gives no number.
                raise
            raise InputError(f"cannot write {source.output}: {cause(error)}") from error

    def add(self, sample: Sample, result: Result, at: Box | None = None) -> None:
        """Write the next image or volume to each output, or the box `at` of the image, and score it."""
        written, key = self.write(sample.scan, result, at), sample.source.key
        self._rows[key] = self._rows.get(key) or RowBuilder(self._operation, sample)
        self._rows[key].add(sample, result, written)

    def write(self, scan: Scan, result: Result, at: Box | None = None) -> Array:
        """As `add`, without the scoring. Returns the result's values as they are written."""
        if UNMEASURED in result.notes and _overflows_float32(scan):  # That is why nothing was measured.
            raise InputError("its values are too large to compute with; scale them down")
        if not self._writers:  # Only a result tells which method ran.
            made = replace(self._provenance, fallback=result.fallback)
            for kind, _, target in self._source.outputs:
                how = target, made, self._streams[kind]
                self._writers[kind] = RegionWriter(*how, self._scratch) if self._regions else Writer(*how)

        def put(kind: str, pixels: Array) -> Array:
            writer = self._writers[kind]
            return (
                writer.add(at or (), scan, pixels)
                if isinstance(writer, RegionWriter)
                else writer.add(scan, pixels)
            )

        written = put(DENOISED, result.pixels) if self._writers else result.pixels
        if RESIDUAL in self._writers:
            put(RESIDUAL, scan.pixels - written)
        if NOISE_MAP in self._writers:
            sigma_map = np.float32(result.sigma or 0) if result.sigma_map is None else result.sigma_map
            put(NOISE_MAP, np.broadcast_to(sigma_map, scan.pixels.shape))
        if RANK_MAP in self._writers:
            ranks = (
                np.float32(0) if result.rank_map is None else result.rank_map.astype(np.float32, copy=False)
            )
            put(RANK_MAP, np.broadcast_to(ranks, scan.pixels.shape))
        return written

    def result(self, source: InputFile, seconds: float, notes: Sequence[str]) -> FileResult:
        """An input's row and the files written, once the block has ended."""
        notes = [*notes, *(note for writer in self._writers.values() for note in writer.notes)]
        files = tuple(
            (output.as_typed(path), stored_size(path))
            for output in self._source.outputs
            for path in reversed(output.target.files)
        )
        return FileResult(source.key, self._rows[source.key].build(seconds, notes), outputs=files)

    def _check_disk(self, more_scratch: int) -> None:
        needs = [(self._scratch, more_scratch)]
        for output in self._source.outputs:
            size, spooled = space_needed(output.target)
            needs += [(output.target.path.parent, size), (self._scratch, spooled)]
        check_free_space(*needs)

    def _free_scratch(self) -> None:
        for writer in self._writers.values():
            if isinstance(writer, RegionWriter):
                writer.close()


def _draft(files: ExitStack, target: Target, path: Path) -> BinaryIO | Path:
    if path == target.path and FORMATS[target.format].folder:
        return Path(files.enter_context(replacing_folder(str(path))))
    return files.enter_context(replacing(str(path)))


def _overflows_float32(scan: Scan) -> bool:
    values = scan.pixels if scan.valid is None else scan.pixels[scan.valid]
    return float(np.abs(values).max(initial=0)) > float(np.finfo(np.float32).max)
