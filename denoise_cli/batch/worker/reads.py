"""Turn a job into deliveries: for each output, the samples that go into it and their results."""

import time
from collections.abc import Iterable, Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import NamedTuple

from denoise_cli import formats
from denoise_cli.batch.model.job import Adjacent, FileResult, InputFile, Job
from denoise_cli.batch.model.options import AUTO, ProcessingOptions
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker import budget, load
from denoise_cli.batch.worker.load import Sample, error_result
from denoise_cli.batch.worker.operation import Operation
from denoise_cli.batch.worker.stacking import alike_volumes, series_header, volumes_of
from denoise_cli.batch.worker.streamed import is_streamed
from denoise_cli.engine.image import Image
from denoise_cli.engine.result import Result
from denoise_cli.formats import FormatError, Header, Volume, join_series, keep_tissue, probe
from denoise_cli.formats.registry import FORMATS

Parts = Iterator[tuple[Sample, Result]]


class Delivery(NamedTuple):
    """`parts` may be worked out as they are taken. `rows` has each input that gets one, with its notes."""

    operation: Operation
    header: Header
    parts: Iterable[tuple[Sample, Result]]
    rows: Sequence[tuple[InputFile, Sequence[str]]]
    started: float  # By `time.perf_counter`.
    digest: str = ""


def deliveries(options: ProcessingOptions, job: Job) -> Iterator[Delivery | FileResult]:
    """An input that fails or is skipped before anything is written comes as its finished result."""
    if job.is_run:
        return _run(options, job)
    if job.join:
        return _joined(options, job)
    is_stack = job.repeats or (len(job.inputs) > 1 and not job.adjacent)
    return _volumes(options, job) if is_stack else _files(options, job)


def _run(options: ProcessingOptions, job: Job) -> Iterator[Delivery | FileResult]:
    """The files of a BIDS run. Those that have no partner among them go by themselves."""
    from denoise_cli.batch.worker.runs import Run

    started = time.perf_counter()
    digests = {source.key: load.input_digest(options, source) for source in job.inputs if source.pending}
    run = Run(options, job.inputs)
    for operation, source, header, parts, notes in run.denoised():
        if source.pending:
            yield Delivery(operation, header, parts, [(source, notes)], started, digests[source.key])
            started = time.perf_counter()
    for source, error in run.failed:
        if source.pending:
            yield error_result(options, source, error)._replace(digest=digests[source.key])
    for source in run.single:
        yield from _files(options, Job((source,)))


class _Read(NamedTuple):
    digest: str
    first: Sample | Exception
    rest: Iterator[Sample] = iter(())


def _read(options: ProcessingOptions, source: InputFile, to_be_written: bool) -> _Read:
    if source.problem:  # It has crashed a worker since the job was planned.
        return _Read("", InputError(source.problem[1]))
    digest = load.input_digest(options, source) if to_be_written else ""
    try:
        samples = load.load_samples(options, source)
        first = next(samples)
        return _Read(digest, first, samples if first.scan.header.parts > 1 else iter(()))
    except Exception as error:
        return _Read(digest, error)


