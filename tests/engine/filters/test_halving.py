import numpy as np
import pytest

from denoise_cli.engine.filters.halving import halved


@pytest.mark.parametrize("shape", [(1, 1), (8, 6), (7, 9), (3, 10, 33)])
def test_halving_takes_the_mean_of_each_square_and_repeats_an_odd_edge(shape):
    images = np.random.default_rng(0).standard_normal(shape, np.float32)
    even = np.pad(images, [(0, 0)] * (len(shape) - 2) + [(0, side % 2) for side in shape[-2:]], "edge")
    squares = even.reshape(*shape[:-2], even.shape[-2] // 2, 2, -1, 2)
    np.testing.assert_allclose(halved(images), squares.mean(axis=(-3, -1)), atol=1e-6)
