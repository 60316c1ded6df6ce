import math

import numpy as np
import pytest
from scipy import stats

from denoise_cli.engine.noise.simulate import KINDS, Recipe, add_noise

FLAT = np.full((300, 300), 100.0)
RECIPES = [
    Recipe("white", sigma=5),
    Recipe("correlated", sigma=5),
    Recipe("poisson", peak=400),
    Recipe("rician", sigma=5),
    Recipe("speckle", looks=4),
    Recipe("log-speckle", sigma=5),
]


def neighbour_correlation(field, axis):
    return np.corrcoef(field.ravel(), np.roll(field, 1, axis).ravel())[0, 1]


def test_every_kind_is_tested():
    assert tuple(recipe.kind for recipe in RECIPES) == KINDS


@pytest.mark.parametrize("recipe", [*RECIPES, Recipe("speckle"), Recipe("log-speckle", sigma=5, looks=3)])
def test_mean_and_deviation(recipe):
    expected = 100 * math.sqrt((4 / math.pi - 1) / (recipe.looks or 1)) if recipe.kind == "speckle" else 5
    noisy = add_noise(FLAT, recipe, seed=1)
    assert noisy.std() == pytest.approx(expected, rel=0.03)
    assert noisy.mean() == pytest.approx(100, abs=0.05 * expected)


@pytest.mark.parametrize("recipe", RECIPES)
def test_the_seed_decides_the_noise_and_invalid_pixels_stay(recipe):
    image = np.arange(2 * 20 * 30 * 3, dtype=np.float32).reshape(2, 20, 30, 3)
    image[0, 9, 9] = np.nan
    before, mask = image.copy(), np.indices((20, 30))[0] > 4
    first, again, other = (
        add_noise(image, recipe, seed=seed, mask=mask, channel_axis=-1) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    np.testing.assert_array_equal(image, before)
    np.testing.assert_array_equal(first[:, ~mask], image[:, ~mask])
    np.testing.assert_array_equal(np.isnan(first), np.isnan(image))
    assert np.mean(first[:, mask] != other[:, mask]) > 0.9
    assert first.dtype == np.float32
    assert np.isfinite(add_noise([[0]], recipe, seed=0)).all()


def test_grain():
    white, correlated, b_mode = (add_noise(FLAT, RECIPES[index], seed=0) for index in (0, 1, 5))
    assert abs(neighbour_correlation(white, 0)) < 0.02
    assert neighbour_correlation(correlated, 0) == pytest.approx(math.exp(-1 / 4), abs=0.02)
    assert neighbour_correlation(b_mode, 1) > neighbour_correlation(b_mode, 0) + 0.2
    assert stats.skew(b_mode.ravel()) == pytest.approx(-1.14, abs=0.1)


def test_rician_noise_in_air_is_rayleigh():
    noisy = add_noise(0 * FLAT, Recipe("rician", sigma=5), seed=0)
    assert stats.kstest(noisy.ravel(), stats.rayleigh(scale=5).cdf).statistic < 0.01
    with pytest.raises(ValueError, match="down to -100"):
        add_noise(-FLAT, Recipe("rician", sigma=5), seed=0)


def test_poisson_counts_start_at_the_lowest_negative_value():
    hu = np.zeros((300, 300))
    hu[0] = -1000
    noisy = add_noise(hu, Recipe("poisson", peak=100), seed=0)
    assert (noisy[0] == -1000).all()
    assert noisy[1:].std() == pytest.approx(100, rel=0.02)


def test_log_speckle_defaults_to_a_70_decibel_display():
    image = FLAT.copy()
    image[0, :2] = 0, 70
    assert (add_noise(image, Recipe("log-speckle"), seed=0) - image).std() == pytest.approx(
        5.57 / 0.7, rel=0.03
    )


@pytest.mark.parametrize(
    ("kind", "amounts", "message"),
    [
        ("pink", {}, "one of white"),
        ("white", {}, "needs --sigma"),
        ("poisson", {"sigma": 1}, "takes --peak, not --sigma"),
        ("white", {"sigma": math.nan}, "finite"),
        ("poisson", {"peak": 0}, "above 0"),
        ("speckle", {"looks": 1.5}, "whole number"),
    ],
)
def test_bad_recipes(kind, amounts, message):
    with pytest.raises(ValueError, match=message):
        Recipe(kind, **amounts)
