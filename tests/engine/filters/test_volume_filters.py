"""Each kernel against a slow, obvious twin."""

import numpy as np
import pytest
from scipy import fft, ndimage

from denoise_cli.engine.filters import block_dct
from denoise_cli.engine.methods.nlm3d import nonlocal_means

SHAPES = [(7, 9, 21), (1, 8, 19), (2, 3, 5), (6, 5, 1), (1, 1, 1)]


def volumes(shape, count):
    return 2 * np.random.default_rng(0).standard_normal((count, *shape), np.float32)


def slow_shrink(noisy, guide, threshold, sigma_at):
    block = np.minimum(4, noisy.shape)
    total, weights = np.zeros(noisy.shape), np.zeros(noisy.shape)
    for corner in np.ndindex(*(noisy.shape - block + 1)):
        box = tuple(slice(start, start + side) for start, side in zip(corner, block, strict=True))
        signal = fft.dctn(guide[box].astype(float), norm="ortho") ** 2
        noise = (threshold * sigma_at[tuple(corner + (block - 1) // 2)]) ** 2
        gain = 1.0 * (signal >= noise)
        gain[0, 0, 0] = 1
        weight = 1 / (1 + np.sum(gain))
        total[box] += weight * fft.idctn(gain * fft.dctn(noisy[box], norm="ortho"), norm="ortho")
        weights[box] += weight
    return total / weights


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("guided", [False, True])
def test_block_dct_agrees_with_its_twin_across_tiles(shape, guided, monkeypatch):
    monkeypatch.setattr(block_dct, "_TILE", (3, 4, 18))
    noisy, guide, sigma_at = volumes(shape, 3)
    sigma_at = 1 + np.abs(sigma_at) / 4
    threshold = np.random.default_rng(1).uniform(1, 2, block_dct.block_shape(shape))
    result = block_dct.shrink_blocks(noisy, guide if guided else None, threshold, sigma_at.__getitem__)
    expected = slow_shrink(noisy, guide if guided else noisy, threshold, sigma_at)
    np.testing.assert_allclose(result, expected, atol=1e-4)


def slow_means(values, guide, radius, bandwidth, valid, compact):
    means = ndimage.gaussian_filter(guide.astype(float), 1, radius=1, mode="nearest")
    result = values.astype(float)
    for here in zip(*np.nonzero(valid), strict=True):
        box = tuple(slice(max(at - radius, 0), at + radius + 1) for at in here)
        gap, h = means[box] - means[here], bandwidth[here]
        exponent = ((guide[box] - guide[here]) ** 2 + (5 if compact else 3) * gap**2) / (4 * h**2)
        weights = np.maximum(1 - exponent / 4, 0) ** 4 if compact else np.exp(-exponent) * (np.abs(gap) < h)
        result[here] = np.average(values[box], weights=weights * valid[box])
    return result


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("compact", [False, True])
def test_nonlocal_means_agrees_with_its_twin_across_tiles(shape, compact, monkeypatch):
    monkeypatch.setattr(nonlocal_means, "_TILE", (3, 4, 18))
    values, guide, sigma_at, chance = volumes(shape, 4)
    sigma_at, valid = 1 + np.abs(sigma_at) / 4, chance < 2
    result = nonlocal_means.weighted_means(
        values, guide, nonlocal_means.search_cube(2), 0.6, sigma_at.__getitem__, valid, compact=compact
    )
    np.testing.assert_allclose(
        result, slow_means(values, guide, 2, 0.6 * sigma_at, valid, compact), atol=3e-3
    )


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2), (0,)])
def test_the_local_mean_is_a_gaussian_of_three_taps(shape, axes):
    volume = volumes(shape, 1)[0]
    expected = ndimage.gaussian_filter(volume, 1, radius=1, mode="nearest", axes=axes)
    np.testing.assert_allclose(nonlocal_means.three_tap_mean(volume, axes), expected, atol=1e-5)
