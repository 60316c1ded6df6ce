"""Prepare one image or volume for a method: separate its colours, find its valid pixels, and scale it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import import_module
from types import ModuleType

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.catalog import METHODS, PHASE
from denoise_cli.engine.content.phase import wraps
from denoise_cli.engine.content.sparse_counts import sparse_counts
from denoise_cli.engine.data.image import Image, Mask, MaskedImage
from denoise_cli.engine.data.neighbours import as_neighbour
from denoise_cli.engine.masking.extremes import without_marked_pixels
from denoise_cli.engine.masking.foreground import foreground_mask, masked_image
from denoise_cli.engine.methods.analysis import Analysis
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.tiling import box_of, resample
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms import colour

# Beyond this power of two, either way, squares would not fit float32.
_SAFE_EXPONENT = 20


def method_module(settings: Settings) -> ModuleType:
    return import_module(f"denoise_cli.engine.methods.{METHODS[settings.method].identifier}")


def _unmarked(neighbour: Image) -> Image:
    known = np.isfinite(neighbour)
    given = None if known.all() else known
    valid = without_marked_pixels(neighbour[np.newaxis], given)
    return neighbour if valid is given else as_neighbour(neighbour, valid)


class Planes:
    """The grey planes of one item, whose `channels` come first.

    `images` is empty if no pixel can hold noise. If `mixed`, they are a luminance and colour differences.
    They and `settings.sigma` are in multiples of `unit`, a power of two. `counts` is set for each channel of
    sparse counts. Phase is `wrapped`, and has no images.
    """

    def __init__(
        self, channels: NDArray[np.floating], valid: Mask | None, spacing: tuple[float, ...] | None,
        modality: str | None, settings: Settings, neighbours: Sequence[Image] = (),
    ) -> None:  # fmt: skip
        adaptive, flat = settings.preset != "paper", channels.ndim == 3
        repaired = bool(settings.parameters.get("repair"))
        valid = without_marked_pixels(channels, valid, repaired=repaired)
        self.wrapped = settings.quantity == PHASE or (
            len(channels) == 1 and wraps(channels[0], valid, modality)
        )
        self.counts = [sparse_counts(channel, valid, modality) for channel in channels]
        self.mixed = adaptive and flat and len(channels) > 1 and settings.noise not in ("poisson", "speckle")
        with np.errstate(over="ignore", invalid="ignore"):  # At pixels that are not valid.
            planes = colour.decorrelate(channels) if self.mixed else channels
        adaptive &= not all(self.counts)  # Their runs of zeros were measured.
        if adaptive and flat:
            valid = foreground_mask(
                planes[0] if self.mixed or len(planes) == 1 else planes.mean(axis=0), valid
            )
        masks = [foreground_mask(plane, valid) if adaptive and not flat else valid for plane in planes]
        self.images: list[MaskedImage] = []
        if not self.wrapped and any(mask is None or mask.any() for mask in masks):
            self.images = [masked_image(*pair, spacing, modality) for pair in zip(planes, masks, strict=True)]

        largest = max((max(-image.extremes[0], image.extremes[1]) for image in self.images), default=0)
        exponent = math.frexp(largest)[1]
        self.exponent = exponent if abs(exponent) > _SAFE_EXPONENT else 0
        self.unit, self.settings = math.ldexp(1, self.exponent), settings
        if self.exponent:
            self.images = [replace(image, pixels=np.ldexp(image.pixels, -exponent)) for image in self.images]
            self.settings = replace(settings, sigma=settings.sigma and settings.sigma / self.unit)
        if neighbours and self.images:
            beside = tuple(_unmarked(image) for image in neighbours)
            beside = tuple(np.ldexp(image, -exponent) if self.exponent else image for image in beside)
            self.images = [replace(self.images[0], neighbours=beside)]

    def analyses(self) -> Iterator[Analysis[NoiseModel]]:
        """The method's view of each plane. Those of a colour picture are measured together."""
        for group in [self.images] if self.mixed and self.images else ([image] for image in self.images):
            yield from method_module(self.settings).analyse(group, self.settings)

    def total_sigma(self, sigmas: list[float | None]) -> float | None:
        """The root mean square of the planes' deviations, in real units."""
        if all(sigma is None for sigma in sigmas):
            return None
        return self.unit * math.sqrt(sum((sigma or 0) ** 2 for sigma in sigmas) / len(sigmas))

    def variances(self, analysis: Analysis[NoiseModel]) -> Image:
        """A plane's variance at each pixel, which is 0 where it is not valid."""
        noise, masked = analysis.noise, analysis.masked
        shape = masked.pixels.shape
        variances = np.full(shape, noise.sigma**2 if noise else 0, np.float32)
        if noise is not None and noise.sigma_map is not None:
            variances *= np.square(resample(noise.sigma_map, shape, box_of(shape, (0,) * len(shape))))
        variances += np.float32(analysis.stripe_variance)
        return variances if masked.valid is None else variances * masked.valid

    def sigma_maps(self, variances: list[Image]) -> Image:
        """Each channel's deviation at each pixel in real units, from the planes' variances."""
        stacked = np.stack(variances)
        return np.ldexp(np.sqrt(colour.channel_variances(stacked) if self.mixed else stacked), self.exponent)
