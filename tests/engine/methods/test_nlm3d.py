import numpy as np
import pytest

from denoise_cli.engine.catalog import PRESETS
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from tests.engine.calls import denoise
from tests.engine.phantoms import gaussian, head, magnitude, rmse

every_preset = pytest.mark.parametrize("preset", PRESETS)


@every_preset
@pytest.mark.parametrize(("variant", "left"), [("pri-nlm", 0.33), ("odct", 0.4), ("ri-nlm", 0.5)])
def test_each_variant_removes_noise_and_rician_bias_blind(preset, variant, left):
    clean = head()
    noisy = magnitude(clean, 15)
    denoised = denoise(noisy, Settings("nlm3d", preset, parameters={"variant": variant}))
    assert denoised.sigma == pytest.approx(15, rel=0.1)
    assert rmse(denoised.pixels, clean) < left * rmse(noisy, clean)
    assert denoised.pixels[clean == 0].mean() < 0.35 * noisy[clean == 0].mean()


@every_preset
def test_negative_values_are_not_rician(preset):
    clean = head() - 100
    result = denoise(gaussian(clean, 10), Settings("nlm3d", preset)).pixels
    assert rmse(result, clean) < 3.5
    assert result.mean() == pytest.approx(clean.mean(), abs=0.2)


@every_preset
@pytest.mark.parametrize("shape", [(1, 64, 64), (2, 64, 61), (3, 64, 64), (64, 64, 1)])
def test_thin_volumes_are_denoised(preset, shape):
    clean = head(shape, air=False)
    assert rmse(denoise(gaussian(clean, 10), Settings("nlm3d", preset)).pixels, clean) < 6


@every_preset
@pytest.mark.parametrize("sigma", [None, 5])
@pytest.mark.parametrize("shape", [(1, 1), (1, 7), (2, 2, 2), (5, 1, 3), (1, 1, 200), (5, 5, 5)])
def test_tiny_volumes_come_back_finite(preset, sigma, shape):
    noisy = gaussian(np.full(shape, 100), 5)
    result = denoise(noisy, Settings("nlm3d", preset, sigma=sigma)).pixels
    assert result.shape == shape
    assert np.abs(result - 100).max() <= np.abs(noisy - 100).max() + 1


@every_preset
@pytest.mark.parametrize("value", [0, -3, 1e9])
def test_a_constant_volume_is_returned_with_a_note(preset, value):
    flat = np.full((9, 10, 11), value, np.float32)
    denoised = denoise(flat, Settings("nlm3d", preset))
    np.testing.assert_array_equal(denoised.pixels, flat)
    assert "no noise could be measured" in denoised.notes[0]


@every_preset
def test_threads_do_not_change_the_result(preset):
    noisy = magnitude(head((52, 60, 24)), 10)
    results = []
    for threads in (1, 3):
        with thread_limit(threads):
            results.append(denoise(noisy, Settings("nlm3d", preset)).pixels)
    np.testing.assert_array_equal(*results)


@every_preset
def test_more_strength_removes_more(preset):
    noisy = gaussian(head((20, 32, 32)), 10)
    removed = [rmse(denoise(noisy, Settings("nlm3d", preset, strength=k)).pixels, noisy) for k in (0.5, 1, 2)]
    assert removed[0] < removed[1] < removed[2]
