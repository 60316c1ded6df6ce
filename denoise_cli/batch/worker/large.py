"""Denoise, write and score a file that is not held whole, a piece at a time."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace

from denoise_cli import formats
from denoise_cli.batch.model.job import FileResult, InputFile
from denoise_cli.batch.model.options import AUTO, ProcessingOptions
from denoise_cli.batch.worker import budget, load, shared_chunks
from denoise_cli.batch.worker.load import Sample, error_result
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.save import OutputTransaction
from denoise_cli.batch.worker.stacking import split, stacked
from denoise_cli.batch.worker.streamed import Streamed, opened
from denoise_cli.engine import footprint
from denoise_cli.engine.pipeline import Work
from denoise_cli.engine.result import Result
from denoise_cli.engine.window_stages import Wanted
from denoise_cli.engine.windows import Windows
from denoise_cli.formats import Box, Header

# Files are unpacked and results gathered in memory if that takes under this share of what is allowed.
_SPOOLED_SHARE = 0.25
_SPOOLED = 8  # Bytes for each sample of each of those, at most.
_RUN = 26  # Bytes for each sample of a run of planes, as it is read, gathered, quantised and scored.


def denoise_large(options: ProcessingOptions, source: InputFile, header: Header) -> FileResult | None:
    """None if it is to be read whole after all: ultrasound's overlays are judged from the whole image."""
    started, digest, method = time.perf_counter(), load.input_digest(options, source), ""
    spooled = _SPOOLED * budget.samples_in(header) * (len(source.outputs) + len(source.files()))
    in_memory = spooled < _SPOOLED_SHARE * (budget.allowed(options) - footprint.PROCESS)
    scratch = None if in_memory else budget.scratch_folder(source)
    try:
        source.refuse_foreign_outputs(force=options.force)
        sizes = [formats.space_needed(replace(output.target, header=header)) for output in source.outputs]
        formats.check_free_space(
            (scratch, formats.scratch_needed(header) + sum(waiting for _, waiting in sizes)),
            *(
                (output.target.path.parent, size)
                for output, (size, _) in zip(source.outputs, sizes, strict=True)
            ),
        )
        with opened(options, source, header, scratch) as file:
            operation = Operation.choose(options, file.corner, image=file.image())
            method = operation.method
            if options.command == AUTO and not formats.can_stream(
                header, ultrasound=method == load.ULTRASOUND_METHOD
            ):
                return None
            with OutputTransaction(operation, source).open(
                file.header, regions=True, scratch=scratch
            ) as output:
                is_stacked = operation.dimensions == 4 or file.corner.phase is not None or header.is_complex
                parts = (_as_stack if is_stacked else _in_pieces)(operation, file, spooled * in_memory)
                extent = None
                for at, sample, result in parts:
                    extent = extent or (operation.needs_extent(sample) and file.extent()) or (0, 0)
                    output.add(sample._replace(extent=extent), operation.storable(sample.scan, result), at)
                    del sample, result
        shared_chunks.clear(source)
        return output.result(source, time.perf_counter() - started, ())._replace(digest=digest)
    except Exception as error:
        return error_result(options, source, error, method)._replace(digest=digest)


def _as_stack(operation: Operation, file: Streamed, held: int) -> Iterator[tuple[Box, Sample, Result]]:
    """A series is one array, on disk if need be, of which `mp-pca` takes a few rows of patches at a time."""
    options, boxes, corner = operation.options, file.series_boxes(), file.corner
    operation.refuse_complex(file.header)
    has_phase = corner.phase is not None or file.header.is_complex
    budget.fit_stack(options, operation.settings, file.header, corner.source, has_phase=has_phase, held=held)
    samples = (file.sample(at, ("mask", "sigma_map", "phase")) for at in boxes)
    members, image = stacked(options, samples, file.header, light=True)
    (result,) = operation.apply_to_run([image])
    del image
    for at, own in zip(boxes, split(members, result), strict=True):
        yield at, file.sample(at, ("reference", "mask")), own


def _in_pieces(operation: Operation, file: Streamed, held: int) -> Iterator[tuple[Box, Sample, Result]]:
    """The last piece carries the figures and remarks of all."""
    options, image = operation.options, file.image()
    settings, note = operation.settings_for(file.corner.scan, file.header.shape[:-2])
    windows = Windows.under(image, settings)
    layout = windows.layout(settings)
    plane = layout.channels * math.prod(layout.window)
    in_runs = bool(windows.leading) and 2 * plane <= footprint.RUN_SAMPLES
    runs = _RUN * (footprint.RUN_SAMPLES + plane * layout.neighbours) * in_runs
    count = math.prod(windows.leading)
    budget.fit(options, lambda threads: held + runs + footprint.piece_bytes(layout, settings, threads, count))
    work = Work(image, settings, Wanted(True, options.noise_map, judge=True))
    pieces, figures = work.pieces(), list[Result]()
    results = shared_chunks.results(operation, file, work, pieces) or work.results(pieces)
    for piece in pieces:
        part, own = next(results)
        figures += own
        arrays = {name: image.as_given(values) for name, values in part.arrays().items()}
        summary = work.summary(figures).noted(note) if piece is pieces[-1] else Result(part.pixels)
        no_counts = min((each.no_counts for each in own if each.no_counts is not None), default=None)
        at = work.box(piece)
        yield at, file.sample(at, ("reference", "mask")), replace(summary, **arrays, no_counts=no_counts)
        del part, arrays, summary
