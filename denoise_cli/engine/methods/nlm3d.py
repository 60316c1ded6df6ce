"""PRI-NLM3D (Manjon et al. 2012): non-local means in 3-D, guided by a block-DCT prefilter."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from denoise_cli.engine.data.image import (
    FLOOR_KEPT,
    REMOVED_LESS,
    UNMEASURED,
    DenoiseResult,
    Image,
    MaskedImage,
)
from denoise_cli.engine.filters.block_dct import BLOCK, block_shape, shrink_blocks, thickness
from denoise_cli.engine.filters.nonlocal_means import (
    nonlocal_means,
    search_cube,
    search_ellipsoid,
    three_tap_mean,
)
from denoise_cli.engine.methods.analysis import Analysis
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.estimate3d.estimate import (
    VolumeNoise,
    estimate_noise_3d,
    may_be_magnitudes,
    white_sigma,
)
from denoise_cli.engine.noise.estimate3d.power_spectrum import block_power
from denoise_cli.engine.residual.caution import where_noise_shows
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.simd import LANES
from denoise_cli.engine.runtime.tiling import Box, BoxFunction, resample, update
from denoise_cli.engine.settings import Settings

# The paper's parameters, in units of sigma.
_FIRST_THRESHOLD = 2.7
_ORACLE_THRESHOLD = 1.0
_GUIDED_BANDWIDTH = 0.4
_UNGUIDED_BANDWIDTH = 1.0

# `standard` lets a little more through the prefilter, which keeps fine texture and costs on smooth anatomy.
_STANDARD_ORACLE_THRESHOLD = 0.8
_STANDARD_BANDWIDTH = 0.49
# The prefilter's share of the result. The two stages err differently, so their blend errs less.
_PREFILTER_SHARE = 0.25
# Slices more than this many pixels apart share too little for a block to span them.
_THICKEST = 4.5
# The search widens within thick slices to keep its size, up to this many times its radius.
_WIDEST_SEARCH = 1.5
# A guide is less exact with fewer voxels to a block, and near detail. The bandwidth follows
# each by these powers.
_SPARSE_BLOCK_POWER, _DETAIL_POWER = 0.3, 0.3
# Within this many sigmas of the noise floor is air. More gives `best` cleaner air and dims faint tissue.
_AIR_MARGIN = 0.05
# The share of `best`'s time that its guide takes.
_GUIDE_TIME = 0.15
_NOTABLY_LESS = 0.8  # A mean strength under this is worth a note.


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[Analysis[VolumeNoise]]:
    (masked,) = planes
    is_empty = masked.valid is not None and not masked.valid.any()
    noise = None if is_empty else estimate_noise_3d(masked, settings.noise, settings.sigma, settings.quantity)
    return [Analysis(masked, noise)]


def denoise(analysis: Analysis[VolumeNoise], noise: VolumeNoise, settings: Settings) -> DenoiseResult:
    masked = analysis.masked
    order = _slices_first(masked, noise)
    # Centring keeps float32 exact on data with a large offset.
    origin = np.float32(0 if noise.kind == "rician" else masked.inside(masked.pixels).mean())
    result = _denoise_normalised(
        _scaled(masked, order, origin, noise.sigma), noise.transposed(order), settings
    )
    result *= np.float32(noise.sigma)
    result += origin
    result = np.ascontiguousarray(result.transpose(np.argsort(order)))
    notes: tuple[str, ...] = (FLOOR_KEPT,) * (settings.noise == "rician" != noise.kind)
    if noise.confidence < 1 and where_noise_shows(masked, result, noise, noise.confidence) < _NOTABLY_LESS:
        notes += (f"{REMOVED_LESS}: the tissue is nowhere flat enough to tell noise from anatomy",)
    return DenoiseResult(result, notes=notes, description=noise.describe())


def _slices_first(masked: MaskedImage, noise: VolumeNoise) -> list[int]:
    """An order of the axes that starts across the slices: the thin, the thick or the least correlated way."""
    shape = masked.pixels.shape
    is_thin = np.less(shape, LANES) & np.equal(shape, min(shape))
    clues = zip(is_thin, thickness(shape, masked.spacing).round(), -noise.axis_spectra[:, 0], strict=True)
    first = max(enumerate(clues), key=itemgetter(1))[0]
    return [first, *(axis for axis in range(3) if axis != first)]


def _scaled(masked: MaskedImage, order: list[int], origin: np.float32, sigma: float) -> MaskedImage:
    pixels = np.subtract(masked.pixels.transpose(order), origin, order="C")
    pixels /= np.float32(sigma)
    valid = None if masked.valid is None else np.ascontiguousarray(masked.valid.transpose(order))
    return MaskedImage(pixels, valid, masked.spacing and tuple(masked.spacing[axis] for axis in order))


def _denoise_normalised(masked: MaskedImage, noise: VolumeNoise, settings: Settings) -> Image:
    """Denoise a volume in units of sigma, whose pixels may be overwritten."""
    sigma_at = None if noise.sigma_map is None else partial(resample, noise.sigma_map, masked.pixels.shape)

    def for_magnitudes(function: Callable[..., Image], volume: Image, *others: Image) -> None:
        """Apply a Rician function in place, in units of the local sigma."""

        def converted(box: Box) -> Image:
            local = sigma_at(box) if sigma_at else np.float32(1)
            return local * function(*(values[box] / local for values in (volume, *others)), noise.coils)

        if noise.kind == "rician":
            update(volume, converted)

    with progress.part(_GUIDE_TIME if settings.preset == "best" else 1):
        mean = _standard(masked, noise, sigma_at, settings)
    if settings.preset == "best":
        from denoise_cli.engine.refine.multiscale import refine

        guide = mean
        for_magnitudes(rician.stabilise, masked.pixels)
        for_magnitudes(rician.stabilised_mean, guide)
        # The stage knows no correlation between slices, so it is told the power at their lower frequencies.
        additive = replace(noise, sigma=settings.boost * math.sqrt(noise.axis_spectra[0, :2].mean()))
        with progress.part(1 - _GUIDE_TIME):
            mean = refine(masked.pixels, guide, additive, masked.valid, masked.spacing)
        for_magnitudes(_unstabilised, mean, guide)
    for_magnitudes(rician.remove_bias, mean)
    return mean


def _unstabilised(refined: Image, guide: Image, coils: float) -> Image:
    """Removing the bias magnifies any ripple in air, so there the lower of the two estimates stands."""
    refined, guide = rician.unstabilised_mean(refined, coils), rician.unstabilised_mean(guide, coils)
    return np.where(guide < rician.air_mean(coils) + _AIR_MARGIN, np.minimum(refined, guide), refined)


def _standard(
    masked: MaskedImage, noise: VolumeNoise, sigma_at: BoxFunction | None, settings: Settings
) -> Image:
    """The expected value of each voxel, which for magnitudes still holds the Rician bias."""
    noisy, variant = masked.pixels, settings.parameters["variant"]
    block = block_shape(noisy.shape, masked.spacing, _THICKEST)
    deviations = np.sqrt(block_power(noise.axis_spectra, block)) * settings.boost
    if variant == "ri-nlm":
        return _average(masked, noisy, _UNGUIDED_BANDWIDTH * settings.boost, sigma_at, settings)

    shrink = partial(shrink_blocks, noisy, sigma_at=sigma_at, block=block, valid=masked.valid)
    with progress.part(0.5 if variant == "odct" else 0.15):
        guide = shrink(None, _FIRST_THRESHOLD * deviations)
        guide = shrink(guide, _STANDARD_ORACLE_THRESHOLD * deviations)
    if variant == "odct":
        return guide

    axes = _smooth_axes(masked)

    def uncertainty(box: Box) -> Image:
        local = sigma_at(box) if sigma_at else np.float32(1)
        detail = three_tap_mean(np.abs(guide[box] - three_tap_mean(guide[box], axes)), axes) / local
        # np.power takes several times as long, without AVX-512.
        return local * np.exp(_DETAIL_POWER * np.log(np.minimum(0.25 + 5 * detail, 4)), dtype=np.float32)

    sparseness = BLOCK**3 / math.prod(block)
    bandwidth = _STANDARD_BANDWIDTH * sparseness**_SPARSE_BLOCK_POWER * settings.boost
    with progress.part(0.7):
        mean = _average(masked, guide, bandwidth, uncertainty, settings)
    guide -= mean
    guide *= np.float32(_PREFILTER_SHARE)
    mean += guide
    return mean


def _average(
    masked: MaskedImage, guide: Image, bandwidth: float, sigma_at: BoxFunction | None, settings: Settings
) -> Image:
    """Non-local means over a ball, flattened where slices are thick or the volume is thin."""
    radius = max(settings.parameters["search_radius"], 1.5)
    radii = np.minimum(radius / thickness(guide.shape, masked.spacing), np.divide(guide.shape, 2))
    widening = min((radius**3 / radii.prod()) ** (1 / 3), _WIDEST_SEARCH)
    search = search_ellipsoid(radii * widening)
    axes = _smooth_axes(masked)
    return nonlocal_means(
        masked.pixels, guide, search, bandwidth, sigma_at, masked.valid, axes=axes, compact=True
    )


def _smooth_axes(masked: MaskedImage) -> list[int]:
    block = block_shape(masked.pixels.shape, masked.spacing, _THICKEST)
    return [axis for axis, side in enumerate(block) if side > 1]


def published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    if settings.noise == "rician":
        is_rician = not rician.is_ruled_out(masked.modality, settings.quantity)
    else:
        is_rician = settings.noise == "auto" and may_be_magnitudes(masked, settings.quantity)
    notes = (FLOOR_KEPT,) * (settings.noise == "rician" and not is_rician)
    sigma = settings.sigma or white_sigma(masked, is_rician)
    if sigma is None:
        return DenoiseResult(masked.pixels.copy(), notes=(UNMEASURED,))
    noisy = masked.pixels / np.float32(sigma)
    variant, boost = settings.parameters["variant"], settings.boost
    if variant == "ri-nlm":
        guide, bandwidth = noisy, _UNGUIDED_BANDWIDTH
    else:
        with progress.part(0.1):
            guide, bandwidth = shrink_blocks(noisy, None, _FIRST_THRESHOLD * boost), _GUIDED_BANDWIDTH
            guide = shrink_blocks(noisy, guide, _ORACLE_THRESHOLD * boost)
        if is_rician:
            guide = rician.remove_bias(guide)
        if variant == "odct":
            return DenoiseResult(guide * np.float32(sigma), sigma, notes)
    search = search_cube(settings.parameters["search_radius"])
    values = np.square(noisy) if is_rician else noisy
    with progress.part(0.8):
        result = nonlocal_means(values, guide, search, bandwidth * boost, valid=masked.valid)
    if is_rician:
        result = rician.amplitude_from_power(result)
    result *= np.float32(sigma)
    return DenoiseResult(result, sigma, notes)
