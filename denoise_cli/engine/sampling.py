"""Gather pieces from all over a plane or a volume that is too large to measure whole.

They lie side by side as they do in the image, so the sample's sigma map is a coarse one of the whole.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import groupby, product
from typing import Any

import numpy as np

from denoise_cli.engine.arrays import finite
from denoise_cli.engine.filters.block_dct import BLOCK
from denoise_cli.engine.image import Image, Sampled
from denoise_cli.engine.stages.mask.foreground import foreground_mask
from denoise_cli.engine.stages.sparse_counts import sparse_counts

_MOST_SAMPLES = 3 << 20  # Of a plane. Measuring takes about 30 bytes for each.
_MOST_DENOISED = 1 << 20
_LEAST_VALID = 0.33  # A volume's sample has 4 million valid voxels, or as many as fit 12 million in all.
_PIECE = 128  # The side of a plane's pieces. Few of the cells in which noise is measured lie at their edges.
_ALIGNMENT = 16  # That of JPEG's blocks.
_MOST_READ = 1 << 21  # Pixels at a time.


def sample_of(image: Image, index: tuple[int, ...], period: int = 1, *, is_small: bool = False) -> Image:
    """For the plane or volume at an index into the leading axes. A small plane is returned whole.

    A plane's sample `is_small` if it is to be denoised, which takes more memory than measuring does.
    """
    shape, most = image.shape[len(index) :], _MOST_DENOISED if is_small else _MOST_SAMPLES
    if len(shape) == 2 and len(image.pixels) * math.prod(shape) <= most:
        return image.part(index)
    if len(shape) == 2:
        return _gathered(image, index, _in_plane(shape, most // len(image.pixels), period))
    sample = _of_volume(image, index, 1)
    if (valid := _without_blanks(sample).valid) is None:
        return sample
    # Where part of a volume is blank, the estimate takes its blocks closer together. Blanks are found before
    # the blocks are cut out, since a block alone is too small to show them.
    share = min(max(float(valid.mean()), _LEAST_VALID * len(image.pixels)), 1)
    del sample, valid
    return _of_volume(image, index, share, _without_blanks)


def _without_blanks(volume: Image) -> Image:
    first, valid = np.ascontiguousarray(volume.pixels[0], np.float32), finite(volume.pixels, volume.valid)
    return (
        volume
        if sparse_counts(first, valid, volume.modality)
        else replace(volume, valid=foreground_mask(first, valid))
    )


def _gathered(
    image: Image,
    index: tuple[int, ...],
    places: list[list[int]],
    prepare: Callable[[Image], Image] | None = None,
) -> Image:
    """Without the mask, which the pieces might miss, and which has no bearing on the noise."""
    side = max(round((_MOST_READ / len(image.pixels)) ** (1 / len(places))), BLOCK)
    runs = [[list(run) for _, run in groupby(enumerate(own), lambda pair: pair[1] // side)] for own in places]
    size, arrays = tuple(map(len, places)), dict[str, Any]()
    for together in product(*runs):
        box = tuple(slice(min(at for _, at in run), max(at for _, at in run) + 1) for run in together)
        target = tuple(slice(run[0][0], run[-1][0] + 1) for run in together)
        chosen: Any = np.ix_(
            *([at - own.start for _, at in run] for run, own in zip(together, box, strict=True))
        )
        part = image.part((*index, *box))
        part = prepare(part) if prepare else part
        if "pixels" not in arrays:
            arrays["pixels"] = np.empty((len(part.pixels), *size), part.pixels.dtype)
        arrays["pixels"][:, *target] = part.pixels[:, *chosen]
        for name in ("valid", "sigma_map"):
            if (own := getattr(part, name)) is not None:
                if name not in arrays:
                    arrays[name] = np.ones(size, own.dtype)
                arrays[name][target] = own[chosen]
    return replace(part, **arrays, mask=None, phase=None, pattern=None)


def _in_plane(shape: tuple[int, ...], pixels: int, period: int) -> list[list[int]]:
    piece, step = _PIECE * period, _ALIGNMENT * period
    pieces = max(pixels / piece**2, 1)
    across = min(max(math.sqrt(pieces * shape[1] / shape[0]), 1), pieces)
    places = []
    for length, wanted in zip(shape, (pieces / across, across), strict=True):
        count = max(int(wanted), 1)
        starts = (int((at + 0.5) * length / count - piece / 2) // step * step for at in range(count))
        is_all = count * (piece + step) >= length
        places.append([*range(length)] if is_all else [at for s in starts for at in range(s, s + piece)])
    return places


def _of_volume(
    image: Image, index: tuple[int, ...], valid_share: float, prepare: Callable[[Image], Image] | None = None
) -> Image:
    """The blocks that the estimate would take from the whole."""
    from denoise_cli.engine.noise.volume.block_statistics import sampled_places

    shape, spacing = image.shape[-3:], image.spacing
    starts = sampled_places(shape, spacing[-3:] if spacing and len(spacing) > 2 else None, valid_share)
    # Where slices are thick, a block is thinner than this, and may lie at the very end.
    places = [
        [min(start + step, length - 1) for start in own for step in range(min(BLOCK, length))]
        for length, own in zip(shape, starts, strict=True)
    ]
    return replace(_gathered(image, index, places, prepare), sampled=Sampled(shape, starts))
