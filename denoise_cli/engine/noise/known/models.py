"""Build the noise model of an image from a profile or a sigma map.

They give the level and the spectrum. The blind estimate still says what the pixels themselves must show:
whether there is a Rician floor to remove, and where a CT slice has its streaks.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, Mask, at_resolution, finite
from denoise_cli.engine.catalog import spread_over
from denoise_cli.engine.devices import CT, GENERIC
from denoise_cli.engine.filters.halving import halved
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.known.spectra import WHITE_CORRELATION, is_white
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.cell_statistics import CELL, summarise
from denoise_cli.engine.noise.plane.power_spectrum import total_variance
from denoise_cli.engine.noise.volume.power_spectrum import axis_spectra_of, slice_spectrum
from denoise_cli.engine.profile import Curve, Profile
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.runtime.tiling import box_of

BRIGHTNESS_WINDOW = 7  # Pixels. A curve is measured against the mean over this square, and read at it.
_CLEAR_SLOPE = 1.2  # A curve is continued past its end only if its outer half spans this ratio of variances.
_DARKEST_SHARE = 0.1  # It is followed down to this share of its least variance.
# Taking the floor off air needs sigma to 1%, which only the image's own air gives. So a Rician estimate
# stands if the profile confirms it to this share.
_SAME_LEVEL = 0.08
_EVEN = 0.03  # A sigma map that spans less than this is dropped.
_LEAST_POWER = 1e-8  # Of a band, against the total, as in the blind estimate.
_LEAST_CORRELATION = 0.03  # Between neighbours. Less is chance.
# An image does not fit if the flattest of its cells hold under a share of the profile's power in an octave.
# Under its own profile, real white noise has 0.75 or more there. Cameras make correlated noise patchy: 0.24.
_FLATTEST = 0.03
_FAR_LESS = 0.4
_FAR_LESS_IF_CORRELATED = 0.22
_TELLING_OCTAVE = 0.15  # The least share of the variance in an octave that is judged so.
_JUDGED_PLANES = 3


def variance_at(curve: Curve, brightness: np.ndarray) -> np.ndarray:
    """Linear between the points, and beyond them where the curve clearly rises with the brightness."""
    levels, variances = np.array(curve.brightness), np.array(curve.variance)
    found, middle = np.interp(brightness, levels, variances), len(levels) // 2
    for end, half, beyond in ((0, slice(middle + 1), np.minimum), (-1, slice(middle, None), np.maximum)):
        if variances[half][-1] > _CLEAR_SLOPE * variances[half][0]:
            slope = np.polyfit(levels[half] - levels[end], variances[half], 1)[0]
            found += max(slope, 0) * beyond(brightness - levels[end], 0)
    return np.maximum(found, _DARKEST_SHARE * variances.min())


def of_one_channel(curve: Curve, coils: float = 1) -> Curve:
    """The variance of MR's real part, which is the same at any brightness, from that of its magnitudes.

    The brightest third of the curve tells it best. Lower points mix air with the tissue beside it.
    """
    first = 2 * len(curve.variance) // 3
    seen, levels = np.array(curve.variance[first:]), np.array(curve.brightness[first:])
    variances = seen
    for _ in range(8):
        variances = seen / rician.magnitude_variance((levels / np.sqrt(variances)).astype(np.float32), coils)
    return Curve((float(levels.mean()),), (float(np.median(variances)),))


def deviations_under(curves: Sequence[Curve], channels: Floats, valid: Mask | None) -> np.ndarray:
    """Each channel's deviation in real units, at every second row and column of a plane or a volume."""
    found = []
    for curve, channel in zip(curves, channels, strict=True):
        filled = fill_invalid(np.ascontiguousarray(channel, np.float32), valid)
        found.append(np.sqrt(variance_at(curve, local_mean(filled, BRIGHTNESS_WINDOW)[..., ::2, ::2])))
    return np.stack(found)


def deviations_in(sigma_map: Array, profile: Profile | None, channels: int) -> np.ndarray:
    """The same from a sigma map. The channels differ as they do in the profile."""
    level = float(np.max(sigma_map, where=sigma_map > 0, initial=0))
    known = fill_invalid(np.ascontiguousarray(sigma_map / np.float32(level or 1)), sigma_map > 0)
    variances = np.array([np.mean(c.variance) for c in profile.curves] if profile else [1.0] * channels)
    return np.multiply.outer(level * np.sqrt(variances / variances.mean()), np.sqrt(halved(np.square(known))))


def known_models(
    deviations: np.ndarray, mixing: np.ndarray, profile: Profile | None, blind: Sequence[NoiseModel | None],
    valid: Mask | None, stated_kind: str = "auto", *, is_placed: bool = False,
) -> list[NoiseModel | None]:  # fmt: skip
    """The noise of each plane that a row of `mixing` makes of the channels.

    Without a profile, the spectrum and the planes' shares of the noise are those of the `blind` estimate.
    `is_placed` says that the `deviations` come from a sigma map.
    """
    inside = deviations.reshape(len(deviations), -1) if valid is None else deviations[:, valid[..., ::2, ::2]]
    if not inside.any():
        return list(blind)
    unit, is_volume = float(inside.mean()), deviations.ndim == 4
    relative, products = (deviations / unit).astype(np.float32), (inside / unit) @ (inside / unit).T
    products /= inside.shape[1]
    blind_variance = np.mean([own.sigma**2 if own else 0 for own in blind])
    models: list[NoiseModel | None] = []
    for at, (row, own) in enumerate(zip(mixing, blind, strict=True)):
        if profile:
            spectrum = np.array(profile.spectrum) * np.outer(row, row)
            power = np.einsum("locd,cd->lo", spectrum, products)
            weights = np.array(
                [[total_variance(pair) for pair in pairs] for pairs in spectrum.transpose(2, 3, 0, 1)]
            )
            variance = max(total_variance(power), _LEAST_POWER)
            bands = np.maximum(power / variance, _LEAST_POWER).astype(np.float32)
            model = _with_spectrum(own, profile, bands, "auto" if at else stated_kind, is_volume, at > 0)
        else:
            share = (own.sigma**2 if own else 0) / blind_variance if blind_variance else 1
            weights, model = np.eye(len(row)) * share / len(row), own or NoiseModel("white", 1)
            variance = max(float(np.sum(weights * products)), _LEAST_POWER)
        local = np.einsum("cd,c...,d...->...", weights.astype(np.float32), relative, relative)
        sigma_map = np.sqrt(np.maximum(local / np.float32(variance), np.float32(_EVEN**2)))
        model = replace(model, sigma=unit * math.sqrt(variance), lowered=False, confidence=1.0, is_known=True)
        if own and own.kind == "rician" and not is_placed and abs(model.sigma / own.sigma - 1) < _SAME_LEVEL:
            models.append(replace(model, sigma=own.sigma, sigma_map=own.sigma_map))
            continue
        models.append(_placed(model, sigma_map, is_placed, valid))
    return models


