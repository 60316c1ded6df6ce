"""Jobs on several DICOM files: slices denoised as a volume, and a series written as one NIfTI."""

import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from denoise_cli.batch.delivery import Delivery
from denoise_cli.batch.errors import InputError, cause
from denoise_cli.batch.job import Job, Result, Source, Task
from denoise_cli.batch.load import Part, load_parts, stacked
from denoise_cli.batch.rows import SKIPPED
from denoise_cli.batch.scorecard import Scorecard
from denoise_cli.batch.treatment import Treatment
from denoise_cli.batch.work import digest_of, result_of, whole_file
from denoise_cli.engine import progress
from denoise_cli.engine.frame import Outcome
from denoise_cli.formats import FormatError, Volume, group_volumes, join_series, probe


def as_volumes(task: Task, job: Job) -> list[Result]:
    """A slice that cannot be read fails alone, and the rest are grouped again without it."""
    start = time.perf_counter()
    results = []
    sources: dict[Path, Source] = {}
    parts: dict[Path, Part] = {}
    digests: dict[Path, str] = {}
    deliveries: dict[Path, Delivery] = {}
    regained = False
    for source in sorted(job.sources, key=lambda source: source.finished):
        is_wanted = regained or not source.finished
        if not is_wanted and not deliveries:  # Nothing is left to write.
            break
        digest = digest_of(task, source)
        try:
            part = next(load_parts(task, source))
        except Exception as error:
            results += [result_of(error, task, source)] if is_wanted else []
            continue
        path = part.scan.header.path
        sources[path], parts[path], digests[path] = source, part, digest
        regained |= source.unread
        try:
            deliveries |= {path: Delivery(task, source, part.scan.header)} if is_wanted else {}
        except (FormatError, InputError) as error:
            results.append(result_of(error, task, source)._replace(digest=digest))
    for volume in group_volumes(part.scan.header for part in parts.values()):
        members = [*((header, index) for index, header in enumerate(volume.slices)), *volume.copies]
        wanted = [(header.path, index) for header, index in members if header.path in deliveries]
        notes = tuple(dict.fromkeys(job.notes + volume.notes))
        if len(volume.slices) == 1:
            results += [_alone(task, sources[path], notes) for path, _ in wanted]
        elif wanted:
            slices = [parts[header.path] for header in volume.slices]
            treatment = Treatment(task, sources[volume.slices[0].path], slices[0])
            with progress.part(len(members) / len(parts)):
                outcomes = list(_outcomes(task, treatment, volume, slices))
            share = (time.perf_counter() - start) / len(wanted)
            for path, index in wanted:
                source, delivery, outcome = sources[path], deliveries[path], outcomes[index]
                start, card = time.perf_counter(), Scorecard(task, source, treatment, parts[path])
                try:
                    with delivery.writing(treatment.provenance):
                        written = delivery.add(parts[path].scan, outcome.pixels)
                        card.add(parts[path], written, outcome.sigma, outcome.notes)
                    row = card.row(share + time.perf_counter() - start, [*notes, *delivery.notes])
                    results.append(Result(source.key, row, digests[path], delivery.files()))
                except Exception as error:
                    results.append(result_of(error, task, source)._replace(digest=digests[path]))
    return results


def as_one_file(task: Task, members: Sequence[Source]) -> list[Result]:
    """Each slice keeps a row of its own, and all of them name the one output."""
    start = time.perf_counter()
    sources = {Path(task.folder, source.path): source for source in members}
    header, volumes = join_series([probe(path) for path in sources])
    delivery = Delivery(task, members[0], header)
    first = sources[volumes[0].slices[0].path]
    treatment = Treatment(task, first, _load(task, first))
    cards = {}
    with delivery.writing(treatment.provenance):
        for volume in volumes:
            slices = [_load(task, sources[each.path]) for each in volume.slices]
            with progress.part(1 / len(volumes)):
                for part, outcome in zip(slices, _outcomes(task, treatment, volume, slices), strict=True):
                    path = part.scan.header.path
                    cards[path] = card = Scorecard(task, sources[path], treatment, part)
                    card.add(
                        part,
                        delivery.add(part.scan, outcome.pixels),
                        outcome.sigma,
                        outcome.notes + volume.notes,
                    )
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


def _outcomes(task: Task, treatment: Treatment, volume: Volume, slices: list[Part]) -> Iterator[Outcome]:
    if treatment.dimensions == 2 or len(slices) == 1:
        for part in slices:
            with progress.part(1 / len(slices)):
                outcome = treatment.apply(part)
            yield outcome
    else:
        whole = treatment.apply(stacked(task, slices, volume.spacing))
        yield from (Outcome(pixels, whole.sigma, whole.notes) for pixels in whole.pixels)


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
