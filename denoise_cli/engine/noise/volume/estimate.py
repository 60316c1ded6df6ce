"""Measure the noise of a volume from the DCT coefficients of its flattest blocks.

Noise in one coefficient is independent of that in another, so blocks are chosen by their coarse
coefficients and measured by their fine ones without bias. Estimates from flat tissue, from the dark
background and from the highest DCT band are combined, weighted by the confidence that each is noise alone.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import gaussian
from denoise_cli.engine.catalog import MAGNITUDE
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel
from denoise_cli.engine.noise.volume import power_spectrum, rician_detection
from denoise_cli.engine.noise.volume.block_statistics import Blocks, lowest, sample_blocks, unclipped
from denoise_cli.engine.noise.volume.power_spectrum import WHITE, AxisSpectra
from denoise_cli.engine.noise.volume.sigma_map import CellEstimates, estimate_cells
from denoise_cli.engine.runtime.threads import each

# The flattest share of blocks gives the spectrum: less lets in less anatomy, and is less steady.
_FLAT_SHARE = 0.03
_FEWEST_FLAT = 300
# More blocks make the ceiling on sigma steadier, and looser.
_CEILING_SHARE = 0.2
# Tissue starts this far up the range of block means, above the background's own noise.
_DARK_RANGE = 0.1
# A class of fewer blocks than this, or than these shares of all, is ignored.
_FEWEST_BLOCKS, _LEAST_TISSUE_SHARE, _LEAST_DARK_SHARE = 40, 0.03, 0.12
# Noise varies smoothly, so from the first to the second of these steps into tissue, one of the two is wrong.
_RISE_FROM_DARK = (1.6, 2.2)
# The logarithms of the spectra of air and tissue differ by 0.2 in a water phantom, and by 0.33 or more where
# anatomy passed for noise.
_SAME_SPECTRUM = 0.25
# Correlations between neighbours below these are put down to anatomy, or in air to ghosts.
_LEAST_CORRELATION, _LEAST_AIR_CORRELATION = 0.08, 0.02
# A map that varies less than this (as the deviation of its logarithm) is chance, and the noise is even.
_EVEN = 0.06
_UNDER_A_STEP = 0.6  # Rounding alone has a deviation of 0.29 steps, and with noise of half a step 0.58.


class _RegionEstimate(NamedTuple):
    """One class of blocks, their spectra, and the confidence (0 to 1) that they hold noise alone."""

    blocks: Blocks
    axis_spectra: AxisSpectra = WHITE
    confidence: float = 0.0
    is_air: bool = False


def estimate_volume(block: Block, kind: str = "auto", shared: NoiseKind | None = None) -> NoiseModel | None:
    """The noise is never Rician if the modality or the quantity says that the values are not magnitudes."""
    if kind == "rician" and rician.is_ruled_out(block.modality, block.quantity):
        kind = "auto"
    sample = None if block.valid is not None and not block.valid.any() else sample_blocks(block)
    model = None if sample is None else _measure(block, sample, kind)
    if sample and model and shared and model.kind != shared.name:
        # A floor is taken off only where this volume's own values allow it.
        if shared.name == "rician" and may_be_magnitudes(block, sample):
            model = _measure(block, sample, "rician")
            model = model and replace(model, coils=shared.coils)
        elif shared.name != "rician":
            model = _measure(block, sample, shared.name)
    return model if model is not None and block.resolves(model.sigma) else None


def may_be_magnitudes(block: Block, blocks: Blocks | None = None) -> bool:
    """Whether neither the file nor the voxels say otherwise. `blocks` are sampled if they are not given."""
    where = True if block.valid is None else block.valid
    if rician.is_ruled_out(block.modality, block.quantity) or block.pixels.min(initial=0, where=where) < 0:
        return False
    blocks = blocks or sample_blocks(block)
    return not blocks or not rician_detection.contradict_magnitudes(blocks, _is_stated(block))


def _is_stated(block: Block) -> bool:
    return block.modality == "MR" or block.quantity == MAGNITUDE


def white_sigma(block: Block, is_rician: bool) -> float | None:
    """The deviation of noise that is taken to be even and uncorrelated, as the paper takes it."""
    blocks = sample_blocks(block)
    if blocks is None:
        return None
    varied = (blocks.voxels == blocks.voxels.min(axis=1, keepdims=True)).mean(axis=1) <= 0.5
    if not varied.any():
        return None
    sigma = blocks.unit * _finest_sigma(blocks[varied], 1.0 if is_rician else None)
    return sigma if block.resolves(sigma) else None


def _measure(block: Block, sample: Blocks, kind: str) -> NoiseModel | None:
    blocks = unclipped(sample)
    floor = _finest_sigma(blocks, None)
    if floor == 0:
        return None
    low, high = np.quantile(blocks.mean, (0.02, 0.99))
    is_dark = blocks.mean <= low + _DARK_RANGE * (high - low) + floor
    dark, tissue = each(
        lambda group: _estimate_region(blocks[group[0]], group[1] * len(blocks), _LEAST_CORRELATION),
        [(is_dark, _LEAST_DARK_SHARE), (~is_dark, _LEAST_TISSUE_SHARE)],
    )

    if tissue.confidence and _finest_sigma(tissue.blocks, None) < _UNDER_A_STEP * tissue.blocks.step:
        tissue = _RegionEstimate(tissue.blocks)  # Its finest detail is rounding, so the rest is anatomy.

    coils = None  # The air is read as magnitudes' air even if the user wants its floor kept.
    if kind == "rician" or (kind != "poisson" and may_be_magnitudes(block, sample)):
        is_whole = not rician_detection.clipped_at_zero(sample, floor)
        coils = rician_detection.air_coils(dark.blocks) if is_whole and dark.confidence > 0.5 else None
        is_stated = kind == "rician" or _is_stated(block)
        if coils and (is_stated or rician_detection.has_bright_tissue(sample, dark.blocks)):
            dark, tissue = _estimate_with_air(dark, tissue)
        else:  # A floor is taken off on the file's word, or where air and an object both show.
            coils = 1.0 if kind == "rician" or block.modality == "MR" else None

    if block.valid is not None and dark.confidence < 0.5 and len(tissue.blocks) >= _FEWEST_FLAT:
        # A scanner that blanks the air also suppresses the noise beside it.
        blocks, dark = tissue.blocks, _RegionEstimate(dark.blocks)

    finest = _finest_sigma(blocks, coils)
    log_sigma, axis_spectra = _combine_regions(np.full(blocks.grid, math.log(finest)), dark, tissue, coils)
    sampled = log_sigma.ravel()[blocks.cell]
    even = sampled.std() < _EVEN
    sigma = math.sqrt(np.mean(np.exp(2 * sampled)))
    sigma_map = None if even else (np.exp(log_sigma) / sigma).astype(np.float32)
    if even and dark.is_air:
        sigma = _sigma_from_air(sigma, dark.blocks, coils or 1.0)
    if (even or not tissue.confidence) and (axis_spectra == 1).all() and len(tissue.blocks) >= _FEWEST_BLOCKS:
        sigma = min(sigma, _ceiling(tissue.blocks, coils))

    if kind == "white":
        axis_spectra = WHITE
    if kind == "auto":
        kind = "rician" if coils else "white" if (axis_spectra == 1).all() else "correlated"
    spectrum = power_spectrum.slice_spectrum(axis_spectra)
    model = NoiseModel(kind, sigma * blocks.unit, sigma_map, spectrum, axis_spectra=axis_spectra)
    has_tissue = len(tissue.blocks) >= max(_FEWEST_BLOCKS, _LEAST_TISSUE_SHARE * len(blocks))
    return replace(
        model, coils=(kind == "rician" and coils) or 1.0, confidence=tissue.confidence if has_tissue else 1.0
    )


def _sigma_from_air(sigma: float, air: Blocks, coils: float) -> float:
    """Removing the bias from air needs sigma to 1%, which the commonest mean of its blocks gives."""
    means, spread = air.magnitude, sigma / math.sqrt(2 * math.prod(air.shape))
    floor = sigma * rician.air_mean(coils)
    for _ in range(12):
        floor = np.average(means, weights=gaussian(means - floor, 1.5 * spread) + 1e-30)
    from_air = float(floor) / rician.air_mean(coils)
    return from_air if abs(from_air / sigma - 1) < _EVEN else sigma


def _ceiling(tissue: Blocks, coils: float | None) -> float:
    """Faint signal in air and fine anatomy both inflate sigma. The finest detail of tissue bounds it."""
    values = _CEILING_SHARE * len(tissue) * tissue.finest_band.sum() / tissue.overlap
    return _finest_sigma(tissue, coils, _CEILING_SHARE) * (1 + 1 / math.sqrt(values))


def _finest_sigma(blocks: Blocks, coils: float | None, share: float = _FLAT_SHARE) -> float:
    """The most that white noise can be: what the blocks with least coarse detail hold of the finest."""
    finest = blocks.finest_band
    flat = blocks[lowest(blocks.energy(~finest), share, _FEWEST_FLAT // 2)]
    variance = flat.energy(finest) / finest.sum()
    sigma = math.sqrt(variance.mean())
    if coils is None:
        return sigma
    for _ in range(8 if sigma > 0 else 0):
        sigma = math.sqrt(variance.mean() / rician.magnitude_variance(flat.magnitude / sigma, coils).mean())
    return sigma


def _combine_regions(
    log_sigma: np.ndarray, dark: _RegionEstimate, tissue: _RegionEstimate, coils: float | None
) -> tuple[np.ndarray, AxisSpectra]:
    """Move a first map of white noise towards each region's estimate, in proportion to its confidence."""
    body = estimate_cells(tissue.blocks, tissue.axis_spectra, coils) if tissue.confidence else None
    background = (
        estimate_cells(dark.blocks, dark.axis_spectra, coils, dark.is_air, body) if dark.confidence else None
    )
    if background is not None and body is not None:
        disagreement = float(np.interp(background.rise_to(body), _RISE_FROM_DARK, (0, 1)))
        # A scanner that turns the air down leaves its spectrum as it was. Anatomy has another spectrum.
        ratios = tissue.axis_spectra / power_spectrum.under_signal(dark.axis_spectra)
        if dark.is_air and abs(np.log(ratios)).max() > _SAME_SPECTRUM:
            tissue = tissue._replace(confidence=tissue.confidence * (1 - disagreement))
        else:
            dark = dark._replace(confidence=dark.confidence * (1 - tissue.confidence * disagreement))

    axis_spectra, combined = WHITE, CellEstimates(log_sigma, np.zeros(log_sigma.shape))
    for region, estimates in ((dark, background), (tissue, body)):
        if estimates is not None and (confidence := region.confidence):
            blended = log_sigma + confidence * (estimates.log_sigma - log_sigma)
            combined = combined.pooled(CellEstimates(blended, estimates.weight))
            log_sigma = combined.smoothed()
            own = power_spectrum.under_signal(region.axis_spectra) if region.is_air else region.axis_spectra
            axis_spectra = axis_spectra ** (1 - confidence) * own**confidence
    return log_sigma, axis_spectra / axis_spectra.mean(axis=1, keepdims=True)


