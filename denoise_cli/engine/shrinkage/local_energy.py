"""What the shrinkage kernels share: coefficients' energy against the noise, its local mean, and parents."""

from collections.abc import Callable

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.smoothing import mirror
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.jit import helper, inlined
from denoise_cli.engine.runtime.scratch import empty, zeros
from denoise_cli.engine.runtime.simd import LANES, broadcast, load, store
from denoise_cli.engine.runtime.threads import in_shares
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers


def by_orientations(function: Callable[..., None], bands: Array, *arguments: object) -> None:
    """Call a kernel on `bands`, the arguments and a range of orientations, until all six are done."""
    in_shares(function, 6, 0.6 * bands.size, bands, *arguments)


def noise_at(noise: NoiseModel, level: int) -> tuple[Array, Array]:
    """The noise's sigma maps, and for each orientation the factor that gives its coefficients unit energy."""
    powers = white_powers(level + 1)[level]
    if noise.bands is not None:
        powers = powers * noise.bands[min(level, len(noise.bands) - 1)]
    scales = (powers.astype(float) * noise.sigma**2) ** -0.5
    return np.ascontiguousarray(noise.sigma_maps, np.float32), scales.astype(np.float32)


@inlined
def scale_row(band: Array, y: int, gains: Array, out: Array) -> None:
    """`out` may be the band itself, which would keep a plain loop from using vectors."""
    height, width = band.shape[1:]
    whole = width // LANES * LANES
    for part in range(2):
        at = (part * height + y) * width
        for x in range(0, whole, LANES):
            store(out, at + x, load(band, at + x) * load(gains, x))
        for x in range(whole, width):
            out[part, y, x] = band[part, y, x] * gains[x]


@helper
def scratch_rows(count: int, width: int) -> Array:
    """Rows with room for `mean_row`'s margins and its last whole vector."""
    return zeros((count, (width // LANES + 3) * LANES), np.float32)


@helper
def energy(band: Array, sigma_map: Array, scale: np.float32, out: Array) -> None:
    """Each coefficient's squared magnitude, over the mean that noise alone would give it."""
    height, width = out.shape
    cells, scales = empty(width, np.uint64), empty(width, np.float32)
    for x in range(width):
        cells[x] = (2 * x + 1) * sigma_map.shape[1] // (2 * width)
    current = -1
    for y in range(height):
        row = (2 * y + 1) * len(sigma_map) // (2 * height)
        if row != current:
            current = row
            for x in range(width):
                scales[x] = sigma_map[row, cells[x]]
            for x in range(width):
                scales[x] = scale / scales[x]
        for x in range(width):
            real, imaginary = scales[x] * band[0, y, x], scales[x] * band[1, y, x]
            out[y, x] = real * real + imaginary * imaginary


@inlined
def mean_row(own: Array, y: int, size: int, line: Array, out: Array) -> None:
    """One row of the local mean, mirrored at the edges. `line` and `out` are `scratch_rows`."""
    height, width = own.shape
    radius, share = size // 2, np.float32(1 / (size * size))
    for step in range(0, width if width >= LANES else 0, LANES):
        x, total = min(step, width - LANES), broadcast(0)
        if radius <= y < height - radius:
            for row in range(y - radius, y + radius + 1):
                total += load(own, row * width + x)
        else:
            for row in range(y - radius, y + radius + 1):
                total += load(own, mirror(row, height) * width + x)
        store(line, radius + x, total)
    for x in range(width if width < LANES else 0):
        line[radius + x] = 0
        for row in range(y - radius, y + radius + 1):
            line[radius + x] += own[mirror(row, height), x]
    for x in range(radius):
        line[x] = line[radius + mirror(x - radius, width)]
        line[radius + width + x] = line[radius + mirror(width + x, width)]
    for x in range(0, width, LANES):
        total = load(line, x)
        for tap in range(1, size):
            total += load(line, x + tap)
        store(out, x, total * share)
