"""A series in units of its noise, worked out one box at a time so that no second copy is held."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.data.image import Image, Mask
from denoise_cli.engine.runtime.tiling import Box, tiles

# Values in a box: more spend less time in Python, and fewer stay in cache.
_BOX_VALUES = 1 << 19


@dataclass(frozen=True)
class WhitenedSeries:
    """`values` is indexed by volume, z, y and x. Each volume has an origin, which keeps float32 exact.

    The noise's deviation is the volume's level divided by the voxel's weight. A voxel that holds no
    measurement has a weight of 0, and any values.
    """

    values: NDArray[np.floating]
    origins: NDArray[np.float64]
    levels: NDArray[np.float64]
    weights: Image

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, box: Box) -> Image:
        """A matrix of volumes by the box's voxels."""
        values, weights = self.values[:, *box], self.weights[box].ravel()
        matrix = np.subtract(values, self.origins.astype(values.dtype)[:, None, None, None], order="C")
        matrix = matrix.reshape(len(self), -1)
        matrix[:, weights == 0] = 0
        matrix /= self.levels.astype(values.dtype)[:, None]
        matrix *= weights
        return matrix.astype(np.float32, copy=False)

    @property
    def measured(self) -> Mask:
        return self.weights > 0

    def relative_sigma(self, box: Box = ()) -> Image:
        weights = self.weights[box]
        return np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)

    def boxes(self) -> Iterator[Box]:
        _, height, width = shape = self.weights.shape
        rows = math.ceil(_BOX_VALUES / (len(self) * width))
        return (tile.core for tile in tiles(shape, (max(rows // height, 1), rows, width), (0, 0, 0)))
