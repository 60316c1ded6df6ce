"""Other tools, each called as its documentation advises. They are imported only when they run."""

import numpy as np
from scipy import ndimage

from denoise_cli.engine.arrays import Array


def usual_sigma(image: Array) -> float:
    """What a user who does not know the noise would pass: the estimate of scikit-image, or of DIPY."""
    if image.ndim == 3:
        from dipy.denoise.noise_estimate import estimate_sigma

        return float(estimate_sigma(image, N=1)[0])
    from skimage.restoration import estimate_sigma

    return float(estimate_sigma(image))


def spectrum(noise: Array) -> np.ndarray:
    """The power of a known noise field, as `bm3d` takes it. Smoothing hides the particular draw from it."""
    return ndimage.gaussian_filter(abs(np.fft.fft2(noise - noise.mean())) ** 2, 2, mode="wrap")


def skimage_means(image: Array, sigma: float) -> Array:
    from skimage.restoration import denoise_nl_means

    return denoise_nl_means(image, patch_size=5, patch_distance=6, h=0.8 * sigma, sigma=sigma)


def dipy_means(volume: Array, sigma: float) -> Array:
    from dipy.denoise.nlmeans import nlmeans

    return nlmeans(volume, sigma=sigma)


def bm3d(image: Array, noise: float | np.ndarray) -> Array:
    """`noise` is a deviation or a spectrum. A third axis is colour."""
    import bm3d

    return (bm3d.bm3d_rgb if image.ndim == 3 else bm3d.bm3d)(image, noise)


def bm4d(volume: Array, sigma: float) -> Array:
    """The package knows only Gaussian noise, so the Rician bias is taken from its result."""
    import bm4d

    return np.sqrt(np.maximum(bm4d.bm4d(volume, sigma) ** 2 - sigma**2, 0))
