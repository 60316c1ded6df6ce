"""Put back parallel fibres, such as a muscle's fascicles, that are each too faint to pass for a finding.

In a window of the residual, fibres make a ridge in the power spectrum, along a line through the origin. The
ridge is as narrow as they are long, so speckle, whose grain is short, makes none.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.short_fourier import WINDOW, forward, inverse, with_neighbours

# In frequency bins: a ridge is averaged this far along itself, and compared with the power this far aside.
_ALONG, _ASIDE = 2, 2.5
_WIDEST_TURN = 0.4  # In radians, which limits the same near the origin.
# Ratios of power: speckle stays under the first, and from the second on all is put back. Set on the public
# B-mode scans.
_RIDGE = 1.8, 2.4
# Speckle makes weak ridges by chance, which would come back as ripples. Fibres hold more of the power.
_SHARE = 0.1, 0.17


def with_fibres(noisy: Array, denoised: Array) -> Array:
    spectra = forward(noisy - denoised)
    power = with_neighbours(np.square(abs(spectra)).reshape(*spectra.shape[:2], -1))
    along = sum(power.take(_bins(step, 0), axis=-1) for step in range(-_ALONG, _ALONG + 1))
    aside = sum(np.take(along, _bins(0, side), axis=-1) for side in (-_ASIDE, _ASIDE)) / np.float32(2)
    ratio = along / np.maximum(aside, np.float32(1e-30))
    gains = np.clip((ratio - _RIDGE[0]) / (_RIDGE[1] - _RIDGE[0]), 0, 1)
    in_ridges, in_all = (with_neighbours(part.sum(-1, keepdims=True)) for part in (gains * power, power))
    gains *= np.interp(in_ridges / np.maximum(in_all, 1e-30), _SHARE, (0, 1))
    return np.add(denoised, inverse(spectra * gains.reshape(spectra.shape), noisy.shape))


@cache
def _bins(outwards: float, sideways: float) -> NDArray[np.intp]:
    """For each bin of a real transform, the one that lies so much further out and around the origin."""
    places = np.add.outer(1j * np.fft.fftfreq(WINDOW, 1 / WINDOW), np.arange(WINDOW // 2 + 1))
    radii = np.maximum(abs(places), 1)
    turns = np.clip(sideways / radii, -_WIDEST_TURN, _WIDEST_TURN)
    moved = places * (1 + outwards / radii) * np.exp(1j * turns)
    rows, columns = np.rint([moved.imag, moved.real]).astype(np.intp)
    rows = np.where(columns < 0, -rows, rows)
    return np.ravel(
        np.clip(rows, -WINDOW // 2, WINDOW // 2) % WINDOW * (WINDOW // 2 + 1)
        + np.minimum(abs(columns), WINDOW // 2)
    )
