"""Measure the noise of one image: its kind, its level, its spectrum, and how it varies."""

from dataclasses import replace
from typing import Literal

import numpy as np

from denoise_cli.engine.data.image import Image, Mask, MaskedImage
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.noise.estimate2d import power_spectrum
from denoise_cli.engine.noise.estimate2d.cell_statistics import CELL, DEPTH, Cells, summarise
from denoise_cli.engine.noise.estimate2d.noise_level_function import Law, display_law, measured_law, named_law
from denoise_cli.engine.noise.estimate2d.power_spectrum import middle
from denoise_cli.engine.noise.estimate2d.sigma_map import place_variances, streak_variances
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

# What a method expects, which settles the cases that one image cannot.
Source = Literal["any", "ct", "echo", "thermal"]

# Rises in the logarithm of power, from the first level to the second.
_FLAT = 0.28  # Under this is white.
_STEEP = 3.0  # Over this is a wide grain, which no photograph has.
_STEEP_IN_A_FAN = 2.0
# A grain's power levels off, and a texture's does not: its second rise is under this share of its first.
_LEVELS_OFF = {"any": 0.6, "ct": 0.6, "thermal": 0.6, "echo": 0.68}
_RAMP_FILTERED = 0.15  # The same share for back-projection, which leaves little at coarse levels.
_KERNELS = 1.15, 2.6  # The first rise of CT's reconstruction kernels, from medium to soft.
_EVEN = 2.65  # Where noise fills a level, the median cell has under this many times the quiet ones' power.
_LAW_POWERS = {"poisson": 1, "speckle": 2}
_BRIGHTNESS_WINDOW = 7
_FEWEST_CELLS = 2
_LEAST_POWER = np.float32(1e-8)  # Of a subband, so that energies measured against it fit float32.
_BODY_CONTRAST = 10  # Tissue stands at least this many noise deviations above air.
_SPECKLED = 0.6  # The share of a B-mode picture that is plain speckle. Its quietest cells are fluid.
_FIXED_PATTERN = 1.5  # A thermal sensor's short streaks may raise a subband's power by this much over white.
_EVENED = 0.3  # The share of cells measured under a profile. The quietest are where it is too high.
_RIM = 0.3  # A body in air touches less than this share of the picture's rim.


def analyse(
    frame: MaskedImage, settings: Settings, depth: int, source: Source = "any"
) -> tuple[Pyramid, NoiseModel | None]:
    """The frame's pyramid, at least this deep, and its noise under the user's options."""
    transform = settings.parameters.get("transform", "builtin")
    pyramid = dual_tree.forward(frame.pixels, max(depth, DEPTH), transform)
    return pyramid, measure(frame, pyramid, settings.noise, settings.sigma, source)


def measure(
    frame: MaskedImage,
    pyramid: Pyramid,
    kind: str = "auto",
    sigma: float | None = None,
    source: Source = "any",
) -> NoiseModel | None:
    """`kind` and `sigma` replace what they name. None means that there is no noise to measure."""
    noise = None
    if min(frame.pixels.shape) >= CELL:
        cells = summarise(frame, pyramid)
        if np.count_nonzero(cells.usable) >= _FEWEST_CELLS:
            noise = _from_cells(frame, cells, kind, source)
    if noise is None or not frame.resolves(noise.sigma):
        return NoiseModel("white", sigma) if sigma and frame.resolves(sigma) else None
    return replace(noise, sigma=sigma) if sigma else noise


def _from_cells(frame: MaskedImage, cells: Cells, kind: str, source: Source) -> NoiseModel:
    busy = power_spectrum.busyness(cells.levels, cells.usable)
    if (source == "ct" or frame.modality == "CT") and kind in ("auto", "correlated"):
        body = _body(cells)
        power = power_spectrum.quiet_power(cells.energy, busy, body)
        if frame.modality == "CT" or _is_back_projected(cells, power, body):
            return _back_projected(cells, power, body)
    may_be_echo = (source == "echo" or frame.modality == "US") and kind in ("auto", "log-speckle")
    if may_be_echo and _is_scan_converted(frame, cells):
        return _scan_converted(frame, cells)
    return _general(frame, cells, busy, kind, source)


def _general(frame: MaskedImage, cells: Cells, busy: Image, kind: str, source: Source) -> NoiseModel:
    energy, usable = cells.energy, cells.usable
    power = power_spectrum.quiet_power(energy, busy, usable)
    correlated = _has_grain(power, kind, source)
    additive = source == "thermal" or kind not in ("auto", *_LAW_POWERS)
    law = None if additive else measured_law(cells, busy, correlated)
    if kind in _LAW_POWERS and (law is None or law.power != _LAW_POWERS[kind]):
        law = named_law(_LAW_POWERS[kind], cells.mean, usable)

    profile = None
    if law:
        power, profile = _under_law(frame, cells, law)
        correlated = _has_grain(power, kind, "echo" if correlated else source)
    else:
        variances = place_variances(
            energy, power_spectrum.without_anatomy(power) if correlated else None, usable
        )
        if variances is not None:
            variances /= variances[usable].mean()
            power, profile = _evened_power(cells, variances, _EVENED), np.sqrt(variances)
    stands = kind != "auto" and (law is not None or kind not in _LAW_POWERS)  # Zeros can follow no law.
    name = kind if stands else _name(law, correlated, source)
    if correlated:
        noise = _with_bands(name, power_spectrum.without_anatomy(power), profile)
    else:
        white = power_spectrum.white_power(power)
        patterned = source == "thermal" and kind == "auto"
        excess = np.clip(power / np.float32(white), 1, _FIXED_PATTERN) if patterned else None
        noise = NoiseModel(name, white**0.5, profile, bands=excess)
    return replace(noise, from_zero=law is not None and law.dark == 0)


