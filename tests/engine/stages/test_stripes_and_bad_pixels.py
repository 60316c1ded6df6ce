import numpy as np
import pytest

from denoise_cli.engine.image import Block
from denoise_cli.engine.stages.artefacts import bad_pixels, stripes
from tests.engine.scenes import noise

SHAPE = (160, 200)


def test_stripes_are_found_from_valid_pixels_only():
    offsets, valid = 5 * noise(SHAPE[1], 1), np.indices(SHAPE).sum(axis=0) > 110
    found = stripes.stripe_offsets(Block(np.where(valid, offsets + noise(SHAPE), np.float32(0)), valid), 0)
    assert (found - offsets).std() < 1


@pytest.mark.parametrize("width", [8, 17, 18, 33, 48])
def test_the_outlier_kernel_agrees_with_numpy(width):
    pixels, found = noise((90, width)) ** 3, np.zeros((90, width), bool)
    bad_pixels._outliers(pixels, np.float32(3), found, 0, 90)
    padded = np.pad(pixels, 1, "reflect")
    windows = np.lib.stride_tricks.sliding_window_view(padded, (3, 3)).reshape(90, width, 9)
    value, ring = windows[..., 4], np.sort(np.delete(windows, 4, axis=-1))
    low, high = ring[..., 1], ring[..., -2]
    excess = np.maximum(value - high, low - value)
    signed = np.sign(value - high)[..., None] * windows
    spill = np.sort(signed[..., 1::2])[..., :3].mean(-1) - signed[..., [0, 2, 6, 8]].mean(-1)
    assert found.any()
    np.testing.assert_array_equal(
        found, (excess > np.maximum(3, high - low)) & (spill < np.maximum(0.12 * excess, 0.9))
    )


def test_the_offsets_solver_agrees_with_numpy():
    step, weights = noise(20).astype(float), noise(20, 1).astype(float).clip(0)
    difference = np.diff(np.eye(21), axis=0)
    expected = np.linalg.solve(
        np.eye(21) + difference.T * weights @ difference, difference.T @ (weights * step)
    )
    np.testing.assert_allclose(stripes._solve(step, weights), expected, atol=1e-12)
