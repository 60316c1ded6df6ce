"""`compare`: every fitting method and classic filter on one input, scored as if each had been written."""

import io
import math
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from denoise_cli.batch.model.job import Listener, Result, Source, Task
from denoise_cli.batch.model.request import Request
from denoise_cli.batch.model.result_row import FAILED, Row
from denoise_cli.batch.planning.discovery import find
from denoise_cli.batch.planning.plan import Partners
from denoise_cli.batch.results.html_report import scan_views
from denoise_cli.batch.system.errors import InputError, cause
from denoise_cli.batch.worker.load import Part, load_parts
from denoise_cli.batch.worker.operation import Treatment, surveyed
from denoise_cli.batch.worker.score import Scorecard
from denoise_cli.engine import baselines
from denoise_cli.engine.data.image import DenoiseResult
from denoise_cli.formats import Encoding, FormatError, Provenance, Scan, Writer, plan_output
from denoise_cli.formats.storage import Array
from denoise_cli.report import View

UNFILTERED = "none"
# A classic filter works in 3-D on a volume this thick and this near to cubic voxels, else slice by slice.
_LEAST_DEPTH, _MOST_ANISOTROPY = 16, 2


def compare(
    request: Request, task: Task, listener: Listener, *, pictures: bool
) -> list[tuple[Row, list[View]]]:
    """A row for each filter, the best first if there is a reference. `task.settings` holds every method."""
    (source,) = find(request.inputs)
    try:
        if source.problem:
            raise InputError(source.problem[1])
        Partners(request, [source]).attach(source)
        part = next(load_parts(task, source))
    except (FormatError, InputError, OSError, MemoryError) as error:
        row = task.row(source.path, FAILED, cause(error))
        listener.finish(Result(source.key, row))
        return [(row, [])]
    contest = _Contest(task, source, part, listener, pictures)
    fittest = surveyed(part).choice.method
    methods = [fittest, *(method for method in task.settings if method != fittest and _fits(method, part))]
    listener.begin(len(methods) + len(baselines.FILTERS) + bool(source.reference))
    for method in methods:
        contest.enter(method, lambda treatment: treatment.apply(part))
    for name in baselines.FILTERS:
        contest.enter(name, contest.classic_filter)
    if not source.reference:
        return contest.entries
    contest.enter(UNFILTERED, lambda _: DenoiseResult(part.scan.pixels, notes=("the input as it is",)))
    return sorted(contest.entries, key=lambda entry: -float(entry[0].psnr or "-inf"))


def _fits(method: str, part: Part) -> bool:
    scan = part.scan
    if method == "nlm3d":
        return scan.is_volume or scan.modality == "MR"
    if method == "pixon-diffusion":  # CT and MR have no speckle.
        return scan.modality not in ("CT", "MR") and not scan.is_volume
    return True


class _Contest:
    def __init__(self, task: Task, source: Source, part: Part, listener: Listener, pictures: bool) -> None:
        self.entries: list[tuple[Row, list[View]]] = []
        self._task, self._source, self._part = task, source, part
        self._listener, self._pictures = listener, pictures

    def enter(self, name: str, run: Callable[[Treatment], DenoiseResult]) -> None:
        task, scan = replace(self._task, command=name), self._part.scan
        treatment, pictures = Treatment(task, self._source, self._part), []
        try:
            start = time.perf_counter()
            outcome = run(treatment)
            seconds = time.perf_counter() - start
            written = _as_written(scan, outcome.pixels)
            card = Scorecard(self._source, treatment, self._part)
            card.add(self._part, written, outcome.sigma, outcome.notes)
            row = card.row(seconds, [f"the first of {scan.header.parts} volumes"] * (scan.header.parts > 1))
            if self._pictures and name != UNFILTERED:
                pictures = scan_views(scan, written, task.window, self._sigma() or outcome.sigma or 0)
        except (ValueError, FormatError, MemoryError) as error:
            row = task.row(self._source.path, FAILED, f"{name}: {cause(error)}")
        self.entries.append((row, pictures))
        self._listener.finish(Result(name, row._replace(output=name)))

    def classic_filter(self, treatment: Treatment) -> DenoiseResult:
        """It is told the noise that the fittest method measured, and is tuned on any reference."""
        part, window = self._part, self._task.window
        if not (sigma := self._sigma()):
            return DenoiseResult(part.scan.pixels, notes=("no noise is known; the image is unchanged",))
        colour = part.scan.channel_axis is not None
        noisy, clean = (
            np.moveaxis(each, -1, 0) if colour else each for each in (part.scan.pixels, part.clean)
        )
        outcome = baselines.apply(
            treatment.method,
            noisy,
            sigma,
            dimensions=3 if _is_solid(part.scan) else 2,
            valid=None if part.chosen is None else np.broadcast_to(part.chosen, noisy.shape),
            reference=np.where(True if part.counted is None else part.counted, clean, np.nan)
            if self._source.reference
            else None,
            bounds=(window[0] - window[1] / 2, window[0] + window[1] / 2)
            if window
            else (-math.inf, math.inf),
        )
        return replace(outcome, pixels=np.moveaxis(outcome.pixels, 0, -1)) if colour else outcome

    def _sigma(self) -> float:
        """The first entry is the fittest method's. Its noise also sets one scale for all the residuals."""
        return float(self.entries[0][0].sigma or 0) if self.entries else 0


def _is_solid(scan: Scan) -> bool:
    steps = scan.spacing or (1,)
    deep = scan.is_volume and min(scan.header.shape[-3:]) >= _LEAST_DEPTH
    return deep and max(steps) <= _MOST_ANISOTROPY * min(steps)


def _as_written(scan: Scan, pixels: Array) -> Array:
    """What the input's own type would hold, as the writer of a picture reports it."""
    target = plan_output(scan.header, Path("unused.png"), Encoding(picture=True))
    return Writer(target, Provenance("compare"), {target.path: io.BytesIO()}).add(scan, pixels)
