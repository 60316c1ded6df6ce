"""PRI-NLM3D (Manjon et al. 2012): non-local means in 3-D, guided by a block-DCT prefilter."""

import math
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.block_dct import BLOCK, block_shape, shrink_blocks, thickness
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Domain, Method
from denoise_cli.engine.methods.nlm3d.nonlocal_means import (
    search_cube,
    search_ellipsoid,
    three_tap_mean,
    weighted_means,
)
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.volume.estimate import (
    may_be_magnitudes,
    white_sigma,
)
from denoise_cli.engine.noise.volume.power_spectrum import block_power, spectra_of, transposed
from denoise_cli.engine.result import FLOOR_KEPT, UNMEASURED, Filtered
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.simd import LANES
from denoise_cli.engine.runtime.tiling import Box, BoxFunction
from denoise_cli.engine.settings import Settings

# The paper's parameters, in units of sigma.
_FIRST_THRESHOLD = 2.7
_ORACLE_THRESHOLD = 1.0
_GUIDED_BANDWIDTH = 0.4
_UNGUIDED_BANDWIDTH = 1.0

_STANDARD_BANDWIDTH = 0.51  # Set on BrainWeb.
# The prefilter's share of the result. The two stages err differently, so their blend errs less.
_PREFILTER_SHARE = 0.25
# Slices more than this many pixels apart share too little for a block to span them.
_THICKEST = 4.5
# The search widens within thick slices to keep its size, up to this many times its radius.
_WIDEST_SEARCH = 1.5
# A guide is less exact with fewer voxels to a block, and near detail. The bandwidth follows
# each by these powers, which were set on BrainWeb under white and correlated noise.
_SPARSE_BLOCK_POWER = 0.35
_DETAIL_POWER = 0.3


def domain(block: Block, noise: NoiseModel, settings: Settings) -> Domain:
    """The volume in units of sigma, with its slices first. Magnitudes lose their bias on the way back."""
    order = _slices_first(block, noise)
    biased = noise.floor or noise
    # Centring keeps float32 exact on data with a large offset.
    origin = np.float32(0 if biased.kind == "rician" else block.inside(block.pixels).mean())
    relative = replace(transposed(noise, order), sigma=1.0)

    def restore(result: Array) -> Filtered:
        if noise.floor:
            result *= np.float32(noise.sigma / biased.sigma)
        rician.apply_locally(rician.remove_bias, transposed(biased, order), result)
        result *= np.float32(biased.sigma)
        result += origin
        notes = (FLOOR_KEPT,) * (settings.noise == "rician" != biased.kind)
        return Filtered(
            np.ascontiguousarray(result.transpose(np.argsort(order))), None, notes, _describe(biased)
        )

    return Domain(_scaled(block, order, origin, noise.sigma), relative, restore)


def _describe(noise: NoiseModel) -> str:
    name = {"rician": "Rician noise", "poisson": "noise that follows the counts"}.get(
        noise.kind, "Gaussian noise"
    )
    words = [name + f" as from {noise.coils:.1f} coils" * (noise.coils > 1)]
    words += ["correlated"] * bool((spectra_of(noise) != 1).any()) + ["uneven"] * (
        noise.sigma_map is not None
    )
    return ", ".join(words)


def _slices_first(block: Block, noise: NoiseModel) -> list[int]:
    """An order of the axes that starts across the slices: the thin, the thick or the least correlated way."""
    shape = block.pixels.shape
    is_thin = np.less(shape, LANES) & np.equal(shape, min(shape))
    clues = zip(is_thin, thickness(shape, block.spacing).round(), -spectra_of(noise)[:, 0], strict=True)
    first = max(enumerate(clues), key=itemgetter(1))[0]
    return [first, *(axis for axis in range(3) if axis != first)]


