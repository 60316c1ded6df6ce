"""How a volume's noise is correlated along each axis, as the power at a block's four DCT frequencies.

Zero filling, partial Fourier sampling, filters and resampling all weaken the high frequencies. So does
anatomy, which makes a spectrum worth only as much as the evidence that its blocks hold noise alone.
"""

from dataclasses import replace
from functools import reduce

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.block_dct import BLOCK
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.volume.block_statistics import Blocks
from denoise_cli.engine.transforms.dct import dct_basis

AxisSpectra = np.ndarray  # Shape (3, BLOCK), with a mean of 1 in each row.

WHITE: AxisSpectra = np.ones((3, BLOCK))

# The variance of log energy that neighbouring blocks show beyond chance. Noise alone stays under the
# first figure, and the flattest parts of a coarse, clean brain exceed the second.
_PURE, _IMPURE = 0.09, 0.17
# Coarse over fine power in the flattest blocks: 1 if they only just escape the anatomy, less in pure noise.
_FLAT_RATIOS = (1.3, 2.0)
_SPECTRUM_SIZE = 32
_LEAST_POWER = 0.02

_LAGS = np.abs(np.subtract.outer(range(BLOCK), range(BLOCK)))
# Turns the correlations at lags 0 to 3 into the power at each frequency.
_POWER_OF_LAG = np.stack(
    [np.diag(dct_basis(BLOCK) @ (lag == _LAGS) @ dct_basis(BLOCK).T) for lag in range(BLOCK)], axis=1
)


def noise_only_score(flat: Blocks) -> float:
    """From 1 if these blocks hold noise alone to 0 if anatomy rules them.

    Noise of any spectrum gives neighbouring blocks the same energy, apart from chance, and anatomy does
    not. Chance is independent between two sets of coefficients, so their covariance leaves it out.
    """
    _, medium, fine = flat.bands
    power = flat.power[:, medium | fine]
    typical = power.mean(axis=0)
    if len(typical) < 2 or not typical.all():
        return 0.0
    # The weakest coefficients of strongly filtered noise hold only leakage from the others.
    strongest = np.argsort(-typical, kind="stable")[: max(len(typical) * 5 // 6, 2)]
    counts = flat.cell_sums(np.ones(len(flat)))
    spreads = []
    for half in (strongest[::2], strongest[1::2]):
        energy = np.log((power[:, half] / typical[half]).mean(axis=1) + 1e-6)
        spreads.append(energy - flat.cell_sums(energy)[flat.cell] / counts[flat.cell])
    freedom = len(flat) - np.count_nonzero(counts)
    if freedom < 1:
        return 0.0
    return float(np.interp(spreads[0] @ spreads[1] / freedom, (_PURE, _IMPURE), (1, 0)))


def flatness(flat: Blocks, axis_spectra: AxisSpectra) -> float:
    """From 1 if these blocks hold no more coarse detail than noise of these spectra would, to 0."""
    expected = block_power(axis_spectra, flat.shape).ravel()
    coarse, _, fine = (flat.energy(band).mean() / expected[band].sum() for band in flat.bands)
    return float(np.interp(coarse / fine, _FLAT_RATIOS, (1, 0)))


def fit_axis_spectra(flat: Blocks, least_correlation: float | np.ndarray) -> AxisSpectra:
    """Fit a product of one spectrum for each axis. An axis with a weaker correlation counts as white."""
    axis_spectra = WHITE.copy()
    axes = [axis for axis, side in enumerate(flat.shape) if side == BLOCK]
    _, medium, fine = flat.bands
    used = (medium | fine).reshape(flat.shape)
    measured = flat.power.mean(axis=0, dtype=float).reshape(flat.shape) * used
    if len(axes) < 2 or not measured[used].all():
        return axis_spectra
    for axis in axes * 12:
        others = tuple(other for other in range(3) if other != axis)
        axis_spectra[axis] *= measured.sum(others) / (block_power(axis_spectra, flat.shape) * used).sum(
            others
        )
        axis_spectra[axis] /= axis_spectra[axis].mean()
    chance = np.sqrt(flat.overlap / (len(flat) * used.sum()))
    axis_spectra[neighbour_correlation(axis_spectra) < least_correlation + 3 * chance] = 1
    return axis_spectra


def correlation_of(axis_spectra: AxisSpectra) -> np.ndarray:
    """By axis and lag."""
    return np.linalg.solve(_POWER_OF_LAG, axis_spectra.T).T


def axis_spectra_of(correlation: np.ndarray) -> AxisSpectra:
    spectra = np.maximum(correlation @ _POWER_OF_LAG.T, _LEAST_POWER)
    return np.where(
        correlation[:, 1:].any(axis=1, keepdims=True), spectra / spectra.mean(axis=1, keepdims=True), 1
    )


def neighbour_correlation(axis_spectra: AxisSpectra) -> np.ndarray:
    return correlation_of(axis_spectra)[:, 1]


def under_signal(air: AxisSpectra) -> AxisSpectra:
    """The spectra in tissue, given those in air, where taking the magnitude squares every correlation."""
    correlation = np.sqrt(np.clip(neighbour_correlation(air) / 0.92, 0, 0.8))
    return (correlation[:, np.newaxis] ** np.arange(BLOCK) ** 2) @ _POWER_OF_LAG.T


def block_power(axis_spectra: AxisSpectra, shape: tuple[int, ...]) -> np.ndarray:
    """The noise power in each DCT coefficient of a block. An axis too short to measure is white."""
    rows = [row if side == BLOCK else np.ones(side) for row, side in zip(axis_spectra, shape, strict=True)]
    return reduce(np.multiply.outer, rows)


def slice_spectrum(axis_spectra: AxisSpectra) -> Array | None:
    """The power over the last two axes, as `NoiseModel` holds it."""
    if (axis_spectra[1:] == 1).all():
        return None
    response = np.abs(np.fft.fft(dct_basis(BLOCK), _SPECTRUM_SIZE)) ** 2
    lines = np.ones((2, _SPECTRUM_SIZE))
    for _ in range(20):  # Richardson-Lucy steps, which keep the power positive.
        lines *= (axis_spectra[1:] / (lines @ response.T / _SPECTRUM_SIZE)) @ response / BLOCK
    spectrum = np.outer(*np.maximum(lines, _LEAST_POWER))
    return (spectrum / spectrum.mean()).astype(np.float32)


def spectra_of(noise: NoiseModel) -> AxisSpectra:
    return WHITE if noise.axis_spectra is None else noise.axis_spectra


def transposed(noise: NoiseModel, order: list[int]) -> NoiseModel:
    """The noise of the same volume with its axes in another order."""
    sigma_map, spectra = (
        None if noise.sigma_map is None else noise.sigma_map.transpose(order),
        spectra_of(noise),
    )
    return replace(
        noise, sigma_map=sigma_map, spectrum=slice_spectrum(spectra[order]), axis_spectra=spectra[order]
    )
