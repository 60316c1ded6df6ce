import numpy as np
import pytest
from scipy import signal

from denoise_cli.engine import baselines

every_filter = pytest.mark.parametrize("name", baselines.FILTERS)


def pair(shape):
    clean = 100 + 60 * np.tanh(np.sin(np.indices(shape).sum(axis=0) / 14) * 4)
    return clean, clean + np.random.default_rng(0).normal(0, 12, shape)


def error(result, clean):
    return np.sqrt(np.mean((result - clean) ** 2))


@every_filter
@pytest.mark.parametrize("shape", [(65, 70), (24, 25, 26)])
def test_noise_falls_and_tuning_never_hurts(name, shape):
    clean, noisy = pair(shape)
    usual, tuned = (
        baselines.apply(name, noisy, 12, dimensions=len(shape), reference=r) for r in (None, clean)
    )
    assert error(tuned.pixels, clean) <= error(usual.pixels, clean) < 0.8 * 12


@every_filter
@pytest.mark.parametrize("shape", [(1, 1), (2, 3, 9), (33, 20)])
@pytest.mark.parametrize("value", [0, -1000])
def test_a_constant_comes_back_up_to_its_borders(name, shape, value):
    image = np.full(shape, value, np.float32)
    assert baselines.apply(name, image, 5).pixels == pytest.approx(image, abs=1e-3)


@every_filter
def test_padding_is_kept_and_does_not_bleed(name):
    noisy = pair((40, 40))[1]
    valid = np.indices(noisy.shape)[1] > 9
    low, high = (
        baselines.apply(name, np.where(valid, noisy, pad), 12, valid=valid).pixels for pad in (-3e3, 3e3)
    )
    assert (low[~valid] == -3e3).all() and np.array_equal(low[valid], high[valid])


def test_the_hybrid_median_keeps_a_corner_that_the_median_cuts():
    square = np.pad(np.full((8, 8), 50.0), 6)
    assert np.array_equal(baselines.apply("hybrid-median", square, 1).pixels, square)
    assert baselines.apply("median", square, 1).pixels[6, 6] == 0


def test_the_local_wiener_filter_is_scipys_away_from_the_borders():
    noisy = pair((30, 30))[1]
    ours = baselines.apply("local-wiener", noisy, 12).pixels
    assert ours[2:-2, 2:-2] == pytest.approx(signal.wiener(noisy, 5, 144)[2:-2, 2:-2], abs=1e-3)


@pytest.mark.parametrize("name", ["lee", "frost"])
def test_speckle_filters_smooth_dark_and_bright_regions_alike(name):
    clean = np.repeat([20.0, 200.0], 60)[:, np.newaxis] * np.ones(60)
    noisy = clean * np.random.default_rng(0).gamma(16, 1 / 16, clean.shape)
    left = baselines.apply(name, noisy, np.std(noisy - clean)).pixels / clean
    assert left[:50].std() == pytest.approx(left[70:].std(), rel=0.3)
    assert left[70:].std() < 0.25 / 2
