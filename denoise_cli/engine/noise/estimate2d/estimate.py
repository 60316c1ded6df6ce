"""Estimate the noise of one grey or colour image.

There is one model: the variance of a wavelet coefficient is the noise power spectrum at its level and
orientation, times a factor that follows the brightness or the place. White, Poisson and speckle noise are
special cases, named when the fit comes out so.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.data.image import Image, Mask, MaskedImage
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.estimate2d import power_spectrum as nps
from denoise_cli.engine.noise.estimate2d import recognition
from denoise_cli.engine.noise.estimate2d.cell_statistics import CELL, Cells, summarise
from denoise_cli.engine.noise.estimate2d.fitting import FLAT_SHARE, Fit, Fitter, NoisePrior
from denoise_cli.engine.noise.estimate2d.noise_level_function import EXPONENTS, fit_display_compression
from denoise_cli.engine.noise.estimate2d.sigma_map import streak_variances
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

# Colour differences hold little scene, so more of their cells are measured. So are more of a B-mode
# picture's: speckle fills its tissue, and its flattest cells are fluid.
_CHROMA_SHARE, _SPECKLED_SHARE = 0.25, 0.6
_FEWEST_CELLS = 2
# Levels within these shares of the mean power are white. A scene adds up to 13% to the third in Set12.
_WHITE_TOLERANCE = 0.1, 0.1, 0.12
# Three standard errors of one cell's logarithmic power, by the coefficients that it has at each level.
_WHITE_BY_CHANCE = 3 / np.sqrt([96, 24, 6])
_LEAST_POWER = np.float32(1e-8)  # Of a subband, so that energies measured against it fit float32.
_BRIGHTNESS_WINDOW = 7
_FIXED_PATTERN = 1.5  # A thermal sensor's short streaks may raise a subband's power by this much over white.
# A camera smooths flat areas and sharpens detail, so its fine noise is this much stronger in power amid
# detail than where it can be measured. From the camera pairs.
_AMID_DETAIL = np.array([[1.55], [1.25], [1], [1], [1]], np.float32)
# A camera's coarse luminance noise is held to this many times its chroma's, but cut by no more than half.
_MOST_OVER_CHROMA, _DEEPEST_CUT = 2.0, 0.5


def estimate_noise_2d(
    planes: Sequence[MaskedImage], pyramids: Sequence[Pyramid], kind: str = "auto",
    sigma: float | None = None, prior: NoisePrior = "any",
) -> list[NoiseModel | None]:  # fmt: skip
    """The noise of a grey image, or of a luminance and its colour differences. None where there is none.

    `kind` and `sigma` replace what they name, and `sigma` is the root mean square over the planes.
    """
    found: list[NoiseModel | None] = [None] * len(planes)
    if min(planes[0].pixels.shape) >= CELL:
        cells = [summarise(*pair) for pair in zip(planes, pyramids, strict=True)]
        if np.count_nonzero(cells[0].usable) >= _FEWEST_CELLS:
            models = _estimate(planes[0], cells, kind, prior)
            found = [model if planes[0].resolves(model.sigma) else None for model in models]
    if not sigma or not planes[0].resolves(sigma):
        return found
    if not any(found):
        return [NoiseModel("white", sigma)] * len(planes)
    measured = math.sqrt(sum(model.sigma**2 for model in found if model) / len(found))
    return [
        model and replace(model, sigma=sigma * (model.sigma / measured), lowered=False) for model in found
    ]


def _estimate(masked: MaskedImage, planes: list[Cells], kind: str, prior: NoisePrior) -> list[NoiseModel]:
    cells, even = planes[0], np.ones_like(planes[0].mean)
    chroma = [own._replace(mean=cells.mean, known=cells.known, usable=cells.usable) for own in planes[1:]]
    activity = nps.relative_activity(cells, even)
    if (prior == "ct" or masked.modality == "CT") and kind in ("auto", "correlated"):
        body = recognition.body_cells(cells)
        flat = nps.flattest(activity, body, FLAT_SHARE)
        powers = [nps.mean_power(own, flat, even) for own in (cells, *chroma)]
        if masked.modality == "CT" or (not chroma and recognition.is_back_projected(cells, powers[0], body)):
            return [_back_projected(own, power, body) for own, power in zip(planes, powers, strict=True)]

    flat = nps.flattest(activity, cells.usable, _CHROMA_SHARE)
    powers = [nps.mean_power(own, flat, even) for own in (cells, *chroma)] if chroma else []
    camera = bool(chroma) and recognition.is_demosaiced(powers[0], np.mean(powers[1:], axis=0))
    may_be_speckle = kind in ("auto", "log-speckle") and prior != "thermal"
    is_echo = prior == "echo" or masked.modality == "US"
    if may_be_speckle and is_echo and recognition.is_scan_converted(masked, cells):
        kind, camera = "log-speckle", False
        function = fit_display_compression(
            cells.mean, cells.levels[2], cells.usable, float(masked.extremes[0])
        )
        luminance = Fitter(cells, kind, "echo", _SPECKLED_SHARE).following(function)
    else:
        if may_be_speckle and not camera and recognition.is_log_speckle(masked, cells, flat):
            kind = "log-speckle"
        luminance = Fitter(cells, kind, prior, camera=camera).best()
    if camera:
        return _camera(masked, cells, chroma, luminance, kind)

    fits = [luminance, *(Fitter(own, kind, prior).best() for own in chroma)]
    models = _models(fits, _sigma_maps(masked, cells, fits), kind, prior)
    if prior == "thermal" and kind == "auto" and models[0].bands is None:
        power = nps.mean_power(cells, nps.flattest(activity, cells.usable, FLAT_SHARE), luminance.variances)
        excess = np.clip(power / np.float32(nps.white_power(power)), 1, _FIXED_PATTERN)
        models[0] = replace(models[0], bands=excess)
    return models


def _camera(
    masked: MaskedImage, cells: Cells, chroma: list[Cells], luminance: Fit, kind: str
) -> list[NoiseModel]:
    """After demosaicing, a colour matrix and compression, the noise is coarse, and most of all in chroma.

    The colour filters' noises are independent, so at coarse scales luminance has about as much as chroma:
    0.8 to 1.2 times in the camera pairs. Far more is texture, unless the camera has smoothed its chroma.
    """
    # The matrix spreads the brightest channel's noise, so chroma follows the luminance only in part.
    variances, function = np.sqrt(luminance.variances), luminance.function and luminance.function.root()
    fits = [
        replace(luminance, bands=luminance.bands * _AMID_DETAIL),
        *(
            Fitter(own, kind, share=_CHROMA_SHARE, guide=luminance.activity).fit(variances, function)
            for own in chroma
        ),
    ]
    first, *others = _sigma_maps(masked, cells, fits)
    ratio = np.mean([fit.bands[3] for fit in fits[1:]]) / luminance.bands[3].mean()
    most = np.float32(max(_MOST_OVER_CHROMA * math.sqrt(ratio), _DEEPEST_CUT))
    if first is not None or most < 1:
        first = np.minimum(np.ones((1, 1), np.float32) if first is None else first, most)
    fits[0] = replace(fits[0], lowered=bool(most < 1))
    return [replace(model, demosaiced=True) for model in _models(fits, [first, *others], kind, "camera")]


def _sigma_maps(masked: MaskedImage, cells: Cells, fits: list[Fit]) -> list[Image | None]:
    """A function of the brightness is drawn at half the image's resolution, which is finer than cells."""
    follows = any(fit.function for fit in fits)
    brightness = local_mean(masked.pixels, _BRIGHTNESS_WINDOW)[::2, ::2] if follows else masked.pixels

    def drawn(fit: Fit) -> Image | None:
        if fit.function:
            return np.sqrt(fit.function(brightness) / fit.function(cells.mean[cells.known]).mean())
        return np.sqrt(fit.variances) if np.ptp(fit.variances) else None

    return list(map(drawn, fits))


