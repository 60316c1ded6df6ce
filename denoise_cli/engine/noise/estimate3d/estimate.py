"""Measure the noise of a volume from the DCT coefficients of its flattest blocks.

Noise in one coefficient is independent of that in another, so blocks are chosen by their coarse
coefficients and measured by their fine ones without bias. There are three witnesses, each heard as far
as the one before is in doubt: flat tissue, the dark background, and the finest detail of all.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.data.image import MaskedImage
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.estimate3d import power_spectrum, rician_detection
from denoise_cli.engine.noise.estimate3d.block_statistics import Blocks, lowest, sample_blocks, unclipped
from denoise_cli.engine.noise.estimate3d.power_spectrum import WHITE, Grain
from denoise_cli.engine.noise.estimate3d.sigma_map import Evidence, cell_evidence
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.threads import each

# The flattest share of blocks gives the spectrum: less lets in less anatomy, and is less steady.
_FLAT_SHARE = 0.07
_FEWEST_FLAT = 300
# More blocks make the ceiling on sigma steadier, and looser.
_CEILING_SHARE = 0.2
# Tissue starts this far up the range of block means, above the background's own noise.
_DARK_RANGE = 0.1
# A class of fewer blocks than this, or than these shares of all, is not heard.
_FEWEST_BLOCKS, _LEAST_TISSUE_SHARE, _LEAST_DARK_SHARE = 40, 0.03, 0.12
# Noise varies smoothly, so from the first to the second of these steps into tissue, one of the two is wrong.
_RISE_FROM_DARK = (1.6, 2.2)
# Correlations between neighbours below these are put down to anatomy, or in air to ghosts.
_LEAST_CORRELATION, _LEAST_AIR_CORRELATION = 0.08, 0.02
# A map that varies less than this (as the deviation of its logarithm) is chance, and the noise is even.
_EVEN = 0.06


@dataclass(frozen=True)
class VolumeNoise(NoiseModel):
    """`coils` is the effective number summed into Rician data; `grain` the spectrum along all three axes."""

    coils: float = 1.0
    grain: Grain = field(default_factory=WHITE.copy)

    def describe(self) -> str:
        words = ["Rician noise" if self.kind == "rician" else "Gaussian noise"]
        if self.coils > 1:
            words[0] += f" as from {self.coils:.1f} coils"
        if (self.grain != 1).any():
            words.append("correlated")
        if self.profile is not None:
            words.append("uneven")
        return ", ".join(words)

    def transposed(self, order: list[int]) -> "VolumeNoise":
        profile, grain = None if self.profile is None else self.profile.transpose(order), self.grain[order]
        return replace(self, profile=profile, spectrum=power_spectrum.slice_spectrum(grain), grain=grain)


class _Witness(NamedTuple):
    """One class of blocks, the grain of their noise, and the belief (0 to 1) that it is noise."""

    blocks: Blocks
    grain: Grain = WHITE
    belief: float = 0.0
    is_air: bool = False


def measure_volume(frame: MaskedImage, kind: str = "auto", sigma: float | None = None) -> VolumeNoise | None:
    """The noise of the valid voxels, or None where there is none to measure and no `sigma` is given.

    A `kind` other than auto, and a `sigma`, replace what they name and leave the rest measured.
    """
    blocks = sample_blocks(frame)
    model = None if blocks is None else _measure(frame, blocks, kind)
    if sigma is None:
        return model if model is not None and frame.resolves(model.sigma) else None
    if model is None:
        return VolumeNoise("white" if kind == "auto" else kind, sigma)
    return replace(model, sigma=sigma)


def white_sigma(frame: MaskedImage, is_rician: bool) -> float | None:
    """The deviation of noise that is taken to be even and uncorrelated, as the paper takes it."""
    blocks = sample_blocks(frame)
    if blocks is None:
        return None
    varied = (blocks.voxels == blocks.voxels.min(axis=1, keepdims=True)).mean(axis=1) <= 0.5
    if not varied.any():
        return None
    sigma = blocks.unit * _finest_sigma(blocks[varied], 1.0 if is_rician else None)
    return sigma if frame.resolves(sigma) else None


def _measure(frame: MaskedImage, sample: Blocks, kind: str) -> VolumeNoise | None:
    blocks = unclipped(sample)
    floor = _finest_sigma(blocks, None)
    if floor == 0:
        return None
    low, high = np.quantile(blocks.mean, (0.02, 0.99))
    is_dark = blocks.mean <= low + _DARK_RANGE * (high - low) + floor
    dark, tissue = each(
        lambda group: _examine(blocks[group[0]], group[1] * len(blocks), _LEAST_CORRELATION),
        [(is_dark, _LEAST_DARK_SHARE), (~is_dark, _LEAST_TISSUE_SHARE)],
    )

    coils = None
    if kind == "rician" or (kind == "auto" and _all_positive(frame)):
        whole = not rician_detection.clipped_at_zero(sample, floor)
        coils = rician_detection.air_coils(dark.blocks) if whole and dark.belief > 0.5 else None
        if coils is not None:
            dark, tissue = _with_air(dark, tissue)
        elif (
            kind == "rician"
            or frame.modality == "MR"
            or (whole and rician_detection.lacks_negatives(blocks, floor))
        ):
            coils = 1.0

    finest = floor if coils is None else _finest_sigma(blocks, coils)
    log_sigma, grain = _weigh(np.full(blocks.grid, math.log(finest)), dark, tissue, coils)
    sampled = log_sigma.ravel()[blocks.cell]
    even = sampled.std() < _EVEN
    sigma = math.sqrt(np.mean(np.exp(2 * sampled)))
    profile = None if even else (np.exp(log_sigma) / sigma).astype(np.float32)
    if even and dark.is_air:
        sigma = _sharpened(sigma, dark.blocks, coils or 1.0)
    if (even or not tissue.belief) and (grain == 1).all() and len(tissue.blocks) >= _FEWEST_BLOCKS:
        sigma = min(sigma, _ceiling(tissue.blocks, coils))

    if kind == "white":
        grain = WHITE
    if kind == "auto":
        kind = "rician" if coils else "white" if (grain == 1).all() else "correlated"
    spectrum = power_spectrum.slice_spectrum(grain)
    return VolumeNoise(kind, sigma * blocks.unit, profile, spectrum, coils=coils or 1.0, grain=grain)


def _sharpened(sigma: float, air: Blocks, coils: float) -> float:
    """Removing the bias from air needs sigma to 1%, which the commonest mean of its blocks gives."""
    means, spread = air.magnitude, sigma / math.sqrt(2 * math.prod(air.shape))
    floor = sigma * rician.air_mean(coils)
    for _ in range(12):
        floor = np.average(means, weights=np.exp(-0.5 * ((means - floor) / (1.5 * spread)) ** 2) + 1e-30)
    from_air = float(floor) / rician.air_mean(coils)
    return from_air if abs(from_air / sigma - 1) < _EVEN else sigma


def _ceiling(tissue: Blocks, coils: float | None) -> float:
    """Faint signal in air and fine anatomy both inflate sigma. The finest detail of tissue bounds it."""
    values = _CEILING_SHARE * len(tissue) * _finest_band(tissue).sum() / tissue.overlap
    return _finest_sigma(tissue, coils, _CEILING_SHARE) * (1 + 1 / math.sqrt(values))


def _all_positive(frame: MaskedImage) -> bool:
    where = True if frame.valid is None else frame.valid
    return frame.modality != "CT" and frame.pixels.min(initial=0, where=where) >= 0


def _finest_band(blocks: Blocks) -> np.ndarray:
    frequency = np.indices(blocks.shape).sum(axis=0).ravel()
    return frequency >= 0.7 * frequency.max()


def _finest_sigma(blocks: Blocks, coils: float | None, share: float = _FLAT_SHARE / 2) -> float:
    """The most that white noise can be: what the blocks with least coarse detail hold of the finest."""
    finest = _finest_band(blocks)
    flat = blocks[lowest(blocks.energy(~finest), share, _FEWEST_FLAT // 2)]
    variance = flat.energy(finest) / finest.sum()
    sigma = math.sqrt(variance.mean())
    if coils is None:
        return sigma
    for _ in range(8 if sigma > 0 else 0):
        sigma = math.sqrt(variance.mean() / rician.magnitude_variance(flat.magnitude / sigma, coils).mean())
    return sigma


def _weigh(
    log_sigma: np.ndarray, dark: _Witness, tissue: _Witness, coils: float | None
) -> tuple[np.ndarray, Grain]:
    """Move a first map of white noise towards what each witness says, as far as it is believed."""
    body = cell_evidence(tissue.blocks, tissue.grain, coils) if tissue.belief else None
    background = cell_evidence(dark.blocks, dark.grain, coils, dark.is_air, body) if dark.belief else None
    if background is not None and body is not None:
        agreement = float(np.interp(background.rise_to(body), _RISE_FROM_DARK, (1, 0)))
        if dark.is_air:
            tissue = tissue._replace(belief=tissue.belief * agreement)
        elif agreement == 0:  # The scanner has suppressed the background.
            background = None

    grain, heard = WHITE, Evidence(log_sigma, np.zeros(log_sigma.shape))
    for witness, evidence in ((dark, background), (tissue, body)):
        if evidence is not None and (belief := witness.belief):
            believed = log_sigma + belief * (evidence.log_sigma - log_sigma)
            heard = heard.pooled(Evidence(believed, evidence.weight))
            log_sigma = heard.smoothed()
            own = power_spectrum.under_signal(witness.grain) if witness.is_air else witness.grain
            grain = grain ** (1 - belief) * own**belief
    return log_sigma, grain / grain.mean(axis=1, keepdims=True)


def _with_air(dark: _Witness, tissue: _Witness) -> tuple[_Witness, _Witness]:
    """Examine both again. Where air is white, a correlation in tissue is anatomy."""
    air = _examine(dark.blocks, 0, _LEAST_AIR_CORRELATION)._replace(is_air=True)
    is_white = (air.grain == 1).all(axis=1)
    if (tissue.grain[is_white] != 1).any():
        tissue = _examine(tissue.blocks, 0, np.where(is_white, 1, _LEAST_CORRELATION))
    return air, tissue


def _examine(blocks: Blocks, fewest: float, least_correlation: float | np.ndarray) -> _Witness:
    if len(blocks) < max(_FEWEST_BLOCKS, fewest) or not all(map(np.any, blocks.bands)):
        return _Witness(blocks)
    flat = blocks[lowest(blocks.energy(blocks.bands[0]), _FLAT_SHARE, _FEWEST_FLAT)]
    purity = power_spectrum.purity(flat)
    if purity == 0:
        return _Witness(blocks)
    grain = power_spectrum.fit_grain(flat, least_correlation)
    return _Witness(blocks, grain, purity * power_spectrum.flatness(flat, grain))
