import numpy as np
import pytest

from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.stages.mask import background2d
from denoise_cli.engine.stages.mask.background2d import foreground_mask_2d
from tests.engine.scenes import noise


@pytest.mark.parametrize("surround", [0, -2000, 255, 60])
def test_a_flat_surround_is_blank_and_the_rest_is_not(surround):
    y, x = np.indices((130, 141)) - 64
    disc = np.hypot(y, x) < 50
    valid = foreground_mask_2d(np.where(disc, 120 + 10 * noise(disc.shape), surround), None)
    np.testing.assert_array_equal(valid, disc)


def test_text_is_blank_beside_the_scan_and_over_it():
    image = np.zeros((128, 128), np.float32)
    image[40:] = np.clip(100 + 20 * noise((88, 128)), 1, 254)
    text = np.zeros(image.shape, bool)
    text[10:20, 20:100:5] = text[10, 20:100] = text[80:90, 60] = text[85, 55:65] = True
    image[text] = 255
    image[12:18, 22] = 140  # A smoothed letter's fringe.
    expected = ~text
    expected[:40] = False
    np.testing.assert_array_equal(foreground_mask_2d(image, None), expected)


@pytest.mark.parametrize("shape", [(13, 22), (5, 9, 7)])
def test_filling_agrees_with_numpy(shape):
    values, valid = noise(shape), noise(shape, 1) > 0.8

    def slow(values, known):
        even = [(0, size % 2) for size in values.shape]
        split = [length for size in values.shape for length in ((size + 1) // 2, 2)]
        pairs = tuple(range(1, 2 * values.ndim, 2))
        total, count = (np.pad(part, even).reshape(split).sum(pairs) for part in (values * known, known))
        coarse = total / np.maximum(count, 1)
        coarse = coarse if count.all() else slow(coarse, count > 0)
        return np.where(known, values, coarse[np.ix_(*(np.arange(size) // 2 for size in values.shape))])

    filled = fill_invalid(np.where(valid, values, np.float32("nan")), valid)
    np.testing.assert_allclose(filled, slow(values, valid), atol=1e-5)


def test_the_blocks_extremes_agree_with_numpy():
    image = noise((12, 40))
    image[5, 6] = np.nan
    lows, highs = np.empty((2, 3, 10), np.float32)
    background2d._block_extremes(image, lows, highs, 0, 3)
    np.testing.assert_array_equal(lows, np.nanmin(image.reshape(3, 4, 10, 4), axis=(1, 3)))
    np.testing.assert_array_equal(highs, np.nanmax(image.reshape(3, 4, 10, 4), axis=(1, 3)))


def test_stripes_that_saturate_are_not_text():
    rng = np.random.default_rng(0)
    image = 170 + rng.normal(0, 10, (96, 96)) + 70 * (np.arange(96) % 2) - 35
    image[30:60] += 60
    image[72:84, 40:52] = 400
    image[0, 0] = 0
    expected = np.ones(image.shape, bool)
    expected[72:84, 40:52] = False
    np.testing.assert_array_equal(foreground_mask_2d(np.minimum(image, 255), None), expected)
