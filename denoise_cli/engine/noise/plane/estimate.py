"""Estimate the noise of one grey or colour image.

There is one model: the variance of a wavelet coefficient is the noise power spectrum at its level and
orientation, times a factor that follows the brightness or the place. White, Poisson and speckle noise are
special cases, named when the fit comes out so.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from denoise_cli.engine import devices
from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.devices import Device
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel
from denoise_cli.engine.noise.plane import power_spectrum as nps
from denoise_cli.engine.noise.plane import recognition
from denoise_cli.engine.noise.plane.cell_statistics import CELL, Cells, summarise
from denoise_cli.engine.noise.plane.fitting import CHROMA_SHARE, FLAT_SHARE, NOTABLY_LOWER, Fit, Fitter
from denoise_cli.engine.noise.plane.noise_level_function import (
    EXPONENTS,
    VarianceFunction,
    fit_display_compression,
)
from denoise_cli.engine.noise.plane.sigma_map import streak_variances
from denoise_cli.engine.quantiles import quantile

_FEWEST_CELLS = 2
# Levels within these shares of the mean power are white. A scene adds up to 13% to the third in Set12.
_WHITE_TOLERANCE = 0.1, 0.1, 0.12
# Three standard errors of one cell's logarithmic power, by the coefficients that it has at each level.
_WHITE_BY_CHANCE = 3 / np.sqrt([96, 24, 6])
_LEAST_POWER = np.float32(1e-8)  # Of a subband, so that energies measured against it fit float32.
_BRIGHTNESS_WINDOW = 7
# Uniform phantoms measure about 1 at the third level, and the public clinical slices 1.7 to 11.
_NO_ANATOMY = 1.4


def estimate_plane(
    planes: Sequence[Block], kind: str, expected: Device, shared: NoiseKind | None
) -> list[NoiseModel | None]:
    first = planes[0]
    if min(first.pixels.shape) < CELL:
        return [None] * len(planes)
    cells, *others = map(summarise, planes)
    if np.count_nonzero(cells.usable) < _FEWEST_CELLS:
        return [None] * len(planes)
    chroma = [own._replace(mean=cells.mean, known=cells.known, usable=cells.usable) for own in others]
    activity = nps.relative_activity(cells)
    if shared:
        device = shared.device
        kind = shared.name if kind == "auto" and shared.name == "log-speckle" else kind
    else:
        device, kind = recognition.recognise(first, cells, chroma, activity, kind, expected)

    def fitted(kind: str) -> list[NoiseModel]:
        if device is devices.CT:
            return _back_projected([cells, *others], activity)
        return _fitted(first, cells, chroma, activity, kind, expected, device)

    models = fitted(kind)
    if shared and models[0].kind != shared.name:
        # Every other kind is a special case of correlated noise, so that needs no second fit.
        models = models if shared.name == "correlated" else fitted(shared.name)
        models[0] = replace(models[0], kind=shared.name)
    # Speckle lies in the brightness alone, so its margins are not for the colour differences.
    own = [device] + [devices.GENERIC if models[0].kind == "log-speckle" else device] * len(chroma)
    return [
        replace(m, device=d) if first.resolves(m.sigma) else None for m, d in zip(models, own, strict=True)
    ]


def _fitted(
    block: Block, cells: Cells, chroma: list[Cells], activity: Array, kind: str, expected: Device,
    device: Device,
) -> list[NoiseModel]:  # fmt: skip
    compression = 0.0 if device is devices.B_MODE or kind == "white" else recognition.compression(block)
    if device is devices.B_MODE:
        black = float(block.extremes[0])
        function = fit_display_compression(cells.mean, cells.levels[2], cells.usable, black)
        luminance = Fitter(cells, kind, devices.ULTRASOUND, devices.B_MODE_MEASURED_SHARE).following(function)
    else:
        luminance = Fitter(
            cells,
            kind,
            expected,
            camera=device is devices.CAMERA,
            compressed=compression > 0.5,
            activity=activity,
        ).best()
    if compression:
        bands = luminance.bands.copy()
        bands[0] *= np.maximum(bands[1] / bands[0], 1) ** np.float32(compression)
        luminance = replace(luminance, bands=bands)
    if device is devices.CAMERA:
        return _camera(block, cells, chroma, luminance, kind)

    fits = [luminance, *(Fitter(own, kind, expected).best() for own in chroma)]
    models = _models(fits, _sigma_maps(block, cells, fits), kind, expected)
    if device is devices.THERMAL and kind == "auto" and models[0].bands is None:
        power = nps.mean_power(cells, nps.flattest(activity, cells.usable, FLAT_SHARE), luminance.variances)
        excess = np.clip(power / np.float32(nps.white_power(power)), 1, devices.THERMAL_FIXED_PATTERN)
        models[0] = replace(models[0], bands=excess)
    return models


def _camera(block: Block, cells: Cells, chroma: list[Cells], luminance: Fit, kind: str) -> list[NoiseModel]:
    """After demosaicing, a colour matrix and compression, the noise is coarse, and most of all in chroma.

    The colour filters' noises are independent, so at coarse scales luminance has about as much as chroma:
    0.8 to 1.2 times in the camera pairs. Far more is texture, unless the camera has smoothed its chroma.
    """
    # The matrix spreads the brightest channel's noise, so chroma follows the luminance only in part.
    variances, function = np.sqrt(luminance.variances), luminance.function and luminance.function.root()
    fits = [
        luminance,
        *(
            Fitter(own, kind, share=CHROMA_SHARE, guide=luminance.activity).fit(variances, function)
            for own in chroma
        ),
    ]
    own, colour = fits[0].bands, np.mean([fit.bands for fit in fits[1:]], axis=0)
    # Chroma that keeps its fine noise has not been smoothed, so it can be believed.
    trust = float(np.interp(math.sqrt(colour[0].mean() / own[0].mean()), devices.CAMERA_UNSMOOTHED, (0, 1)))
    most = np.float32(devices.CAMERA_MOST_OVER_CHROMA**2 * colour[3].mean())
    if trust and own.max() > most:
        capped = own ** np.float32(1 - trust) * np.minimum(own, most) ** np.float32(trust)
        is_notable = nps.total_variance(capped) < NOTABLY_LOWER * nps.total_variance(own)
        fits[0], own = replace(fits[0], bands=capped, lowered=is_notable), capped
    # Smoothing spares coarse noise, so the least ratio doubles with each level.
    ratios = np.minimum(devices.CAMERA_LEAST_CHROMA * 2 ** np.arange(len(own), dtype=np.float32), 1)
    least = (own.mean(axis=1) * ratios**2)[:, np.newaxis]
    fits[1:] = (replace(fit, bands=np.maximum(fit.bands, least)) for fit in fits[1:])
    return _models(fits, _sigma_maps(block, cells, fits), kind, devices.CAMERA)


class _Map(NamedTuple):
    """A `sigma_map` and what it `follows`, as in `NoiseModel`."""

    sigma_map: Array | None
    follows: Callable[[Array], Array] | None = None


def _sigma_maps(block: Block, cells: Cells, fits: list[Fit]) -> list[_Map]:
    """A function of the brightness is drawn at half the image's resolution, which is finer than cells."""
    brightness = _brightness(block.pixels) if any(fit.function for fit in fits) else block.pixels

    def drawn(fit: Fit) -> _Map:
        if fit.function:
            mean = fit.function(cells.mean[cells.known]).mean()
            return _Map(np.sqrt(fit.function(brightness) / mean), partial(_drawn_for, fit.function, mean))
        return _Map(np.sqrt(fit.variances) if np.ptp(fit.variances) else None)

    return list(map(drawn, fits))


