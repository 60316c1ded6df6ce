"""What is known about an image's noise. It is measured once, and every stage reads it from here."""

from dataclasses import dataclass, replace

import numpy as np

from denoise_cli.engine.data.image import Image

_EVEN = np.ones((1, 1, 1), np.float32)


@dataclass(frozen=True)
class NoiseModel:
    """Noise whose deviation at a pixel is `sigma` times the `sigma_map` there.

    kind: white, correlated, poisson, rician, speckle or log-speckle.
    sigma: the total deviation in real units, as a root mean square over the measured pixels.
    sigma_map: the relative deviation on an even grid of any size that spans the image, with a cell's value at
        its centre; None where the noise is even.
    spectrum: the power within a slice, of mean 1, on a square grid of `np.fft.fftfreq` frequencies; None
        for white noise. Where `bands` is set, `with_spectrum` fills it in on demand.
    bands: that power by wavelet level and orientation; the last level holds for coarser ones.
    streaks: a sigma map for each of the six orientations, where the noise's direction changes with place.
    from_zero: whether the variance is in proportion to the brightness or its square, with no offset.
    lowered: whether independent estimates disagreed, and a lower one was taken.
    demosaiced: whether the picture is from a camera with a colour filter array.
    """

    kind: str
    sigma: float
    sigma_map: Image | None = None
    spectrum: Image | None = None
    bands: Image | None = None
    streaks: Image | None = None
    from_zero: bool = False
    lowered: bool = False
    demosaiced: bool = False

    def scaled(self, factor: float) -> "NoiseModel":
        return replace(self, sigma=self.sigma * factor)

    def band_variance(self, level: int, orientation: int) -> float:
        """The variance of white noise that would fill this subband as much, where the sigma map is 1."""
        power = 1.0 if self.bands is None else float(self.bands[min(level, len(self.bands) - 1), orientation])
        return self.sigma**2 * power

    @property
    def sigma_maps(self) -> Image:
        """A sigma map for each orientation, or one that stands for all."""
        if self.streaks is not None:
            return self.streaks
        return _EVEN if self.sigma_map is None else self.sigma_map[np.newaxis]

    def band_sigma_map(self, orientation: int) -> Image:
        return self.sigma_maps[orientation % len(self.sigma_maps)]
