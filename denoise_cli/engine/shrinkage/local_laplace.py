"""Shrink complex coefficients by their magnitudes, against noise that differs by subband and by place."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.halving import onto_children
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.shrinkage.local_energy import (
    by_orientations,
    energy,
    mean_row,
    noise_at,
    scale_row,
    scratch_rows,
)
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

# The threshold, in noise variance over signal deviation. Higher is smoother, and loses faint texture.
_THRESHOLD = 1.5
_COARSER = 1.08  # What each level adds to that, up to the fourth: coarse errors are the blotchy ones.
# The share of the noise subtracted from the local energy. Under 1,
# so that a low local energy by chance does not zero a coefficient.
_NOISE_SHARE = np.float32(0.54)
_LEAST_SIGNAL = np.float32(0.02)
_LEAST_SIZE = np.float32(1e-12)  # The fast inverse root of zero is NaN.
_PARENT_OFFSET = np.float32(0.26)  # The weight of the signal under a parent that was all noise, against 1.26.
_NEIGHBOURS = np.float32(0.86)  # How much the 3x3 mean adds to a coefficient's own energy.
_PILOT_NEIGHBOURS = np.float32(0.12)  # The same for the Wiener filter.
_WIENER_NOISE = np.float32(1.08)  # Over 1, for the noise that is left in the pilot.


def shrink_magnitudes(
    pyramid: Pyramid, noise: NoiseModel, depth: int, neighbourhood: int = 7, out: Pyramid | None = None
) -> None:
    """The MAP estimate under a Laplace prior, whose deviation follows the neighbours and the parent.

    It replaces the coefficients of `out`, or else the pyramid's own.
    """
    parents: Array = np.ones((6, 1, 1), np.float32)
    for level, bands in reversed(list(enumerate(pyramid.levels[:depth]))):
        threshold = np.float32(_THRESHOLD * _COARSER ** min(level, 3))
        gains = np.empty((6 if level else 0, *bands.shape[2:]), np.float32)
        by_orientations(
            _soft_threshold,
            bands,
            *noise_at(noise, level),
            neighbourhood,
            threshold,
            parents,
            gains,
            (out or pyramid).levels[level],
        )
        parents = gains


def pilot_estimate(pyramid: Pyramid, noise: NoiseModel) -> Pyramid:
    """A pilot for the Wiener filter, leaving the pyramid as it was."""
    pilot = replace(pyramid, levels=[np.empty_like(bands) for bands in pyramid.levels])
    shrink_magnitudes(pyramid, noise, len(pyramid.levels), out=pilot)
    dual_tree.project_coarse_levels(pilot)
    return pilot


def wiener(pyramid: Pyramid, pilot: Pyramid, noise: NoiseModel) -> Array:
    """A Wiener filter with each coefficient's signal energy from the pilot. It overwrites the pyramid."""
    for level, bands in enumerate(pyramid.levels):
        by_orientations(_wiener, bands, *noise_at(noise, level), pilot.levels[level])
    return dual_tree.inverse(pyramid)


@kernel
def _soft_threshold(
    bands: Array, sigma_maps: Array, scales: Array, neighbourhood: int, threshold: np.float32, parents: Array,
    gains: Array, shrunk: Array, start: int, stop: int,
) -> None:  # fmt: skip
    """Fill `shrunk`, and leave in `gains`, unless it is empty, the share of each that was kept."""
    height, width = bands.shape[2:]
    own, rows = empty((height, width), np.float32), scratch_rows(5, width)
    line, near, wide, above, kept = rows[0], rows[1], rows[2], rows[3, :width], rows[4, :width]
    for orientation in range(start, stop):
        band = bands[orientation]
        energy(band, sigma_maps[orientation % len(sigma_maps)], scales[orientation], own)
        for y in range(height):
            if y % 2 == 0:
                onto_children(above, parents[orientation, min(y // 2, parents.shape[1] - 1)])
            mean_row(own, y, 3, line, near)
            mean_row(own, y, neighbourhood, line, wide)
            out = gains[orientation, y] if len(gains) else kept
            for x in range(width):
                signal = max(wide[x] - _NOISE_SHARE, _LEAST_SIGNAL) * (_PARENT_OFFSET + above[x])
                size = max(own[y, x] + _NEIGHBOURS * near[x], _LEAST_SIZE)
                out[x] = max(np.float32(1) - threshold / np.sqrt(size * signal), np.float32(0))
            scale_row(band, y, out, shrunk[orientation])


@kernel
def _wiener(bands: Array, sigma_maps: Array, scales: Array, pilot: Array, start: int, stop: int) -> None:
    height, width = bands.shape[2:]
    own, rows = empty((height, width), np.float32), scratch_rows(2, width)
    line, near, gains = rows[0], rows[1], rows[1, :width]
    for orientation in range(start, stop):
        band = bands[orientation]
        energy(pilot[orientation], sigma_maps[orientation % len(sigma_maps)], scales[orientation], own)
        for y in range(height):
            mean_row(own, y, 3, line, near)
            for x in range(width):
                signal = own[y, x] + _PILOT_NEIGHBOURS * gains[x]
                gains[x] = signal / (signal + _WIENER_NOISE)
            scale_row(band, y, gains, band)
