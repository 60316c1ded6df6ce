"""Remove from each patch the components that stand above the Marchenko-Pastur law.

A patch is a matrix of volumes by voxels, with noise of deviation 1. Few of its components are signal, so
Golub-Kahan bidiagonalisation finds them in a tenth of the time of a full decomposition.
"""

import math

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    aligned,
    broadcast,
    lane_sum,
    load,
    load_scalar,
    store,
    store_scalar,
    whole_lanes,
)

Indices = NDArray[np.intp]
Doubles = NDArray[np.float64]

# Steps beyond the components found. Each raises one at 1.5 times the edge 3.7-fold against the noise.
_SPARE_STEPS = 7
# Between these multiples of the edge, the gain rises from Gavish and Donoho's to 1, so that a clear
# effect keeps its size.
_SHRUNK, _WHOLE = 1.0, 2.0


def patch_residuals(
    sources: Array, weights: Array, corners: Indices, offsets: Indices, window: Array, redundancy: float,
    *, shrink: bool,
) -> tuple[Array, Array, Array, Indices]:  # fmt: skip
    """What is left of overlapping patches without their signal.

    `sources` is indexed by version, volume and voxel, and has been multiplied by the voxels' `weights`, which
    are 0 for those to leave out. A patch holds the voxels at `offsets` from one of `corners`. `redundancy` is
    how many voxels hold one independent sample of the noise.

    Returns the sum of all versions' residuals, weighted by `window` and by how few components the first
    version has; the sum of those weights; the like sum of each voxel's degrees of freedom; and each patch's
    number of components, beside its mean.
    """
    _, volumes, voxels = sources.shape
    width, height, steps = whole_lanes(len(offsets)), whole_lanes(volumes), min(volumes, len(offsets)) + 1
    total, sums = np.zeros((volumes, voxels), np.float32), np.zeros((2, voxels), np.float32)
    ranks = np.zeros(len(corners), np.intp)
    start = aligned(height)
    start[:volumes] = np.random.default_rng(0).standard_normal(volumes)
    _residuals(
        sources, weights, corners, offsets, window, redundancy, shrink, start, total, sums, ranks,
        aligned(2, volumes, width), aligned(steps + 1, height), aligned(steps + 1, width), aligned(3, width),
        np.zeros((4, steps + 1)), np.zeros((steps, steps)),
    )  # fmt: skip
    return total, sums[0], sums[1], ranks


@helper
def _dot(first: Array, row: int, second: Array, other: int) -> float:
    width, total = first.shape[1], broadcast(0.0)
    for at in range(0, width, LANES):
        total += load(first, row * width + at) * load(second, other * width + at)
    return lane_sum(total)


@helper
def _add(target: Array, row: int, factor: float, source: Array, other: int) -> None:
    width = target.shape[1]
    for at in range(0, width, LANES):
        place = row * width + at
        store(target, place, load(target, place) + factor * load(source, other * width + at))


@helper
def _scale(target: Array, row: int, factor: float) -> None:
    for at in range(row * target.shape[1], (row + 1) * target.shape[1], LANES):
        store(target, at, factor * load(target, at))


@helper
def _orthonormalise(basis: Array, row: int) -> float:
    """Make a row orthogonal to the earlier ones and of length 1, and return the length that it had left."""
    for _ in range(2):  # In float32 once is not enough.
        for earlier in range(row - 1, -1, -1):
            _add(basis, row, -_dot(basis, row, basis, earlier), basis, earlier)
    length = math.sqrt(_dot(basis, row, basis, row))
    _scale(basis, row, 1 / length if length > 1e-15 else 0.0)
    return length


@helper
def _combine(target: Array, row: int, factors: Array, patch: Array) -> None:
    """A sum of the patch's rows, two at a time so that the additions overlap."""
    volumes, width = patch.shape
    for at in range(0, width, LANES):
        even, odd = broadcast(0.0), broadcast(0.0)
        for volume in range(0, volumes - 1, 2):
            even += load_scalar(factors, volume) * load(patch, volume * width + at)
            odd += load_scalar(factors, volume + 1) * load(patch, (volume + 1) * width + at)
        if volumes % 2:
            even += load_scalar(factors, volumes - 1) * load(patch, (volumes - 1) * width + at)
        store(target, row * width + at, even + odd)


@helper
def _bidiagonalise(patch: Array, start: Array, left: Array, right: Array, edge: float, bands: Doubles) -> int:
    """Fill the bases and the bands until no more eigenvalues pass the edge, and return the steps taken.

    `bands` gets the diagonal and the next diagonal of the bidiagonal matrix, and then those of its square.
    """
    volumes, most = len(patch), len(left) - 2
    for volume in range(left.shape[1]):
        left[0, volume] = start[volume]
    _orthonormalise(left, 0)
    found, pivot, before, beta = 0, 1.0, 0.0, 0.0
    for step in range(most):
        _combine(right, step, left[step], patch)
        alpha = _orthonormalise(right, step)
        bands[0, step], bands[2, step] = alpha, alpha * alpha + beta * beta
        # By Sylvester's law, each positive pivot is one more eigenvalue over the edge.
        pivot = bands[2, step] - edge - before * before / pivot
        found += pivot > 0
        for volume in range(volumes):
            left[step + 1, volume] = _dot(patch, volume, right, step)
        beta = _orthonormalise(left, step + 1)
        bands[1, step], bands[3, step] = beta, alpha * beta
        before = alpha * beta
        if step + 1 >= found + found // 2 + _SPARE_STEPS or beta < 1e-6:
            return step + 1
    return most


