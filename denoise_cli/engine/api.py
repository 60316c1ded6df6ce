"""The public functions: an array in, a new float32 array of the same shape and units out."""

import warnings
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.apply import denoise
from denoise_cli.engine.apply_series import FELL_BACK, denoise_series
from denoise_cli.engine.auto_select import MethodSelector
from denoise_cli.engine.data.axes import real_array
from denoise_cli.engine.data.image import Image
from denoise_cli.engine.data.neighbours import are_close, within_volumes
from denoise_cli.engine.measure import NoiseEstimate
from denoise_cli.engine.settings import Settings


def ct_mixture(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    variant: str = "bivariate", across_slices: bool = False, levels: int = 4, transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise CT slices with a Laplace mixture prior on complex wavelets.

    Parameters
    ----------
    image : array_like
        Real values in any unit. The last two spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "white", "correlated", "poisson"}
        The kind of noise.
    sigma : float, optional
        The noise's standard deviation, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    variant : {"bivariate", "univariate"}
        Whether a coefficient is estimated together with its parent.
    across_slices : bool
        Take the third axis from the end as evenly spaced slices of a grey volume, and denoise each with
        its neighbours. It has no effect under the paper preset, or if `spacing` puts them over 4 mm apart.
    levels : int
        Wavelet levels; more reach coarser noise.
    transform : {"builtin", "dtcwt"}
        Our DT-CWT, or that of the optional dtcwt library.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] H. Rabbani and M. Vafadoost, MMSE estimation for improving abdominal CT images, based on a
       bivariate Laplace mixture in the complex wavelet domain (in Persian).

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import ct_mixture
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> bool(ct_mixture(noisy).std() < noisy.std() / 3)
    True
    """
    own = {"variant": variant, "across_slices": across_slices, "levels": levels, "transform": transform}
    return _apply(
        image,
        Settings("ct-mixture", preset, noise, sigma, strength, own),
        mask,
        spacing,
        channel_axis,
        modality,
    )


def laplace_map(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    neighbourhood: int = 7, levels: int = 5, transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise any grey or colour image by locally adaptive complex wavelet shrinkage.

    Parameters
    ----------
    image : array_like
        Real values in any unit. The last two spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "white", "correlated", "poisson", "speckle"}
        The kind of noise.
    sigma : float, optional
        The noise's standard deviation, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    neighbourhood : {3, 5, 7, 9, 11}
        Width of the window that measures local signal. Wider is smoother, and slower to react to detail.
    levels : int
        Wavelet levels; more reach coarser noise.
    transform : {"builtin", "dtcwt"}
        Our DT-CWT, or that of the optional dtcwt library.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] M. Chen and P. Yang, Image denoising in the dual-tree complex wavelet domain based on a Laplace
       model (in Chinese), 2012, doi:10.3969/j.issn.1673-1549.2012.03.014.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import laplace_map
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> bool(laplace_map(noisy).std() < noisy.std() / 3)
    True
    """
    own = {"neighbourhood": neighbourhood, "levels": levels, "transform": transform}
    return _apply(
        image,
        Settings("laplace-map", preset, noise, sigma, strength, own),
        mask,
        spacing,
        channel_axis,
        modality,
    )


def ir_hybrid(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    wavelet: str | None = None, median_size: int = 3, repair: bool = True, destripe: bool = True,
    transform: str = "builtin",
) -> Image:  # fmt: skip
    """Denoise thermal frames with a hybrid median, wavelets and a Wiener filter.

    Parameters
    ----------
    image : array_like
        Real values in any unit. The last two spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "white", "correlated"}
        The kind of noise.
    sigma : float, optional
        The noise's standard deviation, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    wavelet : {"haar", "dtcwt"}, optional
        The wavelet stage's transform: by default Haar for the paper preset, else the DT-CWT.
    median_size : {3, 5}
        Width of the hybrid median. 5 removes larger specks, and more detail.
    repair : bool
        Replace dead and hot pixels.
    destripe : bool
        Remove column and row offsets.
    transform : {"builtin", "dtcwt"}
        Our DT-CWT, or that of the optional dtcwt library.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] A. Mahmoudi, A. Chaman-Motlagh, A. Naseri and M. Nasiri, Denoising infrared images with the
       wavelet transform and spatial filters (in Persian).

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import ir_hybrid
    >>> noisy = np.random.default_rng(0).normal(100, 10, (128, 128))
    >>> bool(ir_hybrid(noisy).std() < noisy.std() / 3)
    True
    """
    own = {
        "wavelet": wavelet,
        "median_size": median_size,
        "repair": repair,
        "destripe": destripe,
        "transform": transform,
    }
    return _apply(
        image,
        Settings("ir-hybrid", preset, noise, sigma, strength, own),
        mask,
        spacing,
        channel_axis,
        modality,
    )


def nlm3d(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    variant: str = "pri-nlm", search_radius: int = 5,
) -> Image:  # fmt: skip
    """Denoise MR volumes with 3-D non-local means, guided by a DCT prefilter.

    Parameters
    ----------
    image : array_like
        Real values in any unit. The last three spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "rician", "white", "correlated"}
        The kind of noise.
    sigma : float, optional
        The noise's standard deviation, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    variant : {"pri-nlm", "odct", "ri-nlm"}
        Both stages, the DCT filter alone, or non-local means alone.
    search_radius : int
        How far non-local means looks, in voxels. Larger is cleaner and slower.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] A. Nobovati and S. J. Rastegar Fatemi, A rotation-invariant non-local means filter based on a
       Gaussian kernel and sparsity (in Persian), NCTAE 2016; after PRI-NLM3D of Manjon et al., 2012.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import nlm3d
    >>> noisy = np.random.default_rng(0).normal(100, 10, (24, 32, 32))
    >>> bool(nlm3d(noisy).std() < noisy.std() / 3)
    True
    """
    own = {"variant": variant, "search_radius": search_radius}
    return _apply(
        image, Settings("nlm3d", preset, noise, sigma, strength, own), mask, spacing, channel_axis, modality
    )


