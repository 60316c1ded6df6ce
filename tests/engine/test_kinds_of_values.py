"""Phase, colour mosaics, ratios, counts and marked pixels: what is not an image with additive noise."""

import numpy as np
import pytest
from scipy import ndimage

import denoise_cli
from denoise_cli.engine.catalog import METHODS, OTHER_QUANTITY
from denoise_cli.engine.result import FLOOR_KEPT, WRAPPED
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.mask.extremes import without_marked_pixels
from denoise_cli.engine.stages.mask.phase import wraps
from denoise_cli.engine.stages.mosaic import mosaic_period
from denoise_cli.engine.stages.sparse_counts import rounded_with_total, sparse_counts
from tests.engine.calls import denoise
from tests.engine.phantoms import bump, gaussian, head, magnitude, rmse

Y, X = np.mgrid[:72, :75]
WAVES = 1 + 0.5 * np.sin(X / 9) * np.cos(Y / 11)
HEAD = head((24, 40, 40))
BLOBS = 255.0 * (ndimage.gaussian_filter(gaussian(np.zeros((128, 128)), 1), 3) > 0)
PATTERNS = {
    "bayer": [[0.5, 1], [1, 0.35]],
    "red and blue average to green": [[1.4, 1], [1, 0.6]],
    "quad bayer": np.kron([[0.5, 1], [1, 0.35]], np.ones((2, 2))),
    "x-trans": np.array([1, 0.5, 0.35])[
        [list(map(int, row)) for row in ("001002", "002001", "210120", "002001", "001002", "120210")]
    ],
}


def run(method, image, preset="standard", quantity=None, **options):
    settings = Settings(method, preset, **options)
    return denoise(image, settings, judge=True, quantity=quantity)


def repeated(method, clean):
    return np.broadcast_to(clean, (8, *clean.shape)) if METHODS[method].dimensions > 2 else clean


def complex_noise(shape, sigma, seed=0):
    return gaussian(np.zeros(shape), sigma, seed) + 1j * gaussian(np.zeros(shape), sigma, seed + 1)


def counted(mean):
    return np.random.default_rng(0).poisson(mean).astype(np.float32)


@pytest.mark.parametrize("method", METHODS)
def test_wrapped_phase_comes_back_as_it_was(method):
    signal = repeated(method, np.exp(1j * (X / 4 + Y / 7)))
    phase = np.angle(signal + complex_noise(signal.shape, 0.1)).astype(np.float32)
    result = run(method, phase)
    np.testing.assert_array_equal(result.pixels, phase)
    assert WRAPPED in result.notes


@pytest.mark.parametrize("sigma", [1, 20])
@pytest.mark.parametrize("axis", [0, 2])
@pytest.mark.parametrize("air", [True, False])
def test_wraps_are_found_along_any_axis_and_in_any_unit(sigma, axis, air):
    signal = head(air=air) * np.exp(1j * np.indices(head().shape)[axis] / 3)
    phase = np.angle(signal + complex_noise(signal.shape, sigma))
    assert wraps(phase, None, None)
    assert wraps(np.floor((phase / np.pi + 1) * 2048), None, "MR")


@pytest.mark.parametrize(
    "image",
    [
        BLOBS,
        gaussian(BLOBS, 2),
        gaussian(ndimage.gaussian_filter(BLOBS, 0.35), 2),
        gaussian(ndimage.gaussian_filter(BLOBS, 0.4), 5).clip(0, 255).round(),
        np.random.default_rng(0).random((128, 128)),
    ],
)
def test_sharp_edges_and_noise_are_neither_phase_nor_a_mosaic_nor_counts(image):
    assert not wraps(image, None, None)
    assert mosaic_period(image, None) == 1
    assert sparse_counts(image, None, None) is None


@pytest.mark.parametrize(
    ("method", "pattern"), [(m, "bayer") for m in METHODS] + [("laplace-map", p) for p in list(PATTERNS)[1:]]
)
def test_each_site_of_a_mosaic_keeps_its_level(method, pattern):
    gains = np.asarray(PATTERNS[pattern])
    clean = repeated(method, 2000 * WAVES * gains[Y % len(gains), X % len(gains)])
    noisy = gaussian(clean, 60)
    result = run(method, noisy)
    assert f"denoised as {gains.size} interleaved" in result.notes[-1]
    assert rmse(result.pixels, clean) < (0.7 if len(gains) == 2 else 1.01) * rmse(noisy, clean)


def test_a_mosaics_noise_is_measured_within_its_sites_and_odd_columns_make_no_mosaic():
    noisy = gaussian(2000 * WAVES * np.asarray(PATTERNS["bayer"])[Y % 2, X % 2], 60)
    assert denoise_cli.estimate_noise(noisy).sigma == pytest.approx(60, rel=0.15)
    assert mosaic_period(gaussian(2000 * WAVES + 200 * (X % 2), 60), None) == 1


def ratio(noise):
    first, second = (HEAD > 0) * (HEAD / 2 - 85) + noise(0), 100 * (HEAD > 0) + noise(2)
    return 4095 * (0.5 + (first * np.conj(second)).real / (abs(first) ** 2 + abs(second) ** 2 + 1e-9))