def _evened_power(cells: Cells, variances: Image, share: float = power_spectrum.QUIET) -> Image:
    """The quiet power once these local variances are divided out."""
    busy = power_spectrum.busyness(cells.levels / variances, cells.usable)
    return power_spectrum.quiet_power(cells.energy, busy, cells.usable, variances, share)


def _under_law(
    frame: MaskedImage, cells: Cells, law: Law, share: float = power_spectrum.QUIET
) -> tuple[Image, Image]:
    """The quiet power, and a profile that follows the brightness more closely than cells do."""
    variances = law.variance(cells.mean)
    typical = variances[cells.known].mean()
    brightness = local_mean(frame.pixels, _BRIGHTNESS_WINDOW)[::2, ::2]
    return _evened_power(cells, variances / typical, share), np.sqrt(law.variance(brightness) / typical)


def _with_bands(kind: str, bands: Image, profile: Image | None) -> NoiseModel:
    variance = power_spectrum.total_variance(bands)
    return NoiseModel(
        kind, variance**0.5, profile, bands=np.maximum(bands / np.float32(variance), _LEAST_POWER)
    )


def _has_grain(power: Image, kind: str, source: Source) -> bool:
    if kind in ("white", "correlated"):
        return kind == "correlated"
    first, second = power_spectrum.rises(power)
    if first > _FLAT:
        return first > _STEEP or second < _LEVELS_OFF[source] * first or kind == "log-speckle"
    return min(first, first + second / 2) < -_FLAT


def _name(law: Law | None, correlated: bool, source: Source) -> str:
    if law and law.power == 2:
        return "speckle"
    if correlated:
        return "log-speckle" if source == "echo" else "correlated"
    return "poisson" if law else "white"


def _body(cells: Cells) -> Mask:
    """Leave out a CT slice's air, whose noise is fainter and is not what anyone wants the level of."""
    means = cells.mean[cells.usable]
    air, tissue = middle(means, 0.02), middle(means, 0.9)
    if tissue - air < _BODY_CONTRAST * middle(cells.levels[1][cells.usable], 0.25) ** 0.5:
        return cells.usable
    return cells.usable & (cells.mean >= (air + tissue) / 2)


def _is_back_projected(cells: Cells, power: Image, body: Mask) -> bool:
    """Whether a picture of no stated modality is a CT slice."""
    first, second = power_spectrum.rises(power)
    rim = np.concatenate((body[0], body[-1], body[:, 0], body[:, -1]))
    if first > _FLAT and (rim.mean() < _RIM or second < _RAMP_FILTERED * first):
        return True
    # A zoomed field of view has no air around it, and in a chest even the quiet cells hold anatomy.
    fine, coarse = (middle(cells.levels[level][body]) / power[level].mean() for level in (0, 2))
    no_texture = second < _LEVELS_OFF["ct"] * first or (second < 1.1 * first and coarse > _EVEN)
    return _KERNELS[0] < first < _KERNELS[1] and fine < _EVEN and no_texture


def _back_projected(cells: Cells, power: Image, body: Mask) -> NoiseModel:
    """CT noise is strongest along the longest paths through the body, so each orientation has a profile."""
    bands = power_spectrum.without_anatomy(power, back_projected=True)
    variances = streak_variances(cells.energy, bands, cells.usable)
    typical = variances[:, body].mean(axis=1)
    bands *= typical
    variances /= typical[:, np.newaxis, np.newaxis]
    profile = np.sqrt(np.average(variances, axis=0, weights=bands[1]), dtype=np.float32)
    return replace(_with_bands("correlated", bands, profile), streaks=np.sqrt(variances))


def _is_scan_converted(frame: MaskedImage, cells: Cells) -> bool:
    """Whether this is a scanner's own B-mode picture, drawn with pixels much finer than its grain."""
    finest, second = (max(middle(level[cells.usable]), 1e-30) for level in cells.levels[:2])
    in_a_fan = frame.modality == "US" or (frame.valid is not None and frame.valid.mean() < 0.95)
    return bool(np.log(second / finest) > (_STEEP_IN_A_FAN if in_a_fan else _STEEP))


def _scan_converted(frame: MaskedImage, cells: Cells) -> NoiseModel:
    law = display_law(cells.mean, cells.levels[2], cells.usable, float(frame.extremes[0]))
    if law:
        power, profile = _under_law(frame, cells, law, _SPECKLED)
    else:
        power, profile = _evened_power(cells, np.ones_like(cells.mean), _SPECKLED), None
    return _with_bands("log-speckle", power_spectrum.without_anatomy(power), profile)