def _files(options: ProcessingOptions, job: Job) -> Iterator[Delivery | FileResult]:
    """Each file by itself, or with those beside it. No others are in memory at the time."""
    pending = {source.key: source for source in job.inputs if source.pending}
    held: dict[str, _Read] = {}
    images: dict[str, Image] = {}  # The engine prepares a neighbour once, if it is the same object each time.

    def deliver(source: InputFile, adjacent: Adjacent, started: float) -> Delivery:
        digest, first, rest = held[source.key] if adjacent.slices else held.pop(source.key)
        if isinstance(first, Exception):
            raise first
        operation, header = Operation.choose(options, first, series=job.series), first.scan.header
        if options.settings and (options.memory or budget.is_large(header, as_series=True)):
            budget.fit_whole(options, operation.settings, header, len(adjacent.slices))
        # A picture or video that `auto` only now finds to be ultrasound: flow and overlays are left alone.
        has_overlays = first.scan.channel_axis is not None or FORMATS[header.format].video
        is_news = options.command == AUTO and header.modality != "US" and has_overlays
        is_news &= operation.method == load.ULTRASOUND_METHOD
        for other in adjacent.slices:
            if other.key not in images and isinstance(sample := held[other.key].first, Sample):
                images[other.key] = load.image_of(keep_tissue(sample.scan) if is_news else sample.scan)
        beside = tuple(images[other.key] for other in adjacent.slices if other.key in images)
        earlier = sum(other.key in images for other in adjacent.slices[: adjacent.earlier])
        unread = f"an adjacent {'slice' if adjacent.along == 'space' else 'frame'} could not be read"
        notes = [*adjacent.notes, *[unread] * (len(beside) < len(adjacent.slices))]
        samples = load.put_back(first, rest)
        if is_news:
            samples = load.with_partners(options, source, (keep_tissue(sample.scan) for sample in samples))
        if beside:
            samples = (s._replace(adjacent=beside, earlier=earlier, along=adjacent.along) for s in samples)
        parts = operation.apply(samples, header, 1 / len(pending))
        return Delivery(operation, header, parts, [(source, notes)], started, digest)

    for source in pending.values():
        started = time.perf_counter()
        adjacent = (
            job.adjacent[source.key] if job.adjacent else Adjacent((), job.volume.notes if job.volume else ())
        )
        needed = source, *adjacent.slices
        if not adjacent.slices and (result := _if_large(options, source)):
            yield result
            continue
        held = {each.key: held[each.key] for each in needed if each.key in held}
        images = {key: image for key, image in images.items() if key in held}
        held |= {
            each.key: _read(options, each, each.key in pending) for each in needed if each.key not in held
        }
        try:
            yield deliver(source, adjacent, started)
        except Exception as error:
            yield error_result(options, source, error)


def _if_large(options: ProcessingOptions, source: InputFile) -> FileResult | None:
    """The result of a file that is streamed, or is refused for its size before it is decoded."""
    if not options.settings or source.problem:
        return None
    header = source.outputs[0].target.header
    try:
        if not header.dtype:  # The planner did not parse it.
            if header.format == "dicom" and not options.memory:
                return None
            header = options.probe(source.path)
        if is_streamed(options, header):
            from denoise_cli.batch.worker.large import denoise_large

            if result := denoise_large(options, source, header):
                return result
        within_limit = budget.samples_in(header, of_part=True) <= (options.max_pixels or formats.MAX_PIXELS)
        if within_limit and (options.memory or budget.is_large(header, as_series=False)):
            budget.refuse_unheld(options, header)
    except (FormatError, InputError, OSError) as error:
        return error_result(options, source, error)._replace(digest=load.input_digest(options, source))
    return None


def _volumes(options: ProcessingOptions, job: Job) -> Iterator[Delivery | FileResult]:
    """Files that are denoised together and written one by one. One that cannot be read fails alone."""
    started, samples, digests, rewrite_all = (
        time.perf_counter(),
        dict[Path, Sample](),
        dict[str, str](),
        False,
    )
    held, light = 0, False  # Once the slices are too many to hold, each is read again when it is needed.
    for source in sorted(job.inputs, key=lambda source: not source.pending):
        wanted = source.pending or rewrite_all
        if not wanted and not digests:  # Every pending slice has failed, so the rest need not be read.
            return
        digest, sample, _ = _read(options, source, True)
        if isinstance(sample, Exception):
            yield from [error_result(options, source, sample)] * wanted
            continue
        held += budget.samples_in(sample.scan.header)
        if not light and (light := held > budget.LARGE_SAMPLES):
            samples = {path: own.emptied() for path, own in samples.items()}
        samples[sample.scan.header.path] = sample.emptied() if light else sample
        rewrite_all |= source.was_unreadable and job.rewrites  # Its neighbours were denoised without it.
        try:
            if wanted:
                source.refuse_foreign_outputs(force=options.force)
                digests[source.key] = digest
        except (FormatError, InputError) as error:
            yield error_result(options, source, error)._replace(digest=digest)
    if not digests:
        return
    volumes, total = volumes_of(job, list(samples), lambda path: samples[path].scan.header), len(samples)
    largest = max(alike_volumes(volumes) if job.repeats else [volumes[:1]], key=len)

    def whole(sample: Sample) -> Sample:
        return load.first_sample(options, sample.source) if light else sample

    # One method for all, since it is part of the new series' identity.
    operation = Operation.choose(
        options, whole(samples[largest[0].slices[0].path]), series_header(largest), job.series
    )
    for together in _together(operation, volumes):
        slices = [header for volume in together for header in volume.slices]
        places = [*zip(slices, count())]
        for number, volume in enumerate(together):
            places += [(copy, number * len(volume.slices) + at) for copy, at in volume.copies]
        if not (
            written := [(header, at) for header, at in places if samples[header.path].source.key in digests]
        ):
            continue
        if slices[0].parts > 1:  # A file that holds several volumes is read again as it is written.
            for header, _ in written:
                yield from _files(options, Job((samples.pop(header.path).source,), volume=together[0]))
            continue
        # Each gives up its pixels as they are stacked.
        is_stacked = _fit_stack(operation, together, samples[slices[0].path].source, light)
        given = (whole(samples.pop(header.path)) for header in slices)
        share = len(places) / total
        parts = list(operation.apply(given, series_header(together), share, slices=slices, light=is_stacked))
        share = (time.perf_counter() - started) / len(written)
        for header, at in written:
            sample = whole(samples.pop(header.path, parts[at][0]))
            result = operation.storable(sample.scan, parts[at][1]) if is_stacked else parts[at][1]
            rows, digest = [(sample.source, together[0].notes)], digests[sample.source.key]
            yield Delivery(
                operation,
                sample.scan.header,
                [(sample, result)],
                rows,
                time.perf_counter() - share,
                digest,
            )
        started = time.perf_counter()


