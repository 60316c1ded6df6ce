"""Measure the noise of one image: its kind, its level, its spectrum, and how it varies."""

from dataclasses import replace
from typing import Literal

import numpy as np

from denoise_cli.engine.data.image import Image, Mask, MaskedImage
from denoise_cli.engine.data.statistics import quantile
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.estimate2d import power_spectrum
from denoise_cli.engine.noise.estimate2d.cell_statistics import CELL, Cells, summarise
from denoise_cli.engine.noise.estimate2d.noise_level_function import (
    VarianceFunction,
    fit_display_compression,
    fit_variance_function,
    named_variance_function,
)
from denoise_cli.engine.noise.estimate2d.sigma_map import spatial_variances, streak_variances
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

# What a method expects, which settles the cases that one image cannot.
NoisePrior = Literal["any", "ct", "echo", "thermal"]

# Rises in the logarithm of power, from the first level to the second.
_FLAT = 0.28  # Under this is white.
_STEEP = 3.0  # Over this is a correlation length that no photograph has.
_STEEP_IN_A_FAN = 2.0
# Noise power levels off, unlike a texture's: its second rise is under this share of its first.
_LEVELS_OFF = {"any": 0.6, "ct": 0.6, "thermal": 0.6, "echo": 0.68}
_RAMP_FILTERED = 0.15  # The same share for back-projection, which leaves little at coarse levels.
_KERNELS = 1.15, 2.6  # The first rise of CT's reconstruction kernels, from medium to soft.
_EVEN = 2.65  # Where noise fills a level, the median cell has under this many times the flat ones' power.
_VARIANCE_EXPONENTS = {"poisson": 1, "speckle": 2}
_BRIGHTNESS_WINDOW = 7
_FEWEST_CELLS = 2
_LEAST_POWER = np.float32(1e-8)  # Of a subband, so that energies measured against it fit float32.
_BODY_CONTRAST = 10  # Tissue stands at least this many noise deviations above air.
_SPECKLED = 0.6  # The share of a B-mode picture that is plain speckle. Its flattest cells are fluid.
_FIXED_PATTERN = 1.5  # A thermal sensor's short streaks may raise a subband's power by this much over white.
_EVENED = 0.3  # The share of cells measured under a sigma map. The flattest are where it is too high.
_RIM = 0.3  # A body in air touches less than this share of the picture's rim.


def estimate_noise_2d(
    masked: MaskedImage,
    pyramid: Pyramid,
    kind: str = "auto",
    sigma: float | None = None,
    prior: NoisePrior = "any",
) -> NoiseModel | None:
    """`kind` and `sigma` replace what they name. None means that there is no noise to measure."""
    noise = None
    if min(masked.pixels.shape) >= CELL:
        cells = summarise(masked, pyramid)
        if np.count_nonzero(cells.usable) >= _FEWEST_CELLS:
            noise = _from_cells(masked, cells, kind, prior)
    if noise is None or not masked.resolves(noise.sigma):
        return NoiseModel("white", sigma) if sigma and masked.resolves(sigma) else None
    return replace(noise, sigma=sigma) if sigma else noise


def _from_cells(masked: MaskedImage, cells: Cells, kind: str, prior: NoisePrior) -> NoiseModel:
    activity = power_spectrum.local_activity(cells.levels, cells.usable)
    if (prior == "ct" or masked.modality == "CT") and kind in ("auto", "correlated"):
        body = _body(cells)
        power = power_spectrum.flat_cell_power(cells.energy, activity, body)
        if masked.modality == "CT" or _is_back_projected(cells, power, body):
            return _back_projected(cells, power, body)
    may_be_echo = (prior == "echo" or masked.modality == "US") and kind in ("auto", "log-speckle")
    if may_be_echo and _is_scan_converted(masked, cells):
        return _scan_converted(masked, cells)
    return _general(masked, cells, activity, kind, prior)


def _general(masked: MaskedImage, cells: Cells, activity: Image, kind: str, prior: NoisePrior) -> NoiseModel:
    energy, usable = cells.energy, cells.usable
    power = power_spectrum.flat_cell_power(energy, activity, usable)
    correlated = _is_correlated(power, kind, prior)
    additive = prior == "thermal" or kind not in ("auto", *_VARIANCE_EXPONENTS)
    function = None if additive else fit_variance_function(cells, activity, correlated)
    if kind in _VARIANCE_EXPONENTS and (function is None or function.power != _VARIANCE_EXPONENTS[kind]):
        function = named_variance_function(_VARIANCE_EXPONENTS[kind], cells.mean, usable)

    sigma_map = None
    if function:
        power, sigma_map = _power_under_function(masked, cells, function)
        correlated = _is_correlated(power, kind, "echo" if correlated else prior)
    else:
        variances = spatial_variances(
            energy, power_spectrum.cap_coarse_levels(power) if correlated else None, usable
        )
        if variances is not None:
            variances /= variances[usable].mean()
            power, sigma_map = _evened_power(cells, variances, _EVENED), np.sqrt(variances)
    stands = kind != "auto" and (
        function is not None or kind not in _VARIANCE_EXPONENTS
    )  # Zeros fit no function.
    name = kind if stands else _name(function, correlated, prior)
    if correlated:
        noise = _with_bands(name, power_spectrum.cap_coarse_levels(power), sigma_map)
    else:
        white = power_spectrum.white_power(power)
        patterned = prior == "thermal" and kind == "auto"
        excess = np.clip(power / np.float32(white), 1, _FIXED_PATTERN) if patterned else None
        noise = NoiseModel(name, white**0.5, sigma_map, bands=excess)
    return replace(noise, from_zero=function is not None and function.dark == 0)


