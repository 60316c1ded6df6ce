"""The classic filters that the papers compare with, each with the settings that give it a fair chance."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pywt
from numpy.typing import NDArray
from scipy import ndimage, signal
from skimage.restoration import denoise_wavelet

from denoise_cli.engine.arrays import Mask
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.result import Result

Float64Image = NDArray[np.float64]

_WAVELET = "sym8"
_LEVELS = 4
_TINY = 1e-12  # In units of the noise, in which every filter works.
# Settings are tried on a central part with sides this long: a larger one chooses better, and is slower.
_TRIAL_SIDE = {2: 512, 3: 48}
_WIDEST_3D_WINDOW = 5  # A wider cube only blurs, and its median takes minutes.


@dataclass(frozen=True)
class Classic:
    """`run` filters an image whose noise has deviation 1. Each setting lists its usual value first."""

    run: Callable[..., Float64Image]
    settings: Mapping[str, tuple[float, ...]]

    def candidates(self, dimensions: int) -> Iterator[dict[str, Any]]:
        for values in itertools.product(*self.settings.values()):
            chosen = dict(zip(self.settings, values, strict=True))
            if dimensions == 2 or chosen.get("window", 0) <= _WIDEST_3D_WINDOW:
                yield chosen


def _mean(image: Float64Image, window: int) -> Float64Image:
    return ndimage.uniform_filter(image, window)


def _median(image: Float64Image, window: int) -> Float64Image:
    return ndimage.median_filter(image, window)


def _hybrid_median(image: Float64Image, window: int) -> Float64Image:
    """The median of the centre and of the medians over a + and an x, within each slice."""
    dy, dx = abs(np.indices((window, window)) - window // 2)
    shapes = (np.array(shape, ndmin=image.ndim) for shape in (dx * dy == 0, dx == dy))
    return np.median([image, *(ndimage.median_filter(image, footprint=shape) for shape in shapes)], axis=0)


def _wiener(image: Float64Image, window: int, noise: float) -> Float64Image:
    # SciPy would pad with zeros.
    margin, offset = window // 2, image.mean()
    result = signal.wiener(np.pad(image - offset, margin, "symmetric"), window, noise**2)
    return result[(slice(margin, -margin),) * image.ndim] + offset


def _speckle_moments(image: Float64Image, window: int) -> tuple[Float64Image, Float64Image]:
    """The local mean, and the local variance over that which multiplicative noise alone would give."""
    mean = _mean(image, window)
    variance = np.maximum(_mean((image - image.mean()) ** 2, window) - (mean - image.mean()) ** 2, 0)
    power = (mean - min(image.min(), 0)) ** 2 + _TINY
    return mean, variance * power.mean() / power


def _lee(image: Float64Image, window: int, noise: float) -> Float64Image:
    mean, excess = _speckle_moments(image, window)
    return image - noise**2 / np.maximum(excess, noise**2) * (image - mean)


def _frost(image: Float64Image, window: int, damping: float) -> Float64Image:
    """A mean whose weights fall with distance, and faster where there is more than speckle."""
    decay = damping * _speckle_moments(image, window)[1]
    distances = np.linalg.norm(np.indices((window,) * image.ndim) - window // 2, axis=0)
    total, weights = np.zeros_like(image), np.zeros_like(image)
    for distance in np.unique(distances):
        ring, weight = distances == distance, np.exp(-decay * distance)
        total += weight * ndimage.correlate(image, ring.astype(float))
        weights += weight * ring.sum()
    return total / weights


def _levels(image: Float64Image, most: int = _LEVELS) -> int:
    return min(most, max(min(image.shape).bit_length() - 3, 1))


def _shrink(
    image: Float64Image, rule: Callable[[Float64Image, Float64Image | None], Float64Image]
) -> Float64Image:
    """Replace each detail subband by `rule(subband, its parent)`; the coarsest have no parent."""
    low, *pyramid = pywt.wavedecn(image, _WAVELET, level=_levels(image))
    above: list[dict[str, Float64Image]] = [{}, *pyramid[:-1]]
    shrunk = [
        {name: rule(band, parents.get(name)) for name, band in bands.items()}
        for parents, bands in zip(above, pyramid, strict=True)
    ]
    return pywt.waverecn([low, *shrunk], _WAVELET)[tuple(map(slice, image.shape))]


def _hard(image: Float64Image, threshold: float) -> Float64Image:
    return _shrink(image, lambda band, _: pywt.threshold(band, threshold, "hard"))


def _soft(image: Float64Image, threshold: float) -> Float64Image:
    return _shrink(image, lambda band, _: band - band.clip(-threshold, threshold))


def _by_skimage(image: Float64Image, method: str, noise: float, levels: int) -> Float64Image:
    result = denoise_wavelet(image, noise, _WAVELET, wavelet_levels=_levels(image, levels), method=method)
    return np.where(np.isnan(result), image, result)  # Its soft threshold is 0/0 where all is flat.


def _neighshrink(image: Float64Image, noise: float) -> Float64Image:
    """Chen, Bui and Krzyzak 2005: the universal threshold, against the energy of 3x3 neighbours."""
    limit = noise**2 * 2 * math.log(max(image.size, 2)) / 9
    return _shrink(image, lambda band, _: band * (1 - limit / np.maximum(_mean(band**2, 3), limit)))


def _subband_wiener(image: Float64Image, noise: float) -> Float64Image:
    return _shrink(image, lambda band, _: band * (1 - noise**2 / max(float(np.mean(band**2)), noise**2)))


def _bivariate(image: Float64Image, noise: float) -> Float64Image:
    """Sendur and Selesnick 2002, with the signal's deviation from a 7x7 window."""

    def rule(band: Float64Image, parent: Float64Image | None) -> Float64Image:
        size = abs(band) if parent is None else np.hypot(band, _under_children(parent, band.shape))
        deviation = np.sqrt(np.maximum(_mean(band**2, 7) - noise**2, _TINY))
        return band * np.maximum(1 - math.sqrt(3) * noise**2 / (deviation * (size + _TINY)), 0)

    return _shrink(image, rule)


