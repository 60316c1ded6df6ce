"""The order in which the planes of an entry get their place in the page, as long as there is room."""

from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from denoise_cli.report.images import Images, Place

FEWEST_FRAMES = 5  # Of a slider. With more, fewer entries have pictures.
MOST_FRAMES = 200  # Of a slider, besides those that need a look.
MOST_PLANES = 4000  # Of an entry, over its slices and volumes.
REPEATS = 40  # The volumes in which the opening slice is shown before other slices are.


def least_planes(images: Images) -> int:
    """How many of the first in `by_priority` are always kept."""
    return min(images.depth, FEWEST_FRAMES) + min(images.volumes, FEWEST_FRAMES) - 1


def by_priority(images: Images) -> list[Place]:
    """A few along each slider, those that need a look, every slice in a few volumes, and further volumes."""
    volume, z = images.first
    volumes, slices = _spread(images.volumes, volume), _spread(images.depth, z)
    few = volumes[:FEWEST_FRAMES]
    places: Iterator[Place] = chain(
        ((volume, at) for at in slices[:FEWEST_FRAMES]),
        ((each, z) for each in few),
        images.wanted,
        ((each, z) for each in volumes[:REPEATS]),
        ((each, at) for at in slices for each in few),
        ((each, at) for each in volumes[FEWEST_FRAMES:] for at in slices),
    )
    return list(islice(dict.fromkeys(places), MOST_PLANES))


def _spread(count: int, first: int) -> list[int]:
    """`first`, the two ends, and then each time the place that is farthest from all those before it."""
    order = list(dict.fromkeys((first, 0, count - 1)))
    distances = abs(np.subtract.outer(order, np.arange(count))).min(axis=0)
    while len(order) < min(count, MOST_FRAMES):
        order.append(int(distances.argmax()))
        distances = np.minimum(distances, abs(np.arange(count) - order[-1]))
    return order
