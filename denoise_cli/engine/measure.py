"""Measure the noise of any array just as a method would, without denoising it."""

import statistics
from dataclasses import dataclass

import numpy as np

from denoise_cli.engine.content.mosaic import mosaic_period, sites
from denoise_cli.engine.data.axes import Stack
from denoise_cli.engine.data.image import Image
from denoise_cli.engine.noise.speckle import correlation_length
from denoise_cli.engine.planes import Planes
from denoise_cli.engine.runtime.blas import one_blas_thread
from denoise_cli.engine.settings import Settings


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """What `estimate_noise` returns.

    Attributes
    ----------
    kind : str
        white, correlated, poisson, rician, speckle or log-speckle; "none" if nothing could be measured.
    sigma : float
        The standard deviation over all frequencies, in the image's unit. For a stack it is the median.
    sigma_map : ndarray of float32
        The deviation at each pixel, shaped like the image. It is 0 where a pixel is not data.
    correlation_length : float
        The side, in pixels, of the square that shares its noise. It is 1 for white noise.
    """

    kind: str
    sigma: float
    sigma_map: Image
    correlation_length: float


@one_blas_thread()
def measure(stack: Stack, settings: Settings, modality: str | None, *, mapped: bool = True) -> NoiseEstimate:
    """The kind and the correlation are the middle item's. Without `mapped`, the map is left at 0."""
    sigma_map = np.zeros(stack.items.shape, np.float32)
    sigmas, models = [], []
    period = mosaic_period(stack.items, modality) if len(stack.items) == 1 else 1
    for item in range(len(stack) if stack.items.size else 0):
        for at, chosen, valid, spacing in sites(period, stack.chosen(item), stack.valid(item), stack.spacing):
            planes = Planes(stack.items[:, item][at], valid, spacing, modality, settings)
            analyses = list(planes.analyses())
            if sigma := planes.total_sigma([analysis.sigma for analysis in analyses]):
                sigmas.append(sigma)
                models.append(next(analysis.noise for analysis in analyses if analysis.noise))
                if mapped:
                    own = planes.sigma_maps([planes.variances(analysis) for analysis in analyses])
                    sigma_map[:, item][at] = own if chosen is None else own * chosen
    if not models:
        return NoiseEstimate("none", 0.0, stack.as_given(sigma_map), 1.0)
    middle = models[len(models) // 2]
    return NoiseEstimate(
        middle.kind, statistics.median(sigmas), stack.as_given(sigma_map), correlation_length(middle)
    )
