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
from denoise_cli.engine.data.image import DenoiseResult, Mask, MaskedImage
from denoise_cli.engine.masking.background2d import measured_pixels
from denoise_cli.engine.masking.inpaint import fill_invalid
from denoise_cli.engine.noise.mad import UNMEASURED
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
        outcome = one(item)
        result[:, item] = outcome.pixels
        return replace(outcome, pixels=result[:, item])

    if len(stack) == 1:
        outcomes = [one(0)]
        result = outcomes[0].pixels
    else:
        result, items = np.empty_like(stack.items, order="C"), range(len(stack))
        # Volumes take turns, each on all cores, so that memory grows with one volume.
        outcomes = each(into_result, items) if dimensions == 2 else [into_result(item) for item in items]
    sigmas = [outcome.sigma for outcome in outcomes if outcome.sigma is not None]
    return DenoiseResult(
        stack.as_given(result), statistics.median(sigmas) if sigmas else None, _notes(outcomes)
    )


def _denoise_item(
    channels: NDArray[np.floating], valid: Mask | None, spacing: tuple[float, ...] | None,
    modality: str | None, settings: Settings,
) -> DenoiseResult:  # fmt: skip
    """One image or volume, channels first. The result shares no memory with them."""
    method = METHODS[settings.method]
    adaptive = method.dimensions == 2 and settings.preset != "paper"
    mixed = adaptive and len(channels) > 1 and settings.noise not in ("poisson", "speckle")
    planes = colour.decorrelate(channels) if mixed else channels
    if adaptive:
        valid = measured_pixels(planes[0] if mixed or len(planes) == 1 else planes.mean(axis=0), valid)
    if valid is not None and not valid.any():
        return DenoiseResult(channels.copy(), notes=(UNMEASURED,))

    run = import_module(f"denoise_cli.engine.methods.{method.identifier}").denoise
    inputs = [fill_invalid(np.ascontiguousarray(plane, np.float32), valid) for plane in planes]
    outcomes = [
        _at_safe_scale(run, MaskedImage(pixels, valid, spacing, modality), settings) for pixels in inputs
    ]
    if mixed or settings.strength < 1 or channels.dtype != np.float32:
        changes = np.stack(
            [outcome.pixels - pixels for outcome, pixels in zip(outcomes, inputs, strict=True)]
        )
        changes *= np.float32(min(settings.strength, 1))
        out = np.add(channels, colour.recombine(changes) if mixed else changes, order="C")
    elif len(outcomes) == 1 and not np.may_share_memory(outcomes[0].pixels, channels):
        out = np.ascontiguousarray(outcomes[0].pixels, np.float32)[np.newaxis]
    else:
        out = np.stack([outcome.pixels for outcome in outcomes], dtype=np.float32)
    if valid is not None:
        np.copyto(out, channels, where=~valid)

    measured = [outcome for outcome in outcomes if outcome.sigma is not None]
    variance = sum((outcome.sigma or 0) ** 2 for outcome in outcomes) / len(outcomes)
    notes = tuple(note for outcome in measured or outcomes for note in outcome.notes)
    repaired = max(outcome.repaired for outcome in outcomes)
    return DenoiseResult(out, variance**0.5 if measured else None, notes, repaired, outcomes[0].finding)


def _at_safe_scale(
    run: Callable[[MaskedImage, Settings], DenoiseResult], frame: MaskedImage, settings: Settings
) -> DenoiseResult:
    """Scale huge or tiny values by a power of two, so that their squares fit float32."""
    exponent = math.frexp(max(-frame.extremes[0], frame.extremes[1]))[1]
    if abs(exponent) <= _SAFE_EXPONENT:
        return run(frame, settings)
    sigma = settings.sigma and math.ldexp(settings.sigma, -exponent)
    outcome = run(replace(frame, pixels=np.ldexp(frame.pixels, -exponent)), replace(settings, sigma=sigma))
    sigma = outcome.sigma and math.ldexp(outcome.sigma, exponent)
    return replace(outcome, pixels=np.ldexp(outcome.pixels, exponent), sigma=sigma)


def _notes(outcomes: list[DenoiseResult]) -> tuple[str, ...]:
    notes = dict.fromkeys(note for outcome in outcomes for note in outcome.notes)
    unmeasured = sum(UNMEASURED in outcome.notes for outcome in outcomes)
    if 0 < unmeasured < len(outcomes):
        del notes[UNMEASURED]
        notes[
            f"no noise could be measured in {unmeasured} of {len(outcomes)} images; those are unchanged"
        ] = None
    if repaired := sum(outcome.repaired for outcome in outcomes):
        notes[f"{repaired} dead or hot {'pixel' if repaired == 1 else 'pixels'} repaired"] = None
    if findings := [outcome.finding for outcome in outcomes if outcome.finding]:
        notes[findings[len(findings) // 2]] = None
    return tuple(notes)
