"""One job: read, denoise, quantise, score and write."""

import statistics
import time
import traceback
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import chain, repeat
from pathlib import Path

from denoise_cli.batch.atomic import replacing
from denoise_cli.batch.errors import InputError, cause
from denoise_cli.batch.job import Job, Result, Source, Task, content_digest, failure
from denoise_cli.batch.load import both, chosen_pixels, partner_parts, reference_pixels, refuse_foreign
from denoise_cli.batch.rows import METRICS, OK, SKIPPED, Row, figure
from denoise_cli.batch.treatment import Treatment
from denoise_cli.formats import MAX_PIXELS, Header, NotAnImage, Scan, Target, Writer, plan_output, read_parts
from denoise_cli.metrics import measure


def work(task: Task, job: Job) -> list[Result]:
    (source,) = job.sources
    try:
        return [_whole_file(task, source)]
    except Exception as error:
        return [_result_of(error, task, source)]


def _whole_file(task: Task, source: Source) -> Result:
    start = time.perf_counter()
    digest = content_digest(Path(task.folder, path) for path in source.files())
    limit = task.max_pixels or MAX_PIXELS
    scans = read_parts(
        Path(task.folder, source.path), limit=limit, ultrasound=task.command == "pixon-diffusion"
    )
    first = next(scans)
    header = first.header
    targets = _targets(task, source, header)
    treatment = Treatment(task, source, first)
    references, masks = (_partners(task, source, role, header) for role in ("reference", "mask"))
    scores, sigmas, notes = [], [], list(treatment.notes)
    with _writing(task, targets, treatment) as writers:
        for scan, reference, mask in zip(chain([first], scans), references, masks, strict=False):
            chosen = chosen_pixels(scan, mask)
            clean, valid = reference_pixels(reference, scan) if reference else (scan.pixels, None)
            outcome = treatment.apply(scan, chosen)
            written = writers[0].add(scan, outcome.pixels) if writers else outcome.pixels
            if len(writers) > 1:
                writers[1].add(scan, scan.pixels - written)
            scores.append(
                measure(
                    written,
                    clean,
                    data_range=task.data_range,
                    window=task.window,
                    eight_bit=(reference or scan).eight_bit,
                    mask=both(chosen, valid),
                    channel_axis=scan.channel_axis,
                    volume=scan.is_volume,
                )
            )
            sigmas += [] if outcome.sigma is None else [outcome.sigma]
            notes += [*scan.notes, *outcome.notes]
    notes += [note for writer in writers for note in writer.notes]
    figures = {
        name: figure(statistics.fmean(getattr(s, name) for s in scores)) for name in (*METRICS, "data_range")
    }
    row = Row(
        source.path,
        source.output,
        treatment.method,
        treatment.preset,
        OK,
        "reference" if source.reference else "input",
        sigma=figure(statistics.median(sigmas) if sigmas else None),
        seconds=f"{time.perf_counter() - start:.3f}",
        message="; ".join(dict.fromkeys(notes)),
        **figures,
    )
    return Result(source.key, row, digest, _written(source, targets))


def _partners(task: Task, source: Source, role: str, header: Header) -> Iterable[Scan | None]:
    if path := getattr(source, role):
        return partner_parts(role, Path(task.folder, path), header, task.max_pixels or MAX_PIXELS)
    return repeat(None)


def _targets(task: Task, source: Source, header: Header) -> list[Target]:
    targets = []
    for path, residual in ((source.output, False), (source.residual, True)):
        if path:
            named = task.names_output or (residual and task.names_residual)
            targets.append(
                plan_output(header, Path(task.folder, path), task.encoding(residual=residual), named=named)
            )
            refuse_foreign(task, targets[-1])
    return targets


@contextmanager
def _writing(task: Task, targets: list[Target], treatment: Treatment) -> Iterator[list[Writer]]:
    """The main output takes its place last, so that it never lacks the files that go with it."""
    try:
        with ExitStack() as files:
            writers = []
            for target in targets:
                streams = {path: files.enter_context(replacing(str(path))) for path in reversed(target.files)}
                writers.append(Writer(target, treatment.provenance, streams))
            yield writers
            for writer in writers:
                writer.finish()
    except OSError as error:
        if not targets:
            raise
        raise InputError(
            f"cannot write {str(targets[0].path).removeprefix(task.folder + '/')}: {cause(error)}"
        ) from error


def _written(source: Source, targets: list[Target]) -> tuple[tuple[str, int], ...]:
    return tuple(
        (typed.removesuffix(target.path.name) + path.name, path.stat().st_size)
        for typed, target in zip((source.output, source.residual), targets, strict=False)
        for path in reversed(target.files)
    )


def _result_of(error: Exception, task: Task, source: Source) -> Result:
    if isinstance(error, NotAnImage) and not task.names_output:
        return Result(source.key, task.row(source.path, SKIPPED, cause(error)))
    return failure(task, source, error)._replace(traceback="".join(traceback.format_exception(error)))