@pytest.mark.parametrize("preset", ["standard", "paper"])
@pytest.mark.parametrize(
    ("noisy", "modality"),
    [
        (counted(5 + HEAD), None),
        (counted(20 + HEAD / 20), None),
        (2.3 * counted(20 + HEAD) + gaussian(0 * HEAD, 1), None),
        (ndimage.gaussian_filter(counted(1 + HEAD / 20), 0.8), None),
        (ratio(lambda seed: complex_noise(HEAD.shape, 8, seed)), "MR"),
        (magnitude(HEAD, 15), "PT"),
    ],
)
def test_no_floor_comes_off_what_is_not_a_magnitude(noisy, modality, preset):
    result = denoise_cli.nlm3d(noisy, modality=modality, preset=preset, search_radius=2)
    assert result[HEAD == 0].mean() == pytest.approx(noisy[HEAD == 0].mean(), rel=0.05)


def test_one_coils_air_is_believed_though_the_noise_rises_with_the_brightness():
    assert denoise_cli.estimate_noise(magnitude(head(), 12 * bump(head().shape))).kind == "rician"


@pytest.mark.parametrize("preset", ["standard", "paper"])
@pytest.mark.parametrize("method", ["nlm3d", "mp-pca"])
def test_the_file_overrules_a_request_for_rician_noise(method, preset):
    clean = repeated(method, 30 * WAVES[:32, :32])
    noisy = magnitude(clean, 15)
    kept, removed = (run(method, noisy, preset, noise="rician", quantity=q) for q in (OTHER_QUANTITY, None))
    assert kept.pixels.mean() == pytest.approx(noisy.mean(), rel=0.01)
    assert removed.pixels.mean() < 0.93 * noisy.mean()
    assert FLOOR_KEPT in "; ".join(kept.notes)


def test_only_hounsfield_units_get_the_papers_offset():
    noisy = gaussian(7 * WAVES, 0.5)
    other = denoise(noisy, Settings("ct-mixture", "paper"), modality="CT", quantity=OTHER_QUANTITY).pixels
    np.testing.assert_array_equal(other, denoise_cli.ct_mixture(noisy, preset="paper"))
    assert not np.array_equal(other, denoise_cli.ct_mixture(noisy, preset="paper", modality="CT"))


@pytest.mark.parametrize("preset", ["standard", "paper"])
@pytest.mark.parametrize("mean", [0.03, 0.4])
@pytest.mark.parametrize("method", METHODS)
def test_sparse_counts_keep_their_total(method, mean, preset):
    clean = repeated(method, mean * WAVES[:48, :48])
    noisy = counted(clean)
    result = run(method, noisy, preset).pixels
    assert result.sum() == pytest.approx(noisy.sum(), rel=1e-3)
    assert result.min() >= 0
    assert rmse(result, clean) < (0.6 if mean > 0.1 else 1.01) * rmse(noisy, clean)


def test_rounding_keeps_each_squares_total_and_every_whole_number():
    means = 0.2 * WAVES
    means[5], means[6] = 3, 40.4
    rounded = rounded_with_total(means, 0)
    assert (rounded[5] == 3).all() and (rounded[6] == 40).all()
    assert set(np.unique(rounded[7:])) == {0, 1}
    assert (
        abs((rounded - means)[8:].reshape(8, 8, -1)[..., :72].reshape(8, 8, 9, 8).sum(axis=(1, 3))).max() <= 1
    )


@pytest.mark.parametrize("preset", ["standard", "paper"])
@pytest.mark.parametrize("mark", [65535, -32768, 2**32 - 1, np.finfo("f4").min])
@pytest.mark.parametrize("method", METHODS)
def test_marked_pixels_are_treated_as_missing_ones(method, mark, preset):
    noisy = gaussian(repeated(method, 1000 * WAVES[:32, :32]), 40)
    places = np.random.default_rng(1).random(noisy.shape) < 0.004
    marked, missing = (run(method, np.where(places, np.float32(v), noisy), preset) for v in (mark, np.nan))
    np.testing.assert_array_equal(marked.pixels, np.where(places, np.float32(mark), missing.pixels))
    assert marked.sigma == missing.sigma


def test_dead_pixels_are_left_alone_except_by_the_method_that_repairs_them():
    noisy = gaussian(8000 + 100 * WAVES, 5)
    noisy[20, 30] = 0
    assert denoise_cli.laplace_map(noisy)[20, 30] == denoise_cli.ir_hybrid(noisy, repair=False)[20, 30] == 0
    assert denoise_cli.ir_hybrid(noisy)[20, 30] == pytest.approx(8000 + 100 * WAVES[20, 30], abs=15)


def test_clipped_noise_and_the_peak_of_a_scaled_image_are_no_marks():
    peak = gaussian(1 + 30 * np.exp(-((X - 30) ** 2 + (Y - 30) ** 2) / 8), 0.2)
    for image in (gaussian(150 * WAVES, 25).clip(0, 255), np.round(peak / peak.max() * 32767)):
        assert without_marked_pixels(image[np.newaxis], None) is None
