"""Add seeded noise of the kinds that scanners make."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.arrays import checked_mask, gaussian, real_array

Float64Image = NDArray[np.float64]

# The amounts each kind takes, and the one it cannot do without.
_AMOUNTS = {
    "white": (("sigma",), "sigma"),
    "correlated": (("sigma",), "sigma"),
    "poisson": (("peak",), "peak"),
    "rician": (("sigma",), "sigma"),
    "speckle": (("looks",), None),
    "log-speckle": (("sigma", "looks"), None),
}
KINDS = tuple(_AMOUNTS)

CORRELATED_BLUR = (1.0, 1.0)  # Blur down and across, in pixels; about that of a soft CT kernel.
SPECKLE_BLUR = (1.0, 2.0)  # An ultrasound beam is wider than its pulse is long.
DISPLAY_DECIBELS = 70  # The dynamic range that a B-mode picture spreads over its grey levels.
MOST_LOOKS = 1000  # Each look is drawn in turn, so this bounds the time.
MOST_COUNTS = 1e15  # Under the limit of NumPy's Poisson sampler.


@dataclass(frozen=True)
class Recipe:
    """A kind of noise and its amount. Raises ValueError for an amount that is missing or does not apply."""

    kind: str
    sigma: float | None = None
    looks: float | None = None
    peak: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"noise must be one of {', '.join(KINDS)}, not {self.kind!r}")
        taken, needed = _AMOUNTS[self.kind]
        for name in ("sigma", "looks", "peak"):
            if name not in taken and getattr(self, name) is not None:
                raise ValueError(f"{self.kind} noise takes --{' or --'.join(taken)}, not --{name}")
        if needed and getattr(self, needed) is None:
            raise ValueError(f"{self.kind} noise needs --{needed}")
        if self.sigma is not None and not 0 <= self.sigma < math.inf:
            raise ValueError(f"sigma must be a finite number, 0 or more, not {self.sigma:g}")
        if self.peak is not None and not 0 < self.peak <= MOST_COUNTS:
            raise ValueError(f"peak must be above 0 and at most {MOST_COUNTS:g}, not {self.peak:g}")
        if self.looks is not None and not (1 <= self.looks <= MOST_LOOKS and self.looks % 1 == 0):
            raise ValueError(f"looks must be a whole number from 1 to {MOST_LOOKS}, not {self.looks:g}")


def add_noise(
    image: ArrayLike,
    recipe: Recipe,
    *,
    seed: int | Sequence[int],
    mask: ArrayLike | None = None,
    channel_axis: int | None = None,
) -> NDArray[np.floating]:
    """Return a noisy copy in the same units: float64 for float64 input, else float32.

    Pixels outside `mask`, and those that are not finite, come back exactly. Any correlation is within the
    last two spatial axes; slices, frames and channels get independent noise.
    """
    result = real_array(image).copy(order="K")
    planes = result if channel_axis is None else np.moveaxis(result, channel_axis, 0)
    if planes.ndim - (channel_axis is not None) < 2:
        raise ValueError(f"an image needs two spatial axes, but this one has shape {result.shape}")
    valid = np.isfinite(planes)
    if mask is not None:
        valid &= checked_mask(mask, valid.shape)
    if not valid.any():
        return result
    low = float(planes.min(where=valid, initial=np.inf))
    high = float(planes.max(where=valid, initial=-np.inf))
    if low < 0 and recipe.kind == "rician":
        raise ValueError(f"Rician noise needs magnitudes, but values go down to {low:g}; use --noise white")
    random = np.random.default_rng(seed)
    for index in np.ndindex(planes.shape[:-2]):
        clean = np.where(valid[index], planes[index], low).astype(np.float64)
        np.copyto(planes[index], _noisy(clean, recipe, random, low, high), where=valid[index])
    return result


def _noisy(
    clean: Float64Image, recipe: Recipe, random: np.random.Generator, low: float, high: float
) -> Float64Image:
    shape, sigma, looks = clean.shape, recipe.sigma or 0.0, int(recipe.looks or 1)
    if recipe.kind == "white":
        return clean + sigma * random.standard_normal(shape)
    if recipe.kind == "correlated":
        return clean + sigma * _correlated(shape, CORRELATED_BLUR, random)
    if recipe.kind == "rician":
        return np.hypot(clean + sigma * random.standard_normal(shape), sigma * random.standard_normal(shape))
    if recipe.kind == "speckle":
        return clean * sum(random.rayleigh(math.sqrt(2 / math.pi), shape) for _ in range(looks)) / looks
    if recipe.kind == "poisson":
        dark = min(low, 0.0)  # Data with negative values, such as HU, count up from their lowest.
        quantum = (high - dark) / (recipe.peak or 1.0)
        return dark + quantum * random.poisson((clean - dark) / quantum) if quantum else clean
    # The logarithm of a Rayleigh envelope has deviation pi / sqrt(24), whatever its scale.
    decibels = 20 / math.log(10) * math.pi / math.sqrt(24 * looks)
    if recipe.sigma is None:
        sigma = decibels * (high - low) / DISPLAY_DECIBELS
    return clean + sigma * sum(_log_envelope(shape, random) for _ in range(looks)) / math.sqrt(looks)


def _log_envelope(shape: tuple[int, ...], random: np.random.Generator) -> Float64Image:
    """The logarithm of correlated Rayleigh speckle, with mean 0 and deviation 1."""
    envelope = np.hypot(_correlated(shape, SPECKLE_BLUR, random), _correlated(shape, SPECKLE_BLUR, random))
    return (np.log(envelope) - (math.log(2) - np.euler_gamma) / 2) * math.sqrt(24) / math.pi


def _correlated(
    shape: tuple[int, ...], blur: tuple[float, float], random: np.random.Generator
) -> Float64Image:
    """Blurred Gaussian noise of deviation 1, drawn with a margin so that borders are like the middle."""
    radii = [math.ceil(4 * deviation) for deviation in blur]
    field = random.standard_normal([size + 2 * radius for size, radius in zip(shape, radii, strict=True)])
    for axis, (deviation, radius) in enumerate(zip(blur, radii, strict=True)):
        taps = gaussian(np.arange(-radius, radius + 1), deviation)
        windows = np.lib.stride_tricks.sliding_window_view(field, len(taps), axis)
        field = windows @ (taps / np.linalg.norm(taps))
    return field
