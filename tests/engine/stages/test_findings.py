"""Small findings come back at their contrast, and noise gives none."""

import numpy as np
import pytest
from scipy import ndimage

import denoise_cli
from denoise_cli.engine.filters import smoothing
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.simulate import Recipe, add_noise
from denoise_cli.engine.stages.findings import cells
from denoise_cli.engine.stages.findings.peaks import peaks
from denoise_cli.engine.stages.findings.restore import restore_findings

WHITE = NoiseModel("white", 1.0)


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def findings(shape, width, length, pitch=24):
    """Bright and dark segments with a peak of 1, at any angle and any place between pixels."""
    random, image = np.random.default_rng(1), np.zeros(shape, np.float32)
    around = np.moveaxis(np.indices((pitch,) * len(shape)) - pitch / 2, 0, -1)
    for cell in np.ndindex(*np.floor_divide(shape, pitch)):
        places, axis = around - random.uniform(-1, 1, len(shape)), random.standard_normal(len(shape))
        axis /= np.linalg.norm(axis)
        across = places - np.clip(places @ axis, -length / 2, length / 2)[..., None] * axis
        one = np.exp(-0.5 * np.square(across / width).sum(-1))
        image[tuple(slice(pitch * k, pitch * (k + 1)) for k in cell)] = (
            random.choice([-1, 1]) * one / one.max()
        )
    return image


def kept(result, added):
    return np.sum(result * added) / np.sum(added**2)


@pytest.mark.parametrize("shape", [(144, 144), (48, 48, 48)])
@pytest.mark.parametrize(
    ("width", "length", "contrast"), [(0.1, 0, 9), (0.6, 0, 7), (1.2, 0, 5), (0.5, 8, 4)]
)
def test_points_and_lines_that_were_wiped_out_come_back(shape, width, length, contrast):
    added = contrast * findings(shape, width, length)
    result = restore_findings(noise(shape) + added, np.zeros(shape, np.float32), WHITE)
    assert 0.85 < kept(result, added) < 1.15
    assert abs(result[ndimage.maximum_filter(abs(added), 7) < 0.5]).max() < 1.5


@pytest.mark.parametrize("sigma", [0.3, 3])
def test_the_models_level_does_not_matter(sigma):
    added = 8 * findings((144, 144), 0.6, 0)
    result = restore_findings(noise(added.shape) + added, 0 * added, NoiseModel("white", sigma))
    assert kept(result, added) > 0.85
    assert ndimage.label(ndimage.maximum_filter(result != 0, 3))[1] == 36


@pytest.mark.parametrize(
    "recipe",
    [
        Recipe("white", 10),
        Recipe("correlated", 10),
        Recipe("poisson", peak=4),
        Recipe("speckle"),
        Recipe("log-speckle", 20),
    ],
    ids=lambda recipe: recipe.kind,
)
def test_a_million_pixels_of_pure_noise_give_hardly_a_speck(recipe):
    clean = np.full((1000, 1000), 100, np.float32)
    noisy = add_noise(clean, recipe, seed=0)
    result = restore_findings(noisy, clean, NoiseModel(recipe.kind, float(noisy.std())))
    assert ndimage.label(ndimage.maximum_filter(abs(result - clean) > noisy.std(), 5))[1] <= 4


def test_streaks_that_the_model_does_not_know_are_not_lines():
    noisy = ndimage.gaussian_filter(noise((400, 400)), 0.6)
    streaks = ndimage.gaussian_filter(noise((100, 400), 1), (0.5, 6))
    noisy[150:250] = streaks * noisy.std() / streaks.std()
    result = restore_findings(noisy, 0 * noisy, NoiseModel("correlated", float(noisy.std())))
    assert ndimage.label(abs(result) > noisy.std())[1] <= 1


def test_the_rician_bias_is_not_put_back():
    clean = np.zeros((40, 40, 40), np.float32)
    clean[:, ::2] = 6
    noisy = np.hypot(clean + noise(clean.shape), noise(clean.shape, 1))
    noisy[20, 21, 20] = 10
    change = restore_findings(noisy, clean, NoiseModel("rician", 1.0)) - clean
    assert change[20, 21, 20] > 8
    assert np.count_nonzero(abs(change) > 1) == 1


