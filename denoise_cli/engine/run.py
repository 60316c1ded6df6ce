"""Apply a method to any array: stacks, colour, masks, missing values and strength are handled here."""

from collections.abc import Sequence
from dataclasses import replace
from importlib import import_module

import numpy as np
from numpy.typing import ArrayLike, NDArray

from denoise_cli.engine.catalog import METHODS
from denoise_cli.engine.fill import fill_invalid
from denoise_cli.engine.frame import Frame, Mask, Outcome
from denoise_cli.engine.parallel import each
from denoise_cli.engine.settings import Settings


def denoise(
    image: ArrayLike,
    settings: Settings,
    *,
    mask: ArrayLike | None = None,
    spacing: Sequence[float] | None = None,
    channel_axis: int | None = None,
    modality: str | None = None,
) -> Outcome:
    """Denoise the last two spatial axes, or three for a 3-D method; earlier axes are a stack.

    `mask` has no channel axis and may leave out leading axes. Pixels outside it, and those that are not
    finite, come back exactly. `modality` is DICOM's code, such as "CT". The result is float64 for
    float64 input, so that no digits are lost, and float32 otherwise.
    """
    source = _real_array(image)
    planes = source[np.newaxis] if channel_axis is None else np.moveaxis(source, channel_axis, 0)
    if planes.ndim < 3:
        raise ValueError(f"an image needs two spatial axes, but this one has shape {source.shape}")
    valid = _valid_pixels(planes, mask)
    if settings.strength == 0 or settings.sigma == 0 or source.size == 0:
        return Outcome(source.copy(), settings.sigma)

    method = METHODS[settings.method]
    unit = (1, *planes.shape[1:])[-method.dimensions :]
    stack = planes.reshape(len(planes), -1, *unit)
    valid_stack = None if valid is None else valid.reshape(-1, *unit)
    steps = _spacing(spacing, planes.ndim - 1, method.dimensions)
    run = import_module(f"denoise_cli.engine.methods.{method.identifier}").denoise

    def one(index: tuple[int, int]) -> Outcome:
        original = stack[index]
        inside = None if valid_stack is None or valid_stack[index[1]].all() else valid_stack[index[1]]
        if inside is not None and not inside.any():
            return Outcome(original.copy())
        pixels = fill_invalid(np.ascontiguousarray(original, np.float32), inside)
        outcome = run(Frame(pixels, inside, steps, modality), settings)
        result = outcome.pixels
        if settings.strength < 1 or original.dtype != np.float32:
            result = original + np.float32(min(settings.strength, 1)) * (result - pixels)
        return replace(outcome, pixels=result if inside is None else np.where(inside, result, original))

    indices = [(channel, item) for channel in range(stack.shape[0]) for item in range(stack.shape[1])]
    # Volumes take turns, each on all cores, so that memory grows with one volume.
    outcomes = each(one, indices) if method.dimensions == 2 else [one(index) for index in indices]
    result = np.stack([outcome.pixels for outcome in outcomes]).reshape(planes.shape)
    sigmas = [outcome.sigma for outcome in outcomes if outcome.sigma is not None]
    return Outcome(
        result[0] if channel_axis is None else np.moveaxis(result, 0, channel_axis),
        float(np.median(sigmas)) if sigmas else None,
        tuple(dict.fromkeys(note for outcome in outcomes for note in outcome.notes)),
    )


def _real_array(image: ArrayLike) -> NDArray[np.floating]:
    array = np.asarray(image)
    if array.dtype.kind not in "biuf":
        raise ValueError(f"pixels must be real numbers, not {array.dtype}")
    return array if array.dtype == np.float64 else array.astype(np.float32, copy=False)


def _valid_pixels(planes: NDArray[np.floating], mask: ArrayLike | None) -> Mask | None:
    valid = np.isfinite(planes).all(axis=0)
    if mask is not None:
        chosen = np.asarray(mask)
        if chosen.ndim < 2 or chosen.shape != valid.shape[-chosen.ndim :]:
            raise ValueError(f"the mask has shape {chosen.shape}, but the image has {valid.shape}")
        valid &= chosen != 0
    return None if np.all(valid) else np.asarray(valid)


def _spacing(spacing: Sequence[float] | None, axes: int, dimensions: int) -> tuple[float, ...] | None:
    if spacing is None:
        return None
    steps = tuple(float(step) for step in spacing)
    if not min(axes, dimensions) <= len(steps) <= axes or not all(0 < step < np.inf for step in steps):
        raise ValueError(f"spacing must be one positive number for each spatial axis, not {steps}")
    return (steps[0], *steps)[-dimensions:]
