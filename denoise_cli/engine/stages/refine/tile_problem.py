"""One tile and its noise, in units of sigma, and the same at half the resolution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.simd import whole_lanes
from denoise_cli.engine.runtime.tiling import Box
from denoise_cli.engine.transforms.dtcwt.noise_gains import power_response

# No frequency is trusted to have less than this share of the mean power: a measured spectrum is rough.
_LEAST_POWER = 0.002
# The noise at a pixel counts as at least this share of sigma, which keeps the matrices invertible.
LEAST_RELATIVE_SIGMA = 1e-3
# Spectra are held on a grid that still spans a patch twice over once it has been halved twice.
_GRID = 64
# Where the residual turns linear again. Higher fits the noise better; lower overshoots less at a missed spot.
_MOST_CURVED = np.float32(1)


@dataclass(frozen=True)
class TileNoise:
    """A sum of independent sources, in units of sigma.

    variances: each source's, at each pixel.
    spectra: each source's power within a slice, of mean 1; None for one white source.
    slice_correlation: between slices 0, 1, 2... apart; there is none further.
    """

    variances: Array
    spectra: Array | None
    slice_correlation: tuple[float, ...] = (1.0,)

    @classmethod
    def of(cls, noise: NoiseModel, shape: Sequence[int], box: Box) -> "TileNoise":
        sigma_maps = [np.ones((1, 1), np.float32) if noise.sigma_map is None else noise.sigma_map]
        if noise.spectrum is None:
            return cls(_variances(sigma_maps, shape, box), None)
        nearest = np.rint(np.fft.fftfreq(_GRID) * len(noise.spectrum)).astype(np.intp)
        spectra = np.maximum(noise.spectrum[np.ix_(nearest, nearest)], _LEAST_POWER)[np.newaxis]
        if noise.streaks is not None:
            sigma_maps, spectra = list(noise.streaks), spectra * _orientations()
        return cls._normalised(_variances(sigma_maps, shape, box), spectra)

    @classmethod
    def _normalised(cls, variances: Array, spectra: Array) -> "TileNoise":
        power = spectra.mean(axis=(1, 2), keepdims=True)
        return cls(variances * power.reshape(-1, *(1,) * (variances.ndim - 1)), spectra / power)

    def across_slices(self, correlation: Sequence[float]) -> "TileNoise":
        if not any(correlation[1:]):
            return self
        spectra = np.ones((1, _GRID, _GRID), np.float32) if self.spectra is None else self.spectra
        return TileNoise(self.variances, spectra, tuple(correlation))

    def halved(self) -> "TileNoise":
        """The noise in the means of squares of four pixels."""
        variances = _halve(self.variances)
        if self.spectra is None:
            return TileNoise(variances / np.float32(4), None)
        sources, side, _ = self.spectra.shape
        gain = np.cos(np.pi * np.fft.fftfreq(side)).astype(np.float32) ** 2
        filtered = (self.spectra * np.outer(gain, gain)).reshape(sources, 2, side // 2, 2, side // 2)
        return self._normalised(variances, filtered.mean(axis=(1, 3)))

    def covariances(self, patch: Sequence[int]) -> Array:
        """Each source's correlation among a patch's pixels, flat and padded for the kernels."""
        if self.spectra is None:
            return np.zeros(0, np.float32)
        lags = np.fft.ifft2(self.spectra).real
        places = np.indices(patch).reshape(len(patch), -1)
        *slices, rows, columns = (np.subtract.outer(place, place) for place in places)
        matrices = lags[:, rows, columns]
        for gap in slices:
            matrices *= np.array([*self.slice_correlation, 0]).take(abs(gap).astype(np.intp), mode="clip")
        padded = np.tile(np.eye(whole_lanes(len(rows)), dtype=np.float32), (len(lags), 1, 1))
        padded[:, : len(rows), : len(rows)] = matrices
        return padded.ravel()


@dataclass(frozen=True)
class TileProblem:
    noisy: Array
    guide: Array
    noise: TileNoise
    valid: Mask | None
    spacing: Sequence[float]
    curvature: float = 0.0
    through: int | None = None

    def residual(self, difference: Array) -> Array:
        """The noise that a difference from an estimate stands for.

        The logarithm of speckle has a long dark tail, which is uninformative. The curvature compresses it,
        as a step towards the maximum of the likelihood would.
        """
        if self.curvature == 0:
            return difference
        curvature = np.float32(self.curvature)
        curved = np.minimum(curvature * difference, _MOST_CURVED)
        return difference + (np.expm1(curved) - curved) / curvature

    def halved(self) -> "TileProblem":
        guide = _halve(self.guide)
        noisy = guide + _halve(self.residual(self.noisy - self.guide))
        valid = None if self.valid is None else _halve(self.valid.astype(np.float32)) == 1
        return TileProblem(noisy, guide, self.noise.halved(), valid, self.spacing)


def _halve(images: Array) -> Array:
    """The mean of each square of four pixels of the last two axes. An odd row or column is left out."""
    pairs = images[..., :-1:2, :] + images[..., 1::2, :]
    return np.divide(pairs[..., :-1:2] + pairs[..., 1::2], 4, dtype=np.float32)


def _variances(sigma_maps: Sequence[Array], shape: Sequence[int], box: Box) -> Array:
    return np.stack(
        [resample(np.maximum(sigma_map, LEAST_RELATIVE_SIGMA) ** 2, shape, box) for sigma_map in sigma_maps]
    )


def _orientations() -> Array:
    """Each wavelet orientation's share of each frequency."""
    power = sum(power_response(level, _GRID) / 4**level for level in range(5)) + 1e-9
    return (power / np.sum(power, axis=0)).astype(np.float32)
