"""A large image is worked on in strips, whose borders must not show."""

import numpy as np
import pytest
from scipy import ndimage

import denoise_cli
from denoise_cli.engine.filters.halving import blended
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime import threads
from denoise_cli.engine.stages.structure import local_structure

SHAPE = (611, 77)


def whole_and_in_strips(monkeypatch, function):
    whole = function()
    monkeypatch.setattr(threads, "_STRIP_PIXELS", 1)
    return whole, function()


@pytest.mark.parametrize("steps", [None, 60])
def test_diffusion_on_pixons_crosses_the_borders(monkeypatch, steps):
    random = np.random.default_rng(0)
    clean = 100 + 400 * ndimage.gaussian_filter(random.normal(size=SHAPE), 8)
    noisy = (clean * random.gamma(16, 1 / 16, SHAPE)).astype(np.float32)
    whole, strips = whole_and_in_strips(monkeypatch, lambda: denoise_cli.pixon_diffusion(noisy, steps=steps))
    assert abs(strips - whole).max() < 0.01 * np.std(noisy - clean)
    assert np.std(whole - clean) < 0.3 * np.std(noisy - clean)


def test_the_residuals_structure_is_the_same(monkeypatch):
    noisy, denoised = np.random.default_rng(0).normal(size=(2, *SHAPE)).astype(np.float32)
    whole, strips = whole_and_in_strips(
        monkeypatch, lambda: local_structure(noisy, denoised, NoiseModel("white", 1))
    )
    np.testing.assert_allclose(strips.structure, whole.structure, rtol=1e-4, atol=1e-4)
    assert whole.structure.mean() > 1


def test_a_blend_follows_its_share(monkeypatch):
    image, other, share = np.random.default_rng(0).random((3, *SHAPE), np.float32)
    share = share[::2, ::2].copy()
    expected = image + np.kron(share, np.ones((2, 2)))[: SHAPE[0], : SHAPE[1]] * (other - image)
    for result in whole_and_in_strips(monkeypatch, lambda: blended(image, other, share)):
        np.testing.assert_allclose(result, expected, atol=1e-6)


@pytest.mark.parametrize("method", ["laplace_map", "ct_mixture", "ir_hybrid", "pixon_diffusion"])
def test_shares_of_any_size_give_the_same_digits(monkeypatch, method):
    image, function = np.random.default_rng(0).normal(100, 10, (150, 171)), getattr(denoise_cli, method)
    monkeypatch.setattr(threads, "_LEAST_SHARE", 1)
    results = []
    for count in (1, 2, 5):
        with threads.thread_limit(count):
            results.append(function(image + np.arange(171) % 40))
    for result in results[1:]:
        np.testing.assert_array_equal(result, results[0])
