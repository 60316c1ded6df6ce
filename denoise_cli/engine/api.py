"""The public functions: an array in, a new float32 array of the same shape and units out."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.arrays import Array, checked_mask, real_array
from denoise_cli.engine.catalog import COMPLEX, METHODS, PLANE, SERIES_METHOD, VOLUME, Role
from denoise_cli.engine.choice import choose
from denoise_cli.engine.image import Image
from denoise_cli.engine.mr_runs import denoise_run, has_phase
from denoise_cli.engine.noise.speckle import correlation_length
from denoise_cli.engine.phase_units import is_within_a_turn, radians_per_unit
from denoise_cli.engine.pipeline import measure
from denoise_cli.engine.profile import Profile
from denoise_cli.engine.profile_file import read_profile
from denoise_cli.engine.result import MEASURED_BLIND
from denoise_cli.engine.settings import Settings

F = TypeVar("F", bound=Callable[..., Array])

_IMAGE = """image : array_like
        Real values in any unit. The last {} spatial axes are denoised; earlier ones are a stack.
        Pixels that are not finite come back as they were."""
_PASSAGES = {
    "image_two": _IMAGE.format("two"),
    "image_three": _IMAGE.format("three").replace("Real", "Real or complex"),
    "preset": """preset : {"standard", "paper", "best"}
        Fitted to the measured noise, as published, or slower and cleaner.""",
    "shared": """sigma : float, optional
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
    despike : bool
        Replace gamma spots, cosmic rays and hot pixels first. A small calcification looks the same.
    axes : str, optional
        The role of each axis, slowest first, in OME's letters: "TYX", "ZYX" or "TZCYX". A "C" that is last,
        or that `channel_axis` names, is colour. By default the leading axes are a plain stack.""",
    "known": """profile : path or NoiseEstimate, optional
        The device's noise, in place of the blind estimate: a file from ``denoise profile``, or what
        `estimate_noise` returned for another image. `sigma` beside it sets the level and keeps the shape.
    sigma_map : array_like, optional
        The noise's deviation at each pixel, shaped like `mask` or like the image. Pixels where it is 0 or NaN
        are not changed.""",
    "phase": """phase : array_like, optional
        The phase of a magnitude `image`, in its shape. The result is a magnitude without the noise floor. It
        is in radians, unless it spans a full turn in degrees or in a scanner's integers.""",
    "returns_complex": """Returns
    -------
    ndarray of float32 or complex64
        A new array of the same shape and unit. It is complex if `image` is.""",
    "across_slices": """across_slices : bool, optional
        Denoise each slice with its neighbours, unless `spacing` puts them over 4 mm apart. It is on if `axes`
        has a Z. Without `axes`, True takes the third axis from the end as depth.""",
    "across_frames": """across_frames : bool, optional
        Denoise each frame with those before and after it. It is on if `axes` has a T. Without `axes`, True
        takes the last axis of the stack as time. The paper preset uses no neighbours.""",
    "transform": """transform : {"builtin", "dtcwt"}
        Our DT-CWT, or that of the optional dtcwt library.""",
    "returns": """Returns
    -------
    ndarray of float32
        A new array of the same shape and unit.""",
}
_MOVING = 0.9  # Two estimates of one noise differ by less than this ratio.
_ROLES: dict[str, Role] = {"C": "channel", "T": "time", "Z": "space", "Y": "space", "X": "space"}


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
    sigma_map: Array
    correlation_length: float
    _profile: Profile | None = field(default=None, repr=False)


Known = str | os.PathLike[str] | NoiseEstimate


def _documented(function: F) -> F:
    """Fill in the passages that the docstrings share. Python 3.13 has removed their indent by now."""
    if text := function.__doc__:
        for name, passage in _PASSAGES.items():
            is_indented = "\n    Parameters" in text
            text = text.replace(f"{{{name}}}", passage if is_indented else passage.replace("\n    ", "\n"))
        function.__doc__ = text
    return function


