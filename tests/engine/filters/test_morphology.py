import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.filters.morphology import boxes_in, over_squares, run_starts
from tests.engine.scenes import noise


@pytest.mark.parametrize("shape", [(1, 9), (23, 31)])
@pytest.mark.parametrize("reach", [1, 3, 15])
def test_squares_are_combined_as_scipy_does(shape, reach):
    values, side = noise(shape), 2 * reach + 1
    for combine, peer, given in (
        (np.logical_or, ndimage.maximum_filter, values > 2),
        (np.logical_and, ndimage.minimum_filter, values > -2),
        (np.fmin, ndimage.minimum_filter, values),
    ):
        np.testing.assert_array_equal(over_squares(combine, given, reach), peer(given, side, mode="nearest"))


@pytest.mark.parametrize("shape", [(2, 40), (30, 27), (9, 2, 14), (12, 13, 14)])
def test_boxes_are_the_union_of_scipys_openings(shape):
    mask, boxes = noise(shape) > -1.2, [((0,), 7), ((len(shape) - 1,), 6), ((0, 1), 3)]
    sides = ([side if axis in axes else 1 for axis in range(len(shape))] for axes, side in boxes)
    expected = np.any([ndimage.binary_opening(mask, np.ones(own)) for own in sides], axis=0)
    assert 0 < expected.sum() < mask.sum()
    np.testing.assert_array_equal(boxes_in(mask, boxes), expected)


@pytest.mark.parametrize("axis", [0, 1])
def test_no_run_goes_on_into_the_next_line(axis):
    mask = noise((20, 24)) > -1
    expected = np.lib.stride_tricks.sliding_window_view(mask, 5, axis).all(axis=-1)
    np.testing.assert_array_equal(run_starts(mask, axis, 5), np.nonzero(expected))
