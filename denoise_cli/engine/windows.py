"""Cut an image into the windows that a method takes one at a time: planes, volumes or one series."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

from denoise_cli.engine.catalog import VOLUME, Role, are_close, around
from denoise_cli.engine.image import Image
from denoise_cli.engine.stages.mosaic import mosaic_period


class Window(NamedTuple):
    """`at` is its index into the image's `shape`. Windows of one `channel` show the same kind of thing."""

    at: tuple[Any, ...]
    read: Callable[[], Image]
    channel: tuple[int, ...] = ()


def windows(
    image: Image, dimensions: int, across: Collection[Role] = (), reach: int = 0
) -> tuple[list[Window], int]:
    """The windows of so many axes, and the period of the colour mosaic whose sites they are, or else 1.

    Only space, or a plain stack, counts as depth. Any other plane is a volume of one slice. A window gets
    its neighbours along time, or else along depth, if that role is among those to go `across`, as far
    as the `reach` on each side.
    """
    grey = image.channel_axis is None
    period = mosaic_period(image.pixels, image.modality) if grey else 1
    sites = [(slice(y, None, period), slice(x, None, period)) for y, x in np.ndindex(period, period)]
    if dimensions == 4:
        return [Window((..., *site), partial(_series, image, site, period)) for site in sites], period
    has_depth = dimensions == 3 and image.axes[-3:-2] in (("space",), ("stack",))
    depth = () if dimensions == 2 else (slice(None),) if has_depth else (np.newaxis,)
    leading, spacing = image.shape[: -3 if has_depth else -2], _spacing(image, dimensions, has_depth, period)

    axis = _sequence_axis(image, len(leading), across)
    # CT's slices are averaged in threes, which keeps findings that lie in one slice.
    is_ct = axis is not None and image.axes[axis] == "space" and image.modality == "CT"

    @lru_cache(maxsize=4 * reach)  # A frame is the neighbour of several, and is prepared once for all.
    def alone(index: tuple[int, ...], site: int) -> Image:
        at = (*index, *depth, *sites[site])
        pattern = None if image.pattern is None else image.pattern[sites[site]]
        return image.part(at, axes=("space",) * dimensions, spacing=spacing, adjacent=(), pattern=pattern)

    def read(index: tuple[int, ...], site: int) -> Image:
        if axis is not None:
            at, count = index[axis], leading[axis]
            places = range(max(at - 1, 0), min(at + 2, count)) if is_ct else around(at, count, reach)
            adjacent = (
                alone((*index[:axis], other, *index[axis + 1 :]), site) for other in places if other != at
            )
            return replace(
                alone(index, site),
                adjacent=tuple(adjacent),
                earlier=at - places.start,
                along=image.axes[axis],
            )
        if image.along not in across:
            return alone(index, site)
        # The neighbours come from other files, or from other volumes of this one.
        alike = [other for other in image.adjacent if other.pixels.shape == image.pixels.shape]
        earlier = sum(other in alike for other in image.adjacent[: image.earlier])
        same = (*index, *depth, *sites[site])
        is_whole = not index and period == 1 and len(image.shape) == dimensions
        adjacent = (other if is_whole else other.part(same) for other in alike)
        return replace(alone(index, site), adjacent=tuple(adjacent), earlier=earlier)

    def channel(index: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(at for at, role in zip(index, image.axes, strict=False) if role == "channel")

    return [
        Window((*index, *depth, *site), partial(read, index, number), channel(index))
        for number, site in enumerate(sites)
        for index in np.ndindex(leading)
    ], period


def _spacing(image: Image, dimensions: int, has_depth: bool, period: int) -> tuple[float, ...] | None:
    """One step for each axis. A volume of one slice has no step of its own across it."""
    known = 3 if has_depth and image.shape[-3] > 1 else 2
    if image.spacing is None or len(image.spacing) < known:
        return None
    *across, down, along = image.spacing[-3 if has_depth else -2 :]
    return (*(across or [period * down]), period * down, period * along)[-dimensions:]


def _sequence_axis(image: Image, leading: int, across: Collection[Role]) -> int | None:
    """Frames of one slice share more than the slices of one volume do."""
    roles = [
        role if length > 1 else None for role, length in zip(image.axes[:leading], image.shape, strict=False)
    ]
    if "time" in across and "time" in roles:
        return roles.index("time")
    if image.adjacent and image.along in across:
        return None
    is_far = image.spacing is not None and len(image.spacing) >= 3 and not are_close(image.spacing[-3])
    return leading - 1 if "space" in across and roles[-1:] == ["space"] and not is_far else None


def _series(image: Image, site: tuple[slice, ...], period: int) -> Image:
    """All volumes along one axis."""
    has_depth, whole = image.axes[-3:-2] == ("space",), image.part((..., *site))
    shape = (-1, *(whole.shape[-3:] if has_depth else (1, *whole.shape[-2:])))
    return whole.rearranged(
        lambda own: own.reshape(shape), pixels=whole.pixels.reshape(len(whole.pixels), *shape),
        axes=("time", *VOLUME), spacing=_spacing(image, 3, has_depth, period),
    )  # fmt: skip
