"""What is known about an image's noise. It is measured once, and every stage reads it from here."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.devices import GENERIC, Device

_EVEN = np.ones((1, 1, 1), np.float32)


class Unsuitable(Exception):
    """Why a series is denoised one volume at a time."""


class NoiseKind(NamedTuple):
    """What all the planes or volumes of a series share. The level of the noise is each one's own."""

    name: str
    device: Device = GENERIC
    coils: float = 1.0


@dataclass(frozen=True)
class NoiseModel:
    """Noise whose deviation at a pixel is `sigma`, or its volume's level, times the `sigma_map` there.

    Its distribution
    kind: white, correlated, poisson, rician, speckle or log-speckle.
    coils: the effective number that were summed into Rician data.
    from_zero: whether the variance is in proportion to the brightness or its square, with no offset.

    Its level
    sigma: the total deviation in real units, as a root mean square over the measured pixels.
    sigma_map: the relative deviation on an even grid of any size that spans the image, with a cell's value at
        its centre; None where the noise is even.
    follows: if that map is a function of the brightness, the function that draws it for a plane.
    streaks: a sigma map for each of the six orientations, where the noise's direction changes with place.
    volume_levels: in a series, the level of each volume. `sigma` is then the median in the `tissue`.
    remaining: after slices were averaged, the share of the variance that is left, by wavelet level and place.
    floor: after magnitudes were averaged, the Rician noise whose bias they still have.

    Its spectrum, which is white where all of these are None
    bands: the power of a plane's noise by wavelet level and orientation; the last level holds for the rest.
    axis_spectra: that of a volume's, at the four DCT frequencies of a block along each axis.
    correlation: that of a series', as the correlation by axis and lag.
    spectrum: the power within a slice, of mean 1, on a square grid of `np.fft.fftfreq` frequencies. Where
        `bands` is set, `with_spectrum` fills it in on demand.

    How far it is trusted
    lowered: whether independent estimates disagreed, and a lower one was taken.
    confidence: from 0 to 1, that some part of the image shows the noise apart from the signal.
    is_known: whether it comes from the user's profile or sigma map, and so is not doubted.
    """

    kind: str
    sigma: float
    sigma_map: Array | None = None
    spectrum: Array | None = None
    bands: Array | None = None
    streaks: Array | None = None
    device: Device = GENERIC
    coils: float = 1.0
    from_zero: bool = False
    volume_levels: NDArray[np.float64] | None = None
    tissue: Mask | None = None
    remaining: tuple[Array, ...] = ()
    axis_spectra: NDArray[np.float64] | None = None
    correlation: NDArray[np.float64] | None = None
    floor: "NoiseModel | None" = None
    lowered: bool = False
    confidence: float = 1.0
    is_known: bool = False
    follows: Callable[[Array], Array] | None = None

    @property
    def shared(self) -> NoiseKind:
        return NoiseKind(self.kind, self.device, self.coils)

    def scaled(self, factor: float) -> "NoiseModel":
        levels = None if self.volume_levels is None else self.volume_levels * factor
        return replace(self, sigma=self.sigma * factor, volume_levels=levels)

    def band_variance(self, level: int, orientation: int) -> float:
        """The variance of white noise that would fill this subband as much, where the sigma map is 1."""
        power = 1.0 if self.bands is None else float(self.bands[min(level, len(self.bands) - 1), orientation])
        return self.sigma**2 * power

    @property
    def sigma_maps(self) -> Array:
        """A sigma map for each orientation, or one that stands for all."""
        if self.streaks is not None:
            return self.streaks
        return _EVEN if self.sigma_map is None else self.sigma_map[np.newaxis]

    def band_sigma_map(self, orientation: int) -> Array:
        return self.sigma_maps[orientation % len(self.sigma_maps)]
