"""A series in units of its noise, worked out one box at a time so that no second copy is held."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Floats, Mask
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.threads import each
from denoise_cli.engine.runtime.tiling import Box, tiles

# Values in a box: more spend less time in Python, and fewer stay in cache.
_BOX_VALUES = 1 << 19
_SAMPLES = 2000  # So many voxels give the level of a volume's noise to 1%.


@dataclass(frozen=True)
class WhitenedSeries:
    """`values` is indexed by volume, z, y and x. Each volume has an origin, which keeps float32 exact.

    The noise's deviation is the volume's level divided by the voxel's weight. A voxel that holds no
    measurement has a weight of 0, and any values.
    """

    values: NDArray[np.floating]
    origins: NDArray[np.float64]
    levels: NDArray[np.float64]
    weights: Array

    @classmethod
    def of(cls, values: Floats, tissue: Mask, levels: NDArray[np.float64], weights: Array) -> Self:
        origins = values[:, *sample_places(tissue)].mean(axis=1, dtype=float)
        return cls(values, origins.astype(values.dtype).astype(float), levels, weights)

    @classmethod
    def under(cls, values: Floats, noise: NoiseModel) -> Self:
        assert noise.sigma_map is not None and noise.volume_levels is not None and noise.tissue is not None
        weights = np.divide(1, noise.sigma_map, out=np.zeros_like(noise.sigma_map), where=noise.sigma_map > 0)
        return cls.of(values, noise.tissue, noise.volume_levels, weights)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, box: Box) -> Array:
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

    def relative_sigma(self, box: Box = ()) -> Array:
        weights = self.weights[box]
        return np.divide(1, weights, out=np.zeros_like(weights), where=weights > 0)

    def boxes(self) -> Iterator[Box]:
        _, height, width = shape = self.weights.shape
        rows = math.ceil(_BOX_VALUES / (len(self) * width))
        return (tile.core for tile in tiles(shape, (max(rows // height, 1), rows, width), (0, 0, 0)))


def principal_axes(series: WhitenedSeries, count: int) -> Array:
    """The leading eigenvectors of the covariance between volumes, as rows."""

    def gram(box: Box) -> Array:
        matrix = series[box]
        return matrix @ matrix.T

    total, boxes = np.zeros((len(series),) * 2), list(series.boxes())
    for first in range(0, len(boxes), 32):  # All the boxes' matrices at once could fill the memory.
        total += np.sum(each(gram, boxes[first : first + 32]), axis=0, dtype=float)
    return np.ascontiguousarray(np.linalg.eigh(total)[1][:, ::-1][:, :count].T, np.float32)


def sample_places(tissue: Mask) -> Any:
    flat = np.flatnonzero(tissue)
    return np.unravel_index(flat[:: math.ceil(len(flat) / _SAMPLES)], tissue.shape)
