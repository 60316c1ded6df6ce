"""The public functions: an array in, a new float32 array of the same shape and units out."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.apply import denoise
from denoise_cli.engine.data.image import Image
from denoise_cli.engine.settings import Settings


def ct_mixture(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    variant: str = "bivariate", levels: int = 4, transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise CT slices with a Laplace mixture prior on complex wavelets (Rabbani and Vafadoost).

    `variant="univariate"` judges each coefficient without its parent. More `levels` reach coarser noise.
    """
    own = {"variant": variant, "levels": levels, "transform": transform}
    return _apply(
        image, Settings("ct-mixture", preset, noise, sigma, strength, own), mask, spacing, channel_axis
    )


def laplace_map(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    neighbourhood: int = 7, levels: int = 5, transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise a grey or colour image by locally adaptive complex wavelet shrinkage (Chen and Yang).

    A wider `neighbourhood` is smoother in flat areas and slower to react to detail.
    """
    own = {"neighbourhood": neighbourhood, "levels": levels, "transform": transform}
    return _apply(
        image, Settings("laplace-map", preset, noise, sigma, strength, own), mask, spacing, channel_axis
    )


def ir_hybrid(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    wavelet: str | None = None, median_size: int = 3, repair: bool = True, destripe: bool = True,
    transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise thermal frames with a median, wavelets and a Wiener filter (Mahmoudi and others).

    `wavelet` is "haar" or "dtcwt". A `median_size` of 5 removes larger specks, and more detail.
    `repair` replaces dead and hot pixels, and `destripe` removes column and row offsets.
    """
    own = {
        "wavelet": wavelet,
        "median_size": median_size,
        "repair": repair,
        "destripe": destripe,
        "transform": transform,
    }
    return _apply(
        image, Settings("ir-hybrid", preset, noise, sigma, strength, own), mask, spacing, channel_axis
    )


def nlm3d(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    variant: str = "pri-nlm", search_radius: int = 5,
) -> Image:  # fmt: skip
    """Denoise MR volumes with prefiltered non-local means (Manjon and others, 2012).

    `variant` may be "odct" or "ri-nlm" for one stage alone. A larger `search_radius` is cleaner and slower.
    """
    own = {"variant": variant, "search_radius": search_radius}
    return _apply(image, Settings("nlm3d", preset, noise, sigma, strength, own), mask, spacing, channel_axis)


def pixon_diffusion(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    looks: float | None = None, conductance: str = "rational", steps: int | None = None,
) -> Image:  # fmt: skip
    """Remove speckle by diffusion on a graph of like regions (Nadernejad and Sharifzadeh).

    More `looks` mean fainter speckle, more `steps` a smoother result. "exponential" keeps edges harder.
    """
    own = {"looks": looks, "conductance": conductance, "steps": steps}
    return _apply(
        image, Settings("pixon-diffusion", preset, noise, sigma, strength, own), mask, spacing, channel_axis
    )


def _apply(
    image: ArrayLike,
    settings: Settings,
    mask: ArrayLike | None,
    spacing: Sequence[float] | None,
    channel_axis: int | None,
) -> Image:
    outcome = denoise(image, settings, mask=mask, spacing=spacing, channel_axis=channel_axis)
    return outcome.pixels.astype(np.float32, copy=False)
