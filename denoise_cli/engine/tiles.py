"""Cut a volume into boxes that threads take one at a time, so that scratch memory stays small."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from denoise_cli.engine.frame import Image
from denoise_cli.engine.parallel import each

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Tile:
    """`core` is the box that a tile answers for, and `outer` adds the margin that it reads."""

    core: Box
    outer: Box

    @property
    def inner(self) -> Box:
        """Where the core lies within the outer box."""
        return tuple(
            slice(core.start - outer.start, core.stop - outer.start)
            for core, outer in zip(self.core, self.outer, strict=True)
        )


def tiles(shape: Sequence[int], largest: Sequence[int], margin: Sequence[int]) -> list[Tile]:
    """Cover `shape` with cores of nearly equal size. Margins stop at the volume's faces."""
    axes = []
    for length, limit, reach in zip(shape, largest, margin, strict=True):
        count = -(-length // limit)
        cuts = pairwise(length * index // count for index in range(count + 1))
        axes.append([(slice(a, b), slice(max(a - reach, 0), min(b + reach, length))) for a, b in cuts])
    return [Tile(*zip(*sides, strict=True)) for sides in product(*axes)]


def by_tiles(
    function: Callable[[Tile], Image], shape: Sequence[int], largest: Sequence[int], margin: Sequence[int]
) -> Image:
    """Assemble a volume from `function`, which returns the values of one tile's core."""
    result = np.empty(shape, np.float32)

    def fill(tile: Tile) -> None:
        result[tile.core] = function(tile)

    each(fill, tiles(shape, largest, margin))
    return result


def box_of(shape: Sequence[int], corner: Sequence[int] = (0, 0, 0)) -> Box:
    return tuple(slice(start, start + length) for start, length in zip(corner, shape, strict=True))
