"""Rabbani and Vafadoost: the MMSE estimate of complex wavelet coefficients under a Laplace mixture."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.catalog import SLICE_BY_SLICE
from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, Image, Mask, MaskedImage
from denoise_cli.engine.filters.smoothing import local_mean
from denoise_cli.engine.masking.resample import valid_coefficients
from denoise_cli.engine.methods.analysis import WaveletAnalysis, analyse_wavelets
from denoise_cli.engine.noise.mad import pyramid_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import (
    anscombe,
    in_anscombe_domain,
    inverse_anscombe,
    quantum_of_counts,
)
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.residual.findings import restore_findings
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage import laplace_mixture
from denoise_cli.engine.shrinkage.across_slices import Averaging, average_neighbours, blended, where_restored
from denoise_cli.engine.shrinkage.local_mixture import shrink_mixture
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid, on_child_grid
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

# The paper's C, by which it overstates the noise to make up for the median's underestimate on CT.
_NOISE_FACTOR = 1.5
_HOUNSFIELD_OFFSET = 1024
# Amid anatomy this share of what was removed is blended back, and the filter runs a little harder in return.
# An area is uniform if its detail has under `_UNIFORM` of the removed energy, over a window of every second
# pixel. All were set on the quarter-dose pairs and the water phantom.
_BLENDED = {"standard": 0.17, "best": 0.14}
_OVERSTATED, _UNIFORM, _ANATOMY_WINDOW = 1.07, 0.09, 9
_LEAST_BLENDED = 0.02  # In uniform areas. It halves the loss of detectability of small faint discs.
_COUNTS = "its noise is that of photon counts"


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[WaveletAnalysis]:
    return analyse_wavelets(planes, settings, settings.parameters["levels"], "ct")


def denoise(analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings) -> DenoiseResult:
    if noise.streaks is None:
        return _filtered(analysis, noise, settings)[0]
    denoised, remaining = _filtered(analysis, noise.scaled(_OVERSTATED), settings)
    # Averaging slices costs no texture, so only the noise that remains after it counts.
    share = remaining * _texture_share(analysis.masked.pixels, denoised.pixels, _BLENDED[settings.preset])
    return replace(denoised, pixels=blended(denoised.pixels, analysis.masked.pixels, share))


def _texture_share(noisy: Image, denoised: Image, most: float) -> Image:
    """The input's share, at half the resolution. Amid anatomy, texture too faint to detect lies in it."""
    sampled = denoised[::2, ::2].copy()
    detail, energy = (
        local_mean(np.square(values), _ANATOMY_WINDOW)
        for values in (sampled - local_mean(sampled, _ANATOMY_WINDOW), noisy[::2, ::2] - sampled)
    )
    uniform = np.float32(_UNIFORM) * energy + np.float32(1e-30)
    uniformity = uniform / np.maximum(detail, uniform)
    return np.subtract(most, (most - _LEAST_BLENDED) * uniformity, dtype=np.float32)


def _filtered(
    analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings
) -> tuple[DenoiseResult, Image | float]:
    """The result, and the share of the noise's variance left to shrinkage, at half the resolution."""
    masked, pyramid, options = analysis.masked, analysis.pyramid, settings.parameters

    def cleaned_counts(stable: Image) -> Image:
        transformed = dual_tree.forward(stable, len(pyramid.levels), options["transform"])
        return _cleaned(masked, transformed, NoiseModel("white", 1), settings)

    quantum, notes = quantum_of_counts(masked, noise), tuple[str, ...]()
    if masked.neighbours:
        averaging = _COUNTS if quantum else average_neighbours(masked, pyramid, noise, options["levels"])
        if isinstance(averaging, Averaging):
            return _across_slices(analysis, averaging, noise, settings)
        notes = (f"{SLICE_BY_SLICE}: {averaging}",)
    if quantum:
        result = in_anscombe_domain(cleaned_counts, quantum, masked.pixels)
    else:
        result = _cleaned(masked, pyramid, noise, settings)
    return DenoiseResult(finish(masked, result, noise, settings), notes=notes), 1.0


