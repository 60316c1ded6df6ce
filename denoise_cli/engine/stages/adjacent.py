"""Prepare the frames or slices beside a window as the window itself was, each of them once."""

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from denoise_cli.engine.arrays import finite
from denoise_cli.engine.devices import CT
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.model import NoiseKind
from denoise_cli.engine.stages.channels import Channels, Planes
from denoise_cli.engine.stages.mask.extremes import without_marked_pixels

if TYPE_CHECKING:
    from denoise_cli.engine.stages.neighbours.sequence import Merged

# Each neighbour as it was prepared, and under which options, for as long as something else holds it.
_prepared: WeakKeyDictionary[Image, tuple[object, Planes]] = WeakKeyDictionary()


def use_neighbours(parts: Channels, shared: NoiseKind | None) -> "list[Merged | None]":
    """Merge each measured block with its neighbours, which then replace its estimate of the noise.

    A CT slice only gets the two slices beside it here, and is averaged with them as it is filtered. Its noise
    has streaks that differ with place and direction, and many of its findings lie in one slice.
    """
    window, first, unmerged = parts.window, parts.assumed[0], [None] * len(parts.blocks)
    if window.along == "space" and first is not None and first.device is CT:
        beside = window.adjacent[max(window.earlier - 1, 0) : window.earlier + 1]
        parts.add_neighbours([_slice(other, parts) for other in beside], min(window.earlier, 1))
        return [*unmerged]
    from denoise_cli.engine.noise.sequence.estimate import steadied
    from denoise_cli.engine.stages.neighbours.sequence import with_neighbours

    is_plane = len(window.shape) == 2
    neighbours = [
        _planes(other, parts, shared, measured=is_plane and not parts.whole) for other in window.adjacent
    ]
    others = parts.add_neighbours(neighbours, window.earlier)
    if not parts.blocks[0].neighbours:
        return [*unmerged]
    alone = [
        steadied(own, rest) if own and rest and not own.is_known else own
        for own, rest in zip(parts.measured, others, strict=True)
    ]
    merged = with_neighbours(parts.blocks, alone, parts.assumed, parts.settings)
    for at, own in enumerate(merged):
        parts.blocks[at] = parts.blocks[at].with_neighbours((), 0)
        if own:
            parts.measured[at], parts.assumed[at] = own.measured, own.assumed
    return merged


def _slice(image: Image, like: Channels) -> Planes:
    """A CT slice has no artefacts to take out, and its blank parts are those of the slice beside it."""
    if like.settings.despike or image.channel_axis is not None:
        return _planes(image, like, None, measured=False)
    key, known = _prepared.get(image, (None, None))
    if known is None or key is not CT:
        valid = without_marked_pixels(image.pixels, finite(image.pixels, image.valid))
        pixels = np.array(image.pixels[0], np.float32, order="C")
        if valid is not None:
            np.copyto(pixels, np.nan, where=~valid)
        known = Planes([pixels], 0, False, ())
        _prepared[image] = CT, known
    return known


def _planes(image: Image, like: Channels, shared: NoiseKind | None, *, measured: bool) -> Planes:
    settings = replace(like.settings, sigma=None)
    key, known = (settings, shared, measured, like.window.pattern is None), _prepared.get(image)
    if known is None or known[0] != key:
        window = replace(image, mask=None, pattern=like.window.pattern, modality=like.window.modality)
        if settings.despike:
            from denoise_cli.engine.stages.artefacts.spikes import despiked

            window = despiked(window)[0]
        parts = Channels(window, settings, like.expected, like.levels, like.whole)
        if measured and parts.blocks:
            parts.measure(shared, in_sequence=True)
        else:
            parts.remove_artefacts()
        known = _prepared[image] = key, parts.as_neighbour()
    return known[1]