def test_a_curved_line_that_was_dimmed_gets_its_contrast_back():
    ring = 7 * np.exp(-2 * (np.hypot(*(np.indices((96, 96)) - 48.3)) - 25) ** 2, dtype=np.float32)
    result = restore_findings(ring + noise(ring.shape), np.float32(0.75) * ring, WHITE)
    assert 0.85 < kept(result, ring) < 1.05


def test_invalid_pixels_are_neither_read_nor_changed():
    added, valid = 9 * findings((96, 96), 0.6, 0), np.ones((96, 96), bool)
    valid[:, 61:] = False
    noisy = noise(added.shape) + added
    results = [
        restore_findings(np.where(valid, noisy, np.float32(fill)), 0 * added, WHITE, valid)
        for fill in (-50, 50)
    ]
    np.testing.assert_allclose(*results, atol=0.5)
    assert not results[0][~valid].any()
    assert kept(results[0], added * valid) > 0.85


def test_findings_on_the_seams_of_tiles_come_back_once():
    added = np.zeros((60, 700), np.float32)
    added[10::12, 348:352] = 7 * np.eye(5, 4)
    added[4, 349:351] = 8
    result = restore_findings(added + noise(added.shape) / 2, 0 * added, NoiseModel("white", 0.5))
    np.testing.assert_allclose(result[added > 0], added[added > 0], atol=1.5)


@pytest.mark.parametrize("shape", [(1, 1), (1, 300), (3, 5), (2, 300), (1, 48, 48), (2, 48, 48), (48, 48, 1)])
def test_thin_arrays_of_noise_are_left_alone(shape):
    assert not restore_findings(noise(shape), np.zeros(shape, np.float32), WHITE).any()


@pytest.mark.parametrize("method", ["laplace_map", "ct_mixture", "ir_hybrid", "pixon_diffusion", "nlm3d"])
def test_every_method_keeps_small_findings(method):
    added = 8 * findings((48, 48, 48) if method == "nlm3d" else (144, 144), 0.7, 0)
    noisy, denoise = 100 + noise(added.shape), getattr(denoise_cli, method)
    assert kept(denoise(noisy + added) - denoise(noisy), added) > 0.85


def test_ir_hybrid_keeps_a_lone_pixel_only_without_repair():
    noisy = noise((96, 96))
    noisy[40, 40] = 12
    assert denoise_cli.ir_hybrid(noisy)[40, 40] < 1
    assert denoise_cli.ir_hybrid(noisy, repair=False)[40, 40] > 11


@pytest.mark.parametrize("shape", [(21, 35), (24, 32), (7, 21, 35), (3, 8, 12)])
def test_blur_and_cell_sums_equal_scipys(shape):
    image = noise(shape)
    expected = ndimage.gaussian_filter(image, 2, radius=4)
    np.testing.assert_allclose(smoothing.blur(image, cells.short_taps(2)), expected, atol=1e-6)
    labels = np.arange(np.prod(-np.floor_divide(shape, -4))).reshape(-np.floor_divide(shape, -4))
    expected = ndimage.sum_labels(image, cells.spread(labels, 4, shape), labels)
    np.testing.assert_allclose(cells.cell_sums(image, 4), expected, atol=1e-5)


@pytest.mark.parametrize("shape", [(144, 144), (48, 48, 48)])
def test_points_that_were_dimmed_by_less_than_the_threshold_get_their_contrast_back(shape):
    added = 9 * findings(shape, 0.5, 0)
    result = restore_findings(added + noise(shape), np.float32(0.8) * added, WHITE)
    assert 0.93 < kept(result, added) < 1.07


@pytest.mark.parametrize("shape", [(21, 35), (9, 21, 35)])
@pytest.mark.parametrize("even", [True, False])
def test_peaks_equal_scipys_away_from_the_faces(shape, even):
    image, inner = noise(shape), np.pad(np.ones(np.subtract(shape, 4), bool), 2)
    deviations = 0.8 if even else abs(noise(shape, 1))
    sizes, found = abs(image), peaks(image, deviations, 2.5)
    expected = (sizes == ndimage.maximum_filter(sizes, 3)) & (sizes > 2.5 * deviations) & inner
    assert expected.sum() > 10
    np.testing.assert_array_equal(found[inner.ravel()[found]], np.flatnonzero(expected))


def test_a_fitted_finding_stays_in_the_range_of_the_input():
    noisy = noise((96, 96))
    noisy[39:42, 39:42] = 9
    assert restore_findings(noisy, 0 * noisy, WHITE).max() == 9