def _with_spectrum(
    blind: NoiseModel | None, profile: Profile, bands: Array, stated: str, is_volume: bool, is_further: bool
) -> NoiseModel:
    """`is_further` marks a plane after the first, such as a colour difference."""
    blind, white = blind or NoiseModel("white", 1), is_white(bands)
    kind = "white" if white else "correlated"
    if blind.kind == "rician" or (is_volume and blind.kind == "poisson") or stated == blind.kind:
        kind = blind.kind
    elif not (is_further or is_volume) and profile.kind in ("poisson", "speckle", "log-speckle"):
        kind = profile.kind
    # A camera's margins make up for what the blind estimate misses. Those of an echo need its speckle.
    is_mistaken = blind.device.understated or (blind.kind == "log-speckle" != kind)
    model = replace(
        blind, kind=kind, device=GENERIC if is_mistaken else blind.device, bands=None, spectrum=None,
        from_zero=kind == "speckle" or (blind.from_zero and kind == blind.kind),
    )  # fmt: skip
    if not is_volume:
        return replace(model, bands=None if white or stated == "white" else bands)
    spectra = axis_spectra_of(correlation_under(profile, stated == "white"))
    if profile.correlation[0] is None and blind.axis_spectra is not None:
        spectra[0] = blind.axis_spectra[0]
    return replace(model, axis_spectra=spectra, spectrum=slice_spectrum(spectra))


def correlation_under(profile: Profile, white: bool) -> np.ndarray:
    rows = np.array([row or WHITE_CORRELATION[0] for row in profile.correlation])
    return np.where((abs(rows[:, 1:2]) < _LEAST_CORRELATION) | white, WHITE_CORRELATION, rows)


def _placed(model: NoiseModel, sigma_map: Array, is_placed: bool, valid: Mask | None) -> NoiseModel:
    """CT noise follows the paths through this body, which no profile knows."""
    if model.device is not CT or model.streaks is None or model.sigma_map is None:
        return replace(model, sigma_map=sigma_map if np.ptp(sigma_map) > _EVEN else None, streaks=None)
    if not is_placed:  # The blind map is 1 in the body, and the profile's level is that of all valid pixels.
        inside = model.sigma_map if valid is None else at_resolution(model.sigma_map, valid.shape)[valid]
        return model.scaled(1 / math.sqrt(np.mean(np.square(inside))))
    grid = model.sigma_map.shape
    streaks = model.streaks / model.sigma_map * resample(sigma_map, grid, box_of(grid, (0, 0)))
    return replace(model, sigma_map=sigma_map, streaks=streaks)


def holds_far_less(profile: Profile, channels: Floats, valid: Mask | None) -> bool:
    """Whether the flattest parts of an image hold far less than the profile's noise. Texture only adds."""
    shares = []
    for at in spread_over(list(np.ndindex(channels.shape[1:-2])), _JUDGED_PLANES):
        plane = channels[:, *at]
        known = finite(plane, None if valid is None else valid[at])
        if min(plane.shape[1:]) >= CELL and (known is None or known.any()):
            shares.append(_share_in_flat_parts(profile, plane, known))
    is_even = is_white(np.einsum("locc->lo", np.array(profile.spectrum)) / len(profile.curves))
    return bool(shares) and float(np.median(shares)) < (_FAR_LESS if is_even else _FAR_LESS_IF_CORRELATED)


def _share_in_flat_parts(profile: Profile, channels: Floats, valid: Mask | None) -> float:
    mean = np.full((1, len(channels)), 1 / len(channels))
    (noise,) = known_models(deviations_under(profile.curves, channels, valid), mean, profile, [None], valid)
    assert noise is not None
    with np.errstate(invalid="ignore", over="ignore"):
        grey = fill_invalid(np.divide(channels.mean(axis=0), noise.sigma, dtype=np.float32, order="C"), valid)
    cells = summarise(Block(grey, valid))
    if not cells.usable.any():
        return 0.0
    powers = np.ones(3) if noise.bands is None else noise.bands[:3].mean(axis=1)
    local = cells.usable / np.square(at_resolution(noise.band_sigma_map(0), cells.usable.shape))
    counts = np.maximum(local_mean(cells.usable.astype(np.float32), 3), 1e-6)
    return min(
        (
            quantile((local_mean(cells.levels[level] * local, 3) / counts)[cells.usable], _FLATTEST) / power
            for level, power in enumerate(powers)
            if 0.75 * power / 4**level > _TELLING_OCTAVE
        ),
        default=1.0,
    )
