import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.methods.pixon_diffusion.fibres import with_fibres
from tests.engine.scenes import noise

SHAPE = 150, 203


def speckle():
    grain = ndimage.gaussian_filter(noise(SHAPE), (1, 2))
    return (grain / grain.std()).astype(np.float32)


@pytest.mark.parametrize("degrees", [0, 15, -40, 90])
def test_fibres_as_faint_as_the_speckle_come_back_without_it(degrees):
    y, x = np.indices(SHAPE)
    across = y * np.cos(np.radians(degrees)) + x * np.sin(np.radians(degrees))
    fibres = (np.sin(across * 0.8) + np.sin(across * 1.1 + 1)).astype(np.float32)
    restored = with_fibres(fibres + speckle(), np.zeros(SHAPE, np.float32))
    assert np.mean((restored - fibres) ** 2) < 0.25 * np.mean(fibres**2)


def test_speckle_alone_stays_removed():
    assert with_fibres(speckle(), np.zeros(SHAPE, np.float32)).var() < 0.002
