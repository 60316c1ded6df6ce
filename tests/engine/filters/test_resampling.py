import numpy as np
from scipy import ndimage

from denoise_cli.engine.filters.resampling import resample
from tests.engine.scenes import noise


def test_a_grid_is_resampled_between_the_centres_of_its_cells():
    grid, shape, box = 2 * noise((2, 1, 4)), (7, 3, 22), np.s_[1:6, :, 2:]
    expected = ndimage.zoom(grid, np.divide(shape, grid.shape), order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(resample(grid, shape, box), expected[box], atol=1e-5)


def test_a_box_with_steps_or_without_pixels_is_that_part_of_the_whole():
    grid, shape = noise((5, 7)), (40, 33)
    whole = resample(grid, shape, np.s_[:, :])
    for box in (np.s_[::7, :], np.s_[31:, 2::5], np.s_[3:3, :]):
        np.testing.assert_allclose(resample(grid, shape, box), whole[box], atol=1e-6)