@_documented
def ct_mixture(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None,
    axes: str | None = None, across_slices: bool | None = None, across_frames: bool | None = None,
    variant: str = "bivariate", levels: int = 4, transform: str = "builtin",
) -> Array:  # fmt: skip
    """Denoise CT slices with a Laplace mixture prior on complex wavelets.

    Parameters
    ----------
    {image_two}
    {preset}
    noise : {"auto", "white", "correlated", "poisson"}
        The kind of noise.
    {shared}
    {known}
    {across_slices}
    {across_frames}
    variant : {"bivariate", "univariate"}
        Whether a coefficient is estimated together with its parent.
    levels : int
        Wavelet levels; more reach coarser noise.
    {transform}

    {returns}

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
    own = {"variant": variant, "levels": levels, "transform": transform}
    settings = Settings("ct-mixture", preset, noise, sigma, strength, own, despike, _profile(profile))
    return _apply(
        image,
        settings,
        mask,
        spacing,
        channel_axis,
        modality,
        axes,
        across_slices,
        across_frames,
        sigma_map=sigma_map,
    )


@_documented
def laplace_map(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None,
    axes: str | None = None, across_slices: bool | None = None, across_frames: bool | None = None,
    neighbourhood: int = 7, levels: int = 5, transform: str = "builtin",
) -> Array:  # fmt: skip
    """Denoise any grey or colour image by locally adaptive complex wavelet shrinkage.

    Parameters
    ----------
    {image_two}
    {preset}
    noise : {"auto", "white", "correlated", "poisson", "speckle"}
        The kind of noise.
    {shared}
    {known}
    {across_slices}
    {across_frames}
    neighbourhood : {3, 5, 7, 9, 11}
        Width of the window that measures local signal. Wider is smoother, and slower to react to detail.
    levels : int
        Wavelet levels; more reach coarser noise.
    {transform}

    {returns}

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
    settings = Settings("laplace-map", preset, noise, sigma, strength, own, despike, _profile(profile))
    return _apply(
        image,
        settings,
        mask,
        spacing,
        channel_axis,
        modality,
        axes,
        across_slices,
        across_frames,
        sigma_map=sigma_map,
    )


@_documented
def ir_hybrid(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None,
    axes: str | None = None, across_slices: bool | None = None, across_frames: bool | None = None,
    wavelet: str | None = None, median_size: int = 3, repair: bool = True, destripe: bool = True,
    transform: str = "builtin",
) -> Array:  # fmt: skip
    """Denoise thermal frames with a hybrid median, wavelets and a Wiener filter.

    Parameters
    ----------
    {image_two}
    {preset}
    noise : {"auto", "white", "correlated"}
        The kind of noise.
    {shared}
    {known}
    {across_slices}
    {across_frames}
    wavelet : {"haar", "dtcwt"}, optional
        The wavelet stage's transform: by default Haar for the paper preset, else the DT-CWT.
    median_size : {3, 5}
        Width of the hybrid median. 5 removes larger specks, and more detail.
    repair : bool
        Replace dead and hot pixels.
    destripe : bool
        Remove column and row offsets.
    {transform}

    {returns}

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
    settings = Settings("ir-hybrid", preset, noise, sigma, strength, own, despike, _profile(profile))
    return _apply(
        image,
        settings,
        mask,
        spacing,
        channel_axis,
        modality,
        axes,
        across_slices,
        across_frames,
        sigma_map=sigma_map,
    )


@_documented
def nlm3d(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None, phase: ArrayLike | None = None,
    axes: str | None = None, across_frames: bool | None = None,
    variant: str = "pri-nlm", search_radius: int = 5,
) -> Array:  # fmt: skip
    """Denoise MR and PET volumes with 3-D non-local means, guided by a DCT prefilter.

    Parameters
    ----------
    {image_three}
    {preset}
    noise : {"auto", "rician", "white", "correlated", "poisson"}
        The kind of noise.
    {shared}
    {known}
    {phase}
    {across_frames}
    variant : {"pri-nlm", "odct", "ri-nlm"}
        Both stages, the DCT filter alone, or non-local means alone.
    search_radius : int
        How far non-local means looks, in voxels. Larger is cleaner and slower.

    {returns_complex}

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
    settings = Settings("nlm3d", preset, noise, sigma, strength, own, despike, _profile(profile))
    return _apply(
        image,
        settings,
        mask,
        spacing,
        channel_axis,
        modality,
        axes,
        across_frames=across_frames,
        sigma_map=sigma_map,
        phase=phase,
    )


