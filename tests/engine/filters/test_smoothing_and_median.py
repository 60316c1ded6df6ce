import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal

from denoise_cli.engine.filters.hybrid_median import hybrid_median
from denoise_cli.engine.filters.smoothing import local_mean, local_wiener
from tests.engine.scenes import noise


@given(st.integers(1, 20), st.integers(1, 200), st.sampled_from([3, 7, 11]))
def test_local_mean_matches_scipy(height, width, size):
    images = noise((2, height, width))
    np.testing.assert_allclose(
        local_mean(images, size), ndimage.uniform_filter(images, (1, size, size)), atol=1e-5
    )


def test_local_wiener_matches_scipy_on_raw_counts():
    image = noise((40, 50)) * np.linspace(1, 5, 50, dtype=np.float32)
    variance = ndimage.generic_filter(image, np.var, 5).mean()
    expected = signal.wiener(image.astype(float), 5, variance)
    np.testing.assert_allclose(
        local_wiener(image + 30000, 5)[2:-2, 2:-2] - 30000, expected[2:-2, 2:-2], atol=0.01
    )


@pytest.mark.parametrize("size", [3, 5])
@pytest.mark.parametrize("shape", [(1, 1), (2, 3), (31, 70)])
def test_hybrid_median_matches_its_twin(shape, size):
    image, radius = noise(shape), size // 2
    windows = sliding_window_view(np.pad(image, radius, mode="symmetric"), (size, size))
    span = range(-radius, radius + 1)
    left = [(dy, dx) for dy in span for dx in span if dx < 0 and abs(dy) <= -dx]
    right = [(dy, -dx) for dy, dx in left]
    cross = [(dy, dx) for dy in span for dx in span if dx * dy == 0]
    medians = [
        np.median([windows[..., radius + y, radius + x] for y, x in part], 0) for part in (left, right, cross)
    ]
    np.testing.assert_allclose(hybrid_median(image, size), np.median([*medians, image], 0), atol=1e-6)
