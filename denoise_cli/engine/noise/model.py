"""What is known about an image's noise. It is measured once, and every stage reads it from here."""

from dataclasses import dataclass

from denoise_cli.engine.frame import Image


@dataclass(frozen=True)
class NoiseModel:
    """Noise whose deviation at a pixel is `sigma` times the `profile` there.

    kind: white, correlated, poisson, rician, speckle or log-speckle.
    sigma: the total deviation in real units, as a root mean square over the measured pixels.
    profile: the relative deviation on an even grid of any size that spans the image, with a cell's value at
        its centre; None where the noise is even.
    spectrum: the power within a slice, of mean 1, on a square grid of `np.fft.fftfreq` frequencies; None
        for white noise.
    """

    kind: str
    sigma: float
    profile: Image | None = None
    spectrum: Image | None = None