def _estimate_with_air(
    dark: _RegionEstimate, tissue: _RegionEstimate
) -> tuple[_RegionEstimate, _RegionEstimate]:
    """Examine both again. Where air is white, a correlation in tissue is anatomy."""
    air = _estimate_region(dark.blocks, 0, _LEAST_AIR_CORRELATION)._replace(is_air=True)
    is_white = (air.axis_spectra == 1).all(axis=1)
    if (tissue.axis_spectra[is_white] != 1).any():
        tissue = _estimate_region(tissue.blocks, 0, np.where(is_white, 1, _LEAST_CORRELATION))
    return air, tissue


def _estimate_region(blocks: Blocks, fewest: float, least_correlation: float | np.ndarray) -> _RegionEstimate:
    if len(blocks) < max(_FEWEST_BLOCKS, fewest) or not all(map(np.any, blocks.bands)):
        return _RegionEstimate(blocks)
    flat = blocks[lowest(blocks.energy(blocks.bands[0]), _FLAT_SHARE, _FEWEST_FLAT)]
    noise_only_score = power_spectrum.noise_only_score(flat)
    if noise_only_score == 0:
        return _RegionEstimate(blocks)
    axis_spectra = power_spectrum.fit_axis_spectra(flat, least_correlation)
    return _RegionEstimate(
        blocks, axis_spectra, noise_only_score * power_spectrum.flatness(flat, axis_spectra)
    )
