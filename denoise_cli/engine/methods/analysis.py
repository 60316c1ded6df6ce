"""What a method learns of its input before it filters. `inspect` and `auto` read the same."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

from denoise_cli.engine.data.image import MaskedImage
from denoise_cli.engine.noise.estimate2d.cell_statistics import DEPTH
from denoise_cli.engine.noise.estimate2d.estimate import estimate_noise_2d
from denoise_cli.engine.noise.estimate2d.fitting import NoisePrior
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms.colour import MAGENTA_IN_LUMINANCE
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

Noise = TypeVar("Noise", bound=NoiseModel, covariant=True)


@dataclass(frozen=True)
class Analysis(Generic[Noise]):
    """One plane or volume, without its stripes and bad pixels, and its random noise if it has any."""

    masked: MaskedImage
    noise: Noise | None
    stripe_variance: float = 0.0
    repaired: int = 0
    luminance: "Analysis[NoiseModel] | None" = None  # For a colour difference: the first plane, denoised.
    is_green: bool = False  # Whether the green channel has taken the luminance's place in `masked`.

    @property
    def sigma(self) -> float | None:
        """The total deviation, stripes included."""
        return None if self.noise is None else (self.noise.sigma**2 + self.stripe_variance) ** 0.5


@dataclass(frozen=True, kw_only=True)
class WaveletAnalysis(Analysis[NoiseModel]):
    """The same with the plane's transform, which filtering overwrites."""

    pyramid: Pyramid


def analyse_wavelets(
    planes: Sequence[MaskedImage], settings: Settings, depth: int, prior: NoisePrior = "any"
) -> list[WaveletAnalysis]:
    """`planes` are a grey image, or a luminance and its colour differences."""
    transform = settings.parameters.get("transform", "builtin")
    pyramids = [dual_tree.forward(masked.pixels, max(depth, DEPTH), transform) for masked in planes]
    models = estimate_noise_2d(planes, pyramids, settings.noise, settings.sigma, prior)
    is_green = len(planes) == 3 and models[0] is not None and models[0].demosaiced
    if is_green:
        # A Bayer array has twice as many green pixels. What red and blue add to the luminance is mostly
        # their noise, which is better removed with the colour differences.
        green = replace(planes[0], pixels=planes[0].pixels - MAGENTA_IN_LUMINANCE * planes[2].pixels)
        planes, pyramids[0] = (
            [green, *planes[1:]],
            dual_tree.forward(green.pixels, max(depth, DEPTH), transform),
        )
        models = estimate_noise_2d(planes, pyramids, settings.noise, settings.sigma, prior)
    return [
        WaveletAnalysis(masked, noise, is_green=is_green and masked is planes[0], pyramid=pyramid)
        for masked, noise, pyramid in zip(planes, models, pyramids, strict=True)
    ]
