"""Apply a method to any array: stacks, colour, masks, missing values and strength are handled here."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.data.axes import Stack
from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, Mask, MaskedImage
from denoise_cli.engine.masking.foreground import foreground_mask, masked_image
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms import colour

_SAFE_EXPONENT = 20


def denoise(
    image: ArrayLike,
    settings: Settings,
    *,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    modality: str | None = None,
) -> DenoiseResult:
    """Denoise the last two spatial axes, or three for a 3-D method; earlier axes are a stack.

    `mask` has no channel axis and may leave out leading axes. Pixels outside it, and those that are not
    finite, come back exactly. `modality` is DICOM's code, such as "CT". The result is float64 for
    float64 input, so that no digits are lost, and float32 otherwise.
    """
    dimensions = METHODS[settings.method].dimensions
    stack = Stack(image, dimensions, mask, spacing, channel_axis)
    if settings.strength == 0 or settings.sigma == 0 or stack.items.size == 0:
        return DenoiseResult(stack.as_given(stack.items).copy(), settings.sigma)

    def one(item: int) -> DenoiseResult:
        # Each channel of each item reports its own progress as a whole.
        with progress.part(1 / (len(stack) * len(stack.items))):
            return _denoise_item(stack.items[:, item], stack.valid(item), stack.spacing, modality, settings)

    def into_result(item: int) -> DenoiseResult:
        denoised = one(item)
        result[:, item] = denoised.pixels
        return replace(denoised, pixels=result[:, item])

    if len(stack) == 1:
        results = [one(0)]
        result = results[0].pixels
    else:
        result, items = np.empty_like(stack.items, order="C"), range(len(stack))
        # Volumes take turns, each on all cores, so that memory grows with one volume.
        results = each(into_result, items) if dimensions == 2 else [into_result(item) for item in items]
    sigmas = [denoised.sigma for denoised in results if denoised.sigma is not None]
    return DenoiseResult(
        stack.as_given(result), statistics.median(sigmas) if sigmas else None, _notes(results)
    )


def _denoise_item(
    channels: NDArray[np.floating], valid: Mask | None, spacing: tuple[float, ...] | None,
    modality: str | None, settings: Settings,
) -> DenoiseResult:  # fmt: skip
    """One image or volume, channels first. The result shares no memory with them."""
    method = METHODS[settings.method]
    adaptive = settings.preset != "paper"
    mixed = adaptive and method.dimensions == 2 and len(channels) > 1
    mixed = mixed and settings.noise not in ("poisson", "speckle")
    planes = colour.decorrelate(channels) if mixed else channels
    if adaptive and method.dimensions == 2:
        valid = foreground_mask(planes[0] if mixed or len(planes) == 1 else planes.mean(axis=0), valid)
    masks = [foreground_mask(plane, valid) if adaptive and plane.ndim == 3 else valid for plane in planes]
    if all(mask is not None and not mask.any() for mask in masks):
        return DenoiseResult(channels.copy(), notes=(UNMEASURED,))

    run = import_module(f"denoise_cli.engine.methods.{method.identifier}").denoise
    inputs = [masked_image(*pair, spacing, modality) for pair in zip(planes, masks, strict=True)]
    results = [_at_safe_scale(run, masked, settings) for masked in inputs]
    if mixed or settings.strength < 1 or channels.dtype != np.float32:
        changes = np.stack(
            [denoised.pixels - masked.pixels for denoised, masked in zip(results, inputs, strict=True)]
        )
        changes *= np.float32(min(settings.strength, 1))
        out = np.add(channels, colour.recombine(changes) if mixed else changes, order="C")
    elif len(results) == 1 and not np.may_share_memory(results[0].pixels, channels):
        out = np.ascontiguousarray(results[0].pixels, np.float32)[np.newaxis]
    else:
        out = np.stack([denoised.pixels for denoised in results], dtype=np.float32)
    for denoised_plane, channel, mask in zip(out, channels, masks, strict=True):
        if mask is not None:
            np.copyto(denoised_plane, channel, where=~mask)

    measured = [denoised for denoised in results if denoised.sigma is not None]
    variance = sum((denoised.sigma or 0) ** 2 for denoised in results) / len(results)
    notes = tuple(note for denoised in measured or results for note in denoised.notes)
    repaired = max(denoised.repaired for denoised in results)
    return DenoiseResult(out, variance**0.5 if measured else None, notes, repaired, results[0].description)


def _at_safe_scale(
    run: Callable[[MaskedImage, Settings], DenoiseResult], masked: MaskedImage, settings: Settings
) -> DenoiseResult:
    """Scale huge or tiny values by a power of two, so that their squares fit float32."""
    exponent = math.frexp(max(-masked.extremes[0], masked.extremes[1]))[1]
    if abs(exponent) <= _SAFE_EXPONENT:
        return run(masked, settings)
    sigma = settings.sigma and math.ldexp(settings.sigma, -exponent)
    denoised = run(replace(masked, pixels=np.ldexp(masked.pixels, -exponent)), replace(settings, sigma=sigma))
    sigma = denoised.sigma and math.ldexp(denoised.sigma, exponent)
    return replace(denoised, pixels=np.ldexp(denoised.pixels, exponent), sigma=sigma)


def _notes(results: list[DenoiseResult]) -> tuple[str, ...]:
    notes = dict.fromkeys(note for denoised in results for note in denoised.notes)
    unmeasured = sum(UNMEASURED in denoised.notes for denoised in results)
    if 0 < unmeasured < len(results):
        del notes[UNMEASURED]
        notes[f"no noise could be measured in {unmeasured} of {len(results)} images; those are unchanged"] = (
            None
        )
    if repaired := sum(denoised.repaired for denoised in results):
        notes[f"{repaired} dead or hot {'pixel' if repaired == 1 else 'pixels'} repaired"] = None
    if descriptions := [denoised.description for denoised in results if denoised.description]:
        notes[descriptions[len(descriptions) // 2]] = None
    return tuple(notes)
