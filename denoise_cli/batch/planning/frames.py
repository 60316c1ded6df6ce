"""`--frames`: each folder of like pictures is one sequence, in the natural order of their names."""

import hashlib
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

from denoise_cli.batch.model.job import Adjacent, InputFile, Job
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.planning.slice_jobs import in_jobs
from denoise_cli.engine.catalog import METHODS, NEIGHBOURS, Role, around
from denoise_cli.formats import Header

_FRAMES_PER_JOB = 48  # Each job reads ten or fourteen more.


def is_frame(options: ProcessingOptions, header: Header) -> bool:
    """A DICOM file has its own series."""
    return options.frames and len(header.shape) == 2 and header.series is None


def sequence_hash(source: InputFile, header: Header) -> str:
    """It is the same after the input folder has moved."""
    likeness = os.path.dirname(source.name), header.format, header.shape, header.channels, header.dtype
    return hashlib.sha256(repr(likeness).encode()).hexdigest()[:16]


def natural_order(source: InputFile) -> tuple[object, ...]:
    """`f9` comes before `f10`."""
    name = os.path.basename(source.key)
    words = re.split("([0-9]+)", name.casefold())
    return [int(word) if at % 2 else word for at, word in enumerate(words)], name


def frame_jobs(
    options: ProcessingOptions, frames: Iterable[tuple[InputFile, Header]], large_pixels: int
) -> Iterator[Job]:
    """Finished frames are read as neighbours, and never written again."""
    sequences = defaultdict(list)
    for source, header in sorted(frames, key=lambda pair: natural_order(pair[0])):
        sequences[source.series, os.path.dirname(source.key)].append((source, header))
    # A method for volumes takes each file as one slice, and has no option for the slices beside that.
    is_planar = options.command not in METHODS or METHODS[options.command].dimensions == 2
    along: Role = "space" if "Z" in (options.axes or "") and is_planar else "time"
    uses = (
        own for own in options.settings.values() if (own.across_frames, own.across_slices)[along == "space"]
    )
    reach = max((NEIGHBOURS[settings.preset] for settings in uses), default=0)
    for sequence in sequences.values():
        todo = []
        for at, (source, _) in enumerate(sequence):
            if source.pending:
                places = around(at, len(sequence), reach)
                beside = tuple(sequence[other][0] for other in places if other != at)
                todo.append((source, Adjacent(beside, (), at - places.start, along)))
        yield from in_jobs(todo, _FRAMES_PER_JOB, math.prod(sequence[0][1].shape) >= large_pixels)
