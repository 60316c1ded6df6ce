"""`noise_left` and `detail_lost`, against what the clean image shows."""

import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.structure import local_structure, removal
from tests.engine.calls import denoise

SHAPE, WHITE = (192, 192), NoiseModel("white", 1.0)


def noise(shape=SHAPE, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def scene(shape=SHAPE):
    """Flat on the left, and a fine texture of 3 deviations on the right."""
    texture = ndimage.gaussian_filter(noise(shape, 9), 1.2)
    return 100 + 3 * texture / texture.std() * (np.arange(shape[-1], dtype=np.float32) >= shape[-1] / 2)


def judged(noisy, method="laplace-map", **settings):
    return denoise(noisy, Settings(method, **settings), judge=True).removal


@pytest.mark.parametrize("model_error", [0.7, 1, 1.3])
def test_a_perfect_filter_leaves_no_noise_and_loses_no_detail(model_error):
    found = removal(scene() + noise(), scene(), WHITE.scaled(model_error))
    assert found.noise_left < 0.02 and found.detail_lost < (0.2 if model_error < 1 else 0.04)


@pytest.mark.parametrize("shape", [SHAPE, (6, 96, 96), (96, 5, 96)])
@pytest.mark.parametrize("width", [0.7, 1.5, 4])
def test_the_figures_of_a_linear_filter_are_the_true_ones(shape, width):
    widths = [width * (length > 8) for length in shape]
    clean, added = scene(shape), noise(shape)
    lost, left = clean - ndimage.gaussian_filter(clean, widths), ndimage.gaussian_filter(added, widths)
    found = removal(clean + added, clean - lost + left, WHITE)
    assert found.noise_left == pytest.approx(left.std(), abs=0.06)
    # A slight blur takes only the top of the finest subband, which holds less structure than the whole.
    truth = lost.var() / (lost + added - left).var()
    assert found.structure_share == pytest.approx(truth, abs=0.13 if width < 1 else 0.08)


def test_the_structure_is_found_where_it_was_lost():
    local = local_structure(scene() + noise(), np.full(SHAPE, 100, np.float32), WHITE)
    share = local.structure[0] / local.removed[0]
    assert share[:, :10].mean() < 0.05 and share[:, 14:].mean() == pytest.approx(0.9, abs=0.04)


@pytest.mark.parametrize("preset", ["paper", "standard"])
def test_a_wrong_sigma_is_caught(preset):
    noisy = scene() + noise()
    low, right, high = (judged(noisy, sigma=sigma, preset=preset) for sigma in (0.3, 1, 5))
    assert low.noise_left > 0.8 and right.noise_left < 0.3
    assert right.detail_lost < 0.35 and high.detail_lost > 0.5


def test_less_strength_leaves_that_much_noise():
    assert judged(100 + noise(), strength=0.3).noise_left == pytest.approx(0.71, abs=0.02)
    none = judged(100 + noise(), strength=0)
    assert (none.noise_left, none.detail_lost) == (1, 0)


def test_stripes_and_hot_pixels_are_not_detail():
    noisy = 100 + noise() + 2 * noise(SHAPE[1], 1)
    noisy[5::17, 3::13] = 160
    assert judged(noisy, "ir-hybrid").detail_lost < 0.05


def test_the_rician_bias_is_not_detail():
    clean = np.zeros((16, 64, 64), np.float32)
    clean[..., 32:] = 12
    noisy = np.hypot(clean + noise(clean.shape), noise(clean.shape, 1))
    found = judged(noisy, "nlm3d", noise="rician")
    assert found.structure_share < 0.08 and found.noise_left < 0.25


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_the_unit_does_not_matter(scale):
    noisy = (scene() + noise()).astype(float)
    plain, scaled = judged(noisy, sigma=2), judged(noisy * scale, sigma=2 * scale)
    assert scaled.noise_left == pytest.approx(plain.noise_left, abs=0.01)
    assert scaled.detail_lost == pytest.approx(plain.detail_lost, abs=0.01)


def test_a_mask_limits_detail_lost_to_what_was_changed():
    noisy, settings = scene() + noise(), Settings("laplace-map", sigma=5)
    on_left = np.broadcast_to(np.arange(192) < 80, SHAPE)
    flat, textured = (denoise(noisy, settings, mask=mask, judge=True).removal for mask in (on_left, ~on_left))
    assert flat.detail_lost < 0.05 and textured.detail_lost > 0.6


@pytest.mark.parametrize("preset", ["paper", "standard"])
def test_colour_is_judged_as_a_whole(preset):
    noisy = scene() + noise((3, *SHAPE))
    found = denoise(noisy, Settings("laplace-map", preset), channel_axis=0, judge=True).removal
    assert found.noise_left < 0.3 and found.detail_lost < 0.35


def test_an_image_smaller_than_a_cell_is_not_judged():
    assert judged(noise((6, 40)), sigma=1) is None


def test_a_series_is_judged_on_what_differs_between_its_volumes():
    shape = (24, 4, 40, 40)
    clean = (
        5 * scene(shape[1:]) + (scene(shape[1:]) - 100).transpose(0, 2, 1) * noise(24, 2)[:, None, None, None]
    )
    noisy = clean + noise(shape)
    right, high = (denoise(noisy, Settings("mp-pca", sigma=s), judge=True) for s in (None, 10))
    assert right.removal.noise_left == pytest.approx(np.std(right.pixels - clean), abs=0.12)
    assert right.removal.detail_lost < 0.1 and high.removal.detail_lost > 0.4


@pytest.mark.parametrize("strength", [1, 0.5])
def test_the_figures_are_those_of_the_result_as_it_is_returned(strength):
    noisy = scene() + noise()
    result = denoise(noisy, Settings("laplace-map", strength=strength), judge=True)
    again = removal(noisy, result.pixels, WHITE)
    assert result.removal.noise_left == pytest.approx(again.noise_left, abs=0.01)
    assert result.removal.removed == pytest.approx(np.sum((noisy - result.pixels) ** 2), rel=0.02)


@pytest.mark.parametrize("shape", [SHAPE, (189, 203)])
def test_a_sigma_map_gives_the_noises_energy(shape):
    model = NoiseModel("white", 1.0, np.linspace(0.5, 2, 24, dtype=np.float32) * np.ones((24, 1), np.float32))
    added = noise(shape) * resample(model.sigma_map, shape, box_of(shape, (0, 0)))
    found = removal(added, 0 * added, model)
    assert found.removed == pytest.approx(
        np.sum(added[: shape[0] // 8 * 8, : shape[1] // 8 * 8] ** 2), rel=0.02
    )
    assert found.noise == pytest.approx(found.removed, rel=0.1)
    assert found.structure_share < 0.05
