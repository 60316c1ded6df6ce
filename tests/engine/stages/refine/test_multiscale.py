import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.stages.refine import multiscale, schedules
from denoise_cli.engine.stages.refine.multiscale import refine
from tests.engine.stages.refine.scenes import blurred, error, grain, scene, white

SHAPES = [(130, 97), (34, 40, 37)]
NOISE = NoiseModel("white", 15)


def noisy_scene(shape):
    clean = scene(*shape)
    return clean, clean + white(shape, NOISE.sigma)


@pytest.mark.parametrize("shape", SHAPES)
def test_it_leaves_under_a_third_of_the_noise_and_keeps_the_mean(shape):
    clean, noisy = noisy_scene(shape)
    result = refine(noisy, blurred(noisy), NOISE)
    assert error(result, clean) < NOISE.sigma / 3
    assert result.mean() == pytest.approx(noisy.mean(), abs=0.15)


@pytest.mark.parametrize("shape", SHAPES)
def test_threads_do_not_change_a_bit(shape):
    _, noisy = noisy_scene(shape)
    results = []
    for threads in (1, 3):
        with thread_limit(threads):
            results.append(refine(noisy, blurred(noisy), NOISE))
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize(("scale", "offset"), [(1e-20, 0), (1e20, 0), (1, -30000), (-3, 5)])
def test_units_do_not_matter(scale, offset):
    clean, noisy = noisy_scene((64, 64))
    plain = refine(noisy, blurred(noisy), NOISE)
    moved = noisy * np.float32(scale) + np.float32(offset)
    result = (refine(moved, blurred(moved), NoiseModel("white", 15 * abs(scale))) - offset) / scale
    # Rounding changes some matches, so the results are as good without being equal.
    assert error(result, clean) == pytest.approx(error(plain, clean), rel=0.03)
    assert error(result, plain) < 0.05 * NOISE.sigma


@given(st.lists(st.integers(1, 35), min_size=2, max_size=3), st.booleans())
def test_any_size_comes_back_within_its_range(shape, correlated):
    _, noisy = noisy_scene(shape)
    noise = NoiseModel(
        "white", 15, np.ones((2,) * len(shape), np.float32), np.ones((8, 8)) if correlated else None
    )
    result = refine(noisy, blurred(noisy), noise)
    assert (result.shape, result.dtype) == (noisy.shape, np.float32)
    assert noisy.min() - 15 <= result.min() <= result.max() <= noisy.max() + 15


@pytest.mark.parametrize("spectrum", [None, grain((8, 8), 1, (2, 2))[1]])
@pytest.mark.parametrize("sigma", [0, 1e-4, 1e-2])
def test_noise_far_under_the_contrast_changes_no_more_than_itself(sigma, spectrum):
    noisy = scene(64, 64) + white((64, 64), sigma)
    result = refine(noisy, noisy, NoiseModel("white", sigma, spectrum=spectrum))
    assert abs(result - noisy).max() <= 6 * sigma


@pytest.mark.parametrize("shape", SHAPES)
def test_invalid_pixels_have_no_say(shape):
    clean, noisy = noisy_scene(shape)
    valid = np.indices(shape)[-2:].sum(axis=0) > 30
    guide = blurred(noisy)
    result = refine(np.where(valid, noisy, np.float32(1e6)), guide, NOISE, valid)
    np.testing.assert_array_equal(result[~valid], guide[~valid])
    assert error(result[valid], clean[valid]) < NOISE.sigma / 3


@pytest.mark.parametrize("shape", SHAPES)
def test_the_spectrum_is_followed(shape):
    clean, (noise, spectrum) = scene(*shape), grain(shape, 15, (0.6, 2))
    errors = [
        error(
            refine(clean + noise, blurred(clean + noise), NoiseModel("correlated", 15, spectrum=told)), clean
        )
        for told in (spectrum, spectrum.T, None)
    ]
    assert errors[0] < 0.85 * min(errors[1:])


def test_the_profile_is_followed():
    clean, sigma_map = scene(96, 96), np.array([[0.2, 0.2, 1.4, 1.4]], np.float32)
    noisy = clean + white(clean.shape, 15) * sigma_map.repeat(24, axis=1)
    told, even = (refine(noisy, blurred(noisy), NoiseModel("white", 15, own)) for own in (sigma_map, None))
    for side in (np.s_[:, :30], np.s_[:, 66:]):
        assert error(told[side], clean[side]) < 0.7 * error(even[side], clean[side])


@pytest.mark.parametrize(("shape", "side"), [((96, 160), 80), ((24, 30, 60), 30)])
def test_tiles_leave_no_seam_and_progress_adds_up(shape, side, monkeypatch):
    clean, noisy = noisy_scene(shape)
    whole = refine(noisy, blurred(noisy), NOISE)
    monkeypatch.setitem(multiscale._TILE_SIDE, len(shape), side)
    monkeypatch.setattr(multiscale, "_WHOLE_VOLUME", 0)
    shares = []
    with progress.listening(shares.append):
        tiled = refine(noisy, blurred(noisy), NOISE)
    assert sum(shares) == pytest.approx(1)
    jumps = [np.diff(image - clean)[..., side - 1].std() for image in (tiled, whole)]
    assert jumps[0] < jumps[1] + 0.05 * NOISE.sigma
    assert error(tiled, clean) < 1.1 * error(whole, clean)


@pytest.mark.parametrize("schedule", [schedules.WHITE, schedules.SMOOTH])
def test_pure_noise_gives_no_texture_and_a_lone_spot_stays(schedule):
    clean = np.zeros((96, 96), np.float32)
    clean[40:42, 50:52] = 8 * NOISE.sigma
    noisy = clean + white(clean.shape, NOISE.sigma)
    result = refine(noisy, blurred(noisy), NOISE, schedule=schedule)
    assert result[:30].std() < 0.06 * NOISE.sigma
    assert result[40:42, 50:52].mean() > 6 * NOISE.sigma
