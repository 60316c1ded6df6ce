import json
from dataclasses import asdict, replace
from itertools import permutations

import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.report import draw
from denoise_cli.report.pictures import LONGEST_SIDE, REDUCED_SIDE
from denoise_cli.report.selection import FEWEST_FRAMES, MOST_FRAMES
from tests.report.helpers import frames, images_of, unpacked


def drawn(*arrays, allowance=10**7, **options):
    return json.loads(json.dumps(asdict(draw(images_of(*arrays, **options), allowance)), allow_nan=False))


def noise(*shape, sigma=10):
    return np.random.default_rng(0).normal(0, sigma, shape)


def test_whole_hounsfield_units_are_exact_far_outside_the_window():
    before = np.array([[-3024.0, -1000, 41, 30000]])
    (view,) = drawn(before, before - 99, window=(-600, 1500), units="HU")["views"]
    assert np.array_equal(frames(view, "before")[0], before)
    assert np.array_equal(frames(view, "after")[0], before - 99)


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_fractions_are_kept_to_a_tenth_of_what_was_removed(unit):
    after = np.tile(np.linspace(1e6, 1e6 + 500, 40), (30, 1)) * unit
    before = after + noise(30, 40) * unit
    (view,) = drawn(before, after)["views"]
    assert abs(frames(view, "before")[0] - before).max() < unit
    assert abs(frames(view, "after")[0] - after).max() < unit


def test_a_measured_window_ignores_padding_hot_pixels_and_the_result():
    before = np.tile(np.linspace(100, 200, 50), (50, 1))
    before[:10], before[30, 30], before[31, 31] = -2000, 60000, np.nan
    (view,) = drawn(before, before / 2, before > 0)["views"]
    assert view["frames"][0]["window"] == [150, 100]


def test_a_noise_floor_taken_from_the_background_does_not_flatten_the_residual():
    after = np.zeros((60, 60))
    after[20:40] = 500
    before = np.where(after > 0, after + noise(60, 60, sigma=2), 30)
    assert drawn(before, after)["facts"]["reach"] == pytest.approx(6, rel=0.1)


def test_a_volume_has_its_slices_and_two_cuts_with_later_slices_on_top():
    z, y, x = np.indices((4, 6, 10))
    volume = 60 * z + 10 * y + x
    views = drawn(volume, volume, spacing=(5, 1, 0.5), volume=True)["views"]
    assert [view["pixel"] for view in views] == [2, 10, 5]
    expected = volume, volume[None, ::-1, 3], volume[None, ::-1, :, 5]
    assert [frames(view, "before").tolist() for view in views] == [each.tolist() for each in expected]


def test_each_volume_of_a_series_has_its_own_window_unless_one_is_fixed():
    series = np.rint(noise(3, 4, 8, 8)) * np.reshape([1, 2, 4], (3, 1, 1, 1))
    view = drawn(series, series, volume=True)["views"][0]
    assert np.array_equal(frames(view, "after"), series.reshape(-1, 8, 8))
    widths = np.reshape([frame["window"][1] for frame in view["frames"]], (3, 4))
    assert widths[2, 0] > 2 * widths[0, 0] and not np.ptp(widths, axis=1).any()
    view = drawn(series, series, window=(0, 50), fixed_window=True)["views"][0]
    assert [frame["window"] for frame in view["frames"]] == [[0, 50]] * 12


def test_wanted_slices_are_the_last_to_be_thinned_out():
    stack = np.rint(noise(90, 16, 16))
    wanted = [7, 8, 9, 50, 51, 83]
    pictures = draw(replace(images_of(stack, stack), wanted=[(0, z) for z in wanted]), 10**7)
    (view,) = pictures.views
    assert len(view.frames) == 90
    while len(view.frames) > FEWEST_FRAMES + len(wanted):
        assert pictures.thin()
    assert {0, 45, 89, *wanted} <= {frame["at"] for frame in view.frames}


def test_a_series_too_large_for_the_page_has_its_slices_in_a_few_volumes():
    series = np.rint(noise(60, 30, 16, 16))
    view = drawn(series, series, allowance=200_000)["views"][0]
    volumes = np.bincount([frame["at"] for frame in view["frames"]])
    assert len(view["frames"]) < 60 * 30 / 4 and volumes.min() >= FEWEST_FRAMES and len(volumes) == 30


