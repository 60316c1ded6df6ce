"""The standard preset's shrinkage kernels against plain NumPy."""

from copy import deepcopy

import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.shrinkage import local_laplace, local_mixture
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.dual_tree import on_child_grid
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers
from tests.engine.scenes import noise, scene

NOISE = NoiseModel("white", 10, sigma_map=np.array([[0.5, 1.5]], np.float32))


@pytest.fixture
def pyramid():
    return dual_tree.forward(scene((70, 128)) + 10 * noise((70, 128)), 3)


def energy(bands, level):
    sigma_map = np.repeat([0.5, 1.5], bands.shape[-1] // 2)
    return np.square(bands).sum(axis=1) / (10 * sigma_map) ** 2 / white_powers(3)[level, :, None, None]


def mean(planes, size):
    return ndimage.uniform_filter(planes, (1, size, size))


def test_the_threshold(pyramid):
    shrunk, parents = deepcopy(pyramid), 1
    local_laplace.shrink_magnitudes(shrunk, NOISE, 3)
    for level in (2, 1, 0):
        own = energy(pyramid.levels[level], level)
        parents = 1 if level == 2 else on_child_grid(parents, own.shape)
        signal = np.maximum(mean(own, 7) - 0.54, 0.02) * (0.26 + parents)
        parents = np.maximum(1 - 1.5 * 1.08**level / np.sqrt((own + 0.86 * mean(own, 3)) * signal), 0)
        np.testing.assert_allclose(shrunk.levels[level], pyramid.levels[level] * parents[:, None], atol=1e-3)


def test_the_wiener_filter(pyramid):
    expected = deepcopy(pyramid)
    for level, bands in enumerate(dual_tree.forward(scene((70, 128)), 3).levels):
        signal = energy(bands, level) + 0.12 * mean(energy(bands, level), 3)
        expected.levels[level] *= (signal / (signal + 1.08))[:, None]
    result = local_laplace.wiener(pyramid, dual_tree.forward(scene((70, 128)), 3), NOISE)
    np.testing.assert_allclose(result, dual_tree.inverse(expected), atol=1e-3)


@pytest.mark.parametrize("width", [2, 11, 21])
def test_the_posterior_mean(width):
    band, parents, table = 3 * noise((2, 9, width)), 9 * noise((5, 11), 1) ** 2, abs(noise((4, 129), 2))
    own = np.square(band).sum(axis=0)
    near = ndimage.uniform_filter(own, 5)
    entry, above = (np.minimum(np.sqrt(sizes) * 8 + 0.5, 128).astype(int) for sizes in (own, parents))
    odds = (
        table[0, entry]
        * on_child_grid(table[1, above], own.shape)
        * (np.maximum(near - 0.5, 0.05) / 2.4) ** 2
    )
    cut = (table[2, entry] + odds * table[3, entry]) / (1 + odds)
    expected = band * np.maximum(1 - cut / np.sqrt(own), 0)
    local_mixture._posterior_mean(
        band[None], own[None], parents[None], table, np.zeros((0, 0), np.float32), 0, 1
    )
    np.testing.assert_allclose(band, expected, atol=1e-4)
