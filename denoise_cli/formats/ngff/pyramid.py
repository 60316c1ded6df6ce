"""Make each level of a pyramid from the one before it, by means over bins of pixels."""

import math
from collections.abc import Sequence

import numpy as np

from denoise_cli.formats.boxes import lengths, slabs
from denoise_cli.formats.ngff.nodes import ChunkedArray
from denoise_cli.formats.storage import Array, Storage


def reduce_level(larger: ChunkedArray, smaller: ChunkedArray, ratios: Sequence[float]) -> None:
    """`ratios` has the size of the smaller level's pixel over that of the larger's, along each axis."""
    bins = [_bins(*each) for each in zip(larger.shape, smaller.shape, ratios, strict=True)]
    factors = [math.ceil(before / after) for before, after in zip(larger.shape, smaller.shape, strict=True)]
    under_chunk = [math.ceil(side / factor) for side, factor in zip(larger.chunks, factors, strict=True)]
    storage = Storage(smaller.dtype)
    for block in slabs(smaller.shape, unit=smaller.unit):
        values = np.empty(lengths(block), smaller.dtype)
        for at in slabs(values.shape, math.prod(factors), under_chunk):
            parts = [each[outer][inner] for each, outer, inner in zip(bins, block, at, strict=True)]
            source = larger[tuple(slice(int(each[0, 0]), int(each[-1, 1])) for each in parts)]
            values[at] = storage.quantise(_means(source, [each - each[0, 0] for each in parts]))
        smaller[block] = values


def _bins(before: int, after: int, ratio: float) -> Array:
    """The start and the end of each pixel's bin. Where the scales do not fit the sizes, the sizes decide."""
    if not (ratio > 0 and abs(before / ratio - after) < 1):
        ratio = before / after
    edges = np.floor(np.arange(after + 1) * ratio + 0.5).astype(np.intp)
    starts = np.minimum(edges[:-1], before - 1)
    return np.stack([starts, np.clip(edges[1:], starts + 1, before)], axis=1)


def _means(values: Array, bins: Sequence[Array]) -> Array:
    for axis, each in enumerate(bins):
        if len(each) == values.shape[axis] and (each[:, 0] == np.arange(len(each))).all():
            continue
        sizes = each[:, 1] - each[:, 0]
        along = (-1, *[1] * (values.ndim - axis - 1))
        total = values.take(each[:, 0], axis).astype(np.float64)
        for step in range(1, sizes.max()):
            following = values.take(each[:, 0] + step, axis, mode="clip")
            np.add(total, following, out=total, where=(step < sizes).reshape(along))
        total /= sizes.reshape(along)
        values = total
    return values.astype(np.float64, copy=False)
