"""Each kernel against a slow, obvious twin."""

import numpy as np
import pytest
from scipy import fft, ndimage, special, stats

from denoise_cli.engine.filters import block_dct, nonlocal_means
from denoise_cli.engine.noise import rician
from denoise_cli.engine.runtime.tiling import resample

from .phantoms import magnitude

SHAPES = [(7, 9, 21), (1, 8, 19), (2, 3, 5), (6, 5, 1), (1, 1, 1)]


def volumes(shape, count):
    return 2 * np.random.default_rng(0).standard_normal((count, *shape), np.float32)


def slow_shrink(noisy, guide, threshold, level):
    block = np.minimum(4, noisy.shape)
    total, weights = np.zeros(noisy.shape), np.zeros(noisy.shape)
    for corner in np.ndindex(*(noisy.shape - block + 1)):
        box = tuple(slice(start, start + side) for start, side in zip(corner, block, strict=True))
        signal = fft.dctn(guide[box].astype(float), norm="ortho") ** 2
        noise = (threshold * level[tuple(corner + (block - 1) // 2)]) ** 2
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
    noisy, guide, level = volumes(shape, 3)
    level = 1 + np.abs(level) / 4
    threshold = np.random.default_rng(1).uniform(1, 2, block_dct.block_shape(shape))
    result = block_dct.shrink_blocks(noisy, guide if guided else None, threshold, level.__getitem__)
    expected = slow_shrink(noisy, guide if guided else noisy, threshold, level)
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
    values, guide, level, chance = volumes(shape, 4)
    level, valid = 1 + np.abs(level) / 4, chance < 2
    result = nonlocal_means.nonlocal_means(
        values, guide, nonlocal_means.search_cube(2), 0.6, level.__getitem__, valid, compact=compact
    )
    np.testing.assert_allclose(result, slow_means(values, guide, 2, 0.6 * level, valid, compact), atol=3e-3)


def test_the_rician_mean_is_the_closed_form():
    amplitude = np.linspace(0, 30, 61)
    q = amplitude**2 / 4
    expected = np.sqrt(np.pi / 2) * ((1 + 2 * q) * special.i0e(q) + 2 * q * special.i1e(q))
    np.testing.assert_allclose(rician.expected_magnitude(amplitude), expected, rtol=1e-8)


@pytest.mark.parametrize("coils", [1, 4])
def test_bias_removal_inverts_the_mean(coils):
    amplitude = np.array([0.5, 1, 2, 5, 20, 100])
    laws = [stats.ncx2(2 * coils, value**2) for value in amplitude]
    means = [law.expect(np.sqrt, lb=law.ppf(1e-12), ub=law.isf(1e-12)) for law in laws]
    np.testing.assert_allclose(rician.remove_bias(np.float32(means), coils), amplitude, atol=3e-3)
    assert not rician.remove_bias(np.float32([-5, 0, 1.2]), coils).any()


@pytest.mark.parametrize("coils", [1, 4])
@pytest.mark.parametrize("amplitude", [0, 1, 2, 5, 50])
def test_the_stabiliser_evens_the_noise_and_its_inverse_is_unbiased(coils, amplitude):
    noisy = magnitude(np.full(200_000, amplitude), 1, coils)
    stable = rician.stabilise(noisy, coils)
    assert 0.75 < stable.std() < 1.15
    plain_mean, stable_mean = np.float32([noisy.mean()]), np.float32([stable.mean()])
    assert rician.stabilised_mean(plain_mean, coils) == pytest.approx(stable_mean, abs=0.005)
    assert rician.unstabilised_mean(stable_mean, coils) == pytest.approx(plain_mean, abs=0.005)


def test_a_grid_is_resampled_between_the_centres_of_its_cells():
    grid, shape, box = volumes((2, 1, 4), 1)[0], (7, 3, 22), np.s_[1:6, :, 2:]
    expected = ndimage.zoom(grid, np.divide(shape, grid.shape), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(resample(grid, shape, box), expected[box], atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("axes", [(0, 1, 2), (1, 2), (0,)])
def test_the_local_mean_is_a_gaussian_of_three_taps(shape, axes):
    volume = volumes(shape, 1)[0]
    expected = ndimage.gaussian_filter(volume, 1, radius=1, mode="nearest", axes=axes)
    np.testing.assert_allclose(nonlocal_means.local_mean(volume, axes), expected, atol=1e-5)
