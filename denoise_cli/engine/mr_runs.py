"""Denoise MR data with their phase, and the echoes of one run together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.arrays import Array, Mask, finite
from denoise_cli.engine.catalog import COMPLEX, VOLUME
from denoise_cli.engine.image import Image
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.result import Result
from denoise_cli.engine.runtime import progress, spill
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.demodulation import Complex, share_of_magnitude, slice_axis, smooth_phase

_WITH_PHASE = "denoised with its phase"


def has_phase(image: Image) -> bool:
    return image.phase is not None or (image.quantity == COMPLEX and len(image.pixels) == 2)


def denoise_run(
    echoes: Sequence[Image], settings: Settings, *, noise_map: bool = False, judge: bool = False
) -> list[Result]:
    """A result for each echo. They have one shape, and are magnitudes, with or without phase, or complex.

    The noise that is reported is that of the real part alone.
    """
    if settings.share_removed == 0 and not noise_map:
        return [denoise(echo, settings) for echo in echoes]
    if not all(map(has_phase, echoes)):
        return _together([replace(echo, phase=None) for echo in echoes], settings, noise_map, judge)
    if settings.noise == "rician":  # There is no floor left to remove.
        settings = replace(settings, noise="auto")
    parts = [_Demodulated(echo) for echo in echoes]
    if echoes[0].phase is not None:
        reals = _together([part.real for part in parts], settings, noise_map, judge)
        return [part.magnitude(real, settings.share_removed) for part, real in zip(parts, reals, strict=True)]
    with progress.part(0.5):
        reals = _together([part.real for part in parts], settings, True, judge)
    # Fine detail of the phase lies in the imaginary part, whose noise is the same.
    rests = [
        replace(part.imaginary, sigma_map=real.sigma_map) for part, real in zip(parts, reals, strict=True)
    ]
    with progress.part(0.5):
        imaginaries = _together(rests, replace(settings, sigma=None, profile=None), False, False)
    return [part.complex(*pair) for part, *pair in zip(parts, reals, imaginaries, strict=True)]


def without_phase(image: Image) -> Image:
    """What the noise is measured on: the real part of complex data, and else the image itself."""
    return _Demodulated(image).real if has_phase(image) else image


class _Demodulated:
    """One echo without its smooth phase. It is as it was where the magnitude or the phase is not known."""

    def __init__(self, image: Image) -> None:
        if image.phase is not None and len(image.pixels) > 1:
            raise ValueError("a phase needs a grey magnitude, and this is in colour")
        self._image, self._known = image, _known_in(image)
        has_depth = image.axes[-3:] == VOLUME
        self._grid = image.shape[-3:] if has_depth else (1, *image.shape[-2:])
        self._places = places = list(np.ndindex(image.shape[: -3 if has_depth else -2]))
        is_complex = image.phase is None
        # A magnitude needs only the real part, which spares a series three copies.
        parts = spill.zeros((1 + is_complex, *image.shape), image.pixels.dtype)
        self._phase = spill.zeros(image.shape if is_complex else (0,), np.complex64)
        axis = slice_axis(np.stack([self._volume(at) for at in places[:: len(places) // 4 + 1]]))

        def one(at: tuple[int, ...]) -> None:
            volume = self._volume(at)
            phase = np.moveaxis(smooth_phase(np.moveaxis(volume, axis, 0)), 0, axis)
            volume *= phase.conj()
            for part, values in zip(parts, (volume.real, volume.imag), strict=False):
                part[at] = values.reshape(part[at].shape)
            if is_complex:
                self._phase[at] = phase.reshape(self._phase[at].shape)

        each(one, places)
        if not is_complex:
            self._restore_lost_signal(parts[0], places, axis)
        grey = replace(image, valid=self._known, channel_axis=None, phase=None, adjacent=(), quantity=COMPLEX)
        self.real, self.imaginary = replace(grey, pixels=parts[:1]), replace(grey, pixels=parts[-1:])

    def _restore_lost_signal(self, real: Array, places: list[tuple[int, ...]], axis: int) -> None:
        unit = np.float32(max(real.max(), -real.min()) or 1)
        left = np.zeros(self._grid, np.float32)
        for at in places:
            left += np.square(self._magnitude(at) / unit) - np.square(real[at].reshape(self._grid) / unit)
        left = np.moveaxis(np.maximum(left, 0), axis, 0)
        share = np.moveaxis(share_of_magnitude(left, left > 0, len(places)), 0, axis)
        for at in places:
            volume = real[at].reshape(self._grid)
            volume += share * (self._magnitude(at) - volume)

    def _magnitude(self, at: tuple[int, ...]) -> Array:
        values = self._image.pixels[0, *at]
        return abs(values if self._known is None else np.where(self._known[at], values, 0)).reshape(
            self._grid
        )

    def _volume(self, at: tuple[int, ...]) -> Complex:
        first, *second = (channel[at] for channel in self._image.pixels)
        with np.errstate(invalid="ignore"):
            phase = self._image.phase
            values = first + 1j * second[0] if phase is None else first * np.exp(1j * phase[at])
        values = values if self._known is None else np.where(self._known[at], values, 0)
        return values.astype(np.complex64, copy=False).reshape(self._grid)

    def magnitude(self, real: Result, strength: float) -> Result:
        """What the method has left alone, such as all that lies outside a mask, keeps its floor too."""
        for at in self._places:
            given, before, after = self._image.pixels[0, *at], self.real.pixels[0, *at], real.pixels[at]
            after[:] = np.where(
                after == before, given, np.maximum(after + (1 - strength) * (given - before), 0)
            )
        return real.noted(_WITH_PHASE)

    def complex(self, real: Result, imaginary: Result) -> Result:
        image, pixels = self._image, spill.zeros(self._image.pixels.shape, self._image.pixels.dtype)
        for at in self._places:
            along, across = (
                after.pixels[at] - before.pixels[0, *at]
                for after, before in ((real, self.real), (imaginary, self.imaginary))
            )
            change = np.where(along != 0, (along + 1j * across) * self._phase[at], 0)
            for channel, own in enumerate((change.real, change.imag)):
                pixels[channel, *at] = image.pixels[channel, *at] + own

        def of_both(values: Array | None) -> Array | None:
            return None if values is None else image.as_given(np.broadcast_to(values, pixels.shape))

        return replace(
            real,
            pixels=image.as_given(pixels),
            sigma_map=of_both(real.sigma_map),
            rank_map=of_both(real.rank_map),
        )


def _known_in(image: Image) -> Mask | None:
    known = None
    for at in np.ndindex(image.shape[:-3]):
        own = finite(image.pixels[:, *at], None if image.valid is None else image.valid[at])
        own = own if image.phase is None else finite(image.phase[np.newaxis, *at], own)
        if own is not None and known is None:
            known = spill.zeros(image.shape, bool)
            known[...] = True
        if own is not None and known is not None:
            known[at] = own
    return known


def _together(echoes: Sequence[Image], settings: Settings, noise_map: bool, judge: bool) -> list[Result]:
    if len(echoes) == 1 or settings.preset == "paper":
        return [denoise(echo, settings, noise_map=noise_map, judge=judge) for echo in echoes]
    from denoise_cli.engine.echoes import denoise_echoes

    return denoise_echoes(echoes, settings, judge=judge)
