"""The noise of a plane or a volume that is denoised in chunks, and each chunk's part of it."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from denoise_cli.engine.arrays import Array, at_resolution
from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.tiling import Box, Chunk

_PLANE_CELL = 8  # The side of a cell of a chunk's sigma map, in pixels.
_VOLUME_CELL = 4

Models = Sequence[NoiseModel | None]


class WholeNoise(NamedTuple):
    """What `Channels` found in a sample of the whole, for each of its blocks, without its power of two.

    blind, measured, assumed: as estimated, after a profile or a sigma map, and at the level that was stated.
    chunk: where the chunk in hand lies.
    """

    blind: Models
    measured: Models
    assumed: Models
    is_green: bool
    roots: bool
    chunk: Chunk | None = None

    def in_chunk(self, group: slice, first: Block, unit: float) -> list[NoiseModel | None]:
        """The blind estimate for some blocks of the chunk, whose values are multiples of `unit`."""
        return [noise and self._placed(noise.scaled(1 / unit), first, unit) for noise in self.blind[group]]

    def as_stated(self, group: slice, measured: Models) -> list[NoiseModel | None]:
        found = []
        for own, before, after in zip(measured, self.measured[group], self.assumed[group], strict=True):
            if own and before and after:
                own = own.scaled(after.sigma / before.sigma)
                own = replace(own, lowered=after.lowered, confidence=after.confidence)
            found.append(own)
        return found

    def _placed(self, noise: NoiseModel, first: Block, unit: float) -> NoiseModel:
        if noise.follows:
            sigma_map = noise.follows(first.pixels * np.float32(unit) if unit != 1 else first.pixels)
        elif noise.sigma_map is not None:
            sigma_map = self._cut(noise.sigma_map, first.pixels.shape)
        else:
            return noise
        # Stages take sigma for the root mean square over the pixels in hand.
        inside = sigma_map
        if first.valid is not None and first.pixels.ndim == 2:
            inside = sigma_map[at_resolution(first.valid, sigma_map.shape)]
        level = np.float32(math.sqrt(np.mean(np.square(inside))) if inside.any() else 1)
        streaks = noise.streaks
        if streaks is not None:
            streaks = np.stack([self._cut(own, first.pixels.shape) for own in streaks]) / level
        return replace(noise.scaled(float(level)), sigma_map=sigma_map / level, streaks=streaks)

    def _cut(self, grid: Array, shape: tuple[int, ...]) -> Array:
        assert self.chunk is not None
        side = _PLANE_CELL if len(shape) == 2 else _VOLUME_CELL
        steps = [min(side, length) for length in shape]
        box: Box = tuple(
            slice(start + step // 2, start + length, step)
            for start, length, step in zip(self.chunk.corner, shape, steps, strict=True)
        )
        return resample(grid, self.chunk.whole, box)
