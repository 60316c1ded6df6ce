"""Prepare one picture or volume for a method as grey blocks, and put its channels together again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, Floats, Mask, finite
from denoise_cli.engine.catalog import COMPLEX, PHASE
from denoise_cli.engine.devices import CAMERA, GENERIC, Device
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.image import Block, Image
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate import at_level, estimate
from denoise_cli.engine.noise.model import NoiseKind, NoiseModel
from denoise_cli.engine.noise.whole import WholeNoise
from denoise_cli.engine.result import UNMEASURED, WRAPPED, Filtered, Removal, Result, pooled
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.artefacts.patterns import find_peaks, pattern_in
from denoise_cli.engine.stages.mask.extremes import without_marked_pixels
from denoise_cli.engine.stages.mask.foreground import foreground_mask
from denoise_cli.engine.stages.mask.phase import wraps
from denoise_cli.engine.stages.sparse_counts import Counts, sparse_counts, with_total
from denoise_cli.engine.stages.structure import removal
from denoise_cli.engine.transforms import colour

# Of the peak. Lower values come from back-projection, whose noise does not follow the counts.
_UNDERSHOOT = 0.01
_ROOT_TAPS = np.full(5, 0.2, np.float32)  # The activity around a voxel is the mean over this window.
_SAFE_EXPONENT = 20  # Beyond this power of two, either way, squares would not fit float32.


class Planes(NamedTuple):
    """A neighbour's grey blocks, which are divided by 2 ** `exponent`, and may be square `roots`."""

    planes: list[Array]
    exponent: int
    roots: bool
    measured: tuple[NoiseModel | None, ...]


def _follows_real_values(follows: Callable[[Array], Array], scale: np.float32, pixels: Array) -> Array:
    return follows(pixels if scale == 1 else pixels * scale)


