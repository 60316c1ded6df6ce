"""What the presets that fit the measured noise promise beyond the paper."""

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from denoise_cli import nlm3d
from denoise_cli.engine.catalog import PRESETS
from denoise_cli.engine.runtime import progress
from tests.engine.phantoms import bump, gaussian, head, magnitude, rmse

fitted_presets = pytest.mark.parametrize("preset", [name for name in PRESETS if name != "paper"])
SMALL = head((20, 32, 32))


def gain(result, other, clean):
    return 20 * np.log10(rmse(other, clean) / rmse(result, clean))


@pytest.mark.parametrize("sigma", [2, 10, 40])
@pytest.mark.parametrize("add", [gaussian, magnitude])
def test_blind_is_as_good_as_told(add, sigma):
    noisy = add(head(), sigma)
    assert gain(nlm3d(noisy), nlm3d(noisy, sigma=sigma), head()) > -0.2


@pytest.mark.parametrize(
    "noisy",
    [
        magnitude(head(), 10, blur=(0, 0.7, 0.7)),
        magnitude(head(), 6 * bump(head().shape)),
        magnitude(head(), 10, coils=4),
    ],
    ids=["correlated", "uneven", "coils"],
)
def test_scanner_noise_defeats_only_the_paper(noisy):
    assert gain(nlm3d(noisy), nlm3d(noisy, preset="paper"), head()) > 3


@fitted_presets
@pytest.mark.parametrize("fill", [0, -2000, 117.5])
def test_background_is_kept_and_does_not_bleed(preset, fill):
    clean = head(air=False)
    inside = head() > 0
    inside[20, 28, 28] = fill != 0  # A hole in a skull-stripping mask.
    result = nlm3d(np.where(inside, gaussian(clean, 8), fill), preset=preset)
    assert (result[~inside] == fill).all()
    rim = inside & ~ndimage.binary_erosion(inside)
    assert abs((result - clean)[rim].mean()) < 0.5
    assert rmse(result[rim], clean[rim]) < 3.5


def test_a_blank_row_is_kept_and_scattered_clipped_voxels_are_denoised():
    noisy = gaussian(head() + 12, 10).clip(0)
    scattered = noisy == 0
    noisy[:, 0] = 0
    result = nlm3d(noisy)
    assert not result[:, 0].any()
    assert result[:, 5:][scattered[:, 5:]].min() > 5


@fitted_presets
def test_a_clean_head_comes_back_nearly_as_it_was(preset, samples):
    clean = nibabel.load(samples / "clean/mri/head.nii.gz").get_fdata()[25:55]
    assert rmse(nlm3d(clean, preset=preset), clean) < np.ptp(clean) / 1000


@fitted_presets
@settings(max_examples=6)
@given(exponent=st.floats(-20, 20), add=st.sampled_from([gaussian, magnitude]))
def test_scaling_the_input_scales_the_result(preset, exponent, add):
    noisy, scale = add(SMALL, 10), 10.0**exponent
    assert rmse(nlm3d(noisy * scale, preset=preset) / scale, nlm3d(noisy, preset=preset)) < 0.1


@fitted_presets
@settings(max_examples=6)
@given(offset=st.floats(-3e4, 3e4))
def test_an_offset_moves_the_result_under_additive_noise(preset, offset):
    noisy = gaussian(SMALL, 10)
    assert rmse(nlm3d(noisy + offset, preset=preset) - offset, nlm3d(noisy, preset=preset)) < 0.1


@fitted_presets
def test_spacing_helps_on_thick_slices_along_any_axis(preset):
    clean = head((96, 64, 64))[4::8]
    noisy = magnitude(clean, 4)
    result = nlm3d(noisy, preset=preset, spacing=(8, 1, 1))
    assert gain(result, nlm3d(noisy, preset=preset), clean) > 0.1
    turned = nlm3d(np.moveaxis(noisy, 0, 2), preset=preset, spacing=(1, 1, 8))
    assert abs(gain(np.moveaxis(turned, 2, 0), result, clean)) < 0.1


def test_each_volume_of_a_series_has_its_own_noise():
    series = np.stack([magnitude(SMALL, 3), magnitude(SMALL, 20)])
    np.testing.assert_array_equal(nlm3d(series), [nlm3d(volume) for volume in series])


@fitted_presets
def test_progress_adds_up_within_one_volume(preset):
    shares = []
    with progress.listening(shares.append):
        nlm3d(magnitude(head(), 10), preset=preset)
    assert len(shares) > 3
    assert sum(shares) == pytest.approx(1)


@pytest.mark.parametrize(
    ("shape", "sigma", "blur"),
    [
        ((24, 40, 40), 1, 0),
        ((24, 40, 40), 40, 0),
        ((24, 40, 40), 10, 0.6),
        ((1, 96, 96), 10, 0),
        ((64, 64, 3), 10, 0),
    ],
)
def test_best_improves_on_standard_without_bias(shape, sigma, blur):
    clean = head(shape)
    noisy = magnitude(clean, sigma, blur=blur)
    best = nlm3d(noisy, preset="best")
    assert gain(best, nlm3d(noisy), clean) > 0.2
    assert abs((best - clean)[clean > 50].mean()) < 0.1 * sigma


@pytest.mark.parametrize("shape", [(97, 16), (40, 64)])
def test_a_grain_too_wide_for_the_sigma_map_is_still_denoised(shape):
    axis_spectra = ndimage.gaussian_filter(np.random.default_rng(26).standard_normal(shape), 1.5)
    assert nlm3d(axis_spectra).std() < axis_spectra.std()
