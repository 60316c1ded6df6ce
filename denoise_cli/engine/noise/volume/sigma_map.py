"""Map how the level of a volume's noise varies, from the cells where it shows apart from anatomy."""

from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Mask, gaussian
from denoise_cli.engine.noise import rician
from denoise_cli.engine.noise.volume.block_statistics import Blocks
from denoise_cli.engine.noise.volume.power_spectrum import AxisSpectra, block_power

# A block is flat while its coarse power is within this many times its cell's fine power. Air is not
# Gaussian, so choosing strictly there would lower the fine power as well.
_FLAT_RATIO, _FLAT_AIR_RATIO = 1.6, 3.0
# A cell is trusted less, and then not at all, as its medium band outgrows its fine band by these ratios,
_TRUSTED_RATIOS = (1.2, 1.7)
# and as its spectrum strays from the noise's by these variances, as under the folia of the cerebellum.
_TRUSTED_MISFITS = (0.08, 0.2)
# Coefficients where the noise has less than this power say little about the fit of its spectrum.
_LEAST_POWER = 0.1
# A cell counts for no more than this many independent coefficients, so that none dominates the smoothing.
_FULL_CELL = 150
# Smoothing passes: a width in cells, and the weight of evidence that moves the map halfway.
_PASSES = ((4.0, 0.05), (2.0, 0.05), (1.2, 0.08), (0.8, 0.15), (0.6, 0.3))
# Two kinds of evidence are side by side within about this many cells.
_MEETING_WIDTH = 0.6
# Air whose mean square exceeds what its fine power implies by this factor holds a signal.
_AIR_SLACK = 1.6
# How far the log of sigma in air may exceed that of the nearest tissue before the excess counts as signal.
_TISSUE_DOUBT = 0.04


class CellEstimates(NamedTuple):
    """For each cell, the log of sigma and the weight that it deserves, from 0 to 1."""

    log_sigma: np.ndarray
    weight: np.ndarray

    def pooled(self, other: "CellEstimates") -> "CellEstimates":
        total = self.weight + other.weight
        weighted = self.weight * self.log_sigma + other.weight * other.log_sigma
        return CellEstimates(weighted / np.maximum(total, 1e-30), np.minimum(total, 1))

    def rise_to(self, other: "CellEstimates") -> float:
        """How many times as strong the other's noise is, where the two lie side by side."""
        meeting = _blur(self.weight, _MEETING_WIDTH) * other.weight + 1e-30
        return float(np.exp(np.average(other.smoothed() - self.smoothed(), weights=meeting)))

    def smoothed(self) -> np.ndarray:
        """The log of sigma in every cell, filled in and smoothed from broad to narrow."""
        result = np.full(self.weight.shape, np.average(self.log_sigma, weights=self.weight))
        for width, prior_weight in _PASSES:
            nearby = _blur(self.weight, width)
            result += _blur(self.weight * (self.log_sigma - result), width) / (nearby + prior_weight)
        return result


def estimate_cells(
    blocks: Blocks,
    axis_spectra: AxisSpectra,
    coils: float | None,
    is_air: bool = False,
    tissue: CellEstimates | None = None,
) -> CellEstimates | None:
    """`coils` is None for Gaussian noise. `tissue` helps to read air. None if no cell can be trusted."""
    expected = block_power(axis_spectra, blocks.shape).ravel()
    coarse, medium, fine = (blocks.energy(band) / expected[band].sum() for band in blocks.bands)
    fine_powers = expected[blocks.bands[2]]
    freedom_of_block = fine_powers.sum() ** 2 / np.sum(fine_powers**2) / blocks.overlap

    flat = np.ones(len(blocks), bool)
    for _ in range(3):
        flat &= (
            coarse <= (_FLAT_AIR_RATIO if is_air else _FLAT_RATIO) * _average(blocks, fine, flat)[blocks.cell]
        )
    power = _average(blocks, fine, flat)
    weight = np.minimum(blocks.cell_sums(flat) * freedom_of_block / _FULL_CELL, 1) * (power > 1e-20)
    weight *= np.interp(_average(blocks, medium, flat) / power, _TRUSTED_RATIOS, (1, 0))
    weight *= np.interp(_misfit(blocks[flat], expected), _TRUSTED_MISFITS, (1, 0))
    if not weight.any():
        return None
    values = _log_sigma(blocks, fine, flat, coils)
    if coils and is_air:
        # Air is hard to tell from a faint signal in weaker noise. The truth lies between the two readings.
        squares = _average(blocks, blocks.magnitude**2 + blocks.power.mean(axis=1), flat) / (2 * coils)
        empty = squares < _AIR_SLACK * power / (2 * coils - rician.air_mean(coils) ** 2)
        likely = np.inf if tissue is None else np.maximum(values, tissue.smoothed().ravel() + _TISSUE_DOUBT)
        values = np.where(empty, np.minimum(likely, np.log(squares) / 2), values)
        return CellEstimates(values.reshape(blocks.grid), weight.reshape(blocks.grid))
    smooth = CellEstimates(values.reshape(blocks.grid), weight.reshape(blocks.grid)).smoothed()

    # Anatomy only adds power, so even a cell full of it shows where the map must be lower.
    calm = medium <= _average(blocks, medium, np.ones(len(blocks), bool))[blocks.cell]
    freedom = blocks.cell_sums(calm) * freedom_of_block
    ceiling = _log_sigma(blocks, fine, calm, coils)
    too_high = (smooth.ravel() > ceiling + 2 / np.sqrt(freedom + 1e-9)) & (weight < 0.5) & (ceiling > -23)
    values = np.where(too_high, ceiling, values)
    weight = np.where(too_high, np.minimum(freedom / _FULL_CELL, 1), weight)
    return CellEstimates(values.reshape(blocks.grid), weight.reshape(blocks.grid))


def _average(blocks: Blocks, values: np.ndarray, chosen: Mask) -> np.ndarray:
    return np.maximum(blocks.cell_sums(values * chosen) / np.maximum(blocks.cell_sums(chosen), 1), 1e-30)


def _log_sigma(blocks: Blocks, fine: np.ndarray, chosen: Mask, coils: float | None) -> np.ndarray:
    """Each cell's sigma from the power in its chosen blocks, which dark magnitudes show only in part."""
    variance = power = _average(blocks, fine, chosen)
    if coils:
        for _ in range(6):
            share = rician.magnitude_variance(blocks.magnitude / np.sqrt(variance)[blocks.cell], coils)
            variance = power / np.maximum(_average(blocks, share, chosen), 0.4)
    return np.log(variance) / 2


def _misfit(flat: Blocks, expected: np.ndarray) -> np.ndarray:
    """How much more than by chance each cell's power, over that expected, varies among coefficients."""
    _, medium, fine = flat.bands
    used = np.flatnonzero((medium | fine) & (expected > _LEAST_POWER))
    if not used.size:  # Strongly correlated noise has no power in these bands.
        return 0 * flat.cell_sums(np.ones(len(flat)))
    ratios = np.stack([flat.cell_sums(flat.power[:, index]) / expected[index] for index in used]) + 1e-30
    chance = 2 * flat.overlap / np.maximum(flat.cell_sums(np.ones(len(flat))), 1)
    return np.var(ratios / ratios.mean(axis=0), axis=0) - chance


def _blur(values: np.ndarray, width: float) -> np.ndarray:
    for length in values.shape:
        taps = gaussian(np.subtract.outer(range(length), range(length)), width)
        values = np.tensordot(values, taps / taps.sum(axis=0), (0, 0))
    return values
