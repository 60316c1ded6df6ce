"""Say what noise an image has, and which method fits it, without denoising it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from denoise_cli.engine.artefacts.stripes import stripe_offsets
from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.content.mosaic import mosaic_period
from denoise_cli.engine.data.axes import Stack
from denoise_cli.engine.data.image import MaskedImage
from denoise_cli.engine.masking.extremes import without_marked_pixels
from denoise_cli.engine.masking.foreground import foreground_mask, masked_image
from denoise_cli.engine.measure import NoiseEstimate, measure
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate2d.cell_statistics import DEPTH
from denoise_cli.engine.noise.estimate2d.estimate import estimate_noise_2d
from denoise_cli.engine.noise.estimate2d.fitting import NoisePrior
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms import colour
from denoise_cli.engine.transforms.dtcwt import dual_tree

_BY_MODALITY = {
    "CT": "ct-mixture",
    "MR": "nlm3d",
    "US": "pixon-diffusion",
    "IVUS": "pixon-diffusion",
    "TG": "ir-hybrid",
}
# Hounsfield units are plain when this share of the values is air or lung, and this share soft tissue.
_AIR, _TISSUE = 0.02, 0.05
_LEAST_STRIPES = 0.2  # Fainter stripes than this share of the noise do not make a frame thermal.
_LEAST_SPECKLE = 0.05  # Of the brightness. That is 100 looks, which no echo image has.
_PEDESTAL = 2  # The lowest value over the range. It is 2.3 to 7.7 in the raw thermal frames.
_AIR_RIM = 0.3  # Air is under this share of bright tissue, down to a signal-to-noise ratio of 4.
_LEAST_SURROUND = 0.05  # The share of blank pixels that makes a fan, or a reconstruction circle.


@dataclass(frozen=True)
class Choice:
    method: str
    reason: str


class MethodSelector:
    """The choice is worked out when it is asked for, on the middle image. `mask` has the valid pixels."""

    def __init__(
        self, pixels: ArrayLike, *, mask: ArrayLike | None = None, spacing: Sequence[float] | None = None,
        channel_axis: int | None = None, modality: str | None = None, volume: bool = False,
        quantity: str | None = None,
    ) -> None:  # fmt: skip
        """`volume` says that the format holds volumes, as NIfTI does."""
        self._given = pixels, mask, spacing, channel_axis
        self._modality, self._volume, self._quantity = modality, volume, quantity
        self._pyramid: dual_tree.Pyramid | None = None
        self._measured: dict[NoisePrior, NoiseModel | None] = {}

    @cached_property
    def choice(self) -> Choice:
        if self._modality in _BY_MODALITY:
            return Choice(_BY_MODALITY[self._modality], f"the modality is {self._modality}")
        if self._modality is None and self._is_hounsfield():
            return Choice("ct-mixture", "the values are Hounsfield units")
        if self._volume and len(self._stack) > 1:
            return Choice("nlm3d", "a volume")
        if self._given[3] is None and mosaic_period(self._stack.items, self._modality) > 1:
            return Choice("laplace-map", "a colour camera's raw picture")
        choice = self._by_noise()
        if self._volume and choice.method != "ct-mixture" and self._is_in_air():
            return Choice("nlm3d", "one slice of a volume")
        return choice

    def noise(self, *, mapped: bool = False, chosen: ArrayLike | None = None) -> NoiseEstimate:
        """The chosen method's own estimate, over all images or volumes."""
        pixels, valid, spacing, channel_axis = self._given
        stack = Stack(pixels, METHODS[self.choice.method].dimensions, valid, spacing, channel_axis, chosen)
        settings = Settings(self.choice.method, quantity=self._quantity)
        return measure(stack, settings, self._modality, mapped=mapped)

    def _by_noise(self) -> Choice:
        masked, noise = self._image, self._measure("any")
        if masked is None or noise is None:
            return Choice("laplace-map", "no noise could be measured")
        if noise.kind == "speckle" and noise.sigma > _LEAST_SPECKLE * speckle.rms_brightness(masked):
            return Choice("pixon-diffusion", "the noise is speckle")
        if self._modality is None and (choice := self._by_sensor(masked, noise)):
            return choice
        return Choice("laplace-map", f"a picture with {noise.kind} noise")

    def _by_sensor(self, masked: MaskedImage, noise: NoiseModel) -> Choice | None:
        """What a picture that names no modality shows of the device that made it."""
        stripes = (stripe_offsets(masked, axis) for axis in (0, 1))
        if any(offsets is not None and offsets.std() > _LEAST_STRIPES * noise.sigma for offsets in stripes):
            return Choice("ir-hybrid", "the frame has a sensor's stripes")
        # Raw data has more values than a display's 256, in whatever unit.
        is_raw = len(np.unique(self._channel.ravel()[:: self._channel.size // 16384 | 1])) > 256
        lowest, highest = map(float, masked.extremes)
        if is_raw and lowest > _PEDESTAL * (highest - lowest):
            return Choice("ir-hybrid", "values on a high pedestal, as a thermal sensor's are")
        surrounded = self._dark_surround(masked) > _LEAST_SURROUND
        ramp_filtered = noise.bands is not None and noise.bands[2].mean() < noise.bands[1].mean()
        if (
            is_raw
            and (surrounded or ramp_filtered)
            and (ct := self._measure("ct"))
            and ct.streaks is not None
        ):
            return Choice("ct-mixture", "the noise is that of a CT slice")
        if surrounded and (echo := self._measure("echo")) and echo.kind == "log-speckle":
            return Choice("pixon-diffusion", "B-mode speckle on a blank surround")
        return None

    def _dark_surround(self, masked: MaskedImage) -> float:
        if masked.valid is None:
            return 0.0
        given = colour.luminance(self._stack.items[:, len(self._stack) // 2])
        return float(np.mean(~masked.valid & (given <= np.quantile(masked.inside(masked.pixels), 0.1))))

    def _is_in_air(self) -> bool:
        """Whether most of the rim is near zero, as around an MR slice."""
        values = np.nan_to_num(self._channel)
        if len(self._stack.items) > 1 or not values.size:
            return False
        rim = np.concatenate((values[0], values[-1], values[:, 0], values[:, -1]))
        return bool(np.median(abs(rim)) < _AIR_RIM * np.quantile(values, 0.95))

    def _is_hounsfield(self) -> bool:
        if self._image is None:
            return False
        values = self._channel
        air, tissue = np.mean((values > -1100) & (values < -700)), np.mean(abs(values) < 200)
        between = np.mean((values > -600) & (values < -300))
        return bool(air > max(_AIR, 2 * between) and tissue > max(_TISSUE, 2 * between))

    def _measure(self, prior: NoisePrior) -> NoiseModel | None:
        masked = self._image
        if masked is None:
            return None
        if prior not in self._measured:
            self._pyramid = self._pyramid or dual_tree.forward(masked.pixels, DEPTH)
            self._measured[prior] = estimate_noise_2d([masked], [self._pyramid], prior=prior)[0]
        return self._measured[prior]

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self._given[0], 2, *self._given[1:])

    @property
    def _channel(self) -> np.ndarray:
        return self._stack.items[0, len(self._stack) // 2]

    @cached_property
    def _image(self) -> MaskedImage | None:
        stack, item = self._stack, len(self._stack) // 2
        if not stack.items.size:
            return None
        valid = without_marked_pixels(stack.items[:, item], stack.valid(item))
        with np.errstate(over="ignore", invalid="ignore"):  # At pixels that are not valid.
            plane = colour.luminance(stack.items[:, item])
        valid = foreground_mask(plane, valid)
        if valid is not None and not valid.any():
            return None
        return masked_image(plane, valid, stack.spacing, self._modality)