def _cleaned(
    masked: MaskedImage,
    pyramid: Pyramid,
    noise: NoiseModel,
    settings: Settings,
    remaining: Sequence[Image] = (),
) -> Image:
    depth, bivariate = settings.parameters["levels"], settings.parameters["variant"] == "bivariate"
    shrink_mixture(pyramid, noise.scaled(settings.boost), depth, masked.valid, bivariate, remaining)
    return dual_tree.inverse(pyramid)


def _across_slices(
    analysis: WaveletAnalysis, averaging: Averaging, noise: NoiseModel, settings: Settings
) -> tuple[DenoiseResult, Image]:
    """Findings are sought in the slice's result alone, since the average has diluted them."""
    masked = analysis.masked
    averaged = dual_tree.inverse(averaging.pyramid) if settings.preset == "best" else None
    result = _cleaned(masked, averaging.pyramid, noise, settings, averaging.remaining)
    alone = _cleaned(masked, analysis.pyramid, noise, settings)
    restored = restore_findings(masked.pixels, alone, noise, masked.valid)
    own = where_restored(alone, restored, noise.sigma)
    unshared = np.maximum(own, 1 - averaging.shared)
    remaining = np.maximum(unshared, averaging.remaining[0].mean())
    if averaged is None:
        return DenoiseResult(blended(result, restored, unshared), has_findings=True), remaining
    from denoise_cli.engine.refine.across_slices import refined_across_slices

    result = refined_across_slices(masked, averaged, result, alone, averaging, noise, settings)
    return DenoiseResult(blended(result, restored, own)), remaining


def published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    is_ct = masked.modality == "CT" and settings.quantity is None  # So its values are HU.
    poisson = settings.noise == "poisson" or (is_ct and settings.noise == "auto")
    counts = masked.pixels + np.float32(_HOUNSFIELD_OFFSET if is_ct else 0)
    stable = anscombe(counts) if poisson else masked.pixels
    slope = float(np.sqrt(np.mean(masked.inside(stable) ** 2))) / 2 if poisson else 1.0

    pyramid = dual_tree.forward(stable, options["levels"], options["transform"])
    sigma = settings.sigma or slope * pyramid_sigma(pyramid, masked.valid, depth=2)
    if not MaskedImage(stable).resolves(sigma / slope):
        return DenoiseResult(masked.pixels, notes=(UNMEASURED,))
    _shrink(
        pyramid,
        _NOISE_FACTOR * settings.boost * sigma / slope,
        masked.valid,
        options["variant"] == "bivariate",
    )
    result = dual_tree.inverse(pyramid)
    if poisson:
        result = masked.pixels + (inverse_anscombe(result) - inverse_anscombe(stable))
    return DenoiseResult(result, sigma)


def _shrink(pyramid: Pyramid, sigma: float, valid: Mask | None, bivariate: bool) -> None:
    levels = pyramid.levels
    noise = (sigma * white_gains(len(levels))).astype(np.float32)[..., np.newaxis, np.newaxis]

    def sizes(coefficients: Image) -> Image:
        return abs(laplace_mixture.sample(valid_coefficients(coefficients, valid)))

    def one(orientation: int) -> None:
        scaled = [bands[orientation] / noise[level, orientation] for level, bands in enumerate(levels)]
        for level, child in enumerate(scaled):
            parent = (
                on_child_grid(scaled[level + 1], child.shape)
                if bivariate and level + 1 < len(levels)
                else None
            )
            prior = laplace_mixture.fit(sizes(child), None if parent is None else sizes(parent))
            levels[level][orientation] = (
                laplace_mixture.estimate(child, parent, prior) * noise[level, orientation]
            )

    each(one, range(6))