@pytest.mark.parametrize("order", list(permutations(range(3))))
@pytest.mark.parametrize("flipped", [(), (0,), (1,), (0, 1, 2)])
def test_every_view_is_radiological_however_the_volume_is_stored(order, flipped):
    up, back, left = np.indices((3, 5, 7))
    stored = np.flip(100 * up + 10 * back + left, flipped).transpose(order)
    directions = "".join(("IAR" if axis in flipped else "SPL")[axis] for axis in order)
    spacing = tuple((4, 2, 1)[axis] for axis in order)
    views = drawn(stored, stored, volume=True, directions=directions, spacing=spacing)["views"]
    found = {}
    for view in views:
        plane = frames(view, "before")[0]
        found[view["marks"]] = plane[1, 0] - plane[0, 0], plane[0, 1] - plane[0, 0], view["pixel"]
    assert found == {"RLAP": (10, 1, 2), "RLSI": (-100, 1, 4), "APSI": (-100, 10, 2)}


@pytest.mark.parametrize(("allowance", "count"), [(0, FEWEST_FRAMES), (10**7, MOST_FRAMES)])
def test_a_long_colour_cine_is_sampled_from_end_to_end(allowance, count):
    cine = np.random.default_rng(0).integers(0, 256, (300, 4, 6, 3))
    (view,) = drawn(cine, cine, colour=True, allowance=allowance)["views"]
    places = [frame["at"] for frame in view["frames"]]
    assert (len(places), places[0], places[-1]) == (count, 0, 299) and view["slices"]["first"] in places
    assert np.array_equal(frames(view, "after"), cine[places])


def test_a_large_image_is_thinned_and_its_middle_is_shown_whole():
    image = np.random.default_rng(0).integers(0, 256, (10, 3 * REDUCED_SIDE))
    assert image.shape[1] > LONGEST_SIDE
    whole, middle = drawn(image, image)["views"]
    assert np.array_equal(frames(whole, "before")[0], image[::3, ::3])
    assert np.array_equal(frames(middle, "before")[0], image[:, REDUCED_SIDE:-REDUCED_SIDE])


@pytest.mark.parametrize(("value", "shown"), [(0, 0), (1e30, 1e30), (np.nan, -0.5), (np.inf, 0)])
def test_a_flat_or_empty_image_has_pictures_and_no_spectrum(value, shown):
    pictures = drawn(np.full((9, 9), value), np.full((9, 9), value))
    assert frames(pictures["views"][0], "before") == pytest.approx(shown)
    assert pictures["facts"]["spectrum"] is None


def test_the_noise_map_keeps_its_values():
    sigmas, image = np.tile(np.linspace(0, 20, 11)[:, None], 12), noise(11, 12)
    found = drawn(image, image, noise_map=sigmas)["facts"]["map"]
    values = unpacked(found["codes"], found["shape"]).cumsum().reshape(found["shape"]) * found["top"] / 255
    assert values == pytest.approx(sigmas, abs=0.05) and found["even"] is None


def test_even_noise_is_named_and_is_not_at_the_top_of_the_scale():
    image = noise(11, 12)
    found = drawn(image, image, noise_map=np.full(image.shape, 8.0))["facts"]["map"]
    assert (found["even"], found["top"]) == (8, 12)


def test_the_spectrum_of_white_noise_is_its_variance_times_the_area_of_a_pixel():
    clean = np.full((4, 256, 256), 40.0)
    clean[:, :, 100:110], clean[:, :60] = 900, -1000
    added = noise(*clean.shape) * np.where(clean < 0, 0.1, 1)
    options = {"spacing": (0.5, 0.5), "millimetres": True, "units": "HU"}
    spectrum = drawn(clean + added, clean + added / 4, **options)["facts"]["spectrum"]
    assert spectrum["frequencies"][-1] == 1
    assert spectrum["before"] == pytest.approx([25] * 15, rel=0.25)
    assert np.mean(spectrum["before"]) == pytest.approx(25, rel=0.1)
    assert np.divide(spectrum["after"], spectrum["before"]) == pytest.approx(1 / 16, rel=0.01)
    assert np.divide(spectrum["removed"], spectrum["before"]) == pytest.approx(9 / 16, rel=0.01)


def test_anatomy_that_all_volumes_share_stays_out_of_the_spectrum():
    anatomy = 1000 + ndimage.gaussian_filter(noise(96, 96, sigma=900), 1)
    series = anatomy + np.random.default_rng(1).normal(0, 10, (12, 1, 96, 96))
    series[1] = series[0]
    spectrum = drawn(series, series, volume=True)["facts"]["spectrum"]
    assert spectrum["differences"] and np.mean(spectrum["before"]) == pytest.approx(100, rel=0.2)
