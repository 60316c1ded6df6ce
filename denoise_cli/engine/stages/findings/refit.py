"""Give their contrast back to findings that a method kept but dimmed."""

from functools import lru_cache
from itertools import product

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.scratch import empty, zeros
from denoise_cli.engine.stages.findings.cells import cell_rows, flat_offsets, short_taps
from denoise_cli.engine.stages.findings.padded import Padded
from denoise_cli.engine.stages.findings.peaks import peaks

_DETAIL_BLUR = 2.0  # Detail is what a Gaussian of this many pixels smooths away.
# A peak is measured against the pixels this far away. It must be the first number of deviations high in
# the result, and the second in the noisy image, which Gaussian noise reaches once in 26 million pixels.
_RING, _LEAST_KEPT, _HEIGHT = 3, 2.5, 5.5
_OVER_CLUTTER = 2.5  # The second grows by this many times the median detail at twice that distance.
# The deviation of the window in which a gain is fitted, and the width of its surroundings, in cells of 2.
_WINDOW, _SURROUNDINGS = {2: 1.0, 3: 0.75}, {2: 17, 3: 5}
# These were set on pure noise, for few false alarms, and on the benchmarks' images, for no loss of PSNR.
_SIZE = 4.0  # The detail's norm in the window, in deviations.
_AREA = 3.0  # The pixels that it covers. Fewer may be a spike of heavy-tailed noise.
_RESEMBLANCE = 2.5  # The residual's projection on it, in deviations.
# The noisy image's projection must pass this, plus this many times its mean in the surroundings.
_CONSPICUOUS, _OVER_SURROUNDINGS = 2.3, {2: 1.7, 3: 0.9}
_PER_CORRELATION = 2  # Correlated noise has larger projections, so the first grows with its correlation.
_MOST_GAIN = 2


def fine_detail(denoised: Array) -> Array:
    detail = blur(denoised, short_taps(_DETAIL_BLUR))
    return np.subtract(denoised, detail, out=detail)


def dimmed_points(
    denoised: Array, detail: Array, residual: Array, deviations: Array, layout: Padded
) -> tuple[Indices, Array]:
    """The places in `residual` of peaks that stand over all around them, and a weight of each one's sign.

    The noisy image shows that they are real, so their residual need not be significant by itself.
    """
    places = peaks(detail, deviations, _LEAST_KEPT / 2)
    excess = np.empty(len(places), np.float32)
    _over_ring(denoised.ravel(), detail.ravel(), deviations.ravel(), places, _ring(detail.shape), excess)
    high = np.flatnonzero(excess > -np.inf)
    places, excess = places[high], excess[high]
    signs, bordered = np.sign(detail.take(places)), layout.from_tile(places)
    weights = np.minimum(excess + signs * residual.take(bordered) - _HEIGHT + 1, 1)
    for index, length in zip(np.unravel_index(places, detail.shape), detail.shape, strict=True):
        weights *= (index >= _RING) & (index < length - _RING)
    return bordered[weights > 0], (signs * weights)[weights > 0]