def _brightness(pixels: Array) -> Array:
    return local_mean(pixels, _BRIGHTNESS_WINDOW)[::2, ::2]


def _drawn_for(function: VarianceFunction, mean: np.float32, pixels: Array) -> Array:
    return np.sqrt(function(_brightness(pixels)) / mean)


def _models(fits: list[Fit], maps: list[_Map], kind: str, device: Device) -> list[NoiseModel]:
    first, *chroma = (_named(*pair, kind, device) for pair in zip(fits, maps, strict=True))
    # Colour differences are not counts or speckle, whatever their variance follows.
    kinds = ["white" if model.bands is None else "correlated" for model in chroma]
    return [
        first,
        *(replace(model, kind=own, from_zero=False) for model, own in zip(chroma, kinds, strict=True)),
    ]


def _named(fit: Fit, drawn: _Map, kind: str, device: Device) -> NoiseModel:
    variance = nps.total_variance(fit.bands)
    bands = np.maximum(fit.bands / np.float32(variance), _LEAST_POWER)
    tolerance = np.maximum(_WHITE_BY_CHANCE / math.sqrt(fit.count), _WHITE_TOLERANCE)
    white = kind != "correlated" and (abs(np.log(bands[:3].mean(axis=1))) < tolerance).all()
    exponent = fit.function.exponent if fit.function else 0
    if kind == "auto" or (kind in EXPONENTS and not exponent):  # An image of zeros fits no function.
        if exponent == EXPONENTS["speckle"] and device is not devices.CAMERA:
            kind = "speckle"
        elif white:
            kind = "poisson" if exponent else "white"
        else:
            kind = "log-speckle" if device is devices.ULTRASOUND else "correlated"
    from_zero = fit.function is not None and fit.function.from_zero
    return NoiseModel(
        kind,
        variance**0.5,
        drawn.sigma_map,
        follows=drawn.follows,
        bands=None if white else bands,
        from_zero=from_zero,
        lowered=fit.lowered,
    )


def _back_projected(planes: list[Cells], activity: Array) -> list[NoiseModel]:
    body = recognition.body_cells(planes[0])
    flat = nps.flattest(activity, body, FLAT_SHARE)
    return [_streaked(cells, nps.mean_power(cells, flat), body) for cells in planes]


def _streaked(cells: Cells, power: Array, body: Mask) -> NoiseModel:
    """CT noise is strongest along the longest paths through the body, so each orientation has its own map."""
    # A level whose power against the second level's is the same all over the body holds no anatomy.
    near = local_mean(cells.levels, 3)
    usual = np.array([quantile(level, 0.5, body) for level in near / np.maximum(near[1], np.float32(1e-30))])
    ratios, count = power.mean(axis=1) / power[1].mean(), int(np.count_nonzero(body))
    can_tell = FLAT_SHARE * count > nps.FEWEST_FLAT  # Else the flat cells are most of them.
    measured = 2 + int(np.cumprod(usual[2:] < _NO_ANATOMY * ratios[2:]).sum()) * can_tell
    power[2:measured] *= (usual / ratios)[2:measured, np.newaxis]
    bands = nps.capped(power, measured, ramp=True)
    variances = streak_variances(cells.energy, bands, cells.usable)
    typical = variances.reshape(6, -1) @ (body.ravel() / np.float32(count))
    bands *= typical
    variances /= typical[:, np.newaxis, np.newaxis]
    sigma_map = np.sqrt(bands[1] / bands[1].sum() @ variances.reshape(6, -1)).reshape(body.shape)
    variance = nps.total_variance(bands)
    bands = np.maximum(bands / np.float32(variance), _LEAST_POWER)
    return NoiseModel("correlated", variance**0.5, sigma_map, bands=bands, streaks=np.sqrt(variances))
