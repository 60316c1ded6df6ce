"""Find fringes, lattices and weaves that fill the frame. They leave no flat place to measure the noise in.

Noise has a smooth spectrum, so a peak in the spectrum is signal. The noise is measured without the
pattern, and what a method takes from the peaks is given back.
"""

from functools import cache, lru_cache

import numpy as np

from denoise_cli.engine.arrays import Array, median
from denoise_cli.engine.filters import short_fourier
from denoise_cli.engine.image import Block

_TILE = 32  # The side of the tiles in which a pattern is looked for first.
_TILES = 4  # So many each way.
_ASIDE = 3  # A bin is compared with those this far away, which the window's main lobe does not reach.
_STEPS = (0, _ASIDE), (_ASIDE, 0), (_ASIDE - 1, _ASIDE - 1), (_ASIDE - 1, 1 - _ASIDE)
# By how much a peak stands over the bins beside it. In the mean of 16 spectra of noise, no bin of 500
# reaches the first figure. In one spectrum, a bin reaches the second about once in 100 tiles.
_PEAK = 3.5
_PEAK_IN_ONE_TILE = 12.0


def find_peaks(block: Block) -> Array | None:
    """The share of each bin of `short_fourier.forward` that is a pattern's.

    It is None for nearly all images, which cost only the transforms of a few small tiles.
    """
    if min(block.pixels.shape) < _TILE or not _has_peaks(block):
        return None
    half = short_fourier.with_neighbours(
        np.square(abs(short_fourier.forward(block.pixels - block.pixels.mean())))
    )
    power = np.concatenate((half, np.roll(half[..., ::-1, -2:0:-1], 1, axis=-2)), axis=-1)
    highest, usual = _beside(power)
    peaks = power > _PEAK * highest
    for axis in (-2, -1):
        peaks = peaks | np.roll(peaks, 1, axis) | np.roll(peaks, -1, axis)
    shares = np.multiply(peaks, 1 - np.minimum(usual / (power + np.float32(1e-30)), 1), dtype=np.float32)
    return shares[..., : half.shape[-1]]


def pattern_in(image: Array, peaks: Array) -> Array:
    return short_fourier.inverse(short_fourier.forward(image - image.mean()) * peaks, image.shape)


def _has_peaks(block: Block) -> bool:
    """Whether the same peak is in all tiles, or some peak in most of them, as with curved fringes."""
    tiles = block.pixels.take(_tile_places(block.pixels.shape))
    count = tiles.shape[-1]
    tiles -= np.full(_TILE**2, _TILE**-2, np.float32) @ tiles.reshape(-1, count)
    across, down = _tapered_transforms()
    parts = down @ (across @ tiles.reshape(_TILE, -1)).reshape(-1, 2 * _TILE, count)
    np.square(parts, out=parts)
    in_tiles = (parts[:, :_TILE] + parts[:, _TILE:]).reshape(-1, count) + np.float32(1e-30)
    power = np.empty((len(in_tiles), count + 1), np.float32)
    power[:, 1:] = in_tiles
    # Each tile counts alike, so that a patch of strong texture does not pass for a pattern in all.
    power[:, 0] = np.exp(np.log(in_tiles) @ np.full(count, 1 / count, np.float32))
    bins, sides = _bins_beside()
    beside = power.take(sides[0], axis=0) + power.take(sides[1], axis=0)
    typical, *own = (2 * (power.take(bins, axis=0) / beside.max(axis=0)).T.copy().max(axis=1)).tolist()
    chance = max(_TILES / count**0.5, 1)
    return bool(typical > _PEAK * chance or median(own) > _PEAK_IN_ONE_TILE * chance)


@lru_cache(8)
def _tile_places(shape: tuple[int, ...]) -> np.ndarray:
    """Flat indices, by column, row and tile."""
    counts = (min(_TILES, 2 * n // _TILE - 1) for n in shape)
    rows, columns = (
        np.array(sorted({step * (n - _TILE) // max(count - 1, 1) for step in range(count)}))
        for n, count in zip(shape, counts, strict=True)
    )
    within = np.add.outer(np.arange(_TILE), np.arange(_TILE) * shape[1])
    return np.add.outer(within, np.add.outer(rows * shape[1], columns).ravel())


@cache
def _tapered_transforms() -> tuple[np.ndarray, np.ndarray]:
    """A tile's real transform along each axis, as real matrices. At this size they are quicker than the FFT.

    The first gives each frequency's real and imaginary row in turn, and the second all real rows first.
    """
    whole = np.fft.fft(np.eye(_TILE)) * np.sqrt(np.diag(short_fourier.taper(_TILE)))
    real, imaginary = whole.real.astype(np.float32), whole.imag.astype(np.float32)
    across = np.stack((real, imaginary), axis=1)[: _TILE // 2 + 1].reshape(-1, _TILE)
    return across, np.block([[real, -imaginary], [imaginary, real]])


@cache
def _bins_beside() -> tuple[np.ndarray, np.ndarray]:
    """In a tile's real transform, the bins that may be peaks, and those that `_beside` compares them with."""
    width = _TILE // 2 + 1
    rows, columns = np.nonzero(~_are_ends(_TILE)[:, :width])

    def flat(down: int, across: int) -> np.ndarray:
        y, x = rows + down, (columns + across) % _TILE
        return np.where(x < width, x * _TILE + y % _TILE, (_TILE - x) * _TILE + -y % _TILE)

    return flat(0, 0), np.array([[flat(sign * y, sign * x) for y, x in _STEPS] for sign in (1, -1)])


def _are_ends(side: int) -> np.ndarray:
    bins = abs(np.fft.fftfreq(side, 1 / side))
    ends = (bins < _ASIDE) | (bins > side // 2 - _ASIDE)
    return ends[:, np.newaxis] & ends


def _beside(power: Array) -> tuple[Array, Array]:
    """The highest and the mean power on either side of each bin, over four directions.

    An edge or a stripe makes a ridge in the spectrum, which is as high along itself and so is no peak. The
    lowest frequencies hold the scene, and at a period of two pixels demosaicing leaves peaks of noise.
    """
    padded = np.pad(power, [(0, 0)] * (power.ndim - 2) + [(_ASIDE, _ASIDE)] * 2, "wrap")
    side = power.shape[-1]

    def shifted(down: int, across: int) -> Array:
        return padded[..., _ASIDE + down :, _ASIDE + across :][..., :side, :side]

    pairs = np.stack([shifted(y, x) + shifted(-y, -x) for y, x in _STEPS]) / np.float32(2)
    highest = pairs.max(axis=0)
    highest[..., _are_ends(side)] = np.inf
    return highest, pairs.mean(axis=0)