@kernel
def _over_ring(
    pixels: Array, detail: Array, deviations: Array, places: Indices, ring: Indices, excess: Array
) -> None:
    """Each peak's height in deviations, less what its clutter asks for; -inf if it is under _LEAST_KEPT."""
    last, sizes = len(pixels) - 1, empty(2 * len(ring), np.float32)
    for index in range(len(places)):
        place, fall = places[index], np.float32(np.inf)
        sign = np.float32(1 if detail[place] > 0 else -1)
        for step in ring:
            sides = pixels[min(place + step, last)] + pixels[max(place - step, 0)]
            fall = min(fall, sign * (pixels[place] - sides * np.float32(0.5)))
        excess[index] = -np.inf
        if fall > _LEAST_KEPT * deviations[place]:
            for at in range(len(sizes)):
                step = ring[at // 2] * (2 if at % 2 else -2)
                sizes[at] = abs(detail[min(max(place + step, 0), last)])
            median = np.float32(0)
            for size in sizes:
                under = 0
                for other in sizes:
                    under += other < size
                median = max(median, size) if under <= len(ring) else median
            excess[index] = (fall - _OVER_CLUTTER * median) / deviations[place]


@lru_cache(32)
def _ring(shape: tuple[int, ...]) -> Indices:
    """The pixels _RING away, towards one of each pair of opposite neighbours."""
    steps = np.array([step for step in product((-1, 0, 1), repeat=len(shape)) if step > (0,) * len(shape)])
    return flat_offsets(
        np.rint(_RING * steps / np.linalg.norm(steps, axis=1, keepdims=True)).astype(int), shape
    )


def dimmed_contrast(
    detail: Array, residual: Array, deviations: Array, layout: Padded
) -> tuple[Indices, Array]:
    """Flat indices, and what to add there: the detail, times the residual's local regression on it.

    `residual` is in multiples of `deviations`, and has a border. Detail is only scaled, so none can appear.
    """
    ndim, shape = detail.ndim, detail.shape
    grid, window = [(length + 1) // 2 for length in shape], short_taps(_WINDOW[ndim])
    sums = np.zeros((3, *grid), np.float32)
    rows = detail.reshape(-1, shape[-1]), deviations.reshape(-1, shape[-1])
    _moments(*rows, residual.ravel(), layout.rows, cell_rows(shape, 2), sums.reshape(3, -1, grid[-1]))
    energy, shared, fourth = (blur(cells, window / window[len(window) // 2]).ravel() for cells in sums)
    size = np.sqrt(energy)
    size += np.float32(1e-6)
    resemblance = np.divide(shared, size, out=shared)
    at = np.flatnonzero((size > 0.75 * _SIZE) & (resemblance > _RESEMBLANCE - 1))
    if not at.size:
        return at, size[at]
    projection = resemblance.clip(0, np.inf)
    projection += size
    mean = np.full(_SURROUNDINGS[ndim], 1 / _SURROUNDINGS[ndim], np.float32)
    around = blur(projection.reshape(grid), mean).ravel()

    size, resemblance = size[at], resemblance[at]
    least = _CONSPICUOUS * (1 + _PER_CORRELATION * _correlation(residual[layout.inner]))
    gains = np.minimum(resemblance / size, _MOST_GAIN)
    for margin in (
        4 * size / _SIZE - 3,
        resemblance - _RESEMBLANCE + 1,
        np.square(energy.take(at)) / fourth.take(at) - _AREA,
        4 * (size + resemblance) / (least + _OVER_SURROUNDINGS[ndim] * around.take(at)) - 4,
    ):
        gains *= margin.clip(0, 1)
    corners = 2 * np.array(np.unravel_index(at[gains > 0], grid))[:, np.newaxis]
    index = corners + np.indices((2,) * ndim).reshape(ndim, -1, 1)
    inside = (index < np.reshape(shape, (-1, 1, 1))).all(axis=0)  # A cell at an edge may be cut short.
    places = np.ravel_multi_index(tuple(index), shape, "clip")
    return places.ravel(), (gains[gains > 0] * inside * detail.take(places)).ravel()


def _correlation(residual: Array) -> float:
    """Between neighbours, along the axis where it is highest."""
    grid = [slice(0, -1, 4)] * residual.ndim
    here, products = residual[tuple(grid)].ravel(), [0.0]
    for axis in range(residual.ndim):
        products.append(float(here @ residual[(*grid[:axis], slice(1, None, 4), *grid[axis + 1 :])].ravel()))
    return max(products) / (float(here @ here) + 1e-12)


@kernel
def _moments(
    detail: Array, deviations: Array, residual: Array, starts: Indices, cell_rows: Indices, sums: Array
) -> None:
    width = detail.shape[1]
    squares, products = zeros(width + 1, np.float32), zeros(width + 1, np.float32)
    for y in range(len(detail)):
        row = residual[starts[y] :]
        for x in range(width):
            value = detail[y, x] / deviations[y, x]
            value = min(max(value, np.float32(-1e6)), np.float32(1e6))
            squares[x], products[x] = value * value, value * row[x]
        energy, shared, fourth = sums[0, cell_rows[y]], sums[1, cell_rows[y]], sums[2, cell_rows[y]]
        for x in range(len(energy)):
            left, right = squares[2 * x], squares[2 * x + 1]
            energy[x] += left + right
            shared[x] += products[2 * x] + products[2 * x + 1]
            fourth[x] += left * left + right * right
