"""One file: read, denoise, quantise, score and write."""

import time
import traceback
from contextlib import suppress
from pathlib import Path

from denoise_cli.batch.model.job import Result, Source, Task, content_digest, failure
from denoise_cli.batch.model.result_row import SKIPPED
from denoise_cli.batch.system.errors import cause
from denoise_cli.batch.worker.load import SPARES_COLOUR_FLOW, load_parts
from denoise_cli.batch.worker.operation import Treatment
from denoise_cli.batch.worker.save import Delivery
from denoise_cli.batch.worker.score import Scorecard
from denoise_cli.engine.runtime import progress
from denoise_cli.formats import NotAnImage


def whole_file(task: Task, source: Source, notes: tuple[str, ...] = ()) -> Result:
    """A 4-D file passes through one volume at a time."""
    start = time.perf_counter()
    digest = digest_of(task, source)
    parts = load_parts(task, source)
    part = next(parts, None)
    assert part is not None
    treatment = Treatment(task, source, part)
    if task.command != treatment.method == SPARES_COLOUR_FLOW and part.scan.channel_axis is not None:
        parts = load_parts(treatment.task, source)
        part = next(parts)
    delivery = Delivery(treatment.task, source, part.scan.header)
    card = Scorecard(source, treatment, part)
    with delivery.writing(treatment.provenance):
        while part is not None:
            with progress.part(1 / part.scan.header.parts):
                outcome = treatment.apply(part)
            card.add(part, delivery.add(part.scan, outcome.pixels), outcome.sigma, outcome.notes)
            del outcome, part  # Before the next volume is read.
            part = next(parts, None)
    row = card.row(time.perf_counter() - start, [*notes, *delivery.notes])
    return Result(source.key, row, digest, delivery.files())


def digest_of(task: Task, source: Source) -> str:
    """Taken before the files are read, so that a change during the work shows at the next run."""
    with suppress(OSError):  # Reading will say what is wrong.
        return content_digest(Path(task.folder, path) for path in source.files()) if source.output else ""
    return ""


def result_of(error: Exception, task: Task, source: Source) -> Result:
    if isinstance(error, NotAnImage) and not task.needs_image:
        return Result(source.key, task.row(source.path, SKIPPED, cause(error)))
    return failure(task, source, error)._replace(traceback="".join(traceback.format_exception(error)))