class Channels:
    """The grey blocks of one window, which are none if no pixel can hold noise.

    If `mixed`, they are a luminance and colour differences. They and `settings.sigma` are divided by a power
    of two where the values are very large or small. `measure` takes a sensor's artefacts out of `blocks`, and
    sets the noise: as `measured`, and as `assumed` once a level that the user stated has replaced that.
    A chunk takes its noise from that of the `whole`.
    """

    filtering_time = 1.0  # The share of the work that is left after `measure`.

    def __init__(
        self,
        window: Image,
        settings: Settings,
        expected: Device,
        levels: int,
        whole: WholeNoise | None = None,
    ) -> None:
        self.whole = whole
        self.window, self.settings, self.expected, self.levels = window, settings, expected, levels
        self._stated_sigma = settings.sigma
        channels, modality, options = window.pixels, window.modality, settings.parameters
        adaptive, flat, valid = settings.preset != "paper", channels.ndim == 3, finite(channels, window.valid)
        if window.mask is not None and not (adaptive and window.mask.any()):
            # The papers measure only what they filter.
            valid = window.mask if valid is None else valid & window.mask
        valid = without_marked_pixels(channels, valid, repaired=bool(options.get("repair")))
        wrapped = window.quantity == PHASE or (
            len(channels) == 1 and not whole and wraps(channels[0], valid, modality, window.quantity)
        )
        self.unchanged = WRAPPED if wrapped else UNMEASURED
        self._counts = [sparse_counts(channel, valid, modality) for channel in channels]
        self.mixed = adaptive and flat and len(channels) > 1 and settings.noise not in ("poisson", "speckle")
        with np.errstate(over="ignore", invalid="ignore"):  # At pixels that are not valid.
            planes = colour.decorrelate(channels) if self.mixed else channels
        adaptive &= not all(self._counts)  # Their runs of zeros were measured.
        if adaptive and flat:
            valid = foreground_mask(
                planes[0] if self.mixed or len(planes) == 1 else planes.mean(axis=0), valid
            )
        has_blanks = adaptive and not flat and not window.sampled  # A sample's were found as it was taken.
        masks = [foreground_mask(plane, valid) if has_blanks else valid for plane in planes]
        blocks = []
        if not wrapped and any(mask is None or mask.any() for mask in masks):
            blocks = [self._block(*pair) for pair in zip(planes, masks, strict=True)]

        # In emission tomography the variance follows the activity, and is even in its square root.
        is_emission = settings.noise == "poisson" or (settings.noise == "auto" and modality in ("PT", "NM"))
        self._roots = (
            is_emission
            and not flat
            and settings.preset != "paper"
            and all(block.extremes[0] >= -_UNDERSHOOT * block.extremes[1] for block in blocks)
        )
        self._roots = whole.roots if whole else self._roots
        self._kind = "poisson" if self._roots else "auto" if is_emission and not flat else settings.noise
        self._slope = 1.0  # Of the real values against the blocks', in the object.
        if self._roots and blocks:
            self._slope = (
                2 * math.sqrt(np.mean([b.pixels[b.pixels >= b.pixels.mean()].mean() for b in blocks])) or 1
            )
            blocks = [replace(block, pixels=np.sqrt(np.maximum(block.pixels, 0))) for block in blocks]
            self.settings = settings = replace(
                settings, sigma=settings.sigma and settings.sigma / self._slope
            )
        largest = max((max(-block.extremes[0], block.extremes[1]) for block in blocks), default=0)
        self._exponent = exponent if abs(exponent := math.frexp(largest)[1]) > _SAFE_EXPONENT else 0
        if self._exponent:
            blocks = [replace(block, pixels=np.ldexp(block.pixels, -exponent)) for block in blocks]
            self.settings = replace(settings, sigma=settings.sigma and math.ldexp(settings.sigma, -exponent))
        self._given, self.blocks = blocks, list(blocks)
        self._stripe_variances, self._repaired, self._is_green = [0.0] * len(blocks), 0, False
        self._blind: list[NoiseModel | None] = []
        self.measured: list[NoiseModel | None] = []
        self.assumed: list[NoiseModel | None] = []

    def _block(self, plane: Floats, valid: Mask | None) -> Block:
        window, options = self.window, self.settings.parameters
        pixels = fill_invalid(np.ascontiguousarray(plane, np.float32), valid)
        # Colour noise is coarser than that of the brightness, so it takes one more level.
        levels, transform = (
            options.get("levels", self.levels) + self.mixed,
            options.get("transform", "builtin"),
        )
        return Block(
            pixels, valid, window.spacing, window.modality, window.quantity, levels=levels,
            transform=transform, sampled=window.sampled,
        )  # fmt: skip

    def as_neighbour(self) -> "Planes":
        """For after `measure` or `remove_artefacts`. The planes have NaN where they are not valid."""
        planes = [
            b.pixels if b.valid is None else np.where(b.valid, b.pixels, np.float32(np.nan))
            for b in self.blocks
        ]
        if self._is_green:
            planes[0] = planes[0] + colour.MAGENTA_IN_LUMINANCE * planes[2]
        return Planes(planes, self._exponent, self._roots, tuple(self.measured))

    def add_neighbours(self, neighbours: Sequence["Planes"], earlier: int) -> list[list[NoiseModel]]:
        """For after `measure`. Returns the noise that they measured, for each block.

        One that holds nothing, or is in other units, is left out.
        """
        usable = [len(own.planes) == len(self.blocks) and own.roots == self._roots for own in neighbours]
        frames, noises = [], [list[NoiseModel]() for _ in self.blocks]
        for planes, exponent, _, measured in compress(neighbours, usable):
            for found, noise in zip(noises, measured, strict=False):
                found += [noise.scaled(2.0 ** (exponent - self._exponent))] if noise else []
            if exponent != self._exponent:
                planes = [np.ldexp(plane, exponent - self._exponent) for plane in planes]
            if self._is_green:
                planes = [planes[0] - colour.MAGENTA_IN_LUMINANCE * planes[2], *planes[1:]]
            frames.append(planes)
        earlier = sum(usable[:earlier])
        for at, beside in enumerate(zip(*frames, strict=True)):
            self.blocks[at] = self.blocks[at].with_neighbours(beside, earlier)
        return noises

    def measure(self, shared: NoiseKind | None = None, *, in_sequence: bool = False) -> None:
        """The planes of a colour picture are measured together."""
        if in_sequence and self._kind == "auto" and shared and shared[:2] == ("correlated", GENERIC):
            self._kind = (
                "correlated"  # A frame that doubted it would flicker. Its neighbours check the level.
            )
        self.remove_artefacts()
        self._find_patterns()
        for group in [slice(None)] if self.mixed else [slice(at, at + 1) for at in range(len(self.blocks))]:
            measured = self._blind_estimate(group, shared)
            self._blind += measured
            if self.settings.profile or self.window.sigma_map is not None:
                measured = self._as_known(group, measured)
            self.measured += measured
            self.assumed += (
                self.whole.as_stated(group, measured)
                if self.whole
                else self._as_stated(self.blocks[group], measured)
            )

    def _blind_estimate(self, group: slice, shared: NoiseKind | None) -> list[NoiseModel | None]:
        if self.whole:
            if self.whole.is_green:
                self._take_green()
            return self.whole.in_chunk(group, self.blocks[group][0], 2.0**self._exponent)
        measured = self._estimate(self.blocks[group], shared)
        if len(measured) == 3 and measured[0] and measured[0].device is CAMERA:
            self._take_green()
            measured = self._estimate(self.blocks, shared)
        return measured

    def _take_green(self) -> None:
        """A Bayer array has twice as many green pixels.

        What red and blue add to the luminance is mostly their noise, which is better removed with the colour
        differences.
        """
        green = self.blocks[0].pixels - colour.MAGENTA_IN_LUMINANCE * self.blocks[2].pixels
        self.blocks[0], self._is_green = replace(self.blocks[0], pixels=green), True

    def as_whole(self) -> WholeNoise:
        """For after `measure`, on a sample of a large image."""
        unit = 2.0**self._exponent

        def real(noise: NoiseModel) -> NoiseModel:
            follows = noise.follows and partial(_follows_real_values, noise.follows, np.float32(1 / unit))
            return replace(
                noise.scaled(unit), follows=follows, sigma_map=None if follows else noise.sigma_map
            )

        # Where nothing was measured, a stated level is all that is known.
        measured = [own or stated for own, stated in zip(self.measured, self.assumed, strict=True)]
        blind = [own or known for own, known in zip(self._blind, measured, strict=True)]
        lists = ([noise and real(noise) for noise in own] for own in (blind, measured, self.assumed))
        return WholeNoise(next(lists), next(lists), next(lists), self._is_green, self._roots)

    def _mixing(self) -> np.ndarray:
        """Each block as a sum of the channels."""
        mixing = colour.basis(len(self.blocks)) if self.mixed else np.eye(len(self.blocks))
        if self._is_green:
            mixing[0] -= colour.MAGENTA_IN_LUMINANCE * mixing[2]
        return mixing

    def _as_known(self, group: slice, blind: list[NoiseModel | None]) -> list[NoiseModel | None]:
        from denoise_cli.engine.noise.known import models

        window, profile, block, first = self.window, self.settings.profile, self.blocks[group][0], blind[0]
        if window.sigma_map is not None:
            deviations = models.deviations_in(window.sigma_map, profile, len(self.blocks))
        else:
            assert profile is not None
            curves = profile.curves
            if window.quantity == COMPLEX or (first and first.kind == "rician"):
                curves = tuple(models.of_one_channel(curve, first.coils if first else 1) for curve in curves)
            deviations = models.deviations_under(curves, window.pixels, block.valid)
        deviations = np.ldexp(deviations, -self._exponent)
        if self._roots:  # The slope of the root is taken no nearer to zero than the noise is.
            roots = np.ldexp(blur(block.pixels, _ROOT_TAPS)[..., ::2, ::2], self._exponent)
            deviations /= 2 * np.maximum(roots, np.sqrt(np.ldexp(deviations, self._exponent)))
        return models.known_models(
            deviations, self._mixing()[group], profile, blind, block.valid, self.settings.noise,
            is_placed=window.sigma_map is not None,
        )  # fmt: skip

    def covariance(self) -> np.ndarray | None:
        """The measured noise of a colour picture, as the spectrum of a profile."""
        if not self.mixed or not any(self.measured):
            return None
        from denoise_cli.engine.noise.known.spectra import channel_spectrum

        return channel_spectrum(self.measured, self._mixing())

    def remove_artefacts(self) -> None:
        options, profile = self.settings.parameters, self.settings.profile
        sensor = profile.sensor if profile else None
        for at in range(len(self.blocks)):
            if self.window.pattern is not None:
                from denoise_cli.engine.stages.artefacts.fixed_pattern import without_pattern

                pattern = np.ldexp(self.window.pattern, -self._exponent)
                self.blocks[at], self._stripe_variances[at] = without_pattern(self.blocks[at], pattern)
            if options.get("destripe"):
                from denoise_cli.engine.stages.artefacts.stripes import destriped

                self.blocks[at], variance = destriped(self.blocks[at])
                self._stripe_variances[at] += variance
            if options.get("repair"):
                from denoise_cli.engine.stages.artefacts.bad_pixels import repaired

                self.blocks[at], count = repaired(self.blocks[at], options["median_size"], sensor)
                self._repaired = max(self._repaired, count)

    def _find_patterns(self) -> None:
        for at in range(len(self.blocks)):
            # Colour differences seldom have a pattern that the brightness lacks.
            block, is_plain = self.blocks[at], self.mixed and at and self.blocks[0].peaks is None
            is_plain = is_plain or block.modality == "CT"  # A body is no lattice.
            if block.pixels.ndim == 2 and not is_plain and (peaks := find_peaks(block)) is not None:
                self.blocks[at] = replace(block, peaks=peaks)

    def _estimate(
        self, blocks: list[Block], shared: NoiseKind | None, expected: Device | None = None
    ) -> list[NoiseModel | None]:
        plain = [
            b if b.peaks is None else replace(b, pixels=b.pixels - pattern_in(b.pixels, b.peaks))
            for b in blocks
        ]
        return estimate(plain, self._kind, expected or self.expected, shared)

    def as_from(self, expected: Device) -> NoiseModel | None:
        """The first block's noise, as a method that expects another device would measure it."""
        return self._estimate(self.blocks[:1], None, expected)[0]

    def _as_stated(self, blocks: list[Block], measured: list[NoiseModel | None]) -> list[NoiseModel | None]:
        settings, looks = self.settings, self.settings.parameters.get("looks")
        if settings.sigma:
            return at_level(blocks[0], measured, settings.sigma, settings.noise)
        if not looks or settings.noise == "log-speckle":
            return measured
        sigmas = (speckle.sigma_of_looks(looks, speckle.rms_brightness(block)) for block in blocks)
        return [
            at_level(block, estimate([block], "speckle", self.expected), sigma)[0]
            for block, sigma in zip(blocks, sigmas, strict=True)
        ]

    def predicted(self, block: Block, earlier: list[Filtered], noise: NoiseModel | None) -> Block:
        """A colour difference is predicted from the first of the `earlier` results, which had this noise."""
        if not (self.mixed and earlier and noise):
            return block
        from denoise_cli.engine.shrinkage.colour_regression import predicted_levels

        if len(earlier) == 1:
            self._luminance = replace(self.blocks[0], pixels=earlier[0].pixels)
        predicted = predicted_levels(block.pyramid, self._luminance.pyramid, noise)[: block.levels]
        return block.with_pyramid(block.take_pyramid(), predicted=predicted)

    def assess(self, results: list[Filtered]) -> tuple[Removal | None, NoiseKind | None]:
        """What was removed, against the noise that `standard` measures when it is told no level."""
        blind, settings, mask = self, self.settings, self.window.mask
        denoised = [np.asarray(result.pixels, np.float32) for result in results]
        if is_paper := settings.preset == "paper":  # The papers keep colours apart, and remove no stripes.
            blind = Channels(
                self.window, replace(settings, preset="standard", sigma=None), self.expected, self.levels
            )
            if blind.blocks:
                blind.measure()
            stacked = np.ldexp(np.stack(denoised), self._exponent)
            stacked = np.ldexp(np.sqrt(np.maximum(stacked, 0)) if blind._roots else stacked, -blind._exponent)
            denoised = list(colour.decorrelate(stacked) if blind.mixed else stacked)
        parts = []
        for at, noise in enumerate(blind.measured):
            before, strength = (blind._given if is_paper else blind.blocks)[at], settings.share_removed
            if noise is None:
                parts.append(Removal() if np.array_equal(blind.blocks[at].pixels, denoised[at]) else None)
            else:
                known = results[at].removal if mask is None and strength == 1 else None
                parts.append(
                    known or removal(before.pixels, denoised[at], noise, before.valid, mask, strength)
                )
        total, kinds = pooled(parts), (noise.shared for noise in blind.measured if noise)
        return total and total * 4.0**blind._exponent, next(kinds, None)

    def sigma(self) -> float | None:
        """The root mean square of the blocks' deviations in real units, stripes included."""
        pairs = zip(self.assumed, self._stripe_variances, strict=True)
        variances = [noise.sigma**2 + stripes for noise, stripes in pairs if noise]
        return (
            self._slope * math.ldexp(math.sqrt(sum(variances) / len(self.blocks)), self._exponent)
            if variances
            else None
        )

    def sigma_map(self) -> Array:
        """Each channel's deviation at each pixel, in real units. It is 0 where a pixel is not valid."""
        shape = self.window.shape
        variances = np.empty((len(self.blocks), *shape), np.float32)
        for own, block, noise, stripes in zip(
            variances, self.blocks, self.assumed, self._stripe_variances, strict=True
        ):
            own[:] = noise.sigma**2 if noise else 0
            if noise is not None and noise.sigma_map is not None:
                own *= np.square(resample(noise.sigma_map, shape, box_of(shape, (0,) * len(shape))))
            own += np.float32(stripes)
            if self._roots:
                own *= np.ldexp(4 * blur(np.square(block.pixels), _ROOT_TAPS), 2 * self._exponent)
            own *= True if block.valid is None else block.valid
        return np.ldexp(
            np.sqrt(colour.channel_variances(variances) if self.mixed else variances), self._exponent
        )

    def combine(self, results: list[Filtered]) -> Result:
        """The denoised channels in real units, at the chosen strength. They share no memory with `window`."""
        channels, planes = self.window.pixels, [result.pixels for result in results]
        if self._is_green:
            planes[0] = planes[0] + colour.MAGENTA_IN_LUMINANCE * planes[2]
        pixels = self._recombined(planes)
        for denoised, channel, block, counts in zip(pixels, channels, self._given, self._counts, strict=True):
            if counts and not np.array_equal(denoised, channel):
                denoised[:] = with_total(channel, denoised, block.valid, counts)
            if block.valid is not None:
                np.copyto(denoised, channel, where=~block.valid)
        measured = [(noise, result) for noise, result in zip(self.assumed, results, strict=True) if noise]
        notes = tuple(note for _, result in measured for note in result.notes)
        return Result(
            pixels,
            (sigma := self.sigma()) and (self._stated_sigma or sigma),
            notes if measured or self._repaired or any(self._stripe_variances) else (UNMEASURED,),
            self._repaired,
            results[0].description,
            measured[0][0].shared if measured and self.measured else None,
            no_counts=min((counts.zero for counts in self._counts if counts), default=None),
        )

    def _recombined(self, planes: list[Array]) -> Floats:
        channels, strength = self.window.pixels, self.settings.share_removed
        if self._roots:
            # The mean of square roots is too low, so each place gets back the activity that it had.
            squares = np.square(np.ldexp(np.maximum(planes, 0), self._exponent))
            kept = [
                with_total(np.maximum(channel, 0), square, block.valid, Counts(0, 1))
                for channel, square, block in zip(channels, squares, self._given, strict=True)
            ]
            return np.add(channels, strength * (np.stack(kept) - channels), dtype=channels.dtype)
        if self.mixed or self._exponent or strength < 1 or channels.dtype != np.float32:
            changes = np.stack(
                [plane - block.pixels for plane, block in zip(planes, self._given, strict=True)]
            )
            changes *= np.float32(strength)
            if self._exponent:
                np.ldexp(changes, self._exponent, out=changes)
            return np.add(channels, colour.recombine(changes) if self.mixed else changes, order="C")
        if len(planes) == 1 and not np.may_share_memory(planes[0], channels):
            return np.ascontiguousarray(planes[0], np.float32)[np.newaxis]
        return np.stack(planes, dtype=np.float32)