@_documented
def mp_pca(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None, phase: ArrayLike | None = None,
    axes: str | None = None,
    patch_size: int | None = None,
) -> Array:  # fmt: skip
    """Denoise a diffusion, functional, multi-echo or dynamic series across its volumes.

    Parameters
    ----------
    image : array_like
        Real or complex values, indexed by volume and then by two or three spatial axes; NiBabel's arrays
        need ``.T``. Pixels that are not finite come back as they were. With fewer than five volumes, or
        volumes that share too little, `nlm3d` runs on each instead, with a warning.
    {preset}
    noise : {"auto", "rician", "white", "correlated"}
        The kind of noise. Only "rician" removes the noise floor of magnitudes.
    {shared}
    {known}
    {phase}
    patch_size : int, optional
        The side of a patch, in voxels. By default it is fitted to the series.

    {returns_complex}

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
    settings = Settings(
        "mp-pca", preset, noise, sigma, strength, {"patch_size": patch_size}, despike, _profile(profile)
    )
    return _apply(
        image, settings, mask, spacing, channel_axis, modality, axes, sigma_map=sigma_map, phase=phase
    )


@_documented
def pixon_diffusion(
    image: ArrayLike, *, preset: str = "standard", noise: str = "auto", sigma: float | None = None,
    strength: float = 1.0, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, despike: bool = False,
    profile: Known | None = None, sigma_map: ArrayLike | None = None,
    axes: str | None = None, across_slices: bool | None = None, across_frames: bool | None = None,
    looks: float | None = None, conductance: str = "rational", steps: int | None = None,
) -> Array:  # fmt: skip
    """Remove ultrasound or radar speckle by diffusion on a graph of like regions.

    Parameters
    ----------
    {image_two}
    {preset}
    noise : {"auto", "speckle", "log-speckle"}
        The kind of noise.
    {shared}
    {known}
    {across_slices}
    {across_frames}
    looks : float, optional
        The number of looks averaged into the speckle. Measured by default.
    conductance : {"rational", "exponential"}
        How flow falls across an edge. The exponential keeps edges sharper.
    steps : int, optional
        Diffusion steps on the graph; more are smoother.

    {returns}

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
    settings = Settings("pixon-diffusion", preset, noise, sigma, strength, own, despike, _profile(profile))
    return _apply(
        image,
        settings,
        mask,
        spacing,
        channel_axis,
        modality,
        axes,
        across_slices,
        across_frames,
        sigma_map=sigma_map,
    )


