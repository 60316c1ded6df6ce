"""Accumulate the metrics' sums over slabs and tiles of a pair of images, so that memory stays small."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Mask
from denoise_cli.metrics import moments, pratt_fom, ssim
from denoise_cli.metrics.moments import MARGIN, WEIGHT, Floats
from denoise_cli.metrics.ssim import RADIUS

SLAB_SLICES = 24  # Thicker slabs repeat less of their neighbours' work, and need more memory.
TILE_PIXELS = 1 << 16  # For each slice of a tile: larger tiles need fewer calls, smaller ones stay in cache.


@dataclass(frozen=True)
class Scaling:
    """How values become a tile's: clipped to `bounds`, less each image's centre, times `scale`."""

    bounds: tuple[float, float]
    centres: tuple[float, float]
    scale: float
    dtype: type[np.floating]


@dataclass
class Totals:
    """Sums that add up across slabs."""

    moments: Floats = field(default_factory=lambda: np.zeros(7))  # See `moments.load`.
    laplacians: Floats = field(default_factory=lambda: np.zeros(3))  # xx, yy, xy.
    similarity: Floats = field(default_factory=lambda: np.zeros(2))  # Sum and count.
    fom_terms: Floats = field(default_factory=lambda: np.zeros(3))  # Pratt's sum and the two edge counts.

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(*(mine + vars(other)[name] for name, mine in vars(self).items()))

    def shifted(self, image_step: float, reference_step: float) -> "Totals":
        """The totals with these steps added to every value, to bring sums to a common centre."""
        count, error, x, y, xx, yy, xy = self.moments
        new_x, new_y = x + count * image_step, y + count * reference_step
        squares = xx + image_step * (x + new_x), yy + reference_step * (y + new_y)
        products = xy + image_step * y + reference_step * new_x
        return replace(self, moments=np.array([count, error, new_x, new_y, *squares, products]))


@dataclass(frozen=True)
class Slab:
    """Views of some slices. Those in `core` are measured; a volume's others are their neighbours."""

    image: NDArray[Any]
    reference: NDArray[Any]
    mask: Mask
    core: range

    def extents(self) -> Floats:
        """The lowest and highest valid value of the image, then of the reference."""
        arrays = self._arrays(slice(self.core.start, self.core.stop))
        image, reference, mask = (array.reshape(-1, array.shape[-1]) for array in arrays)
        found = []
        for pixels, other in ((image, reference), (reference, image)):
            lows = np.full(pixels.shape[1], np.inf, pixels.dtype)
            highs = -lows
            moments.widen_extents(pixels, other, mask, lows, highs)
            found.append((lows.min(), highs.max()))
        return np.array(found, np.float64)

    def totals(self, scaling: Scaling) -> Totals:
        image, reference, mask = self._arrays(slice(None))
        slices, height, width = image.shape
        step = min(max(TILE_PIXELS // width, 4 * MARGIN), height)
        shape = (step + 2 * MARGIN, width + 2 * MARGIN)
        tile = np.zeros((3, slices, *shape), scaling.dtype)
        scratch = np.empty((max(pratt_fom.SCRATCH_LAYERS, ssim.MOMENTS), *shape), scaling.dtype)
        row_sums = np.empty((slices * shape[0], 7))
        maps = np.empty((len(self.core), 2, height, width), np.uint8)
        levels = np.array([*scaling.bounds, *scaling.centres, scaling.scale])
        offsets = np.array([*scaling.centres, np.subtract(*scaling.centres)]) * scaling.scale
        totals = Totals()
        for top in range(0, height, step):
            rows = min(step, height - top)
            moments.load(image, reference, mask, top, levels, tile.reshape(3, -1, shape[1]), row_sums)
            for depth, slice_maps in zip(self.core, maps, strict=True):
                first = depth * shape[0] + MARGIN
                totals.moments += row_sums[first : first + rows].sum(axis=0)
                before, after = max(depth - 1, 0), min(depth + 1, slices - 1)
                totals.laplacians += moments.laplacian_products(tile, depth, before, after, rows)
                inner = MARGIN + max(RADIUS - top, 0), MARGIN + min(height - RADIUS - top, rows)
                totals.similarity += _similarity(tile, depth, inner, offsets.astype(scaling.dtype), scratch)
                pratt_fom.mark_edges(tile, depth, top, rows, scratch, slice_maps)
        for slice_maps in maps:
            totals.fom_terms += pratt_fom.fom_terms(slice_maps)
        return totals

    def _arrays(self, slices: slice) -> tuple[NDArray[Any], ...]:
        dtype = np.result_type(self.image.dtype, self.reference.dtype, np.float32)
        dtype = np.dtype(np.float32 if dtype.itemsize == 4 else np.float64)
        return (
            _for_kernels(self.image[slices], dtype),
            _for_kernels(self.reference[slices], dtype),
            _for_kernels(self.mask[slices], np.dtype(bool)),
        )


def split_into_slabs(
    image: NDArray[Any], reference: NDArray[Any], mask: Mask, volume: bool
) -> Iterator[Slab]:
    """Split arrays of one shape into single slices, or their last three axes into overlapping slabs."""
    volume = volume and image.ndim > 3
    if volume and min(image.shape[-3:]) < ssim.WINDOW:
        thinnest = int(np.argmin(image.shape[-3:])) - 3
        image, reference, mask = (np.moveaxis(array, thinnest, -3) for array in (image, reference, mask))
        volume = False
    for index in np.ndindex(image.shape[: -3 if volume else -2]):
        if not volume:
            yield Slab(image[index][None], reference[index][None], mask[index][None], range(1))
            continue
        for start in range(0, image.shape[-3], SLAB_SLICES):
            stop, first = min(start + SLAB_SLICES, image.shape[-3]), max(start - RADIUS, 0)
            part = (*index, slice(first, stop + RADIUS))
            yield Slab(image[part], reference[part], mask[part], range(start - first, stop - first))


def _similarity(
    tile: Floats, depth: int, rows: tuple[int, int], offsets: Floats, scratch: Floats
) -> tuple[float, float]:
    line = np.empty((ssim.MOMENTS, tile.shape[3]), tile.dtype)
    slices = tile.shape[1]
    if slices == 1:
        return ssim.plane_similarity(tile[:, 0], *rows, offsets, line)
    if not RADIUS <= depth < slices - RADIUS:
        return 0.0, 0.0
    ssim.moments_down(tile.reshape(3, slices, -1), depth, scratch.reshape(len(scratch), -1))
    return ssim.volume_similarity(scratch, tile[WEIGHT, depth], *rows, offsets, line)


def _for_kernels(array: NDArray[Any], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Contiguous, aligned and read-only, since Numba would compile each other case anew."""
    view = np.require(array, dtype, ("C", "A")).view()
    view.flags.writeable = False
    return view
