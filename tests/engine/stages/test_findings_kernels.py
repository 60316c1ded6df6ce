"""The kernels of the findings stage, beside their NumPy twins."""

import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.stages.findings import detection, refit, restore, standardise
from denoise_cli.engine.stages.findings.cells import cell_sums, spread
from denoise_cli.engine.stages.findings.filter_bank import FilterBank
from denoise_cli.engine.stages.findings.padded import padded
from denoise_cli.engine.stages.findings.templates import templates
from tests.engine.scenes import noise

SHAPES = [(37, 45), (13, 18, 21)]


def scattered(shape, count):
    """Scores with a border, their layout, some places in them, and the patch around each."""
    layout = padded(shape)
    scores = np.zeros(layout.shape, np.float32)
    scores[layout.inner] = noise(shape)
    places = layout.from_tile(np.linspace(0, np.prod(shape) - 1, count).astype(np.int64))
    return scores, layout, places, scores.take(places[:, None] + layout.taps)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("count", [4, 103])
def test_a_bank_responds_as_a_product_of_matrices(shape, count):
    (scores, layout, places, patches), shapes = scattered(shape, count), templates(len(shape)).shapes
    bank, responses = FilterBank(shapes), patches @ shapes.T
    sizes = abs(responses[: count // 4 * 4]).mean(axis=0)
    np.testing.assert_allclose(bank.mean_sizes(scores, places, layout.taps), sizes, rtol=1e-4)
    signs, highest = bank.strongest(scores, places, layout.taps, 1 / sizes)
    np.testing.assert_array_equal(signs, np.sign(responses[:, 0] + responses[:, 1]))
    np.testing.assert_allclose(highest, (signs[:, None] * responses / sizes).max(axis=1), rtol=1e-4)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_correlation_is_that_of_the_patches(shape):
    scores, layout, places, patches = scattered(shape, 200)
    products = scores.take(places).clip(-3, 3) @ patches
    expected = (products + products[::-1]) / (2 * products[len(products) // 2])
    np.testing.assert_allclose(detection._correlation(scores, places, layout.lines), expected, atol=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("is_even", [True, False])
def test_a_residual_is_divided_by_the_model_and_by_its_cell(shape, is_even):
    model = np.float32(2) if is_even else 1 + abs(noise(shape, 1))
    valid = np.ones(shape, bool) if is_even else noise(shape, 2) > -1
    residual, layout, side = noise(shape) * model, padded(shape), standardise._CELL[len(shape)]
    residual[..., :side] *= 0.1
    found = standardise.standardised(
        residual + 5, 5 + 0 * residual, model, None if is_even else valid, layout
    )
    scores = residual / model * valid
    cells = standardise._local_deviation(cell_sums(abs(scores), side), cell_sums(np.float32(valid), side))
    local, typical = (spread(own, side, shape) for own in cells)
    np.testing.assert_allclose(found.scores[layout.inner], scores / local, atol=1e-4)
    np.testing.assert_allclose(found.deviations, local * model, rtol=1e-4)
    np.testing.assert_array_equal(found.quiet[layout.inner], typical & valid)
    assert not typical.all()
    assert np.count_nonzero(found.scores) == valid.sum()


@pytest.mark.parametrize("shape", SHAPES)
def test_a_peak_is_measured_against_its_ring_and_its_clutter(shape):
    pixels, deviations = noise(shape), np.full(shape, 0.2, np.float32)
    detail, ring = pixels - ndimage.gaussian_filter(pixels, 2), refit._ring(shape)[:, None]
    places, excess = np.arange(pixels.size), np.empty(pixels.size, np.float32)
    refit._over_ring(pixels.ravel(), detail.ravel(), deviations.ravel(), places, ring.ravel(), excess)
    sides = (pixels.take(places + ring, mode="clip") + pixels.take(places - ring, mode="clip")) / 2
    kept = (np.sign(detail.ravel()) * (pixels.ravel() - sides)).min(axis=0) / 0.2
    clutter = np.sort(abs(detail.take(places + 2 * np.vstack((ring, -ring)), mode="clip")), axis=0)[len(ring)]
    expected = np.where(kept > refit._LEAST_KEPT, kept - refit._OVER_CLUTTER * clutter / 0.2, -np.inf)
    assert np.isfinite(expected).any()
    np.testing.assert_allclose(excess, expected, atol=1e-4)


def test_skewed_noise_is_not_measured_in_the_scores_that_were_made_zero(monkeypatch):
    """With them its deviation reads 6% low, and B-mode speckle gives half as many false specks again."""
    seen = []

    def detect(scores, layout, most_rise, quiet, loud):
        seen.append((np.mean(scores[layout.inner] == 0), np.mean(scores[quiet] == 0)))
        return detection.NOTHING

    monkeypatch.setattr(restore, "detect", detect)
    speckle = np.log(np.random.default_rng(0).exponential(1, (128, 128))).astype(np.float32)
    restore.restore_findings(speckle, np.full_like(speckle, speckle.mean()), NoiseModel("log-speckle", 1.28))
    ((everywhere, measured),) = seen
    assert everywhere > 0.03
    assert measured == 0
