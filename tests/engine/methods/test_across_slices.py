"""`ct_mixture(across_slices=True)`."""

from dataclasses import astuple
from functools import partial

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from denoise_cli import ct_mixture
from denoise_cli.engine.image import Block
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.stages.neighbours.averaging import _add_scaled
from denoise_cli.engine.stages.neighbours.slice_correlation import independent_neighbours
from denoise_cli.engine.stages.neighbours.slice_difference import _count_significant, _subtract, halved

across = partial(ct_mixture, across_slices=True)
SIDE, SIGMA = 128, 20
PRESETS = ["standard", "best"]


def anatomy(count=3, seed=0):
    """Organs with faint vessels, whose outlines move a little from slice to slice."""
    fields = np.random.default_rng(seed).normal(size=(2, count + 16, SIDE, SIDE))
    organs, vessels = (
        ndimage.gaussian_filter(f, (6, s, s))[8:-8] for f, s in zip(fields, (9, 2), strict=True)
    )
    return 80 * np.tanh(8 * organs / organs.std()) + 50 * np.clip(vessels / vessels.std() - 1, 0, 1)


def noise(count=3, overlap=1):
    """Each slice sums `overlap` thin ones, so adjacent slices correlate by 1 - 1 / overlap."""
    thin = np.random.default_rng(1).normal(size=(count + overlap - 1, SIDE, SIDE))
    thick = ndimage.gaussian_filter(
        sum(thin[first : first + count] for first in range(overlap)), (0, 0.6, 0.6)
    )
    return SIGMA * thick / thick.std()


def gain_over_slice_by_slice(clean, noisy, **options):
    alone, together = (np.square(f(noisy, **options) - clean).mean(axis=(1, 2)) for f in (ct_mixture, across))
    return 10 * np.log10(alone / together)


def measured(volume):
    first, middle, last = volume.astype(np.float32)
    return independent_neighbours(Block(middle, neighbours=(first, last)))[1]


@pytest.mark.parametrize(("overlap", "adjacent", "opposite"), [(1, 0, 0), (2, 1 / 2, 0), (3, 2 / 3, 1 / 3)])
def test_the_correlation_is_measured_beside_shared_anatomy(overlap, adjacent, opposite):
    assert astuple(measured(anatomy() + noise(3, overlap))) == pytest.approx(
        (2, adjacent, opposite), abs=0.07
    )


def test_overlapping_slices_of_a_scanner_correlate(data):
    volume = nibabel.load(data / "real/ct-run/noisy.nii.gz").dataobj[..., 10:13].T
    found = measured(np.ascontiguousarray(volume))
    assert 0.45 < found.adjacent < 0.65 and found.opposite < 0.2


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("overlap", "least"), [(1, 1.0), (2, 0.4), (3, 0.2)])
def test_it_gains_over_slice_by_slice(preset, overlap, least):
    first, middle, last = gain_over_slice_by_slice(anatomy(), anatomy() + noise(3, overlap), preset=preset)
    assert middle > least and min(first, last) > least / 10


@pytest.mark.parametrize(
    "volume",
    [
        (anatomy(1) + noise(1)).repeat(3, axis=0),
        np.stack([np.zeros((SIDE, SIDE)), (anatomy() + noise())[1], np.full((SIDE, SIDE), np.nan)]),
    ],
    ids=["copies", "blank"],
)
def test_neighbours_that_cannot_help_are_left_out(volume):
    np.testing.assert_array_equal(across(volume), ct_mixture(volume))


def test_unrelated_slices_come_out_no_worse():
    clean = np.concatenate([anatomy(1, seed) for seed in range(3)])
    assert gain_over_slice_by_slice(clean, clean + noise()).min() > -0.05


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"spacing": (5, 1, 1)}])
def test_the_paper_and_thick_slices_go_slice_by_slice(options):
    volume = anatomy() + noise()
    np.testing.assert_array_equal(across(volume, **options), ct_mixture(volume, **options))


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize(("width", "deviations"), [(0.7, 9), (1.2, -6), (4, 3)])
def test_a_finding_stays_in_its_slice(preset, width, deviations):
    sites = np.zeros((SIDE, SIDE))
    sites[16::32, 16::32] = 1
    spots = ndimage.gaussian_filter(sites, width)
    spots *= deviations * SIGMA / spots.max()
    without = anatomy(4) + noise(4)
    with_them = without + spots * (np.arange(4) == 1)[:, None, None]
    alone, together = (
        np.sum((f(with_them, preset=preset) - f(without, preset=preset)) * spots, (1, 2)) / np.sum(spots**2)
        for f in (ct_mixture, across)
    )
    assert together[1] > min(alone[1], 0.95) - 0.05
    assert abs(together[0]) < 0.06 and abs(together[2]) < 0.04 and together[3] == 0  # The first has no other.


