"""What is known about an image's noise. It is measured once, and every stage reads it from here."""

from dataclasses import dataclass, replace

import numpy as np

from denoise_cli.engine.data.image import Image

_EVEN = np.ones((1, 1, 1), np.float32)


@dataclass(frozen=True)
class NoiseModel:
    """Noise whose deviation at a pixel is `sigma` times the `profile` there.

    kind: white, correlated, poisson, rician, speckle or log-speckle.
    sigma: the total deviation in real units, as a root mean square over the measured pixels.
    profile: the relative deviation on an even grid of any size that spans the image, with a cell's value at
        its centre; None where the noise is even.
    spectrum: the power within a slice, of mean 1, on a square grid of `np.fft.fftfreq` frequencies; None
        for white noise. Where `bands` is set, `spectrum.with_spectrum` fills it in on demand.
    bands: that power by wavelet level and orientation; the last level holds for coarser ones.
    streaks: a profile for each of the six orientations, where the noise's direction changes with place.
    from_zero: whether the variance is in proportion to the brightness or its square, with no offset.
    """

    kind: str
    sigma: float
    profile: Image | None = None
    spectrum: Image | None = None
    bands: Image | None = None
    streaks: Image | None = None
    from_zero: bool = False

    def scaled(self, factor: float) -> "NoiseModel":
        return replace(self, sigma=self.sigma * factor)

    def band_variance(self, level: int, orientation: int) -> float:
        """The variance of white noise that would fill this subband as much, where the profile is 1."""
        power = 1.0 if self.bands is None else float(self.bands[min(level, len(self.bands) - 1), orientation])
        return self.sigma**2 * power

    @property
    def profiles(self) -> Image:
        """A profile for each orientation, or one that stands for all."""
        if self.streaks is not None:
            return self.streaks
        return _EVEN if self.profile is None else self.profile[np.newaxis]

    def band_profile(self, orientation: int) -> Image:
        return self.profiles[orientation % len(self.profiles)]
