import numpy as np
import pytest

from denoise_cli.report import DisplayOptions, views
from denoise_cli.report.pictures import LONGEST_SIDE
from tests.report.helpers import decoded


def test_both_sides_share_one_window():
    before = np.array([[-160.0, 40, 240, 1000]])
    (view,) = views(before, before - 100, None, DisplayOptions((40, 400), units="HU", sigma=50))
    assert decoded(view.before).tolist() == [[0, 128, 255, 255]]
    assert decoded(view.after).tolist() == [[0, 64, 191, 255]]
    assert decoded(view.residual).tolist() == [[212] * 4]
    assert (view.window, view.residual_range) == ("-160 to 240 HU", "±150 HU")


def test_a_measured_window_ignores_padding_hot_pixels_and_the_result():
    before = np.tile(np.linspace(100, 200, 50), (50, 1))
    before[:10], before[30, 30], before[31, 31] = -2000, 60000, np.nan
    (view,) = views(before, before / 2, before > 0, DisplayOptions())
    assert view.window == "100 to 200"
    assert decoded(view.after)[40].max() == 0


def test_monochrome1_shows_low_values_white():
    before = np.array([[0.0, 100]])
    (view,) = views(before, before, None, DisplayOptions((50, 100), inverted=True))
    assert decoded(view.before).tolist() == decoded(view.after).tolist() == [[255, 0]]


@pytest.mark.parametrize("y_up", [False, True])
def test_a_volume_has_three_planes_at_true_aspect_with_later_slices_on_top(y_up):
    z, y, x = np.indices((4, 6, 10))
    volume = 60 * z + 10 * y + x
    found = views(
        volume, volume, None, DisplayOptions((127.5, 255), spacing=(5, 1, 0.5), volume=True, y_up=y_up)
    )
    assert [view.aspect for view in found] == pytest.approx([5 / 6, 5 / 20, 6 / 20])
    expected = volume[2, :: -1 if y_up else 1], volume[::-1, 3], volume[::-1, :, 5]
    assert [decoded(view.before).tolist() for view in found] == [plane.tolist() for plane in expected]


def test_a_colour_cine_shows_its_middle_frame():
    cine = np.random.default_rng(0).integers(0, 256, (5, 4, 6, 3))
    (view,) = views(cine, cine, None, DisplayOptions((127.5, 255), colour=True))
    assert view.caption == "Frame 3 of 5"
    assert np.array_equal(decoded(view.after), cine[2])


def test_a_large_image_is_thinned_and_its_middle_is_shown_whole():
    image = np.random.default_rng(0).integers(0, 256, (10, 3 * LONGEST_SIDE))
    whole, middle = views(image, image, None, DisplayOptions((127.5, 255)))
    assert whole.aspect == 3 * LONGEST_SIDE / 10
    assert np.array_equal(decoded(whole.before), image[:, ::3])
    assert np.array_equal(decoded(middle.before), image[:, LONGEST_SIDE:-LONGEST_SIDE])


@pytest.mark.parametrize(("value", "level"), [(0, 128), (1e30, 128), (np.nan, 0)])
def test_a_flat_or_empty_image_has_pictures(value, level):
    (view,) = views(np.full((1, 1), value), np.full((1, 1), value), None, DisplayOptions())
    assert (decoded(view.before).item(), decoded(view.residual).item()) == (level, 128)
