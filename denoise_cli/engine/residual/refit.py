"""Give their contrast back to lines and blobs that a method kept but dimmed, whatever their shape."""

import numpy as np

from denoise_cli.engine.data.image import Image
from denoise_cli.engine.residual.cells import blur, cell_rows, gaussian_taps
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel

_DETAIL_BLUR = 2.0  # Detail is what a Gaussian of this many pixels smooths away.
# The deviation of the window in which a gain is fitted, and the width of its surroundings, in cells of 2.
_WINDOW, _SURROUNDINGS = {2: 1.0, 3: 0.75}, {2: 17, 3: 5}
# These were set on pure noise, for few false alarms, and on the benchmarks' images, for no loss of PSNR.
_SIZE = 4.0  # The detail's norm in the window, in deviations.
_AREA = 3.0  # The pixels that it covers.
_RESEMBLANCE = 2.5  # The residual's projection on it, in deviations.
# The noisy image's projection must pass this, plus this many times its mean in the surroundings.
_CONSPICUOUS, _OVER_SURROUNDINGS = 2.3, {2: 1.7, 3: 0.9}
_MOST_GAIN = 2


def dimmed_contrast(
    denoised: Image, residual: Image, deviations: Image, points: bool
) -> tuple[Indices, Image]:
    """Flat indices, and what to add there: the detail, times the residual's local regression on it.

    `residual` is in multiples of `deviations`. Detail is only scaled, so none can appear. Without `points`,
    detail of under three pixels is left, as a likely spike of heavy-tailed noise or a bad pixel.
    """
    ndim, shape = denoised.ndim, denoised.shape
    detail = blur(denoised, gaussian_taps(_DETAIL_BLUR))
    np.subtract(denoised, detail, out=detail)
    grid, window = [(length + 1) // 2 for length in shape], gaussian_taps(_WINDOW[ndim])
    sums = np.zeros((3, *grid), np.float32)
    rows = [image.reshape(-1, shape[-1]) for image in (detail, residual, deviations)]
    _moments(rows[0], rows[1], rows[2], cell_rows(shape, 2), sums.reshape(3, -1, grid[-1]))
    energy, shared, fourth = (blur(cells, window / window.max()).ravel() for cells in sums)
    size = np.sqrt(energy) + np.float32(1e-6)
    resemblance = np.maximum(shared / size, 0)
    mean = np.full(_SURROUNDINGS[ndim], 1 / _SURROUNDINGS[ndim], np.float32)
    around = blur((size + resemblance).reshape(grid), mean).ravel()

    at = np.flatnonzero((size > 0.75 * _SIZE) & (resemblance > _RESEMBLANCE - 1))
    size, resemblance = size[at], resemblance[at]
    margins = (
        4 * size / _SIZE - 3,
        resemblance - _RESEMBLANCE + 1,
        energy[at] ** 2 / fourth[at] - (0 if points else _AREA),
        4 * (size + resemblance) / (_CONSPICUOUS + _OVER_SURROUNDINGS[ndim] * around[at]) - 4,
    )
    gains = np.clip(margins, 0, 1).prod(axis=0) * np.minimum(resemblance / size, _MOST_GAIN)
    corners = 2 * np.array(np.unravel_index(at[gains > 0], grid))[..., np.newaxis]
    # A cell that is cut short names its last pixel twice, which indexed addition counts once.
    places = np.ravel_multi_index(
        tuple(corners + np.indices((2,) * ndim).reshape(ndim, 1, -1)), shape, "clip"
    )
    return places, gains[gains > 0, np.newaxis] * detail.ravel()[places]


@kernel
def _moments(detail: Image, residual: Image, deviations: Image, cell_rows: Indices, sums: Image) -> None:
    width = detail.shape[1]
    squares, products = np.zeros(width + 1, np.float32), np.zeros(width + 1, np.float32)
    for y in range(len(detail)):
        for x in range(width):
            value = detail[y, x] / deviations[y, x]
            value = min(max(value, np.float32(-1e6)), np.float32(1e6))
            squares[x], products[x] = value * value, value * residual[y, x]
        energy, shared, fourth = sums[0, cell_rows[y]], sums[1, cell_rows[y]], sums[2, cell_rows[y]]
        for x in range(len(energy)):
            left, right = squares[2 * x], squares[2 * x + 1]
            energy[x] += left + right
            shared[x] += products[2 * x] + products[2 * x + 1]
            fourth[x] += left * left + right * right
