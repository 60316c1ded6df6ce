"""Learn a sensor's fixed pattern and its bad pixels from many frames of a uniform scene."""

import numpy as np
from scipy import ndimage

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.profile import LEVELS, Sensor
from denoise_cli.engine.quantiles import mad_sigma
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers

FEWEST_FRAMES = 8
_SMALLEST = 32  # Pixels each way.
_BAD = 6  # Deviations of the pattern from a pixel's neighbours. A Gaussian passes it once in 500 million.
_MOST_BAD = 0.02  # The share of the pixels. More are the points of a scene.
_FLICKERS = 3  # A pixel is bad too if its deviation over time is this many times the usual one.
# Pixels differ independently, so their offsets are white at the finest scales, where optics blur any scene.
# The power rises by at most these factors to each next octave. A scene's rises by 4 to 10.
_MOST_RISE = 1.5, 2.5, 4, 4
_MOST_ANISOTROPY = 1.4  # Of the finest bands.
_MOST_DRIFT = 5  # The deviation of the lines' offsets, over the part of it that each line has by itself.
_LEAST_PATTERN = 0.3  # The share of the mean frame's variance that is not what is left of the noise.


def sensor_in(frames: Array) -> Sensor | None:
    """None if the frames are too few, show a scene, or show no pattern."""
    if len(frames) < FEWEST_FRAMES or min(frames.shape[1:]) < _SMALLEST or not np.isfinite(frames).all():
        return None
    levelled = frames - np.median(frames, axis=(1, 2), keepdims=True)
    mean, flicker = levelled.mean(axis=0), levelled.std(axis=0, ddof=1)
    columns = np.median(mean, axis=0)
    stripes = columns + np.median(mean - columns, axis=1, keepdims=True)
    if not (_are_independent(stripes[0]) and _are_independent(stripes[:, 0])):
        return None
    pixelwise = mean - stripes
    around = ndimage.median_filter(pixelwise, 5, mode="mirror")
    usual = np.median(flicker)
    bad = abs(pixelwise - around) > _BAD * mad_sigma((pixelwise - around).ravel())
    bad |= flicker > _FLICKERS * usual
    if np.mean(stuck := flicker == 0) < _MOST_BAD:  # Else the noise is under a step of the values.
        bad |= stuck
    pixelwise = np.where(bad, around, pixelwise)
    if bad.mean() > _MOST_BAD or not _is_white_at_first(pixelwise - _slow_part(pixelwise)):
        return None
    pattern = pixelwise + stripes
    pattern -= _slow_part(pattern)
    # The mean still holds some noise, which would be added to every frame. Stripes average it out.
    noise = usual**2 / len(frames)
    if not bad.any() and noise > (1 - _LEAST_PATTERN) * pattern.var():
        return None
    fine = pixelwise - ndimage.uniform_filter(pixelwise, 9)
    pattern -= min(noise / (fine.var() or 1), 1) * fine
    places = tuple((y, x) for y, x in np.argwhere(bad).tolist())
    return Sensor((frames.shape[1], frames.shape[2]), pattern.astype("<f4").tobytes(), places)


def _are_independent(offsets: np.ndarray) -> bool:
    """Whether these offsets of columns or rows are a sensor's, and not bars in the scene."""
    places = np.linspace(-1, 1, len(offsets))
    rest = offsets - np.polyval(np.polyfit(places, offsets, 2), places)
    return bool(rest.std() <= _MOST_DRIFT * mad_sigma(np.diff(offsets, 2)) / 6**0.5)


def _slow_part(image: np.ndarray) -> np.ndarray:
    """The best quadratic surface. No target is quite uniform."""
    y, x = (np.linspace(-1, 1, side) for side in image.shape)
    design = np.stack([np.outer(y**i, x**j).ravel() for i in range(3) for j in range(3 - i)], axis=1)
    return (design @ np.linalg.lstsq(design, image.ravel(), rcond=None)[0]).reshape(image.shape)


def _is_white_at_first(image: np.ndarray) -> bool:
    levels = dual_tree.forward(image.astype(np.float32), LEVELS).levels
    powers = np.array([np.square(bands).sum(axis=1).mean(axis=(1, 2)) for bands in levels]) / white_powers(
        LEVELS
    )
    octaves = powers.mean(axis=1)
    is_isotropic = powers[0].max() <= _MOST_ANISOTROPY * powers[0].min()
    return bool(is_isotropic and (octaves[1:] <= octaves[:-1] * _MOST_RISE).all())
