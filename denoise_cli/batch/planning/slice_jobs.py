"""Jobs for series that are denoised slice by slice, each perhaps with the two slices beside it.

A result depends on those three files and on the series' witnesses, however the series is cut into jobs.
Finished slices are read as neighbours, and never written again.
"""

import math
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

from denoise_cli import formats
from denoise_cli.batch.model.job import Adjacent, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.worker.slice_spacing import series_obstacle
from denoise_cli.formats import Header

_SLICES_PER_JOB = 16  # Each job reads two more. Longer jobs share the cores less evenly.
_MANY_JOBS = 5  # From here on, the last job is cut in four and the one before it in two.


def _takes_adjacent(options: ProcessingOptions, header: Header) -> bool:
    wanted = any(settings.across_slices for settings in options.settings.values())
    return wanted and header.is_slice


def slice_jobs(
    options: ProcessingOptions, slices: Iterable[tuple[InputFile, Header]], large_pixels: int
) -> Iterator[Job]:
    """Files at one place are taken for copies, since only their pixels could tell otherwise."""
    places: dict[Any, list[tuple[InputFile, Header]]] = defaultdict(list)
    for source, header in sorted(slices, key=lambda pair: pair[0].key):
        info = header.series
        place = (
            info and header.geometry and (info.key, info.contrast, info.order, header.geometry, header.shape)
        )
        places[place or source.key].append((source, header))
    files = {same[0][1].path: [source for source, _ in same] for same in places.values()}
    for volume in formats.group_volumes(same[0][1] for same in places.values()):
        in_order = [files[header.path] for header in volume.slices]
        across = _takes_adjacent(options, volume.slices[0])
        obstacle = series_obstacle(volume.slices) if across and len(in_order) > 1 else None
        notes = (*volume.notes, *filter(None, [obstacle])) if across else ()
        members = [
            *((same, at) for at, same in enumerate(in_order)),
            *((files[c.path], at) for c, at in volume.copies),
        ]
        todo = [
            (
                source,
                Adjacent(_beside(source, in_order, at) if across and not obstacle else (), notes, min(at, 1)),
            )
            for same, at in members
            for source in same
            if source.pending
        ]
        yield from in_jobs(todo, _SLICES_PER_JOB, math.prod(volume.slices[0].shape) >= large_pixels)


def in_jobs(todo: Sequence[tuple[InputFile, Adjacent]], most: int, large: bool) -> Iterator[Job]:
    """A long series ends in shorter jobs, so that the workers finish together."""
    jobs = math.ceil(len(todo) / most)
    cuts = [len(todo) * number // max(jobs, 1) for number in range(jobs + 1)]
    if jobs >= _MANY_JOBS:
        cuts += [(cuts[-3] + cuts[-2]) // 2, *(cuts[-2] + (cuts[-1] - cuts[-2]) * n // 4 for n in (1, 2, 3))]
    for start, stop in pairwise(sorted(set(cuts))):
        part = todo[start:stop]
        yield Job(tuple(source for source, _ in part), large, adjacent={s.key: a for s, a in part})


def _beside(source: InputFile, in_order: Sequence[Sequence[InputFile]], at: int) -> tuple[InputFile, ...]:
    """Of several files at a place, that with the most similar path: two exports of a series stay apart."""

    def likeness(other: InputFile) -> int:
        return len(os.path.commonprefix([source.key, other.key]))  # noqa: RUF071  Names count too.

    return tuple(
        max(in_order[other], key=likeness) for other in (at - 1, at + 1) if 0 <= other < len(in_order)
    )