def _fit_stack(operation: Operation, volumes: Sequence[Volume], source: InputFile, is_large: bool) -> bool:
    """Returns whether their samples are emptied as they are stacked."""
    header = series_header(volumes)
    is_stacked = operation.dimensions == 4 or (operation.dimensions == 3 and len(volumes[0].slices) > 1)
    if is_stacked and (is_large or operation.options.memory):
        budget.fit_stack(operation.options, operation.settings, header, source, has_phase=bool(source.phase))
    return is_stacked and is_large


def _together(operation: Operation, volumes: Sequence[Volume]) -> list[list[Volume]]:
    """The sets of volumes that are denoised as one."""
    return alike_volumes(volumes) if operation.dimensions == 4 else [[volume] for volume in volumes]


def _joined(options: ProcessingOptions, job: Job) -> Iterator[Delivery | FileResult]:
    """A series written as one file. Each slice keeps a row of its own, and all name the one output."""
    started, sources = time.perf_counter(), {options.locate(source.path): source for source in job.inputs}
    header, volumes = join_series([probe(path) for path in sources])
    job.inputs[0].refuse_foreign_outputs(force=options.force)

    def sample_of(part: Header) -> Sample:
        try:
            return load.first_sample(options, sources[part.path])
        except (FormatError, InputError) as error:
            problem = f"the series cannot be joined, because of {sources[part.path].path}: {cause(error)}"
            raise InputError(problem) from error

    def parts() -> Parts:
        """Each image type is a series of its own, and they may alternate in the output."""
        waiting, done = [part.path for volume in reversed(volumes) for part in reversed(volume.slices)], {}
        for together in _together(operation, volumes):
            slices = [part for volume in together for part in volume.slices]
            light = _fit_stack(
                operation, together, job.inputs[0], budget.samples_in(header) > budget.LARGE_SAMPLES
            )
            share = len(together) / len(volumes)
            for sample, result in operation.apply(
                map(sample_of, slices), series_header(together), share, slices=slices, light=light
            ):
                done[sample.scan.header.path] = sample, result, light
                while waiting and waiting[-1] in done:
                    sample, result, is_emptied = done.pop(waiting.pop())
                    sample = sample_of(sample.scan.header) if is_emptied else sample
                    yield sample, operation.storable(sample.scan, result) if is_emptied else result

    operation = Operation.choose(
        options, sample_of(volumes[0].slices[len(volumes[0].slices) // 2]), header, job.series
    )
    notes = {part.path: volume.notes for volume in volumes for part in volume.slices}
    rows = [(source, notes[path]) for path, source in sources.items() if path in notes]
    yield Delivery(operation, header, parts(), rows, started)
    for path in sources.keys() - notes.keys():
        reason = "not part of the volume: a scout, a copy of a slice, or a computed trace"
        yield options.result(sources[path], SKIPPED, reason)