def _evened_power(cells: Cells, variances: Image, share: float = power_spectrum.FLAT_SHARE) -> Image:
    """The flat cells' power once these local variances are divided out."""
    activity = power_spectrum.local_activity(cells.levels / variances, cells.usable)
    return power_spectrum.flat_cell_power(cells.energy, activity, cells.usable, variances, share)


def _power_under_function(
    masked: MaskedImage, cells: Cells, function: VarianceFunction, share: float = power_spectrum.FLAT_SHARE
) -> tuple[Image, Image]:
    """The flat cells' power, and a sigma map that follows the brightness more closely than cells do."""
    variances = function.variance(cells.mean)
    typical = variances[cells.known].mean()
    brightness = local_mean(masked.pixels, _BRIGHTNESS_WINDOW)[::2, ::2]
    return _evened_power(cells, variances / typical, share), np.sqrt(function.variance(brightness) / typical)


def _with_bands(kind: str, bands: Image, sigma_map: Image | None) -> NoiseModel:
    variance = power_spectrum.total_variance(bands)
    return NoiseModel(
        kind, variance**0.5, sigma_map, bands=np.maximum(bands / np.float32(variance), _LEAST_POWER)
    )


def _is_correlated(power: Image, kind: str, prior: NoisePrior) -> bool:
    if kind in ("white", "correlated"):
        return kind == "correlated"
    first, second = power_spectrum.rises(power)
    if first > _FLAT:
        return first > _STEEP or second < _LEVELS_OFF[prior] * first or kind == "log-speckle"
    return min(first, first + second / 2) < -_FLAT


def _name(function: VarianceFunction | None, correlated: bool, prior: NoisePrior) -> str:
    if function and function.power == 2:
        return "speckle"
    if correlated:
        return "log-speckle" if prior == "echo" else "correlated"
    return "poisson" if function else "white"


def _body(cells: Cells) -> Mask:
    """Leave out a CT slice's air, whose noise is fainter and is not what anyone wants the level of."""
    means = cells.mean[cells.usable]
    air, tissue = quantile(means, 0.02), quantile(means, 0.9)
    if tissue - air < _BODY_CONTRAST * quantile(cells.levels[1][cells.usable], 0.25) ** 0.5:
        return cells.usable
    return cells.usable & (cells.mean >= (air + tissue) / 2)


def _is_back_projected(cells: Cells, power: Image, body: Mask) -> bool:
    """Whether a picture of no stated modality is a CT slice."""
    first, second = power_spectrum.rises(power)
    rim = np.concatenate((body[0], body[-1], body[:, 0], body[:, -1]))
    if first > _FLAT and (rim.mean() < _RIM or second < _RAMP_FILTERED * first):
        return True
    # A zoomed field of view has no air around it, and in a chest even the flat cells hold anatomy.
    fine, coarse = (quantile(cells.levels[level][body]) / power[level].mean() for level in (0, 2))
    no_texture = second < _LEVELS_OFF["ct"] * first or (second < 1.1 * first and coarse > _EVEN)
    return _KERNELS[0] < first < _KERNELS[1] and fine < _EVEN and no_texture


def _back_projected(cells: Cells, power: Image, body: Mask) -> NoiseModel:
    """CT noise is strongest along the longest paths through the body, so each orientation has a sigma map."""
    bands = power_spectrum.cap_coarse_levels(power, back_projected=True)
    variances = streak_variances(cells.energy, bands, cells.usable)
    typical = variances[:, body].mean(axis=1)
    bands *= typical
    variances /= typical[:, np.newaxis, np.newaxis]
    sigma_map = np.sqrt(np.average(variances, axis=0, weights=bands[1]), dtype=np.float32)
    return replace(_with_bands("correlated", bands, sigma_map), streaks=np.sqrt(variances))


def _is_scan_converted(masked: MaskedImage, cells: Cells) -> bool:
    """Whether this is a scanner's own B-mode picture, drawn with pixels much finer than its speckle."""
    finest, second = (max(quantile(level[cells.usable]), 1e-30) for level in cells.levels[:2])
    in_a_fan = masked.modality == "US" or (masked.valid is not None and masked.valid.mean() < 0.95)
    return bool(np.log(second / finest) > (_STEEP_IN_A_FAN if in_a_fan else _STEEP))


def _scan_converted(masked: MaskedImage, cells: Cells) -> NoiseModel:
    function = fit_display_compression(cells.mean, cells.levels[2], cells.usable, float(masked.extremes[0]))
    if function:
        power, sigma_map = _power_under_function(masked, cells, function, _SPECKLED)
    else:
        power, sigma_map = _evened_power(cells, np.ones_like(cells.mean), _SPECKLED), None
    return _with_bands("log-speckle", power_spectrum.cap_coarse_levels(power), sigma_map)
