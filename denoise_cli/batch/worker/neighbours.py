"""Give each slice, frame or volume the others that it is denoised with."""

import math
from collections.abc import Iterable, Iterator
from itertools import chain, pairwise

from denoise_cli.batch.worker.load import Sample, image_of
from denoise_cli.engine.catalog import around
from denoise_cli.engine.image import Image
from denoise_cli.formats import Header


def with_adjacent_slices(slices: Iterable[Sample]) -> Iterator[Sample]:
    """Only three are in memory at a time."""
    before: tuple[Image, ...] = ()
    prepared = ([(sample, image_of(sample.scan))] for sample in slices)
    for ((sample, image),), after in pairwise(chain(prepared, [[]])):
        yield sample._replace(adjacent=(*before, *(other for _, other in after)), earlier=len(before))
        before = (image,)


def with_adjacent_volumes(volumes: Iterable[Sample], header: Header, reach: int) -> Iterator[Sample]:
    """For the parts of a file, in order. Only the time points within twice the `reach` are in memory."""
    axis = header.axes.index("time")
    count, stride = header.shape[axis], math.prod(header.shape[axis + 1 : -3])
    unread, held = enumerate(volumes), dict[int, tuple[Sample, Image]]()
    for part in range(header.parts):
        at = part // stride % count
        places = around(at, count, reach)
        parts = [part + (other - at) * stride for other in places]
        held = {number: own for number, own in held.items() if number >= parts[0] - stride + 1}
        while parts[-1] not in held:
            number, sample = next(unread)
            held[number] = sample, image_of(sample.scan)
        beside = tuple(held[number][1] for number in parts if number != part)
        yield held[part][0]._replace(adjacent=beside, earlier=at - places.start, along="time")
    next(unread, None)  # A reader checks the end of its file then.
