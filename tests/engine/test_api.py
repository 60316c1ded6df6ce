import inspect

import imageio.v3 as iio
import numpy as np
import pytest

import denoise_cli
from denoise_cli.engine.catalog import METHODS, PRESETS
from denoise_cli.engine.runtime.threads import each, thread_limit
from tests.engine.scenes import noise, psnr, scene

NAMES = [method.identifier for method in METHODS.values()]


# A series has tests of its own.
@pytest.fixture(params=[name for name in NAMES if name != "mp_pca"])
def method(request):
    return getattr(denoise_cli, request.param)


@pytest.fixture(params=PRESETS)
def preset(request):
    return request.param


def test_noise_is_removed_and_the_input_is_untouched(method, preset):
    noisy = (scene() + 12 * noise((96, 112))).astype(np.float32)
    kept = noisy.copy()
    result = method(noisy, preset=preset)
    assert result.dtype == np.float32
    assert psnr(result, scene()) > psnr(noisy, scene()) + 4
    np.testing.assert_array_equal(noisy, kept)


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1), (2, 3), (37, 53), (2, 17, 19)])
@pytest.mark.parametrize("offset", [0, -500, 500])
@pytest.mark.parametrize("sigma", [None, 10])
def test_tiny_odd_and_negative_images_stay_finite(method, preset, shape, offset, sigma):
    image = 10 * noise(shape) + offset
    result = method(image, preset=preset, sigma=sigma)
    assert result.shape == shape
    assert abs(result - offset).max() < 60


@pytest.mark.parametrize("value", [0, -7, 30000])
def test_a_constant_image_is_returned(method, preset, value):
    image = np.full((40, 41), value, np.float32)
    result = method(image, preset=preset)
    assert not np.shares_memory(result, image)
    np.testing.assert_allclose(result, value, rtol=1e-6)


def test_threads_do_not_change_the_result(method, preset):
    image = scene((480, 600)) + 12 * noise((480, 600))
    results = []
    for threads in (1, 3):
        with thread_limit(threads):
            results.append(method(image, preset=preset))
    np.testing.assert_array_equal(*results)


def test_masked_and_missing_pixels_come_back_and_do_not_bleed(method, preset):
    image = scene() + 12 * noise((96, 112))
    mask = np.broadcast_to(np.arange(112) > 20, image.shape)
    image[60, 60] = np.nan
    one, other = (
        method(np.where(mask, image, padding), mask=mask, preset=preset) for padding in (-2000, 9000)
    )
    assert (one[~mask] == -2000).all()
    assert np.isnan(one).sum() == 1
    np.testing.assert_array_equal(one[mask], other[mask])


def test_strength_scales_what_is_removed(method):
    image = (scene() + 12 * noise((96, 112))).astype(np.float32)
    none, half, usual, double = (image - method(image, strength=strength) for strength in (0, 0.5, 1, 2))
    assert not none.any()
    np.testing.assert_allclose(half, usual / 2, atol=1e-4)
    assert double.std() > usual.std()


def test_leading_axes_are_a_stack():
    stack = scene() + noise((2, 96, 112)) * [[[5]], [[20]]]
    np.testing.assert_array_equal(denoise_cli.laplace_map(stack)[1], denoise_cli.laplace_map(stack[1]))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"preset": "fast"}, "preset must be one of"),
        ({"sigma": -1}, "sigma must be"),
        ({"strength": float("nan")}, "strength must be"),
        ({"levels": 0}, "levels must be a whole number from 1"),
        ({"noise": "rician"}, "noise must be one of"),
        ({"mask": np.ones((3, 3))}, "the mask has shape"),
        ({"spacing": (1,)}, "spacing must be"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(ValueError, match=cause):
        denoise_cli.laplace_map(scene(), **options)


@pytest.mark.parametrize("entry", METHODS.values(), ids=NAMES)
def test_functions_and_commands_share_their_defaults(entry):
    own = list(inspect.signature(getattr(denoise_cli, entry.identifier)).parameters.values())[9:]
    defaults = {"despike": False} | {one.name: one.default for one in entry.parameters}
    # What an array's leading axes are, only the caller can say.
    defaults |= dict.fromkeys(["axes", *(name for name in defaults if name.startswith("across_"))])
    defaults |= dict.fromkeys(["profile", "sigma_map", *["phase"] * (entry.dimensions > 2)])
    assert {one.name: one.default for one in own} == defaults


def test_an_error_on_any_thread_reaches_the_caller():
    with thread_limit(2), pytest.raises(ZeroDivisionError):
        each(lambda value: 1 / value, [3, 2, 1, 0, 5])


@pytest.mark.parametrize("preset", ["paper", "standard"])
@pytest.mark.parametrize(
    ("name", "table"),
    [
        ("laplace_map", {10: 32.62, 20: 30.85, 30: 28.83, 40: 27.38, 50: 26.52}),
        ("ir_hybrid", {40: 22.93, 50: 22.65, 60: 22.37, 70: 22.08}),
    ],
)
def test_lena_reaches_the_papers_tables(data, name, table, preset):
    clean = iio.imread(data / "photo" / "08.png").astype(np.float32)
    for sigma, published in table.items():
        assert (
            psnr(getattr(denoise_cli, name)(clean + sigma * noise(clean.shape), preset=preset), clean)
            >= published
        )