@pytest.mark.parametrize("zoom", [1, 2])
def test_the_kernel_that_counts_spots_agrees_with_numpy(zoom):
    first, second = differences = np.random.default_rng(0).normal(0, 1.5, (2, 10, 14)).astype(np.float32)
    found = np.zeros((2, 10 // zoom, 14 // zoom), np.float32)
    _count_significant(differences, zoom, np.full_like(found[0], 2), np.float32(0.5), found)
    smaller, larger = np.sort(abs(2 * differences), axis=0)
    alike = first * second > 0
    excess = larger - np.where(alike, smaller / 2, smaller)
    lean = (abs(second) - abs(first)) / abs(first - second) * np.clip(2 * excess - 3, 0, 1)
    expected = np.array([lean, np.clip(2 * smaller * alike - 3, 0, 1)])
    np.testing.assert_allclose(found, zoom**2 * halved(expected) if zoom == 2 else expected, atol=1e-5)


@pytest.mark.parametrize("preset", PRESETS)
def test_a_hole_in_a_neighbour_leaves_no_trace(preset):
    clean, noisy = anatomy(), anatomy() + noise()
    noisy[0, 40:80, 40:80], noisy[2, 60, 60] = np.nan, np.inf
    hole = np.s_[1, 40:80, 40:80]
    together = across(noisy, preset=preset)
    np.testing.assert_array_equal(np.isfinite(together), np.isfinite(noisy))
    assert (together - clean)[hole].std() < (ct_mixture(noisy, preset=preset) - clean)[hole].std()


def test_order_unit_threads_mask_and_other_volumes_do_not_matter():
    volume = (anatomy() + noise()).astype(np.float32)
    expected = across(volume)
    np.testing.assert_allclose(across(volume[::-1])[::-1], expected, atol=0.01)
    np.testing.assert_allclose(across(volume * 2.0**-40) * 2.0**40, expected, atol=0.01)
    np.testing.assert_array_equal(across(np.stack([volume.transpose(0, 2, 1), volume]))[1], expected)
    mask = np.random.default_rng(0).random(volume.shape) < 0.5
    np.testing.assert_array_equal(across(volume, mask=mask), np.where(mask, expected, volume))
    with thread_limit(1):
        np.testing.assert_array_equal(across(volume), expected)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("shape", [(1, 40, 40), (2, 1, 1), (3, 5, 9), (2, 17, 19), (3, 37, 53), (3, 9, 121)])
@pytest.mark.parametrize("options", [{}, {"sigma": 20, "levels": 1}, {"levels": 6, "noise": "white"}])
def test_any_size_is_taken(preset, shape, options):
    volume = noise()[tuple(map(slice, shape))]
    result = across(volume, preset=preset, **options)
    assert result.shape == shape and result.std() <= volume.std() * 1.001
    if min(shape[1:]) >= 16:  # Anything smaller holds too few cells to measure the noise in.
        # This noise has little power at the finest level, from which white noise is measured.
        assert result.std() < (0.99 if "noise" in options else 0.9 if options else 0.8) * volume.std()


def test_the_kernels_that_subtract_and_add_agree_with_numpy():
    random = np.random.default_rng(0)
    (own, other), valid = random.standard_normal((2, 9, 21), np.float32), random.random((9, 21)) > 0.2
    other[2, 4], other[3, 5] = np.nan, np.inf
    difference, present = np.empty_like(own), np.empty((5, 11), np.float32)
    _subtract(other, own, valid, difference, present)
    known = valid & np.isfinite(other)
    np.testing.assert_array_equal(difference, np.where(known, other - own, 0))
    np.testing.assert_array_equal(present, known[::2, ::2])
    bands, changes = random.standard_normal((2, 6, 2, 9, 21), np.float32)
    expected = bands + own * changes
    _add_scaled(bands, own, changes, 0, 6)
    np.testing.assert_allclose(changes, expected, atol=1e-6)
