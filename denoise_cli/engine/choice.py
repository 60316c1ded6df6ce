"""Choose the method that fits an image or a series, without denoising it."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import chain

import numpy as np

from denoise_cli.engine.arrays import finite, has_few_levels
from denoise_cli.engine.catalog import NEIGHBOURS, WITNESSES, Choice, by_modality, spread_over
from denoise_cli.engine.devices import CT, GENERIC, ULTRASOUND
from denoise_cli.engine.image import MEASURED_LEVELS, Block, Image
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.quantiles import quantile
from denoise_cli.engine.sampling import sample_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.artefacts.stripes import has_sensor_stripes
from denoise_cli.engine.stages.channels import Channels
from denoise_cli.engine.transforms import colour
from denoise_cli.engine.windows import Windows, period_of

# Hounsfield units are plain when this share of the values is air or lung, and this share soft tissue.
_AIR, _TISSUE = 0.02, 0.05
_LEAST_SPECKLE = 0.05  # Of the brightness. That is 100 looks, which no echo image has.
_PEDESTAL = 2  # The lowest value over the range. It is 2.3 to 7.7 in the raw thermal frames.
_AIR_RIM = 0.3  # Air is under this share of bright tissue, down to a signal-to-noise ratio of 4.
_BLANK_RIM = 0.25  # A fan or a reconstruction circle leaves at least this share of the rim blank.
_LEAST_SURROUND = 0.05  # The share of blank pixels that makes a fan, or a reconstruction circle.
_LONG = 32  # Frames. From about here, mp-pca beats the stage along time on a calcium time-lapse.
_LARGEST_FRAME = 1 << 21  # Pixels. The test takes a frame whole, with all its neighbours.
_UNEVEN = 3  # The range of the noise's deviation. It is 2.7 in that time-lapse; at 4, mp-pca loses 2 dB.
_DEEP = 12  # Slices. With fewer, a 2-D method that uses the neighbours does as well as nlm3d.


_UNMEASURED = Choice("laplace-map", "no noise could be measured")


def choose(images: Iterable[Image], *, tomographic: bool = False) -> Choice:
    """The method that most of some images of one series ask for. They are read only as far as needed.

    `tomographic` says that the format or the modality is one of tomography, as NIfTI is.
    """
    votes: list[Choice] = []
    for image in images:
        if choice := by_modality(image.modality):
            return choice
        places = spread_over(list(np.ndindex(image.shape[:-2])), 1 if tomographic else WITNESSES)
        votes += [_Plane(image, at).choice(tomographic) for at in places if image.pixels.size]
    methods = Counter(vote.method for vote in votes if vote is not _UNMEASURED)
    return max(votes, key=lambda vote: (vote is not _UNMEASURED, methods[vote.method]), default=_UNMEASURED)


def is_long_and_still(image: Image) -> bool:
    """Whether frames in time suit `mp-pca`, which uses all of them at once and follows no motion.

    It leaves what the frames share, and takes the noise to be even over a few pixels.
    """
    if (
        image.channel_axis is not None
        or image.shape[0] < _LONG
        or math.prod(image.shape[1:]) > _LARGEST_FRAME
    ):
        return False
    from denoise_cli.engine.stages.adjacent import use_neighbours

    windows = Windows(image, 2, ["time"], NEIGHBOURS["standard"])
    if windows.period > 1:
        return False
    witnesses = spread_over(windows.all(), 3)
    # The ends are compared too, since a slow drift does not show within a few frames.
    ends = tuple(image.part((at,)) for at in (0, image.shape[0] - 1))
    middle = replace(windows.alone(witnesses[0]), adjacent=ends, earlier=1, along="time")
    for frame in chain(map(windows.read, witnesses), [middle]):
        parts = Channels(frame, Settings("laplace-map"), GENERIC, MEASURED_LEVELS)
        if not parts.blocks:
            return False
        parts.measure()
        merged = use_neighbours(parts, None)[0]
        if not merged or not merged.is_steady:
            return False
        deviations = merged.measured.sigma_maps.ravel()
        if quantile(deviations, 0.95) > _UNEVEN * quantile(deviations, 0.05):
            return False
    return True


class _Plane:
    """What one plane of an image that names no known modality shows of its device."""

    def __init__(self, image: Image, at: tuple[int, ...]) -> None:
        self._whole, self._plane, self._modality = image, sample_of(image, at), image.modality
        self._channel = self._plane.pixels[0]
        with np.errstate(over="ignore", invalid="ignore"):  # At pixels that are not valid.
            self._luminance = colour.luminance(self._plane.pixels)

    @cached_property
    def _prepared(self) -> Channels:
        """The brightness as a method would see it."""
        valid = finite(self._plane.pixels, self._plane.valid)
        grey = Image.of(self._luminance, valid=valid, modality=self._modality)
        prepared = Channels(grey, Settings("laplace-map"), GENERIC, MEASURED_LEVELS)
        if prepared.blocks:
            prepared.measure()
        return prepared

    @property
    def _block(self) -> Block | None:
        return next(iter(self._prepared.blocks), None)

    def choice(self, tomographic: bool) -> Choice:
        if self._modality is None and self._is_hounsfield():
            return Choice("ct-mixture", "the values are Hounsfield units")
        if tomographic and math.prod(self._whole.shape[:-2]) > 1:
            return Choice("nlm3d", "a volume")
        if self._whole.axes[-3:-2] == ("space",) and self._suits_cubes():
            return Choice("nlm3d", "a volume")
        if period_of(self._whole) > 1:
            return Choice("laplace-map", "a colour camera's raw picture")
        choice = self._by_noise()
        if tomographic and choice.method != "ct-mixture" and self._is_in_air():
            return Choice("nlm3d", "one slice of a volume")
        return choice

    def _suits_cubes(self) -> bool:
        """Whether a z-stack is deep, and has the Gaussian noise of a tomogram. Optical sections have not."""
        block, noise = self._block, next(iter(self._prepared.measured), None)
        if self._whole.shape[-3] < _DEEP:
            return False
        return (
            not block
            or not noise
            or (noise.kind in ("white", "correlated") and not has_few_levels(block.pixels))
        )

    def _by_noise(self) -> Choice:
        block, noise = self._block, next(iter(self._prepared.measured), None)
        if block is None or noise is None:
            return _UNMEASURED
        if noise.kind == "speckle" and noise.sigma > _LEAST_SPECKLE * speckle.rms_brightness(block):
            return Choice("pixon-diffusion", "the noise is speckle")
        if self._modality is None and (choice := self._by_sensor(block, noise)):
            return choice
        return Choice("laplace-map", f"a picture with {noise.kind} noise")

    def _by_sensor(self, block: Block, noise: NoiseModel) -> Choice | None:
        """What a picture that names no modality shows of the device that made it."""
        if len(self._plane.pixels) == 1 and any(
            has_sensor_stripes(block, axis, noise.sigma) for axis in (0, 1)
        ):
            return Choice("ir-hybrid", "the frame has a sensor's stripes")
        # Raw data has more values than a display's 256, in whatever unit.
        is_raw = len(np.unique(self._channel.ravel()[:: self._channel.size // 16384 | 1])) > 256
        lowest, highest = map(float, block.extremes)
        if is_raw and lowest > _PEDESTAL * (highest - lowest):
            reason = "values on a high pedestal, as a thermal sensor's are"
            return Choice(
                "ir-hybrid", f"{reason}; run ir-hybrid itself to remove stripes and bad pixels too", True
            )
        surrounded = self._dark_surround(block) > _LEAST_SURROUND
        ramp_filtered = noise.bands is not None and noise.bands[2].mean() < noise.bands[1].mean()
        if (
            is_raw
            and (surrounded or ramp_filtered)
            and (ct := self._prepared.as_from(CT))
            and ct.device is CT
        ):
            return Choice("ct-mixture", "the noise is that of a CT slice")
        if surrounded and (echo := self._prepared.as_from(ULTRASOUND)) and echo.kind == "log-speckle":
            return Choice("pixon-diffusion", "B-mode speckle on a blank surround")
        return None

    def _dark_surround(self, block: Block) -> float:
        """The share of the pixels that are blank at the dark value which much of the rim has."""
        if block.valid is None:
            return 0.0
        rim = _rim(self._luminance)[~_rim(block.valid)]
        if not rim.size or (value := quantile(rim)) > np.quantile(self._luminance[block.valid], 0.1):
            return 0.0
        blank = ~block.valid & (self._luminance == value)
        return float(blank.mean()) if _rim(blank).mean() > _BLANK_RIM else 0.0

    def _is_in_air(self) -> bool:
        """Whether most of the rim is near zero, as around an MR slice."""
        values = np.nan_to_num(self._channel)
        if len(self._plane.pixels) > 1:
            return False
        return bool(np.median(abs(_rim(values))) < _AIR_RIM * np.quantile(values, 0.95))

    def _is_hounsfield(self) -> bool:
        values = self._channel
        air, tissue = np.mean((values > -1100) & (values < -700)), np.mean(abs(values) < 200)
        between = np.mean((values > -600) & (values < -300))
        return bool(air > max(_AIR, 2 * between) and tissue > max(_TISSUE, 2 * between))


def _rim(plane: np.ndarray) -> np.ndarray:
    return np.concatenate((plane[0], plane[-1], plane[:, 0], plane[:, -1]))
