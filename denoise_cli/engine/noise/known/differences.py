"""Find the noise of an image from a repeat of it, or from a clean twin.

The other image is moved onto it by a Fourier shift, which leaves its noise as strong as it was. What then
differs and is a small linear filter of the scene, tile by tile, is put down to drift in exposure, focus or
position. The noise in the difference of two repeats is independent of that in their mean, so the fit takes
no more of it than its few degrees of freedom.
"""

import math
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage
from skimage.registration import phase_cross_correlation

from denoise_cli.engine.arrays import Array, Floats, Mask, finite
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.tiling import tiles

_FURTHEST_SHIFT = 0.15  # Of the side. Scenes that are further apart are not repeats.
_SHIFT_STEPS = 20  # To a pixel. The fit takes up the rest.
_WORTH_SHIFTING = (
    0.97  # The share of the difference's variance that a shift may leave. Noise alone keeps more.
)
_PADDING = 16  # Pixels. A Fourier shift wraps around.
_DEEP = 8  # Slices. A thinner volume is shifted within its slices only.
_TILE = 96  # Pixels. Noise that is coarser than this counts as drift.
_CHANGE_WINDOW = 7
_CHANGED = 12  # Times the median, which is 8 deviations of Gaussian noise.
_REACH = 2  # Of the filter that is fitted, in pixels.
_PIXELS_PER_TERM = 10  # A tile with fewer is left out.


class Difference(NamedTuple):
    """By channel, z, y and x: the noise, which is 0 where not `valid`, and the scene without it."""

    noise: Array
    scene: Array
    valid: Mask


def difference(
    noisy: Floats, other: Floats, valid: Mask | None, other_valid: Mask | None, *, is_clean: bool
) -> Difference:
    """Both are indexed by channel, z, y and x. `is_clean` says that the `other` has no noise to speak of."""
    first, here = _filled(noisy, valid)
    second, there = _filled(other, other_valid)
    if (shift := _shift(first.mean(axis=0), second.mean(axis=0))).any():
        second = np.stack([_shifted(channel, shift) for channel in second])
        there = ndimage.shift(there.astype(np.float32), shift, order=1) > 0.999
    known = here & there
    scene, change = (second, first - second) if is_clean else ((first + second) / 2, first - second)
    noise = np.zeros_like(first)
    for is_last in (False, False, True):
        for channel, z in np.ndindex(first.shape[:2]):
            noise[channel, z] = _unexplained(change[channel, z], scene[channel], z, known[z])
        if is_last or not (moved := _moved(noise.mean(axis=0), known)).any():
            break
        known &= ~moved
    noise *= known
    if is_clean:
        return Difference(noise, first - noise, known)
    return Difference(noise / np.float32(math.sqrt(2)), scene, known)


def _moved(residual: Array, known: Mask) -> Mask:
    """Where a patch of the scene has changed. Noise of any level has a fixed share in its local mean."""
    if not known.any():
        return known
    mean = local_mean(residual, _CHANGE_WINDOW)
    fine = local_mean(abs(residual - mean), _CHANGE_WINDOW)
    shares = abs(mean) / np.maximum(fine, np.float32(0.1 * fine[known].mean() or 1))
    changed = known & (shares > _CHANGED * quantile(shares[known]))
    return local_mean(changed.astype(np.float32), 2 * _CHANGE_WINDOW - 1) > 1e-3


def _filled(channels: Floats, valid: Mask | None) -> tuple[Array, Mask]:
    known = finite(channels, valid)
    filled = np.stack([fill_invalid(np.ascontiguousarray(own, np.float32), known) for own in channels])
    return filled, np.ones(channels.shape[1:], bool) if known is None else known.copy()


def _shift(first: Array, second: Array) -> np.ndarray:
    """How far `second` must move along z, y and x. It is 0 unless that clearly makes the two more alike."""
    still, is_deep = np.zeros(3), len(first) >= _DEEP
    pair = [volume if is_deep else volume.mean(axis=0, keepdims=True) for volume in (first, second)]
    if not all(map(np.ptp, pair)):
        return still
    window = math.prod(np.ix_(*(np.hanning(side + 2)[1:-1] ** 0.5 for side in pair[0].shape)))
    # Slow changes of brightness would hold the peak at zero.
    details = [(own - ndimage.uniform_filter(own, (1, 15, 15))) / own.std() * window for own in pair]
    shift = phase_cross_correlation(*details, upsample_factor=_SHIFT_STEPS, normalization=None)[0]
    if not shift.any() or (abs(shift) > _FURTHEST_SHIFT * np.array(first.shape)).any():
        return still
    inner = tuple(slice(reach, -reach or None) for reach in np.ceil(abs(shift)).astype(int))
    before, after = (
        1 - np.corrcoef(pair[0][inner].ravel(), own[inner].ravel())[0, 1]
        for own in (pair[1], _shifted(pair[1], shift))
    )
    return shift if after < _WORTH_SHIFTING * before else still


def _shifted(volume: Array, shift: np.ndarray) -> Array:
    margins = [_PADDING if step else 0 for step in shift]
    # An odd length has no Nyquist frequency, whose noise a shift would lose.
    widths = [(m, m + (side + 1) % 2 * bool(m)) for m, side in zip(margins, volume.shape, strict=True)]
    origin = volume.mean()
    padded = np.pad(volume - origin, widths, "symmetric")
    moved = fft.irfftn(ndimage.fourier_shift(fft.rfftn(padded), shift, padded.shape[-1]), padded.shape)
    inner = tuple(slice(m, m + side) for m, side in zip(margins, volume.shape, strict=True))
    return np.add(moved[inner], origin, dtype=np.float32)


def _unexplained(change: Array, scene: Array, z: int, known: Mask) -> Array:
    """What a fit to the scene around each pixel leaves of a slice. It clears `known` where none fits."""
    (height, width), padded = change.shape, np.pad(scene[z], _REACH, "edge")
    terms = [padded[y : y + height, x : x + width] for y, x in product(range(2 * _REACH + 1), repeat=2)]
    terms += [scene[other] for other in (z - 1, z + 1) if 0 <= other < len(scene)]
    left = np.zeros_like(change)
    for tile in tiles(change.shape, (_TILE, _TILE), (0, 0)):
        inside = known[tile.core]
        if (count := np.count_nonzero(inside)) < _PIXELS_PER_TERM * len(terms):
            inside[:] = False
            continue
        design = np.stack([term[tile.core][inside] for term in terms]).astype(float)
        design -= design.mean(axis=1, keepdims=True)
        values = change[tile.core][inside].astype(float)
        values -= values.mean()
        values -= np.linalg.lstsq(design @ design.T, design @ values, rcond=1e-10)[0] @ design
        left[tile.core][inside] = values * math.sqrt(count / (count - len(terms) - 1))
    return left
