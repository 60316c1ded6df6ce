"""Cut an image into the windows that a method takes one at a time: planes, volumes or one series."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from denoise_cli.engine.catalog import VOLUME, are_close
from denoise_cli.engine.image import Image
from denoise_cli.engine.stages.mosaic import mosaic_period


class Window(NamedTuple):
    """`at` is its index into the image's `shape`. Windows of one `channel` show the same kind of thing."""

    at: tuple[Any, ...]
    read: Callable[[], Image]
    channel: tuple[int, ...] = ()


def windows(image: Image, dimensions: int, *, with_neighbours: bool = False) -> tuple[list[Window], int]:
    """The windows of so many axes, and the period of the colour mosaic whose sites they are, or else 1.

    Only space, or a plain stack, counts as depth. Any other plane is a volume of one slice.
    """
    grey = image.channel_axis is None
    period = mosaic_period(image.pixels, image.modality) if grey else 1
    sites = [(slice(y, None, period), slice(x, None, period)) for y, x in np.ndindex(period, period)]
    if dimensions == 4:
        return [Window((..., *site), partial(_series, image, site, period)) for site in sites], period
    has_depth = dimensions == 3 and image.axes[-3:-2] in (("space",), ("stack",))
    depth = () if dimensions == 2 else (slice(None),) if has_depth else (np.newaxis,)
    leading, spacing = image.shape[: -3 if has_depth else -2], _spacing(image, dimensions, has_depth, period)

    def read(index: tuple[int, ...], site: tuple[slice, ...]) -> Image:
        adjacent = _adjacent(image, index) if with_neighbours and grey and period == 1 else ()
        return image.part(
            (*index, *depth, *site), axes=("space",) * dimensions, spacing=spacing, adjacent=adjacent
        )

    def channel(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(at for at, role in zip(index, image.axes, strict=False) if role == "channel")

    return [
        Window((*index, *depth, *site), partial(read, index, site), channel(index))
        for site in sites
        for index in np.ndindex(leading)
    ], period


def _spacing(image: Image, dimensions: int, has_depth: bool, period: int) -> tuple[float, ...] | None:
    """One step for each axis. A volume of one slice has no step of its own across it."""
    known = 3 if has_depth and image.shape[-3] > 1 else 2
    if image.spacing is None or len(image.spacing) < known:
        return None
    *across, down, along = image.spacing[-3 if has_depth else -2 :]
    return (*(across or [period * down]), period * down, period * along)[-dimensions:]


def _adjacent(image: Image, index: tuple[int, ...]) -> tuple[Image, ...]:
    if image.axes[-3:-2] != ("space",):
        return tuple(other for other in image.adjacent if other.pixels.shape == image.pixels.shape)
    if image.spacing and len(image.spacing) >= 3 and not are_close(image.spacing[-3]):
        return ()
    *volume, at = index
    return tuple(image.part((*volume, z)) for z in (at - 1, at + 1) if 0 <= z < image.shape[-3])


def _series(image: Image, site: tuple[slice, ...], period: int) -> Image:
    """All volumes along one axis."""
    has_depth, whole = image.axes[-3:-2] == ("space",), image.part((..., *site))
    shape = (-1, *(whole.shape[-3:] if has_depth else (1, *whole.shape[-2:])))
    valid, mask = (None if own is None else own.reshape(shape) for own in (whole.valid, whole.mask))
    pixels = whole.pixels.reshape(len(whole.pixels), *shape)
    return replace(
        whole, pixels=pixels, axes=("time", *VOLUME),
        valid=valid, mask=mask, spacing=_spacing(image, 3, has_depth, period),
    )  # fmt: skip
