"""Sample a volume as small blocks, each reduced to its mean and the power of its DCT coefficients."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.block_dct import BLOCK, block_shape
from denoise_cli.engine.image import Block
from denoise_cli.engine.transforms.dct import dct_basis

# More blocks give steadier figures and a finer map, and take more time and memory: the range of their most.
_BLOCK_COUNTS = (16_000, 64_000)
_FEWEST_VOXELS = 64
# Across slices more than this many pixels apart, anatomy differs so much that it passes for noise.
_THICKEST = 2.6
# Blocks that overlap more than by half add little, so only a small volume is sampled at every voxel.
_SMALL_VOLUME = 8_000
# The least width of a cell of the map, by the count of axes a block spans. Wider is steadier and blunter.
_CELL_WIDTH = {1: 256, 2: 24, 3: 10}
_STRIDES_PER_CELL = 3
# Blocks with a clipped voxel are measured all the same when fewer than this share have none.
_LEAST_UNCLIPPED = 0.05


@dataclass(frozen=True)
class Blocks:
    """One row for each block. Values are `(pixel - origin) / unit`, so that their squares fit float32.

    `row` is the block's place among all that were `sampled`, which every subset shares.
    `cell` is the block's flat position in `grid`. The count over `overlap` is the effective sample size.
    """

    sampled: Array
    row: NDArray[np.intp]
    mean: Array
    power: Array
    cell: NDArray[np.intp]
    shape: tuple[int, ...]
    grid: tuple[int, ...]
    overlap: float
    origin: float
    unit: float

    def __len__(self) -> int:
        return len(self.mean)

    def __getitem__(self, chosen: np.ndarray) -> "Blocks":
        rows = {name: getattr(self, name)[chosen] for name in ("row", "mean", "power", "cell")}
        return replace(self, **rows)

    @property
    def voxels(self) -> Array:
        return self.sampled if len(self) == len(self.sampled) else self.sampled[self.row]

    @property
    def magnitude(self) -> np.ndarray:
        """Each block's mean, counted from the true zero."""
        return self.mean + np.float64(self.origin / self.unit)

    @property
    def step(self) -> float:
        """The least difference between two values, in a sample of the blocks."""
        steps = np.diff(np.unique(self.sampled[self.row[:: len(self) // 256 + 1]]))
        return float(steps.min()) if steps.size else 0.0

    @property
    def bands(self) -> tuple[Mask, Mask, Mask]:
        """The coarse, medium and fine coefficients. Anatomy shows most in the first and least in the last."""
        frequency = np.indices(self.shape).sum(axis=0).ravel()
        coarse = (frequency > 0) & (frequency <= max(round(0.27 * frequency.max()), 1))
        fine = frequency >= 0.6 * frequency.max()
        return coarse, (frequency > 0) & ~coarse & ~fine, fine

    @property
    def finest_band(self) -> Mask:
        frequency = np.indices(self.shape).sum(axis=0).ravel()
        return np.asarray(frequency >= 0.7 * frequency.max())

    def energy(self, band: Mask) -> Array:
        return self.power @ band.astype(np.float32)

    def cell_sums(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.cell, values, math.prod(self.grid))


def sample_blocks(block: Block) -> Blocks | None:
    """Blocks of valid voxels on an even grid, or None if the volume or its mask is too small for any."""
    whole = block_shape(block.pixels.shape, block.spacing, _THICKEST)
    flat = [(*whole[:axis], 1, *whole[axis + 1 :]) for axis in range(3) if whole[axis] > 1]
    if block.pixels.size < _FEWEST_VOXELS:
        return None
    for shape in (whole, *flat):
        if max(shape) > 2 and (blocks := _sample(block, shape)) is not None:
            return blocks
    return None


def unclipped(blocks: Blocks) -> Blocks:
    """Leave out blocks with a voxel at the lowest or the highest value, where noise is cut short."""
    voxels = blocks.voxels
    clear = ~((voxels == voxels.min()) | (voxels == voxels.max())).any(axis=1)
    return blocks[clear] if _LEAST_UNCLIPPED <= clear.mean() < 1 else blocks


def lowest(values: np.ndarray, share: float, least: int) -> NDArray[np.intp]:
    """Where the lowest `share` of the values are: `least` of them, if that is not over half."""
    count = max(int(share * len(values)), min(least, (len(values) + 1) // 2))
    return np.flatnonzero(values <= np.partition(values, count - 1)[count - 1])


def sampled_places(size: tuple[int, ...], spacing: Sequence[float] | None, valid_share: float) -> list[range]:
    """Along each axis, where `sample_blocks` takes its blocks, if this share of the voxels is valid."""
    shape = block_shape(size, spacing, _THICKEST)
    grid = _grid(size, shape, round(valid_share * math.prod(size)))
    return [range(length - side + 1)[own] for length, side, own in zip(size, shape, grid, strict=True)]


def _grid(size: tuple[int, ...], shape: tuple[int, ...], count: int) -> tuple[slice, ...]:
    corners = [length - side + 1 for length, side in zip(size, shape, strict=True)]
    stride = 1 if count < _SMALL_VOLUME else 2
    most = np.clip(count / math.prod(shape), *_BLOCK_COUNTS) * math.prod(size) / max(count, 1)
    while math.prod(-(-length // stride) for length in corners) > most:
        stride += 1
    return tuple(slice((length - 1) % stride // 2, None, stride) for length in corners)


def _sample(block: Block, shape: tuple[int, ...]) -> Blocks | None:
    size = block.pixels.shape
    count = block.pixels.size if block.valid is None else int(np.count_nonzero(block.valid))
    grid = _grid(size, shape, count) if not block.sampled else (slice(0, None, BLOCK),) * 3
    windows = sliding_window_view(block.pixels, shape)[grid]
    usable = np.ones(windows.shape[:3], bool)
    if block.valid is not None:
        for step in np.ndindex(shape):
            usable &= sliding_window_view(block.valid, shape)[(*grid, *step)]
    if not usable.any():
        return None

    voxels = windows[usable].reshape(-1, math.prod(shape))
    origin = float(np.median(voxels[:, 0]))
    unit = max(float(voxels.max()) - origin, origin - float(voxels.min()))
    if unit == 0:
        return None
    voxels -= np.float32(origin)
    voxels /= np.float32(unit)
    mean = voxels.mean(axis=1)
    power = (voxels - mean[:, np.newaxis]) @ reduce(np.kron, map(dct_basis, shape)).T.astype(np.float32)
    np.square(power, out=power)

    size, starts = block.sampled or (
        size,
        [range(length)[own] for length, own in zip(size, grid, strict=True)],
    )
    stride = starts[0].step
    width = max(_CELL_WIDTH[sum(side > 2 for side in shape)], _STRIDES_PER_CELL * stride)
    cells = tuple(max(round(length / width), 1) for length in size)
    places = [
        ((index * stride + start.start + side / 2) * across / length).astype(np.intp)
        for index, start, side, across, length in zip(
            np.nonzero(usable), starts, shape, cells, size, strict=True
        )
    ]
    overlap = math.prod(max(0.7 * side / stride, 1) for side in shape)
    cell = np.ravel_multi_index(places, cells)
    return Blocks(voxels, np.arange(len(mean)), mean, power, cell, shape, cells, overlap, origin, unit)
