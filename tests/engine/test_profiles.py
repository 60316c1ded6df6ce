"""Noise that is measured once, or given as a map."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import denoise_cli
from denoise_cli.engine import profiling
from denoise_cli.engine.catalog import METHODS, VOLUME
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.known.models import variance_at
from denoise_cli.engine.noise.plane.power_spectrum import total_variance
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.profile import Curve
from denoise_cli.engine.profile_file import as_json, from_json
from denoise_cli.engine.settings import Settings

SIDE = 192


def white(seed, shape=(SIDE, SIDE)):
    return np.random.default_rng(seed).standard_normal(shape)


def blurred(seed, width, shape=(SIDE, SIDE)):
    values = ndimage.gaussian_filter(white(seed, shape), width, mode="wrap")
    return values / values.std()


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


TEXTURE = 120 + 25 * blurred(100, 0.8)
STEPS = np.repeat([20.0, 60, 120, 200], SIDE // 4) * np.ones((SIDE, 1))


def of_repeats(*frames, **known):
    return profiling.from_repeats([Image.of(frame, **known) for frame in frames])


@pytest.fixture(scope="module")
def profile():
    return of_repeats(TEXTURE + 5 * white(0), TEXTURE + 5 * white(1))


@pytest.fixture(scope="module")
def stored(profile, tmp_path_factory):
    (path := tmp_path_factory.mktemp("profile") / "device.json").write_bytes(as_json(profile))
    return path


@pytest.mark.parametrize(("shift", "gain"), [((0, 0), 1), ((3, -2), 1), ((0.4, -1.3), 1), ((0.5, 0.5), 1.08)])
def test_shifts_and_drift_between_repeats_are_not_noise(shift, gain):
    moved = gain * ndimage.shift(TEXTURE, shift, mode="reflect") + 4
    found = of_repeats(TEXTURE + 5 * white(0), moved + 5 * white(1))
    assert (found.kind, found.sigma) == ("white", pytest.approx(5, rel=0.04))


def test_a_thing_that_moves_between_repeats_is_not_noise():
    second = TEXTURE + 5 * white(1)
    second[60:80, 60:80] += 90
    assert of_repeats(TEXTURE + 5 * white(0), second).sigma == pytest.approx(5, rel=0.06)


def test_the_spectrum_is_measured_without_caps():
    found = of_repeats(TEXTURE + 8 * blurred(0, 1.5), TEXTURE + 8 * blurred(1, 1.5))
    assert (found.kind, found.sigma) == ("correlated", pytest.approx(8, rel=0.06))
    # A Gaussian blur of deviation w gives the correlation exp(-lag² / 4w²).
    np.testing.assert_allclose(found.correlation[1:], [np.exp(-(np.arange(4) ** 2) / 9)] * 2, atol=0.05)


def test_the_variance_follows_the_brightness():
    found = of_repeats(*(np.random.default_rng(seed).poisson(STEPS) for seed in range(4)))
    assert found.kind == "poisson"
    levels = np.array([20, 60, 120, 200, 400])
    np.testing.assert_allclose(variance_at(found.curves[0], levels), levels, rtol=0.12)


def test_a_curve_that_levels_off_is_not_continued_upwards():
    curve = Curve((10, 50, 100, 200), (43, 90, 100, 101))
    assert variance_at(curve, np.array([900])) == 101


def test_the_covariance_of_the_channels_is_measured():
    def shot(seed):
        own = white(seed, (3, SIDE, SIDE))
        return TEXTURE + np.stack([3 * own[0], 4 * (0.6 * own[0] + 0.8 * own[1]), 6 * own[2]])

    found = of_repeats(shot(0), shot(1), channel_axis=0)
    assert [curve.variance[0] for curve in found.curves] == pytest.approx([9, 16, 36], rel=0.06)
    spectrum = np.array(found.spectrum)
    pairs = [total_variance(spectrum[..., 0, 1]), total_variance(spectrum[..., 1, 2])]
    assert pairs == pytest.approx([0.6, 0], abs=0.03)
    result = denoise(
        Image.of(shot(2), channel_axis=0), Settings("laplace-map", profile=found), noise_map=True
    )
    assert result.sigma == pytest.approx(np.sqrt(61 / 3), rel=0.05)


def test_the_correlation_between_slices_comes_from_volumes():
    scans = [100 + 6 * blurred(seed, (0.8, 0, 0), (24, 64, 64)) for seed in range(2)]
    found = of_repeats(*scans, axes=VOLUME)
    assert [row[1] for row in found.correlation] == pytest.approx([np.exp(-1 / 2.56), 0, 0], abs=0.04)


def test_clean_twins_and_pooled_estimates_give_the_level():
    twins = profiling.from_twins([(Image.of(TEXTURE + 5 * white(0)), Image.of(TEXTURE))])
    scenes = [STEPS + 5 * white(0), STEPS.T + 5 * white(1), 3 * TEXTURE + 5 * white(2)]
    pooled = profiling.from_estimates(map(Image.of, scenes))
    assert (twins.source, pooled.source) == ("reference", "blind")
    assert twins.sigma == pytest.approx(5, rel=0.03)
    assert np.sqrt(variance_at(pooled.curves[0], np.array([20, 60]))) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize(
    ("frames", "cause"),
    [
        ([TEXTURE], "needs two"),
        ([TEXTURE, TEXTURE], "do not differ"),
        ([STEPS + white(0), TEXTURE], "same scene"),
    ],
)
def test_what_are_not_repeats_is_refused(frames, cause):
    with pytest.raises(profiling.Unmeasurable, match=cause):
        of_repeats(*frames)


def test_a_profile_tells_texture_from_noise(profile):
    noisy = TEXTURE + 5 * white(2)
    result = denoise(Image.of(noisy), Settings("laplace-map", profile=profile))
    assert result.sigma == pytest.approx(5, rel=0.05)
    assert rms(result.pixels - TEXTURE) < 0.92 * rms(noisy - TEXTURE)


@pytest.mark.parametrize("preset", ["paper", "standard", "best"])
@pytest.mark.parametrize("method", METHODS)
def test_every_method_takes_a_profile_and_a_sigma_map(method, preset, profile):
    shape = {2: (64, 64), 3: (12, 40, 40), 4: (8, 8, 24, 24)}[METHODS[method].dimensions]
    image = Image.of(100 + 6.5 * white(3, shape), ("stack", *VOLUME)[-len(shape) :])
    by_profile = denoise(image, Settings(method, preset, profile=profile))
    by_map = denoise(replace(image, sigma_map=np.full(shape, 4, np.float32)), Settings(method, preset))
    assert [by_profile.sigma, by_map.sigma] == pytest.approx([profile.sigma, 4], rel=0.02)


def test_sigma_sets_the_level_and_keeps_the_shape():
    found = of_repeats(*(np.random.default_rng(seed).poisson(STEPS) for seed in range(2)))
    result = denoise(
        Image.of(STEPS + white(0)), Settings("laplace-map", sigma=2, profile=found), noise_map=True
    )
    assert rms(result.sigma_map) == pytest.approx(2, rel=0.02)
    assert result.sigma_map[:, -20].mean() / result.sigma_map[:, 20].mean() == pytest.approx(
        10**0.5, rel=0.08
    )


def test_an_image_with_far_less_noise_is_denoised_blind(stored):
    quiet = STEPS + 1.5 * white(4)
    with pytest.warns(UserWarning, match="does not fit the profile"):
        result = denoise_cli.laplace_map(quiet, profile=stored)
    assert np.array_equal(result, denoise_cli.laplace_map(quiet))
    with pytest.warns(UserWarning, match="for 1 channel and the image has 3"):
        denoise_cli.laplace_map(100 + 5 * white(0, (32, 32, 3)), channel_axis=-1, profile=stored)


def test_an_estimate_serves_as_a_profile():
    flat = denoise_cli.estimate_noise(100 + 5 * white(0))
    noisy = TEXTURE + 5 * white(1)
    assert rms(denoise_cli.laplace_map(noisy, profile=flat) - TEXTURE) < 0.92 * 5
    with pytest.raises(ValueError, match="no noise was found"):
        denoise_cli.laplace_map(noisy, profile=denoise_cli.estimate_noise(np.ones((32, 32))))


def test_a_profile_leaves_no_rician_floor_in_air():
    ball = 400.0 * (sum(np.square(axis - 23.5) for axis in np.ogrid[:48, :48, :48]) < 15**2)

    def scan(seed):
        return np.hypot(ball + 30 * white(seed, ball.shape), 30 * white(seed + 10, ball.shape))

    known = {"axes": VOLUME, "modality": "MR"}
    result = denoise(
        Image.of(scan(2), **known), Settings("nlm3d", profile=of_repeats(scan(0), scan(1), **known))
    )
    assert result.sigma == pytest.approx(30, rel=0.05)
    assert result.pixels[:6].mean() < 0.25 * scan(2)[:6].mean()


def test_a_sigma_map_is_followed_and_its_zeros_are_left_alone():
    deviations = np.where(np.arange(SIDE) < SIDE // 2, 2, 12) * np.ones((SIDE, 1))
    noisy, stated = TEXTURE + deviations * white(0), deviations.copy()
    stated[:20], stated[20:30] = 0, np.nan
    removed = noisy.astype(np.float32) - denoise_cli.laplace_map(noisy, sigma_map=stated)
    assert not removed[:30].any()
    assert rms(removed[40:, :80]) < 2 and 5 < rms(removed[40:, 110:]) < 12
    with pytest.raises(ValueError, match="negative"):
        denoise_cli.laplace_map(noisy, sigma_map=-deviations)


def test_a_noise_map_given_back_gives_the_same_result():
    series = 300 * blurred(9, 3, (10, 24, 24)) * np.linspace(1, 0.4, 20)[:, None, None, None]
    image = Image.of(2000 + series + 10 * white(0, series.shape), ("stack", *VOLUME))
    first = denoise(image, Settings("mp-pca"), noise_map=True)
    again = denoise(replace(image, sigma_map=first.sigma_map), Settings("mp-pca"))
    assert rms(first.pixels - again.pixels) < 0.01 * first.sigma


def test_frames_of_a_uniform_scene_give_the_sensors_pattern_and_bad_pixels():
    pattern, bad = 4 * white(50) + 5 * white(51, SIDE), ((7, 9), (100, 3), (150, 151))

    def frame(scene, seed):
        pixels = scene + pattern + 2 * white(seed)
        pixels[*np.transpose(bad)] = 0, 230, pixels[150, 151] + 60
        return pixels

    found = of_repeats(*(frame(100 + seed, seed) for seed in range(12)))
    assert found.sensor.bad_pixels == bad and found.sigma == pytest.approx(2, rel=0.04)
    settings = Settings("ir-hybrid", profile=from_json(as_json(found)))
    result = denoise(Image.of(frame(TEXTURE, 99)), settings)
    assert rms(result.pixels - TEXTURE) < 2.4 < 6 < pattern.std()


@pytest.mark.parametrize("scene", [TEXTURE, STEPS, 100 + 20 * blurred(7, 0.5), 100 + 0 * STEPS])
def test_a_scene_is_not_taken_for_a_sensors_pattern(scene):
    assert of_repeats(*(scene + 3 * white(seed) for seed in range(10))).sensor is None


# Format version 1. It must open in every later release, with this digest, which records hold.
VERSION_1 = {
    "format": "denoise-noise-profile",
    "version": 1,
    "source": "repeats",
    "images": 2,
    "modality": "MR",
    "kind": "poisson",
    "sigma": 5,
    "channels": [{"brightness": [10, 100], "variance": [4, 40]}],
    "correlation": {"z": None, "y": [1, 0, 0, 0], "x": [1, 0.02, 0, 0]},
    "spectrum": [[[[1]]] * 6] * 5,
    "sensor": {"bad_pixels": [[1, 0]], "pattern": [[0.5, -0.5], [0.25, 0]]},
}


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_format_version_1_opens_however_it_was_saved(encoding):
    text = json.dumps(VERSION_1 | {"comment": "Gerät 2"}, indent=4, sort_keys=True, ensure_ascii=False)
    found = from_json(text.replace("\n", "\r\n").encode(encoding))
    assert found.curves == (Curve((10, 100), (4, 40)),) and found.sensor.bad_pixels == ((1, 0),)
    assert found.digest == "bcecb1011bd2"
    assert from_json(as_json(found)) == found


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"version": 2}, "later release"),
        ({"format": "other"}, "not a noise profile"),
        ({"channels": [{"brightness": [2, 1], "variance": [1, 1]}]}, "brightness must be rising"),
        ({"channels": [{"brightness": [1], "variance": [-1]}]}, "variance must be over 0"),
        ({"channels": [{"brightness": [1], "variance": [float("nan")]}]}, "finite numbers"),
        ({"spectrum": [[[[0]]] * 6] * 5}, "positive"),
        ({"correlation": {"y": [1, 2, 0, 0], "x": [1, 0, 0, 0]}}, "from -1 to 1"),
        ({"sensor": {"bad_pixels": [[5, 0]], "pattern": [[0]]}}, "bad_pixels"),
    ],
)
def test_a_wrong_profile_gets_its_cause(change, cause):
    with pytest.raises(ValueError, match=cause):
        from_json(json.dumps(VERSION_1 | change).encode())


_VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(["y", "pattern"]), inner),
    max_leaves=5,
)


@given(st.sampled_from(["channels", "correlation", "spectrum", "format", "kind", "source"]), _VALUES)
def test_any_damage_is_refused_in_one_line(key, value):
    with pytest.raises(ValueError, match=r"^[^\n]*profile[^\n]*$"):
        from_json(json.dumps(VERSION_1 | {key: value}).encode())
