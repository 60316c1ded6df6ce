"""Gather pieces from all over a plane or a volume that is too large to measure whole.

They lie side by side as they do in the image, so the sample's sigma map is a coarse one of the whole.
"""

import math
from dataclasses import replace
from itertools import groupby, product
from typing import Any

import numpy as np

from denoise_cli.engine.filters.block_dct import BLOCK
from denoise_cli.engine.image import Image

_MOST_SAMPLES = 3 << 20  # Of a plane. Measuring takes about 30 bytes for each.
_MOST_BLOCKS = 64_000  # Of a volume, which are as many as its estimate takes of any.
_PIECE = 128  # The side of a plane's pieces. Few of the cells in which noise is measured lie at their edges.
_ALIGNMENT = 16  # That of JPEG's blocks.
_MOST_READ = 1 << 21  # Pixels at a time.


def sample_of(image: Image, index: tuple[int, ...], period: int = 1) -> Image:
    """For the plane or volume at an index into the leading axes. A small plane is returned whole."""
    shape = image.shape[len(index) :]
    if len(shape) == 2 and len(image.pixels) * math.prod(shape) <= _MOST_SAMPLES:
        return image.part(index)
    places = _in_plane(shape, len(image.pixels), period) if len(shape) == 2 else _in_volume(shape)
    side = max(round((_MOST_READ / len(image.pixels)) ** (1 / len(shape))), BLOCK)
    runs = [[list(run) for _, run in groupby(enumerate(own), lambda pair: pair[1] // side)] for own in places]
    size, arrays = tuple(map(len, places)), dict[str, Any]()
    for together in product(*runs):
        box = tuple(slice(run[0][1], run[-1][1] + 1) for run in together)
        target = tuple(slice(run[0][0], run[-1][0] + 1) for run in together)
        chosen: Any = np.ix_(*([at - run[0][1] for _, at in run] for run in together))
        part = image.part((*index, *box))
        if "pixels" not in arrays:
            arrays["pixels"] = np.empty((len(part.pixels), *size), part.pixels.dtype)
        arrays["pixels"][:, *target] = part.pixels[:, *chosen]
        for name in ("valid", "mask", "sigma_map"):
            if (own := getattr(part, name)) is not None:
                if name not in arrays:
                    arrays[name] = np.ones(size, own.dtype)
                arrays[name][target] = own[chosen]
    return replace(part, **arrays, phase=None, pattern=None, is_sample=True)


def _in_plane(shape: tuple[int, ...], channels: int, period: int) -> list[list[int]]:
    piece, step = _PIECE * period, _ALIGNMENT * period
    pieces = max(_MOST_SAMPLES / channels / piece**2, 1)
    across = min(max(math.sqrt(pieces * shape[1] / shape[0]), 1), pieces)
    places = []
    for length, wanted in zip(shape, (pieces / across, across), strict=True):
        count = max(int(wanted), 1)
        starts = (int((at + 0.5) * length / count - piece / 2) // step * step for at in range(count))
        is_all = count * (piece + step) >= length
        places.append([*range(length)] if is_all else [at for s in starts for at in range(s, s + piece)])
    return places


def _in_volume(shape: tuple[int, ...]) -> list[list[int]]:
    """The blocks that the estimate would take from the whole."""
    corners, stride = [max(length - BLOCK + 1, 1) for length in shape], BLOCK
    while math.prod(-(-count // stride) for count in corners) > _MOST_BLOCKS:
        stride += 1
    return [
        [
            at
            for start in range((count - 1) % stride // 2, count, stride)
            for at in range(length)[start:][:BLOCK]
        ]
        for length, count in zip(shape, corners, strict=True)
    ]
