"""Frames that are denoised with those before and after them."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import denoise_cli
from denoise_cli.engine.image import Image
from denoise_cli.engine.pipeline import measure
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.artefacts.fixed_pattern import learn_pattern
from denoise_cli.engine.stages.neighbours.motion import find_flow
from denoise_cli.engine.stages.neighbours.warp import mismatch, warped, with_margin

SIDE = 96
METHODS = ["laplace_map", "ct_mixture", "ir_hybrid", "pixon_diffusion", "nlm3d"]


def scene(seed=0, side=2 * SIDE):
    """Blobs with sharp edges, and a fine texture in some of them."""
    random = np.random.default_rng(seed)
    blobs, texture = (ndimage.gaussian_filter(random.standard_normal((side, side)), s) for s in (6, 0.9))
    return ndimage.gaussian_filter(100 + (blobs > 0) * (50 + 40 * texture), 0.6)


def panned(count=11, speed=(0.6, 1.7), seed=0):
    picture = scene(seed)
    shifts = (np.multiply(speed, -t) - 8 for t in range(count))
    return np.stack([ndimage.shift(picture, shift, mode="reflect")[:SIDE, :SIDE] for shift in shifts])


def with_noise(clean, sigma=12, seed=1):
    return np.random.default_rng(seed).normal(clean, sigma).astype(np.float32)


def errors(result, clean):
    """In dB, by frame."""
    return 10 * np.log10(np.mean((result - clean).reshape(len(clean), -1) ** 2, axis=1))


def gains(noisy, clean, method="laplace_map", axes="TYX", **options):
    """Over frame by frame."""
    function = getattr(denoise_cli, method)
    alone = function(noisy, axes=axes, across_frames=False, **options)
    return errors(alone, clean) - errors(function(noisy, axes=axes, **options), clean)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gains_on_a_moving_scene(method):
    clean = panned()
    assert gains(with_noise(clean), clean, method).min() > 1.5


def test_best_gains_more():
    clean = panned()
    standard, best = (
        denoise_cli.laplace_map(with_noise(clean), axes="TYX", preset=p) for p in ("standard", "best")
    )
    assert np.mean(errors(standard, clean) - errors(best, clean)) > 0.2


def test_depth_is_treated_as_time_is():
    noisy = with_noise(panned(6))
    in_time = denoise_cli.laplace_map(noisy, axes="TYX")
    np.testing.assert_array_equal(denoise_cli.laplace_map(noisy, axes="ZYX"), in_time)
    np.testing.assert_array_equal(denoise_cli.laplace_map(noisy, across_slices=True), in_time)
    np.testing.assert_array_equal(denoise_cli.laplace_map(noisy, across_frames=True), in_time)
    np.testing.assert_array_equal(denoise_cli.laplace_map(noisy.T, axes="XYT"), in_time.T)


@pytest.mark.parametrize("options", [{}, {"axes": "TYX", "preset": "paper"}, {"axes": "CYX"}])
def test_a_plain_stack_the_paper_and_channels_use_no_neighbours(options):
    noisy = with_noise(panned(3))
    alone = denoise_cli.laplace_map(noisy[1], preset=options.get("preset", "standard"))
    np.testing.assert_allclose(denoise_cli.laplace_map(noisy, **options)[1], alone, atol=0.5)


def test_colour_frames_gain():
    clean = np.stack([panned(7), panned(7, seed=1), panned(7) / 2], axis=-1)
    assert gains(with_noise(clean), clean, axes="TYXC").min() > 1


def test_magnitude_volumes_gain_and_lose_their_floor():
    volume = np.pad(panned(12, (0.2, 0.2))[:, :40, :40], ((0, 0), (12, 12), (12, 12)))
    clean = np.stack([volume] * 6)
    noisy = np.hypot(with_noise(clean), with_noise(0 * clean, seed=2))
    assert gains(noisy, clean, "nlm3d", "TZYX").min() > 1
    assert denoise_cli.nlm3d(noisy, axes="TZYX")[..., :8].mean() < 0.3 * noisy[..., :8].mean()


def test_a_cut_leaves_no_ghost():
    clean = np.concatenate([panned(5), panned(5, seed=1)])
    result = denoise_cli.laplace_map(with_noise(clean), axes="TYX")
    other = clean[5] - clean[4]
    assert abs(np.sum((result[4] - clean[4]) * other) / np.sum(other**2)) < 0.01
    assert gains(with_noise(clean), clean).min() > 0.5


def test_unrelated_frames_come_out_as_they_would_alone():
    clean = np.stack([scene(seed) for seed in range(7)])
    assert gains(with_noise(clean), clean).min() > -0.1


@pytest.mark.parametrize("preset", ["standard", "best"])
def test_a_spot_in_one_frame_stays_there(preset):
    noisy, spots = with_noise(panned(9)), np.zeros((9, SIDE, SIDE))
    spots[4, 14::22, 14::22] = 1
    spots = ndimage.gaussian_filter(spots, (0, 1.2, 1.2))
    spots *= 7 * 12 / spots.max()
    without, with_them = (
        denoise_cli.laplace_map(x, axes="TYX", preset=preset) for x in (noisy, noisy + spots)
    )
    shown = np.sum((with_them - without) * spots[4], axis=(1, 2)) / np.sum(spots**2)
    assert shown[4] > 0.85
    assert abs(np.delete(shown, 4)).max() < 0.05


def test_a_regions_mean_keeps_its_curve():
    curve = np.array([0, 0, 0, 2, 30, 60, 35, 15, 6, 2, 0, 0])
    disc = np.hypot(*(np.indices((SIDE, SIDE)) - SIDE / 2)) < 14
    clean = panned(12, (0, 0)) + curve[:, np.newaxis, np.newaxis] * disc
    result = denoise_cli.laplace_map(with_noise(clean), axes="TYX")
    assert abs((result - clean)[:, ndimage.binary_erosion(disc, iterations=2)].mean(axis=1)).max() < 1.5


def test_repeated_frames_count_once():
    clean = panned(6)
    assert gains(with_noise(clean).repeat(2, axis=0), clean.repeat(2, axis=0)).min() > 1
    same = np.stack([with_noise(clean[0])] * 6)
    np.testing.assert_allclose(gains(same, clean[:1].repeat(6, axis=0)), 0, atol=0.01)


@pytest.mark.parametrize("memory", [0.5, 0.9])
def test_noise_that_the_camera_has_averaged_over_time_is_measured_in_full(memory):
    clean, noise = panned(11, (0, 0)), np.random.default_rng(0).standard_normal((11, SIDE, SIDE))
    for t in range(1, len(noise)):
        noise[t] = memory * noise[t - 1] + (1 - memory**2) ** 0.5 * noise[t]
    image = Image.of(clean + 12 * noise, ("time", "space", "space"))
    assert measure(image, Settings("laplace-map")).sigma == pytest.approx(12, rel=0.2)
    assert gains(clean + 12 * noise, clean).min() > 0


@pytest.mark.parametrize("method", ["pixon_diffusion", "laplace_map"])
def test_speckle_that_stands_still_still_goes(method):
    clean = panned(8, (0, 0))
    speckle = np.random.default_rng(0).rayleigh((2 / np.pi) ** 0.5, clean.shape[1:])
    assert gains(with_noise(clean * speckle, 3), clean, method).min() > -0.3


def test_a_sensors_pattern_is_not_kept_as_texture():
    pattern = np.random.default_rng(0).normal(0, 10, (SIDE, SIDE))
    for clean in (panned(), panned(speed=(0, 0))):
        assert gains(with_noise(clean + pattern, 4), clean).mean() > -0.1


def test_ir_hybrid_learns_the_pattern_of_a_moving_camera():
    random, clean = np.random.default_rng(0), panned(16)
    pattern = random.normal(0, 8, (SIDE, SIDE)) + random.normal(0, 5, SIDE)
    noisy = with_noise(clean + pattern, 3)
    assert np.std(learn_pattern([noisy]) - pattern) < 0.25 * pattern.std()
    assert gains(noisy, clean, "ir_hybrid").min() > 4


def test_no_scene_is_taken_for_a_pattern():
    still = panned(16, (0, 0))
    passing = still.copy()
    for t, frame in enumerate(passing):
        frame[20:70, 4 * t : 4 * t + 24] = 220
    assert learn_pattern([with_noise(still, 3)]) is None
    assert learn_pattern([with_noise(passing, 3)]) is None
    assert learn_pattern([with_noise(panned(16), 3)]).std() < 0.7


def test_overlays_and_holes_stay_and_do_not_spread():
    clean = panned(7)
    noisy = with_noise(clean)
    noisy[3, 30:40, 30:50] = np.nan
    result = denoise_cli.laplace_map(noisy, axes="TYX")
    np.testing.assert_array_equal(np.isnan(result), np.isnan(noisy))
    assert np.nanmax(abs(result - clean)) < 40


@pytest.mark.parametrize("shape", [(2, 16, 16), (3, 17, 35), (4, 5, 64), (2, 1, 1), (13, 24, 19)])
@pytest.mark.parametrize("preset", ["standard", "best"])
@pytest.mark.parametrize("method", METHODS)
def test_small_and_blank_sequences_come_back_finite(method, preset, shape):
    noisy = with_noise(np.full(shape, 100.0))
    noisy[-1] = 7
    result = getattr(denoise_cli, method)(noisy, axes="TYX", preset=preset)
    assert np.isfinite(result).all()
    np.testing.assert_array_equal(result[-1], 7)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_unit_does_not_matter(unit):
    noisy = with_noise(panned(9))
    expected = denoise_cli.ir_hybrid(noisy, axes="TYX")
    assert np.std(denoise_cli.ir_hybrid(noisy * np.float32(unit), axes="TYX") / unit - expected) < 0.3


@pytest.mark.parametrize("preset", ["standard", "best"])
def test_threads_do_not_change_the_result(preset):
    noisy, results = with_noise(panned(9)), []
    for count in (1, 3):
        with thread_limit(count):
            results.append(denoise_cli.ir_hybrid(noisy, axes="TYX", preset=preset))
    np.testing.assert_array_equal(*results)


def test_the_flow_of_a_pan_is_found_to_a_fraction_of_a_pixel():
    frames, offsets = with_noise(panned(7, (1.3, -2.4)), 4) / 4, np.array([-3, -2, -1, 1, 2, 3])
    flow = find_flow(frames[3], frames[3 + offsets], offsets)
    np.testing.assert_allclose(np.median(flow, axis=(2, 3)), np.outer(offsets, (-1.3, 2.4)), atol=0.15)


def test_the_kernels_agree_with_scipy_and_numpy():
    picture = ndimage.gaussian_filter(scene(side=48), 1).astype(np.float32)
    flow = np.zeros((1, 2, 6, 6), np.float32) + np.float32([1.25, -2.5]).reshape(2, 1, 1)
    moved, padded = np.empty((1, 48, 48), np.float32), with_margin(picture[np.newaxis])
    warped(padded, flow, moved)
    np.testing.assert_allclose(
        moved[0, 8:40, 8:40], ndimage.shift(picture, (-1.25, 2.5))[8:40, 8:40], atol=0.5
    )
    assert np.isnan(moved[0, -1]).all()

    own = np.random.default_rng(0).normal(0, 3, (3, 48, 48)).astype(np.float32)
    own[0] += picture
    error, down, across = (
        cell - cell.mean() for cell in (own - [picture, 0 * picture, 0 * picture])[:, 8:16, 16:24]
    )
    pairs = (error, error), (error, down), (error, across), (down, down), (down, across), (across, across)
    expected = [64, *(np.sum(first * second) for first, second in pairs)]
    np.testing.assert_allclose(mismatch(padded, 0 * flow, own)[0, :, 1, 2], expected, rtol=1e-3, atol=0.01)


@pytest.mark.parametrize("name", ["us-bone", "xa-0002", "lepton-cat"])
def test_real_loops_do_not_flicker(data, name):
    noisy = tifffile.imread(data / "devices/sequences/loops" / name / "noisy.tif").astype(np.float32)
    removed = np.std(denoise_cli.laplace_map(noisy, axes="TYX") - noisy, axis=(1, 2))
    assert abs(np.diff(np.log(removed))).max() < 0.25
