"""Cut a volume into boxes that threads take one at a time, so that scratch memory stays small."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import each

Box = tuple[slice, ...]
# Values that are worked out for one box at a time, and never held for the whole volume.
BoxFunction = Callable[[Box], Array]

_STRIP = (8, 64, 1024)


@dataclass(frozen=True)
class Tile:
    """`core` is the box that a tile writes, and `outer` adds the margin that it reads."""

    core: Box
    outer: Box

    @property
    def inner(self) -> Box:
        """Where the core lies within the outer box."""
        return tuple(
            slice(core.start - outer.start, core.stop - outer.start)
            for core, outer in zip(self.core, self.outer, strict=True)
        )


@dataclass(frozen=True)
class Chunk:
    """A part, with a halo, of an array of shape `whole`. `core` is counted from its `corner`."""

    whole: tuple[int, ...]
    corner: tuple[int, ...]
    core: Box

    def own(self, of_whole: Sequence[Tile], shape: Sequence[int]) -> list[Tile]:
        """Those tiles that reach into the core, as boxes of this chunk, which has this `shape`."""

        def moved(box: Box) -> Box:
            ends = zip(box, self.corner, shape, strict=True)
            return tuple(slice(max(side.start - at, 0), min(side.stop - at, most)) for side, at, most in ends)

        found = (Tile(moved(tile.core), moved(tile.outer)) for tile in of_whole)
        return [
            tile
            for tile in found
            if all(a.start < b.stop and b.start < a.stop for a, b in zip(tile.core, self.core, strict=True))
        ]


def tiles(shape: Sequence[int], largest: Sequence[int], margin: Sequence[int]) -> list[Tile]:
    """Cover `shape` with cores of nearly equal size. Margins stop at the volume's faces."""
    axes = []
    for length, limit, reach in zip(shape, largest, margin, strict=True):
        count = -(-length // limit)
        cuts = pairwise(length * index // count for index in range(count + 1))
        axes.append([(slice(a, b), slice(max(a - reach, 0), min(b + reach, length))) for a, b in cuts])
    return [Tile(*zip(*sides, strict=True)) for sides in product(*axes)]


def by_tiles(
    function: Callable[[Tile], Array], shape: Sequence[int], largest: Sequence[int], margin: Sequence[int]
) -> Array:
    """Assemble a volume from `function`, which returns the values of one tile's core."""
    result = np.empty(shape, np.float32)
    pieces = tiles(shape, largest, margin)

    def fill(tile: Tile) -> None:
        result[tile.core] = function(tile)
        progress.advance(1 / len(pieces))

    each(fill, pieces)
    return result


def update(volume: np.ndarray, function: Callable[[Box], np.ndarray]) -> None:
    """Overwrite each box of a volume with what `function` gives for it, a cache's worth at a time."""

    def fill(tile: Tile) -> None:
        volume[tile.core] = function(tile.core)

    each(fill, tiles(volume.shape, _STRIP, (0, 0, 0)))


def box_of(shape: Sequence[int], corner: Sequence[int] = (0, 0, 0)) -> Box:
    return tuple(slice(start, start + length) for start, length in zip(corner, shape, strict=True))
