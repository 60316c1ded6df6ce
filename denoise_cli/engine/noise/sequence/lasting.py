"""Tell noise that is the same in every frame from the texture of a scene."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.devices import THERMAL, ULTRASOUND
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import MEASURED_LEVELS, Block
from denoise_cli.engine.noise.estimate import estimate
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.cell_statistics import Cells
from denoise_cli.engine.noise.speckle import rms_brightness
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.tiling import box_of

_EMPTIEST = 0.01  # A share of the places, each of 3x3 cells.
# Their power against that of the supposed noise, from a texture to noise. Chance leaves them 0.8 or more.
_EVEN = 0.3, 0.7
_PLAIN_SPECKLE = 0.2  # Of the brightness, which is seven looks. A rough wall can pass for fainter speckle.


def is_echo(noise: NoiseModel) -> bool:
    """Whether it is an echo image, whose speckle lasts as long as the tissue stays in the beam."""
    return noise.device is ULTRASOUND or noise.kind == "log-speckle"


def evenness(cells: Cells, noise: NoiseModel) -> float:
    """From 0 to 1, how far even the emptiest places hold this noise. A texture leaves some of them empty."""
    inner = local_mean(cells.usable.astype(np.float32), 3) > 0.99
    if not inner.any():
        return 1.0
    bands = band_variances(noise).mean(axis=1)
    level = int(bands[1] > 4 * bands[0])
    relative = cells.levels[level] / bands[level]
    relative /= _variances_of(noise, relative.shape)
    emptiest = quantile(local_mean(relative, 3)[inner], _EMPTIEST)
    return float(np.interp(emptiest, _EVEN, (0, 1)))


def lasting_noise(mean: Block, cells: Cells, alone: NoiseModel) -> NoiseModel | None:
    """The noise of the mean, unless it may be texture.

    Speckle stays with the tissue, and a thermal sensor always has a pattern. Other sensors' offsets are
    white.
    """
    found = estimate([mean], "auto", alone.device, alone.shared if "speckle" in alone.kind else None)[0]
    if found is None or is_echo(alone):
        return found
    follows_brightness = found.sigma_map is not None and mean.extremes[0] >= -3 * alone.sigma
    if follows_brightness and found.sigma > _PLAIN_SPECKLE * rms_brightness(mean):
        return found
    if found.kind == "speckle":
        return None
    if alone.device is not THERMAL and (found.kind != "white" or found.lowered):
        return None
    return found.scaled(evenness(cells, found) ** 0.5)


def _variances_of(noise: NoiseModel, shape: tuple[int, ...]) -> Array:
    """The square of the sigma map, on a grid."""
    if noise.sigma_map is None:
        return np.ones((1, 1), np.float32)
    return np.square(resample(noise.sigma_map, shape, box_of(shape, (0, 0)))) + np.float32(1e-8)


def band_variances(noise: NoiseModel) -> Array:
    levels = range(MEASURED_LEVELS + 1)
    return np.array([[noise.band_variance(level, way) for way in range(6)] for level in levels], np.float32)
