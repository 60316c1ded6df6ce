"""Jobs on several DICOM files: slices denoised as a volume, and a series written as one NIfTI."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from denoise_cli.batch.model.job import Job, Result, Source, Task
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker.load import Part, load_parts, stacked
from denoise_cli.batch.worker.operation import Treatment
from denoise_cli.batch.worker.process_file import digest_of, result_of, whole_file
from denoise_cli.batch.worker.save import Delivery
from denoise_cli.batch.worker.score import Scorecard
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.engine.runtime import progress
from denoise_cli.formats import FormatError, group_volumes, join_series, probe


class _Slice(NamedTuple):
    source: Source
    part: Part
    digest: str
    wanted: bool  # To be written, and not only read for its neighbours' sake.


def as_volumes(task: Task, job: Job) -> list[Result]:
    """A slice that cannot be read fails alone, and the rest are grouped again without it."""
    start = time.perf_counter()
    loaded, results = _load_slices(task, job.sources)
    for volume in group_volumes(each.part.scan.header for each in loaded.values()):
        members = [*((header, index) for index, header in enumerate(volume.slices)), *volume.copies]
        wanted = [(loaded[header.path], index) for header, index in members if loaded[header.path].wanted]
        notes = tuple(dict.fromkeys(job.notes + volume.notes))
        if len(volume.slices) == 1:
            results += [_alone(task, each.source, notes) for each, _ in wanted]
        elif wanted:
            slices = [loaded[header.path].part for header in volume.slices]
            whole = stacked(task, slices, volume.spacing)
            treatment = Treatment(task, wanted[0][0].source, whole)
            with progress.part(len(members) / len(loaded)):
                outcomes = list(_outcomes(treatment, whole, slices))
            seconds = (time.perf_counter() - start) / len(wanted)
            results += [_write(each, treatment, outcomes[index], seconds, notes) for each, index in wanted]
            start = time.perf_counter()
    return results


def _load_slices(task: Task, sources: Sequence[Source]) -> tuple[dict[Path, _Slice], list[Result]]:
    """The slices that can be read, and the failures. Nothing more is read once nothing can be written."""
    loaded: dict[Path, _Slice] = {}
    failures = []
    regained = any_wanted = False
    for source in sorted(sources, key=lambda source: source.finished):
        if source.finished and not any_wanted and not regained:
            break
        wanted, digest = regained or not source.finished, digest_of(task, source)
        try:
            part = next(load_parts(task, source))
        except Exception as error:
            failures += [result_of(error, task, source)] if wanted else []
            continue
        regained |= source.unread  # Its volume was made without it, so all of that is written again.
        try:
            if wanted:
                Delivery(task, source, part.scan.header)
        except (FormatError, InputError) as error:
            failures.append(result_of(error, task, source)._replace(digest=digest))
            wanted = False
        any_wanted |= wanted
        loaded[part.scan.header.path] = _Slice(source, part, digest, wanted)
    return loaded, failures


def _write(
    each: _Slice, treatment: Treatment, outcome: DenoiseResult, seconds: float, notes: tuple[str, ...]
) -> Result:
    start, source, part = time.perf_counter(), each.source, each.part
    try:
        delivery, card = (
            Delivery(treatment.task, source, part.scan.header),
            Scorecard(source, treatment, part),
        )
        with delivery.writing(treatment.provenance):
            card.add(part, delivery.add(part.scan, outcome.pixels), outcome.sigma, outcome.notes)
        row = card.row(seconds + time.perf_counter() - start, [*notes, *delivery.notes])
        return Result(source.key, row, each.digest, delivery.files())
    except Exception as error:
        return result_of(error, treatment.task, source)._replace(digest=each.digest)


def as_one_file(task: Task, members: Sequence[Source]) -> list[Result]:
    """Each slice keeps a row of its own, and all of them name the one output."""
    start = time.perf_counter()
    sources = {Path(task.folder, source.path): source for source in members}
    header, volumes = join_series([probe(path) for path in sources])
    delivery = Delivery(task, members[0], header)
    treatment, cards = None, {}
    with ExitStack() as writing:
        for volume in volumes:
            slices = [_load(task, sources[each.path]) for each in volume.slices]
            whole = stacked(task, slices, volume.spacing) if len(slices) > 1 else slices[0]
            if treatment is None:
                treatment = Treatment(task, sources[volume.slices[0].path], whole)
                writing.enter_context(delivery.writing(treatment.provenance))
            with progress.part(1 / len(volumes)):
                for part, outcome in zip(slices, _outcomes(treatment, whole, slices), strict=True):
                    path = part.scan.header.path
                    cards[path] = card = Scorecard(sources[path], treatment, part)
                    written = delivery.add(part.scan, outcome.pixels)
                    card.add(part, written, outcome.sigma, outcome.notes + volume.notes)
    seconds = (time.perf_counter() - start) / len(cards)
    left_out = "not part of the volume: a scout, or a copy of a slice"
    return [
        Result(
            source.key,
            cards[path].row(seconds, delivery.notes)
            if path in cards
            else task.row(source.path, SKIPPED, left_out),
        )
        for path, source in sources.items()
    ]


def _outcomes(treatment: Treatment, whole: Part, slices: list[Part]) -> Iterator[DenoiseResult]:
    if treatment.dimensions == 2 or len(slices) == 1:
        for part in slices:
            with progress.part(1 / len(slices)):
                outcome = treatment.apply(part)
            yield outcome
    else:
        outcome = treatment.apply(whole)
        yield from (DenoiseResult(pixels, outcome.sigma, outcome.notes) for pixels in outcome.pixels)


def _alone(task: Task, source: Source, notes: tuple[str, ...]) -> Result:
    try:
        return whole_file(task, source, notes)
    except Exception as error:
        return result_of(error, task, source)


def _load(task: Task, source: Source) -> Part:
    try:
        return next(load_parts(task, source))
    except (FormatError, InputError) as error:
        raise InputError(f"the series cannot be joined, because of {source.path}: {cause(error)}") from error
