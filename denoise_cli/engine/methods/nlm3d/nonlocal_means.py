"""Rotation-invariant non-local means: voxels are alike when their values and their local means are."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.smoothing import blur
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    Lanes,
    aligned,
    broadcast,
    load,
    select_lt,
    store,
    whole_lanes,
)
from denoise_cli.engine.runtime.tiling import BoxFunction, Tile, box_of, by_tiles

Offsets = NDArray[np.intp]

# Larger tiles copy less margin; smaller ones stay in cache and share better among threads.
_TILE = (24, 48, 256)
# A Gaussian of one voxel's deviation, cut to three taps.
_SIDE_TAP = float(np.exp(-0.5) / (1 + 2 * np.exp(-0.5)))
_TAPS = np.array([_SIDE_TAP, 1 - 2 * _SIDE_TAP, _SIDE_TAP], np.float32)
# Stands for the local mean outside the volume or the mask, so that no voxel there is ever alike.
_OUTSIDE = 1e15
# Weights under exp(-12) count as zero.
_LARGEST_EXPONENT = 12.0
# Bandwidths, in deviations, between which the compact weights fit float32. Beyond them no mean would change.
_NARROWEST = 2e-4
_WIDEST = 3e2


def search_cube(radius: int) -> Offsets:
    """Every (z, y, x) step of at most `radius` along each axis."""
    return np.indices((2 * radius + 1,) * 3).reshape(3, -1).T - radius


def search_ellipsoid(radii: np.ndarray) -> Offsets:
    """Every step within these distances along the axes."""
    steps = search_cube(int(radii.max()))
    return steps[np.square(steps / radii).sum(axis=1) <= 1]


def weighted_means(
    values: Array,
    guide: Array,
    offsets: Offsets,
    bandwidth: float,
    sigma_at: BoxFunction | None = None,
    valid: Mask | None = None,
    *,
    axes: Sequence[int] = (0, 1, 2),
    compact: bool = False,
) -> Array:
    """Average `values` over the voxels at `offsets`, weighted by their similarity in `guide`.

    With g the guide, m its local mean along `axes` and h the bandwidth (times `sigma_at`), a voxel's weight
    is exp(-(dg² + 3 dm²) / 4h²) if |dm| < h, else 0. The `compact` weight, max(1 - (dg² + 5 dm²) / 16h², 0)⁴,
    does as well in two thirds of the time. Voxels outside `valid` get no weight and are kept.
    """
    offsets = offsets[(np.abs(offsets) < values.shape).all(axis=1) & offsets.any(axis=1)]
    reach = np.abs(offsets).max(axis=0, initial=0)

    def average(tile: Tile) -> Array:
        if valid is not None and not valid[tile.core].any():
            return values[tile.core]
        core, outer = values[tile.core].shape, values[tile.outer].shape
        # One voxel of margin more than the search reaches, for the local mean.
        corner = reach + 1
        shape = (core[0] + 2 * corner[0], core[1] + 2 * corner[1], whole_lanes(core[2]) + 2 * corner[2])
        place = box_of(outer, [at - side.start for at, side in zip(corner, tile.inner, strict=True)])
        padded, matching, means = aligned(*shape), aligned(*shape), aligned(*shape, fill=_OUTSIDE)
        padded[place], matching[place] = values[tile.outer], guide[tile.outer]
        np.multiply(
            three_tap_mean(guide[tile.outer], axes), np.float32(5 if compact else 3) ** 0.5, out=means[place]
        )
        if valid is not None:
            means[place][~valid[tile.outer]] = _OUTSIDE
        result = aligned(core[0], core[1], whole_lanes(core[2]), fill=bandwidth)
        if sigma_at is not None:
            result[box_of(core)] *= sigma_at(tile.outer)[tile.inner]
        strides = np.array([shape[1] * shape[2], shape[2], 1])
        _average(padded, matching, means, int(corner @ strides), offsets @ strides, compact, result)
        return result[box_of(core)]

    return by_tiles(average, values.shape, _TILE, list(reach + 1))


def three_tap_mean(volume: Array, axes: Sequence[int]) -> Array:
    """Smooth by three taps along each of `axes`."""
    if len(axes) == volume.ndim:
        return blur(volume, _TAPS)
    for axis in axes:
        rows = np.moveaxis(volume, axis, 0)
        flow = np.float32(_SIDE_TAP) * (rows[1:] - rows[:-1])
        volume = volume.copy()
        rows = np.moveaxis(volume, axis, 0)
        rows[:-1] += flow
        rows[1:] -= flow
    return volume


@helper
def _published(guide_gap: Lanes, mean_gap: Lanes) -> Lanes:
    """The exponential is good to 5e-4, as the eighth power of a cubic."""
    exponent = guide_gap * guide_gap + mean_gap * mean_gap
    value = 1.0 + exponent * (-0.12468932 + exponent * (0.00745715 - exponent * 0.00021851))
    value *= value
    value *= value
    return select_lt(
        mean_gap * mean_gap, 0.75, select_lt(exponent, _LARGEST_EXPONENT, value * value, 0.0), 0.0
    )


@helper
def _compact(guide_gap: Lanes, mean_gap: Lanes, reach: Lanes) -> Lanes:
    """Times the fourth power of `reach`, which is 16h². That cancels in a mean, and saves two products."""
    value = reach - guide_gap * guide_gap - mean_gap * mean_gap
    value = select_lt(0.0, value, value, 0.0)
    value *= value
    return value * value


@helper
def _is_outside(means: Array, start: int) -> bool:
    inside = 0
    for lane in range(LANES):
        inside += 1 if means.flat[start + lane] < np.float32(_OUTSIDE) else 0
    return inside == 0


@kernel
def _average(
    values: Array, guide: Array, means: Array, first: int, steps: Offsets, compact: bool, result: Array
) -> None:
    """`result` holds each voxel's bandwidth on entry. `first` is where its corner lies in the others.

    The `means` are scaled by the root of their factor in the weight.
    """
    depth, height, width = result.shape
    for z in range(depth):
        for x in range(0, width, LANES):
            for y in range(height):
                here = first + (z * values.shape[1] + y) * values.shape[2] + x
                out = (z * height + y) * width + x
                if _is_outside(means, here):
                    store(result, out, load(values, here))
                    continue
                bandwidth = load(result, out)
                bandwidth = select_lt(bandwidth, _NARROWEST, _NARROWEST, bandwidth)
                bandwidth = select_lt(bandwidth, _WIDEST, bandwidth, _WIDEST)
                own_guide, own_mean = load(guide, here), load(means, here)
                # An invalid voxel must not match other invalid voxels.
                own_mean = select_lt(own_mean, _OUTSIDE, own_mean, -_OUTSIDE)
                scale, reach = 0.5 / bandwidth, 16.0 * bandwidth * bandwidth
                weights = reach * reach * reach * reach if compact else broadcast(1.0)
                total = weights * load(values, here)
                for step in steps:
                    guide_gap = load(guide, here + step) - own_guide
                    mean_gap = load(means, here + step) - own_mean
                    if compact:
                        weight = _compact(guide_gap, mean_gap, reach)
                    else:
                        weight = _published(guide_gap * scale, mean_gap * scale)
                    total += weight * load(values, here + step)
                    weights += weight
                store(result, out, total / weights)
