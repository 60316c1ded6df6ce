"""Shrink complex coefficients by their magnitudes, against noise that differs by subband and by place."""

import numpy as np

from denoise_cli.engine.frame import Image
from denoise_cli.engine.jit import helper, kernel
from denoise_cli.engine.local import local_mean
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.parallel import each
from denoise_cli.engine.wavelets import dual_tree
from denoise_cli.engine.wavelets.dual_tree import Pyramid
from denoise_cli.engine.wavelets.response import white_powers

# The threshold, in noise variance over signal deviation. Higher is smoother, and loses faint texture.
_THRESHOLD = 1.5
_COARSER = 1.08  # What each level adds to that, up to the fourth: coarse errors are the blotchy ones.
# The share of the noise taken off the local energy. Under 1, so that chance lows do not punch holes.
_NOISE_SHARE = np.float32(0.54)
_LEAST_SIGNAL = np.float32(0.02)
_ORPHAN = np.float32(0.26)  # The weight of the signal under a parent that was all noise, against 1.26.
_NEIGHBOURS = np.float32(0.86)  # How much the 3x3 mean adds to a coefficient's own energy.
_PILOT_NEIGHBOURS = np.float32(0.12)  # The same for the Wiener filter.
_WIENER_NOISE = np.float32(1.08)  # Over 1, for the noise that is left in the pilot.


def energy(pyramid: Pyramid, noise: NoiseModel, level: int, orientation: int) -> Image:
    """Each coefficient's squared magnitude, over the mean that noise alone would give it."""
    band = pyramid.levels[level][orientation]
    out = np.empty(band.shape[1:], np.float32)
    variance = noise.band_variance(level, orientation) * float(white_powers(level + 1)[level, orientation])
    _energy(band, noise.band_profile(orientation), np.float32(variance**-0.5), out)
    return out


def shrink_magnitudes(pyramid: Pyramid, noise: NoiseModel, depth: int, neighbourhood: int = 7) -> None:
    """The MAP estimate under a Laplace prior, whose deviation follows the neighbours and the parent."""

    def one(orientation: int) -> None:
        parents = np.ones((1, 1), np.float32)
        for level in reversed(range(depth)):
            own = energy(pyramid, noise, level, orientation)
            near, wide = local_mean(own, 3), local_mean(own, neighbourhood)
            threshold = np.float32(_THRESHOLD * _COARSER ** min(level, 3))
            _soft_threshold(pyramid.levels[level][orientation], own, near, wide, parents, threshold)
            parents = own

    each(one, range(6))


def first_estimate(pyramid: Pyramid, noise: NoiseModel) -> Image:
    """The image after `shrink_magnitudes`, leaving the pyramid as it was."""
    shrunk = pyramid.copy()
    shrink_magnitudes(shrunk, noise, len(pyramid.levels))
    return dual_tree.inverse(shrunk)


def wiener(pyramid: Pyramid, estimate: Image, noise: NoiseModel) -> Image:
    """Use up the pyramid in a Wiener filter that reads each coefficient's signal energy from `estimate`."""
    pilot = dual_tree.forward(estimate, len(pyramid.levels), pyramid.transform)

    def one(orientation: int) -> None:
        for level, bands in enumerate(pyramid.levels):
            own = energy(pilot, noise, level, orientation)
            _wiener(bands[orientation], own, local_mean(own, 3))

    each(one, range(6))
    return dual_tree.inverse(pyramid)


@helper
def onto_children(out: Image, parents: Image) -> None:
    """Repeat each value of a row of parents twice, and the last one as often as needed."""
    pairs = min(len(out) // 2, len(parents))
    for x in range(pairs):
        out[2 * x] = out[2 * x + 1] = parents[x]
    for x in range(2 * pairs, len(out)):
        out[x] = parents[len(parents) - 1]


@helper
def scale_row(band: Image, y: int, gains: Image) -> None:
    for part in range(2):
        row = band[part, y]
        for x in range(len(gains)):
            row[x] *= gains[x]


@kernel
def _energy(band: Image, profile: Image, scale: np.float32, out: Image) -> None:
    height, width = out.shape
    cells, scales = np.empty(width, np.uint64), np.empty(width, np.float32)
    for x in range(width):
        cells[x] = (2 * x + 1) * profile.shape[1] // (2 * width)
    current = -1
    for y in range(height):
        row = (2 * y + 1) * len(profile) // (2 * height)
        if row != current:
            current = row
            for x in range(width):
                scales[x] = profile[row, cells[x]]
            for x in range(width):
                scales[x] = scale / scales[x]
        for x in range(width):
            real, imaginary = scales[x] * band[0, y, x], scales[x] * band[1, y, x]
            out[y, x] = real * real + imaginary * imaginary


@kernel
def _soft_threshold(
    band: Image, own: Image, near: Image, wide: Image, parents: Image, threshold: np.float32
) -> None:
    """Shrink `band` in place, and leave in `own` the share of each coefficient that was kept."""
    height, width = own.shape
    above = np.empty(width, np.float32)
    for y in range(height):
        if y % 2 == 0:
            onto_children(above, parents[min(y // 2, len(parents) - 1)])
        for x in range(width):
            signal = max(wide[y, x] - _NOISE_SHARE, _LEAST_SIGNAL) * (_ORPHAN + above[x])
            size = own[y, x] + _NEIGHBOURS * near[y, x]
            own[y, x] = max(np.float32(1) - threshold / np.sqrt(size * signal), np.float32(0))
        scale_row(band, y, own[y])


@kernel
def _wiener(band: Image, own: Image, near: Image) -> None:
    for y in range(len(own)):
        for x in range(own.shape[1]):
            signal = own[y, x] + _PILOT_NEIGHBOURS * near[y, x]
            own[y, x] = signal / (signal + _WIENER_NOISE)
        scale_row(band, y, own[y])