def _models(fits: list[Fit], maps: list[Image | None], kind: str, prior: str) -> list[NoiseModel]:
    first, *chroma = (_named(*pair, kind, prior) for pair in zip(fits, maps, strict=True))
    # Colour differences are not counts or speckle, whatever their variance follows.
    kinds = ["white" if model.bands is None else "correlated" for model in chroma]
    return [
        first,
        *(replace(model, kind=own, from_zero=False) for model, own in zip(chroma, kinds, strict=True)),
    ]


def _named(fit: Fit, sigma_map: Image | None, kind: str, prior: str) -> NoiseModel:
    variance = nps.total_variance(fit.bands)
    bands = np.maximum(fit.bands / np.float32(variance), _LEAST_POWER)
    tolerance = np.maximum(_WHITE_BY_CHANCE / math.sqrt(fit.count), _WHITE_TOLERANCE)
    white = kind != "correlated" and (abs(np.log(bands[:3].mean(axis=1))) < tolerance).all()
    exponent = fit.function.exponent if fit.function else 0
    if kind == "auto" or (kind in EXPONENTS and not exponent):  # An image of zeros fits no function.
        if exponent == EXPONENTS["speckle"] and prior != "camera":
            kind = "speckle"
        elif white:
            kind = "poisson" if exponent else "white"
        else:
            kind = "log-speckle" if prior == "echo" else "correlated"
    from_zero = fit.function is not None and fit.function.from_zero
    return NoiseModel(
        kind,
        variance**0.5,
        sigma_map,
        bands=None if white else bands,
        from_zero=from_zero,
        lowered=fit.lowered,
    )


def _back_projected(cells: Cells, power: Image, body: Mask) -> NoiseModel:
    """CT noise is strongest along the longest paths through the body, so each orientation has its own map."""
    bands = nps.capped(power, 2, ramp=True)
    variances = streak_variances(cells.energy, bands, cells.usable)
    typical = variances[:, body].mean(axis=1)
    bands *= typical
    variances /= typical[:, np.newaxis, np.newaxis]
    sigma_map = np.sqrt(np.average(variances, axis=0, weights=bands[1]), dtype=np.float32)
    variance = nps.total_variance(bands)
    bands = np.maximum(bands / np.float32(variance), _LEAST_POWER)
    return NoiseModel("correlated", variance**0.5, sigma_map, bands=bands, streaks=np.sqrt(variances))