@helper
def _diagonalise(values: Doubles, beside: Doubles, vectors: Doubles, size: int) -> None:
    """Implicit QL on a symmetric tridiagonal matrix. The rows of `vectors` get its eigenvectors."""
    for row in range(size):
        for column in range(size):
            vectors[row, column] = row == column
    beside[size - 1] = 0
    for first in range(size):
        for _ in range(40):
            last = first
            while last < size - 1 and abs(beside[last]) > 1e-9 * (abs(values[last]) + abs(values[last + 1])):
                last += 1
            if last == first:
                break
            gap = (values[first + 1] - values[first]) / (2 * beside[first])
            root = math.sqrt(gap * gap + 1)
            bulge = values[last] - values[first] + beside[first] / (gap + (root if gap >= 0 else -root))
            sine, cosine, shift = 1.0, 1.0, 0.0
            for at in range(last - 1, first - 1, -1):
                along, across = sine * beside[at], cosine * beside[at]
                beside[at + 1] = radius = math.sqrt(along * along + bulge * bulge) + 1e-150
                sine, cosine, lowered = along / radius, bulge / radius, values[at + 1] - shift
                mixed = (values[at] - lowered) * sine + 2 * cosine * across
                shift = sine * mixed
                values[at + 1], bulge = lowered + shift, cosine * mixed - across
                for column in range(size):
                    upper, lower = vectors[at, column], vectors[at + 1, column]
                    vectors[at, column] = cosine * upper - sine * lower
                    vectors[at + 1, column] = sine * upper + cosine * lower
            values[first] -= shift
            beside[first], beside[last] = bulge, 0


@helper
def _gain(value: float, rows: float, columns: float, edge: float) -> float:
    """Gavish and Donoho's (2017) shrinker for squared error, as a factor on a singular value."""
    optimal = math.sqrt(max((value - rows - columns) ** 2 - 4 * rows * columns, 0.0)) / value
    return optimal + (1 - optimal) * min(max((value / edge - _SHRUNK) / (_WHOLE - _SHRUNK), 0.0), 1.0)


@kernel
def _residuals(
    sources: Array, weights: Array, corners: Indices, offsets: Indices, window: Array, redundancy: float,
    shrink: bool, start: Array, total: Array, sums: Array, ranks: Indices,
    patches: Array, left: Array, right: Array, rows: Array, bands: Doubles, vectors: Doubles,
) -> None:  # fmt: skip
    """`rows` holds the direction of the mean, a component's image, and each voxel's leverage."""
    versions, volumes, voxels = sources.shape
    size, width, spare = len(offsets), rows.shape[1], len(left) - 1
    for index in range(len(corners)):
        corner, count = corners[index], 0
        for at in range(size):
            rows[0, at] = weights[corner + offsets[at]]
            count += rows[0, at] > 0
        if count < 2:
            continue
        _orthonormalise(rows, 0)
        # Correlated noise spreads its eigenvalues as white noise would in more volumes.
        effective, columns = volumes * redundancy, count - 1.0
        edge = (math.sqrt(effective) + math.sqrt(columns)) ** 2
        kept = 1.0
        for at in range(size):
            rows[2, at] = rows[0, at] ** 2
        for version in range(versions):
            patch = patches[min(version, 1)]
            for volume in range(volumes):
                first = (version * volumes + volume) * voxels + corner
                for at in range(size):
                    store_scalar(patch, volume * width + at, load_scalar(sources, first + offsets[at]))
                _add(patch, volume, -_dot(patch, volume, rows, 0), rows, 0)
            steps = _bidiagonalise(patch, start, left, right, edge, bands)
            _diagonalise(bands[2], bands[3], vectors, steps)
            for component in range(steps):
                value = bands[2, component]
                if value <= edge:
                    continue
                _scale(left, spare, 0.0)
                _scale(rows, 1, 0.0)
                for step in range(steps):
                    share = vectors[component, step]
                    after = bands[1, step] * vectors[component, step + 1] if step + 1 < steps else 0.0
                    _add(left, spare, share, left, step)
                    _add(rows, 1, bands[0, step] * share + after, right, step)
                gain = _gain(value, effective, columns, edge) if shrink else 1.0
                for volume in range(volumes):
                    _add(patch, volume, -gain * left[spare, volume], rows, 1)
                if version == 0:
                    kept += gain * gain
                    ranks[index] += 1
                    for at in range(size):
                        rows[2, at] += rows[1, at] ** 2 / value
            for volume in range(volumes if version else 0):
                _add(patches[0], volume, 1.0, patch, volume)
        for at in range(size):
            rows[1, at] = window[at] / kept
            sums[0, corner + offsets[at]] += rows[1, at]
            if not shrink:
                freedom = (volumes - ranks[index]) * max(1.0 - rows[2, at], 0.0) ** redundancy
                sums[1, corner + offsets[at]] += rows[1, at] * freedom
        for volume in range(volumes):
            for at in range(size):
                place = volume * voxels + corner + offsets[at]
                added = load_scalar(rows, width + at) * load_scalar(patches, volume * width + at)
                store_scalar(total, place, load_scalar(total, place) + added)