def estimate_noise(
    image: ArrayLike, *, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
    channel_axis: int | None = None, modality: str | None = None, axes: str | None = None,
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
    axes : str, optional
        The role of each axis, slowest first, in OME's letters: "TYX", "ZYX" or "TZCYX". The noise is then
        measured across time too. A "C" that is last, or that `channel_axis` names, is colour.

    Returns
    -------
    NoiseEstimate
        A frozen dataclass with `kind`, `sigma`, `sigma_map` and `correlation_length`. Every method takes it
        as its `profile`.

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
    from denoise_cli.engine.profiling import of_estimate

    roles: Sequence[Role] = VOLUME if channel_axis is None else PLANE
    given, order = _image(image, roles, axes, mask, channel_axis, modality)
    if has_phase(given):
        raise ValueError("pixels must be real numbers; measure the noise of complex data on its magnitude")
    given = replace(given, spacing=_checked_spacing(spacing, len(given.shape), 2))
    found = measure(given, Settings(SERIES_METHOD), noise_map=True) if "time" in given.axes else None
    found = None if found and found.fallback else found
    if found is None or given.axes[-3] == "time":
        method = choose([given], tomographic=given.axes[-3:-2] == ("space",)).method
        _checked_spacing(
            spacing, given.axes.count("space") if axes else len(given.shape), METHODS[method].dimensions
        )
        own = measure(given, Settings(method), noise_map=True)
        # `mp-pca` follows no motion, and takes part of it for noise.
        found = own if found is None or 0 < (own.sigma or 0) < _MOVING * (found.sigma or 0) else found
    assert found.sigma_map is not None
    sigma_map = found.sigma_map * (True if given.mask is None else given.as_given(given.mask[np.newaxis]))
    length = correlation_length(found.model) if found.model else 1.0
    sigma_map = np.asarray(sigma_map).transpose(np.argsort(order))
    return NoiseEstimate(
        found.noise or "none", found.sigma or 0.0, sigma_map, length, of_estimate(given, found)
    )


def _image(
    array: ArrayLike, roles: Sequence[Role], axes: str | None, mask: ArrayLike | None,
    channel_axis: int | None, modality: str | None, **maps: ArrayLike | None,
) -> tuple[Image, list[int]]:  # fmt: skip
    """The image, and the order into which the array's axes were put. `axes` wins over the usual `roles`.

    The `maps` are fields of `Image` with a value at each pixel.
    """
    array, order = np.asarray(array), list(range(np.ndim(array)))
    if axes is not None:
        order, roles, channel_axis = _arranged(axes, array.ndim, channel_axis)
    colour = None if channel_axis is None else order[channel_axis]
    grey = [axis for axis in range(array.ndim) if axis != colour]
    shape, turn = tuple(array.shape[axis] for axis in grey), [grey.index(a) for a in order if a != colour]
    if mask is not None and axes is not None:
        mask = np.broadcast_to(checked_mask(mask, shape), shape).transpose(turn)
    known: dict[str, Any] = {"modality": modality}
    for name, given in maps.items():
        if given is not None:
            known[name] = np.broadcast_to(_checked_map(name, given, array.shape, colour), shape).transpose(
                turn
            )
    array = array.transpose(order)
    if array.dtype.kind == "c" and channel_axis is None:
        array, channel_axis, known["quantity"] = np.stack([array.real, array.imag], axis=-1), -1, COMPLEX
    return Image.of(array, roles, channel_axis=channel_axis, mask=mask, **known), order


def _checked_map(name: str, given: ArrayLike, shape: tuple[int, ...], colour: int | None) -> Array:
    """Without a colour axis. A sigma map may leave out leading axes."""
    values = np.asarray(real_array(given), np.float32)
    if name == "sigma_map" and (values < 0).any():
        raise ValueError("sigma_map must hold no negative values")
    if name == "sigma_map" and colour is not None and values.shape == shape:
        values = np.sqrt(np.square(values).mean(axis=colour))
    grey = tuple(length for axis, length in enumerate(shape) if axis != colour)
    if values.ndim < 2 or values.shape != (grey if name == "phase" else grey[-values.ndim :]):
        raise ValueError(f"{name} has shape {values.shape}, but the image has {grey}")
    finite = np.isfinite(values)
    if name == "sigma_map":
        return np.where(finite, values, np.float32(0))
    ends = (float(values[finite].min()), float(values[finite].max())) if finite.any() else (0, 0)
    try:
        return values if is_within_a_turn(*ends) else values * np.float32(radians_per_unit(*ends))
    except ValueError:
        raise ValueError(
            f"phase must be in radians and within one turn, not from {ends[0]:g} to {ends[1]:g}"
        ) from None


def _profile(profile: Known | None) -> Profile | None:
    if isinstance(profile, NoiseEstimate):
        if profile._profile is None:
            raise ValueError("profile is an estimate in which no noise was found")
        return profile._profile
    if not isinstance(profile, str | os.PathLike | None):
        raise ValueError(f"profile must be a path or what estimate_noise returned, not {profile!r}")
    return None if profile is None else read_profile(profile)


def _arranged(axes: str, count: int, channel_axis: int | None) -> tuple[list[int], list[Role], int | None]:
    """The order that puts the axes as the engine takes them, their roles in it, and the colour axis."""
    letters = list(axes.upper()) if isinstance(axes, str) else []
    if len(set(letters)) != len(letters) or len(letters) != count or not {*"YX"} <= {*letters} <= {*_ROLES}:
        raise ValueError(
            f"axes must name each of the {count} axes once, from TZCYX and with Y and X, not {axes!r}"
        )
    if channel_axis is not None and letters[channel_axis] != "C":
        raise ValueError(f"channel_axis must be the C of axes, and not {letters[channel_axis]}")
    is_colour = channel_axis is not None or letters[-1] == "C"
    wanted = [letter for letter in ("TZYXC" if is_colour else "CTZYX") if letter in letters]
    roles = [_ROLES[letter] for letter in wanted[: count - is_colour]]
    return [letters.index(letter) for letter in wanted], roles, -1 if is_colour else None


def _checked_spacing(spacing: Sequence[float] | None, axes: int, dimensions: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    steps = tuple(float(step) for step in spacing)
    if not min(axes, dimensions) <= len(steps) <= axes or not all(0 < step < np.inf for step in steps):
        raise ValueError(f"spacing must be one positive number for each spatial axis, not {steps}")
    return steps


def _apply(
    array: ArrayLike, settings: Settings, mask: ArrayLike | None, spacing: Sequence[float] | None,
    channel_axis: int | None, modality: str | None, axes: str | None, across_slices: bool | None = None,
    across_frames: bool | None = None, **maps: ArrayLike | None,
) -> Array:  # fmt: skip
    stated = {"across_slices": across_slices, "across_frames": across_frames}
    across = {name: value for name, value in stated.items() if value is not None}
    settings = replace(settings, parameters={**settings.parameters, **across})
    dimensions, count = METHODS[settings.method].dimensions, np.ndim(array) - (channel_axis is not None)
    spatial = (3 if count > 3 else 2) if dimensions == 4 else 3 if across_slices else dimensions
    roles: tuple[Role, ...] = VOLUME[:spatial]
    if across_frames:
        roles = ("time", *roles[: max(count - 1, 2)])
    image, order = _image(array, roles, axes, mask, channel_axis, modality, **maps)
    if image.quantity == COMPLEX and dimensions < 3:
        raise ValueError(f"pixels must be real numbers, not {np.asarray(array).dtype}; use nlm3d or mp_pca")
    if image.quantity == COMPLEX and image.phase is not None:
        raise ValueError("a complex image has a phase of its own; leave out phase")
    if axes is not None:
        spatial = count = image.axes.count("space")
    steps = _checked_spacing(spacing, spatial if dimensions == 4 else count, min(dimensions, 3))
    (result,) = denoise_run([replace(image, spacing=steps)], settings)
    for note in (
        result.notes[:1] if result.fallback else (n for n in result.notes if n.endswith(MEASURED_BLIND))
    ):
        warnings.warn(note, stacklevel=3)
    pixels: Any = result.pixels.astype(np.float32, copy=False)
    if image.quantity == COMPLEX:
        pixels = np.ascontiguousarray(pixels).view(np.complex64)[..., 0]
    return pixels.transpose(np.argsort(order))
