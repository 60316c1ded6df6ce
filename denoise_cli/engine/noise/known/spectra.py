"""Convert between the forms of a noise's spectrum: wavelet bands, and correlations along each axis."""

from collections.abc import Sequence

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.plane.power_spectrum import band_powers, with_spectrum
from denoise_cli.engine.noise.volume.power_spectrum import correlation_of
from denoise_cli.engine.profile import LAGS, LEVELS, ORIENTATIONS

WHITE_CORRELATION = np.eye(1, LAGS).repeat(3, axis=0)
_LEAST_POWER = 0.01  # A few lags cannot show exactly that a frequency has none.
_WHITE_TOLERANCE = 0.1  # The most by which the power in a fine band may differ from white noise's.


def is_white(bands: np.ndarray) -> bool:
    """Coarse bands have few coefficients, so only their mean counts."""
    powers = [*bands[0], *bands[1:3].mean(axis=1)]
    return bool(abs(np.log(powers)).max() < _WHITE_TOLERANCE)


def correlation_in(noise: NoiseModel) -> np.ndarray:
    """By axis and lag. A plane's noise is taken to be independent between slices."""
    if noise.correlation is not None:
        return noise.correlation
    if noise.axis_spectra is not None:
        return correlation_of(noise.axis_spectra).clip(-1, 1)
    if (spectrum := with_spectrum(noise).spectrum) is None:
        return WHITE_CORRELATION
    lags = np.fft.ifft2(spectrum).real / spectrum.mean()
    return np.stack([WHITE_CORRELATION[0], lags[:LAGS, 0], lags[0, :LAGS]])


def bands_in(noise: NoiseModel) -> Array:
    """The power within a slice, with a row for each level of a profile."""
    if noise.bands is not None:
        return noise.bands.take(range(LEVELS), axis=0, mode="clip")
    if noise.correlation is None and noise.axis_spectra is None:
        return np.ones((LEVELS, ORIENTATIONS), np.float32)
    correlation = correlation_in(noise)[1:]

    def spectrum(size: int) -> np.ndarray:
        waves = np.cos(2 * np.pi * np.outer(range(LAGS), np.fft.fftfreq(size)))
        return np.outer(*np.maximum(2 * correlation @ waves - 1, _LEAST_POWER))

    return band_powers(spectrum, LEVELS)


def channel_spectrum(planes: Sequence[NoiseModel | None], mixing: np.ndarray) -> np.ndarray:
    """As a profile holds it, for independent noise in the planes that `mixing` makes of the channels."""
    variances = np.array([noise.sigma**2 if noise else 0 for noise in planes])
    bands = np.array([bands_in(noise or NoiseModel("white", 0)) for noise in planes])
    unmixing = np.linalg.inv(mixing)
    shares = unmixing * np.sqrt(variances)
    shares /= np.maximum(np.linalg.norm(shares, axis=1, keepdims=True), 1e-300)
    return np.einsum("cp,dp,plo->locd", shares, shares, bands)