def _under_children(parent: Float64Image, shape: tuple[int, ...]) -> Float64Image:
    """Each level grows by the filter's length, about evenly at both ends."""
    starts = [(2 * old - new) // 2 for old, new in zip(parent.shape, shape, strict=True)]
    return parent[np.ix_(*((np.arange(new) + start) // 2 for new, start in zip(shape, starts, strict=True)))]


_WINDOWS = (3, 5, 7, 9)
_NOISES = (1, 0.7, 1.4, 2, 3)  # Times sigma: correlated noise has more than white noise at coarse scales.

FILTERS = {
    "mean": Classic(_mean, {"window": _WINDOWS}),
    "median": Classic(_median, {"window": _WINDOWS}),
    "hybrid-median": Classic(_hybrid_median, {"window": (5, 3, 7, 9)}),
    "local-wiener": Classic(_wiener, {"window": (5, 3, 7, 9), "noise": _NOISES}),
    "lee": Classic(_lee, {"window": (5, 3, 7, 9), "noise": _NOISES}),
    "frost": Classic(_frost, {"window": (7, 5, 11), "damping": (0.5, 0.06, 0.12, 0.25, 1)}),
    "hard-threshold": Classic(_hard, {"threshold": (3, 2, 2.5, 3.5, 4, 5, 6, 8)}),
    "soft-threshold": Classic(_soft, {"threshold": (1.5, 0.5, 1, 2, 2.5, 3, 4)}),
    "visushrink": Classic(partial(_by_skimage, method="VisuShrink", noise=1), {"levels": (2, 1, 3, 4)}),
    "neighshrink": Classic(_neighshrink, {"noise": _NOISES}),
    "bayesshrink": Classic(partial(_by_skimage, method="BayesShrink", levels=_LEVELS), {"noise": _NOISES}),
    "subband-wiener": Classic(_subband_wiener, {"noise": _NOISES}),
    "bivariate-shrink": Classic(_bivariate, {"noise": _NOISES}),
}


def apply(
    name: str,
    image: NDArray[np.floating],
    sigma: float,
    *,
    dimensions: int = 2,
    valid: Mask | None = None,
    reference: NDArray[np.floating] | None = None,
    bounds: tuple[float, float] = (-math.inf, math.inf),
) -> Result:
    """Filter the last `dimensions` axes; earlier ones are a stack. Invalid pixels come back exactly.

    With a `reference` the filter is tuned: it takes the settings with the least squared error on a central
    part, with values clipped to `bounds`. The result's note names the settings used.
    """
    classic = FILTERS[name]

    def run(index: tuple[Any, ...], settings: dict[str, Any]) -> Float64Image:
        original = image[index]
        inside = None if valid is None or valid[index].all() else valid[index]
        if inside is not None and not inside.any():
            return original.astype(float)
        filled = fill_invalid(np.ascontiguousarray(original, np.float32), inside)
        # The libraries warn of small images, and of divisions in flat areas whose results they discard.
        with warnings.catch_warnings(action="ignore"):
            result = sigma * classic.run(filled.astype(float) / sigma, **settings)
        return result if inside is None else np.where(inside, result, original)

    stack, candidates = image.shape[:-dimensions], list(classic.candidates(dimensions))
    chosen = candidates[0]
    if reference is not None:
        side = _TRIAL_SIDE[dimensions]
        centre = (slice(max(size - side, 0) // 2, (size + side) // 2) for size in image.shape[-dimensions:])
        part = (*(size // 2 for size in stack), *centre)
        clean = reference[part].clip(*bounds)
        chosen = min(candidates, key=lambda trial: np.nansum((run(part, trial).clip(*bounds) - clean) ** 2))
    frames = [run(index, chosen).astype(image.dtype) for index in np.ndindex(stack)]
    note = ", ".join(f"{setting} {value:g}" for setting, value in chosen.items())
    return Result(np.reshape(frames, image.shape), sigma, (note if reference is None else f"tuned: {note}",))
