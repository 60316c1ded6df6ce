"""Cut an image into the windows that a method takes one at a time: planes, volumes or one series."""

import threading
from collections.abc import Collection
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple, Self

import numpy as np

from denoise_cli.engine.catalog import METHODS, NEIGHBOURS, VOLUME, Role, are_close, around
from denoise_cli.engine.footprint import Layout, neighbours_of
from denoise_cli.engine.image import Image
from denoise_cli.engine.runtime.threads import thread_count
from denoise_cli.engine.runtime.tiling import Box, Chunk, Tile
from denoise_cli.engine.sampling import sample_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.mosaic import middle_columns, mosaic_period


class Window(NamedTuple):
    """`at` is its index along the leading axes, and `site` numbers the places in a colour mosaic.

    Windows of one `channel` show the same kind of thing.
    """

    at: tuple[int, ...]
    site: int
    channel: tuple[int, ...]


class Windows:
    """The windows of so many axes. `period` is that of the colour mosaic whose sites they are, or else 1.

    Only space, or a plain stack, counts as depth. Any other plane is a volume of one slice. A window gets
    its neighbours along time, or else along depth, if that role is among those to go `across`, as far
    as the `reach` on each side.
    """

    def __init__(self, image: Image, dimensions: int, across: Collection[Role] = (), reach: int = 0) -> None:
        self._image, self._dimensions, self._across, self._reach = image, dimensions, across, reach
        self.period = period_of(image)
        self._sites = list(np.ndindex(self.period, self.period))
        has_depth = dimensions == 3 and image.axes[-3:-2] in (("space",), ("stack",))
        self._lacks_depth = dimensions == 3 and not has_depth
        self.leading = () if dimensions == 4 else image.shape[: -3 if has_depth else -2]
        self._spacing = _spacing(image, dimensions, has_depth, self.period)
        self._axis = _sequence_axis(image, len(self.leading), across)
        # CT's slices are averaged in threes, which keeps findings that lie in one slice.
        self._is_ct = (
            image.modality == "CT"
            and (image.along if self._axis is None else image.axes[self._axis]) == "space"
        )
        # A frame is the neighbour of several, and is prepared once for all.
        self._recent: dict[tuple[tuple[int, ...], int], Image] = {}
        self._reading = threading.Lock()

    @classmethod
    def under(cls, image: Image, settings: Settings, *, filters: bool = True) -> Self:
        """With the neighbours that the settings ask for. Those of a CT slice tell nothing of its noise."""
        across: list[Role] = ["time"] if settings.across_frames else []
        across += ["space"] if settings.across_slices and (filters or image.modality != "CT") else []
        return cls(image, METHODS[settings.method].dimensions, across, NEIGHBOURS[settings.preset])

    def layout(self, settings: Settings) -> Layout:
        image = self._image
        count = 1 + len(image.adjacent) * (image.along in self._across)
        count = count if self._axis is None else self.leading[self._axis]
        neighbours = neighbours_of(settings, count, is_ct=self._is_ct)
        return Layout(image.shape[len(self.leading) :], len(image.pixels), neighbours, self.period)

    def all(self) -> list[Window]:
        return self.within(tuple(slice(0, length) for length in self.leading))

    def within(self, leading: Box) -> list[Window]:
        """Site by site, and then in the order of the array."""
        roles = self._image.axes
        return [
            Window(
                index, site, tuple(at for at, role in zip(index, roles, strict=False) if role == "channel")
            )
            for site in range(len(self._sites))
            for index in product(*(range(side.start, side.stop) for side in leading))
        ]

    def place(self, window: Window, leading: Box) -> tuple[Any, ...]:
        """Its index into a box of the image. A box starts where the mosaic's pattern does."""
        index = (at - side.start for at, side in zip(window.at, leading, strict=True))
        return (*index, ..., *(slice(start, None, self.period) for start in self._sites[window.site]))

    def in_site(self, window: Window, tile: Tile) -> Chunk:
        """Where a tile lies in the window's own pixels."""
        depth = [(1, 0, slice(0, 1))] * self._lacks_depth
        lengths = self._image.shape[len(self.leading) :]
        grids = [(0, 1)] * (len(lengths) - 2) + [(first, self.period) for first in self._sites[window.site]]
        sides = [
            (
                len(range(first, length, step)),
                outer.start // step,
                slice(len(range(first, inner.start, step)), len(range(first, inner.stop, step))),
            )
            for length, (first, step), outer, inner in zip(
                lengths, grids, tile.outer, tile.inner, strict=True
            )
        ]
        return Chunk(*zip(*depth, *sides, strict=True))

    def alone(self, window: Window) -> Image:
        return self._part(window.at, window.site)

    def sample(self, window: Window, *, is_small: bool = False) -> Image:
        """Pieces from all over a window that is too large to take whole."""
        sample = sample_of(self._image, window.at, self.period, is_small=is_small)
        at = (*[np.newaxis] * self._lacks_depth, *self.place(window._replace(at=()), ()))
        return sample.part(at, axes=("space",) * self._dimensions, spacing=self._spacing, adjacent=())

    def read(self, window: Window, tile: Tile | None = None) -> Image:
        """A window or one chunk of it, with its neighbours."""
        image, axis, (index, site, _) = self._image, self._axis, window
        if self._dimensions == 4:
            return _series(image, self.place(window, ())[1:], self.period)

        def part(index: tuple[int, ...]) -> Image:
            return self._part(index, site, tile) if tile or axis is None else self._kept(index, site)

        if axis is not None:
            at, count = index[axis], self.leading[axis]
            places = (
                range(max(at - 1, 0), min(at + 2, count)) if self._is_ct else around(at, count, self._reach)
            )
            adjacent = tuple(
                part((*index[:axis], other, *index[axis + 1 :])) for other in places if other != at
            )
            return replace(part(index), adjacent=adjacent, earlier=at - places.start, along=image.axes[axis])
        if image.along not in self._across:
            return part(index)
        # The neighbours come from other files, or from other volumes of this one.
        alike = [other for other in image.adjacent if other.pixels.shape == image.pixels.shape]
        earlier = sum(other in alike for other in image.adjacent[: image.earlier])
        is_whole = not (index or tile) and self.period == 1 and len(image.shape) == self._dimensions
        adjacent = tuple(other if is_whole else other.part(self._at(index, site, tile)) for other in alike)
        return replace(part(index), adjacent=adjacent, earlier=earlier)

    def _kept(self, index: tuple[int, ...], site: int) -> Image:
        with self._reading:
            image = self._recent.pop((index, site), None) or self._part(index, site)
            self._recent[index, site] = image
            if len(self._recent) > 2 * (1 if self._is_ct else self._reach) + 2 * thread_count() + 1:
                del self._recent[next(iter(self._recent))]
            return image

    def _at(self, index: tuple[int, ...], site: int, tile: Tile | None) -> tuple[Any, ...]:
        *depth, rows, columns = (
            tile.outer if tile else [slice(0, None)] * (len(self._image.shape) - len(index))
        )
        pairs = zip((rows, columns), self._sites[site], strict=True)
        plane = (slice(side.start + first, side.stop, self.period) for side, first in pairs)
        return (*index, *[np.newaxis] * self._lacks_depth, *depth, *plane)

    def _part(self, index: tuple[int, ...], site: int, tile: Tile | None = None) -> Image:
        image, at = self._image, self._at(index, site, tile)
        pattern = None if image.pattern is None else image.pattern[at[-2:]]
        return image.part(
            at, axes=("space",) * self._dimensions, spacing=self._spacing, adjacent=(), pattern=pattern
        )


def period_of(image: Image) -> int:
    """That of the colour mosaic in the middle plane, or 1."""
    if image.channel_axis is not None or not image.pixels.size:
        return 1
    middle = (length // 2 for length in image.shape[:-2])
    strip = image.part((*middle, slice(None), middle_columns(image.shape[-1])))
    return mosaic_period(strip.pixels, image.modality)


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
