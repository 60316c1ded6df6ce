"""Where a tile's pixels lie in an array with a border of zeros, in which no template reaches an edge."""

import math
from functools import lru_cache

import numpy as np

from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.stages.findings.cells import flat_offsets
from denoise_cli.engine.stages.findings.templates import RADIUS, templates

_BORDER = {2: 8, 3: 4}  # Kernels read whole vectors, past the end of a template's row.
_SAMPLED = 1 << 14


class Padded:
    """`inner` is the tile's box in an array of `shape`. The rest are flat indices in such an array.

    rows: where each row of the tile starts.
    sampled: the pixels in which the tails of the noise are measured.
    taps, lines: from a template's centre to each of its pixels, and to the start of each of its rows.
    """

    def __init__(self, tile: tuple[int, ...]) -> None:
        self.tile, self._border = tile, _BORDER[len(tile)]
        self.shape = tuple(length + 2 * self._border for length in tile)
        self.inner = (slice(self._border, -self._border),) * len(tile)
        size = math.prod(tile)
        self.rows = self.from_tile(np.arange(0, size, tile[-1]))
        self.sampled = self.from_tile(np.arange(0, size, size // _SAMPLED | 1))
        self.taps = flat_offsets(templates(len(tile)).offsets, self.shape)
        self.lines = self.taps[:: 2 * RADIUS[len(tile)] + 1].copy()

    def from_tile(self, places: Indices) -> Indices:
        index = np.unravel_index(places, self.tile)
        return np.asarray(np.ravel_multi_index([at + self._border for at in index], self.shape))

    def to_tile(self, places: Indices) -> Indices:
        index = np.unravel_index(places, self.shape)
        return np.asarray(np.ravel_multi_index([at - self._border for at in index], self.tile))


padded = lru_cache(32)(Padded)