def _scaled(block: Block, order: list[int], origin: np.float32, sigma: float) -> Block:
    pixels = np.subtract(block.pixels.transpose(order), origin, order="C")
    pixels /= np.float32(sigma)
    valid = None if block.valid is None else np.ascontiguousarray(block.valid.transpose(order))
    return Block(pixels, valid, block.spacing and tuple(block.spacing[axis] for axis in order))


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """Threshold the DCT of small blocks twice, and average the voxels that this guide shows to be alike.

    The result is each voxel's expected value, which for magnitudes still holds the Rician bias.
    """
    sigma_at = None if noise.sigma_map is None else partial(resample, noise.sigma_map, block.pixels.shape)
    noisy, variant = block.pixels, settings.parameters["variant"]
    sides = block_shape(noisy.shape, block.spacing, _THICKEST)
    deviations = np.sqrt(block_power(spectra_of(noise), sides)) * settings.boost
    if variant == "ri-nlm":
        return Filtered(_average(block, noisy, _UNGUIDED_BANDWIDTH * settings.boost, sigma_at, settings))

    shrink = partial(shrink_blocks, noisy, sigma_at=sigma_at, block=sides, valid=block.valid)
    with progress.part(0.5 if variant == "odct" else 0.15):
        guide = shrink(None, _FIRST_THRESHOLD * deviations)
        guide = shrink(guide, _ORACLE_THRESHOLD * deviations)
    if variant == "odct":
        return Filtered(guide)

    axes = _smooth_axes(block)

    def uncertainty(box: Box) -> Array:
        local = sigma_at(box) if sigma_at else np.float32(1)
        detail = three_tap_mean(np.abs(guide[box] - three_tap_mean(guide[box], axes)), axes) / local
        # np.power takes several times as long, without AVX-512.
        return local * np.exp(_DETAIL_POWER * np.log(np.minimum(0.25 + 5 * detail, 4)), dtype=np.float32)

    # Correlated noise has more power in a block's mean, as if the block had fewer voxels.
    sparseness = BLOCK**3 / math.prod(sides) * block_power(spectra_of(noise), sides).flat[0]
    bandwidth = _STANDARD_BANDWIDTH * sparseness**_SPARSE_BLOCK_POWER * settings.boost
    with progress.part(0.7):
        mean = _average(block, guide, bandwidth, uncertainty, settings)
    guide -= mean
    guide *= np.float32(_PREFILTER_SHARE)
    mean += guide
    return Filtered(mean)


def _average(
    block: Block, guide: Array, bandwidth: float, sigma_at: BoxFunction | None, settings: Settings
) -> Array:
    """Non-local means over a ball, flattened where slices are thick or the volume is thin."""
    radius = max(settings.parameters["search_radius"], 1.5)
    radii = np.minimum(radius / thickness(guide.shape, block.spacing), np.divide(guide.shape, 2))
    widening = min((radius**3 / radii.prod()) ** (1 / 3), _WIDEST_SEARCH)
    search = search_ellipsoid(radii * widening)
    axes = _smooth_axes(block)
    return weighted_means(
        block.pixels, guide, search, bandwidth, sigma_at, block.valid, axes=axes, compact=True
    )


def _smooth_axes(block: Block) -> list[int]:
    sides = block_shape(block.pixels.shape, block.spacing, _THICKEST)
    return [axis for axis, side in enumerate(sides) if side > 1]


def published(block: Block, settings: Settings) -> Filtered:
    if settings.noise == "rician":
        is_rician = not rician.is_ruled_out(block.modality, block.quantity)
    else:
        is_rician = settings.noise == "auto" and may_be_magnitudes(block)
    notes = (FLOOR_KEPT,) * (settings.noise == "rician" and not is_rician)
    sigma = settings.sigma or white_sigma(block, is_rician)
    if sigma is None:
        return Filtered(block.pixels.copy(), notes=(UNMEASURED,))
    noisy = block.pixels / np.float32(sigma)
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
            return Filtered(guide * np.float32(sigma), NoiseModel("white", sigma), notes)
    search = search_cube(settings.parameters["search_radius"])
    values = np.square(noisy) if is_rician else noisy
    with progress.part(0.8):
        result = weighted_means(values, guide, search, bandwidth * boost, valid=block.valid)
    if is_rician:
        result = rician.amplitude_from_power(result)
    result *= np.float32(sigma)
    return Filtered(result, NoiseModel("white", sigma), notes)


METHOD = Method(published, fitted, domain)