def mp_pca(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    patch_size: int | None = None,
) -> Image:  # fmt: skip
    """Denoise a diffusion, functional, multi-echo or dynamic series across its volumes.

    Parameters
    ----------
    image : array_like
        Real values in any unit, indexed by volume and then by two or three spatial axes; NiBabel's arrays
        need ``.T``. Pixels that are not finite come back as they were. With fewer than five volumes, or
        volumes that share too little, `nlm3d` runs on each instead, with a warning.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "rician", "white", "correlated"}
        The kind of noise. Only "rician" removes the noise floor of magnitudes.
    sigma : float, optional
        The noise's standard deviation in tissue, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    patch_size : int, optional
        The side of a patch, in voxels. By default it is fitted to the series.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] J. Veraart et al., Denoising of diffusion MRI using random matrix theory, NeuroImage 142, 2016.
    .. [2] L. Cordero-Grande et al., Complex diffusion-weighted image estimation via matrix recovery under
       general noise models, NeuroImage 200, 2019.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import mp_pca
    >>> noisy = np.random.default_rng(0).normal(100, 10, (30, 12, 16, 16))
    >>> bool(mp_pca(noisy).std() < noisy.std() / 3)
    True
    """
    settings = Settings("mp-pca", preset, noise, sigma, strength, {"patch_size": patch_size})
    denoised = denoise_series(
        image, settings, mask=mask, spacing=spacing, channel_axis=channel_axis, modality=modality
    )
    if denoised.notes and denoised.notes[0].endswith(FELL_BACK):
        warnings.warn(denoised.notes[0], stacklevel=2)
    return denoised.pixels.astype(np.float32, copy=False)


def pixon_diffusion(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
    looks: float | None = None, conductance: str = "rational", steps: int | None = None,
) -> Image:  # fmt: skip
    """Remove ultrasound or radar speckle by diffusion on a graph of like regions.

    Parameters
    ----------
    image : array_like
        Real values in any unit. The last two spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were.
    preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.
    noise : {"auto", "speckle", "log-speckle"}
        The kind of noise.
    sigma : float, optional
        The noise's standard deviation, in the image's unit. Measured by default.
    strength : float
        Scales how much is removed; 0 returns the input.
    mask : array_like, optional
        Only pixels where it is true are changed. It has no channel axis, and may leave out leading axes.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.
    looks : float, optional
        The number of looks averaged into the speckle. Measured by default.
    conductance : {"rational", "exponential"}
        How flow falls across an edge. The exponential keeps edges sharper.
    steps : int, optional
        Diffusion steps on the graph; more are smoother.

    Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.

    References
    ----------
    .. [1] E. Nadernejad and S. Sharifzadeh, Speckle reduction with diffusion equations and the pixon
       image (in Persian).

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import pixon_diffusion
    >>> noisy = np.random.default_rng(0).rayleigh(100, (128, 128))
    >>> bool(pixon_diffusion(noisy).std() < noisy.std() / 3)
    True
    """
    own = {"looks": looks, "conductance": conductance, "steps": steps}
    return _apply(
        image,
        Settings("pixon-diffusion", preset, noise, sigma, strength, own),
        mask,
        spacing,
        channel_axis,
        modality,
    )


def estimate_noise(
    image: ArrayLike, *, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None,
) -> NoiseEstimate:  # fmt: skip
    """Measure an image's noise, just as the method that fits it would.

    Parameters
    ----------
    image : array_like
        Real values in any unit. Three spatial axes are a volume, except for CT and ultrasound, whose slices
        are measured one by one. Pixels that are not finite are not read.
    mask : array_like, optional
        The map is 0 where it is false. The noise is still measured on the whole image.
    spacing : sequence of float, optional
        The distance between pixels along each spatial axis.
    channel_axis : int, optional
        The colour axis. By default the image is grey.
    modality : str, optional
        DICOM's code, such as "CT", "MR" or "US", which the command reads from the file.

    Returns
    -------
    NoiseEstimate
        A frozen dataclass with `kind`, `sigma`, `sigma_map` and `correlation_length`.

    References
    ----------
    .. [1] M. Colom and A. Buades, "Analysis and extension of the Ponomarenko et al. method, estimating a
       noise curve from a single image", Image Processing On Line 3, 2013.

    Examples
    --------
    >>> import numpy as np
    >>> from denoise_cli import estimate_noise
    >>> found = estimate_noise(np.random.default_rng(0).normal(100, 10, (256, 256)))
    >>> found.kind, round(found.sigma)
    ('white', 10)
    """
    volume = channel_axis is None and np.ndim(image) > 2
    selector = MethodSelector(
        image, spacing=spacing, channel_axis=channel_axis, modality=modality, volume=volume
    )
    return selector.noise(mapped=True, chosen=mask)


def _apply(
    image: ArrayLike,
    settings: Settings,
    mask: ArrayLike | None,
    spacing: Sequence[float] | None,
    channel_axis: int | None,
    modality: str | None,
) -> Image:
    neighbours = None
    if settings.across_slices and channel_axis is None and np.ndim(image) >= 3:
        close = spacing is None or len(spacing) < 3 or are_close(spacing[-3])
        neighbours = within_volumes(real_array(image)) if close else None
    denoised = denoise(
        image, settings, mask=mask, spacing=spacing, channel_axis=channel_axis, modality=modality,
        neighbours=neighbours,
    )  # fmt: skip
    return denoised.pixels.astype(np.float32, copy=False)
