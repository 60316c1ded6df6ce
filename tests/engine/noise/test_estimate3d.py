"""What `estimate_volume` finds, against noise whose truth is known."""

import nibabel
import numpy as np
import pytest

from denoise_cli.engine.filters.resampling import resample
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.estimate import at_level
from denoise_cli.engine.noise.volume.estimate import estimate_volume
from denoise_cli.engine.noise.volume.power_spectrum import neighbour_correlation
from denoise_cli.engine.stages.mask.background3d import foreground_mask_3d
from tests.engine.phantoms import bump, gaussian, head, magnitude


def measure(volume, *overrides, **known):
    volume = np.ascontiguousarray(volume, np.float32)
    return estimate_volume(Block(volume, foreground_mask_3d(volume, None), **known), *overrides)


@pytest.mark.parametrize("sigma", [1, 5, 15, 40])
@pytest.mark.parametrize("add", [gaussian, magnitude])
@pytest.mark.parametrize("view", ["whole", "no air", "stripped", "slice"])
def test_even_white_noise_is_measured_from_faint_to_heavy(sigma, add, view):
    clean = head((1, 128, 128) if view == "slice" else (48, 64, 64), air=view != "no air")
    noise = measure(add(clean, sigma) * (clean > 0 if view == "stripped" else 1))
    assert noise.sigma == pytest.approx(sigma, rel=0.1)
    assert noise.sigma_map is None or np.abs(noise.sigma_map - 1).mean() < 0.1
    assert neighbour_correlation(noise.axis_spectra).max() < 0.1


@pytest.mark.parametrize(
    ("noisy", "kind"),
    [
        (magnitude(head(), 10), "rician"),
        (np.round(magnitude(head(), 3)), "rician"),
        (magnitude(head(air=False), 30), "white"),  # With no air and no label, no floor is taken off.
        (gaussian(head(), 10), "white"),
        (gaussian(head(), 10) + 60, "white"),
        (gaussian(head(), 10) - gaussian(head(), 10).min(), "white"),
        (gaussian(head(), 10).clip(0), "white"),
        (gaussian(head(), 10, blur=0.6), "correlated"),
    ],
)
def test_the_kind_is_told_from_the_data(noisy, kind):
    assert measure(noisy).kind == kind


def test_the_modality_settles_what_bright_data_cannot_show():
    noisy = magnitude(head(air=False), 5)
    assert [measure(noisy, modality=name).kind for name in (None, "MR")] == ["white", "rician"]
    assert measure(magnitude(head(), 5), modality="CT").kind != "rician"


@pytest.mark.parametrize("coils", [1, 4, 8])
def test_coils_are_counted_in_the_air(coils):
    noise = measure(magnitude(head(), 5, coils))
    assert (noise.coils, noise.sigma) == pytest.approx((coils, 5), rel=0.1)


@pytest.mark.parametrize("add", [gaussian, magnitude])
@pytest.mark.parametrize("blur", [(0, 0.6, 0.6), (0.6, 0, 0), (0.6, 0.6, 0.6)])
def test_correlation_is_found_along_each_axis(add, blur):
    noise = measure(add(head(), 10, blur=blur))
    assert noise.sigma == pytest.approx(10, rel=0.1)
    np.testing.assert_allclose(neighbour_correlation(noise.axis_spectra), 0.44 * np.sign(blur), atol=0.06)
    if blur[1]:
        assert np.fft.ifft2(noise.spectrum).real[[0, 0, 1], [0, 1, 0]] == pytest.approx(
            [1, 0.44, 0.44], abs=0.07
        )
    else:
        assert noise.spectrum is None


@pytest.mark.parametrize("add", [gaussian, magnitude])
def test_uneven_noise_is_mapped(add):
    clean = head((64, 64, 64))
    truth = 6 * bump(clean.shape)
    noise = measure(add(clean, truth))
    found = noise.sigma * resample(noise.sigma_map, clean.shape, np.s_[:, :, :])
    assert np.abs(found / truth - 1).mean() < 0.08
    assert noise.sigma == pytest.approx(np.sqrt(np.mean(truth**2)), rel=0.1)


def test_fine_stripes_are_not_taken_for_stronger_noise():
    clean = np.full((48, 64, 64), 500.0)
    z, y, x = np.indices((24, 32, 32))
    clean[12:36, 16:48, 16:48] += 14 * np.sin(1.6 * (x + y + z))
    noise = measure(gaussian(clean, 10))
    assert noise.sigma == pytest.approx(10, rel=0.05)
    assert noise.sigma_map is None


@pytest.mark.parametrize("faint", [0.5, 1, 1.5])
def test_a_faint_signal_in_the_air_is_not_taken_for_stronger_noise(faint):
    assert measure(magnitude(head((48, 64, 64)) + 15 * faint, 15)).sigma == pytest.approx(15, rel=0.04)


def test_an_override_replaces_only_what_it_names():
    noisy = magnitude(head(), 5 * bump(head().shape), blur=(0, 0.6, 0.6))
    blind, white = measure(noisy), measure(noisy, "white")
    (told,) = at_level(Block(noisy), [blind], 3.0)
    assert blind.kind == "rician" and blind.spectrum is not None and blind.sigma_map is not None
    assert (told.kind, told.sigma) == ("rician", 3.0)
    np.testing.assert_array_equal(told.sigma_map, blind.sigma_map)
    np.testing.assert_array_equal(told.spectrum, blind.spectrum)
    assert (white.kind, white.spectrum) == ("white", None)
    assert white.sigma_map is not None


def test_clipped_voxels_stay_out_of_the_estimate():
    assert measure(gaussian(head(), 20).clip(0, 200)).sigma == pytest.approx(20, rel=0.1)


def test_a_mask_of_one_slice_is_enough():
    noisy, valid = gaussian(head(), 10), np.zeros(head().shape, bool)
    valid[20] = True
    assert estimate_volume(Block(noisy, valid)).sigma == pytest.approx(10, rel=0.1)


def test_a_real_scan_without_air_agrees_with_the_difference_of_its_two_volumes(data):
    first, second = nibabel.load(data / "scans/mr-nifti/example4d.nii.gz").get_fdata().T
    repeat_sigma = np.median(np.abs(first - second)[first > 300]) / 0.6745 / np.sqrt(2)
    assert measure(first).sigma == pytest.approx(repeat_sigma, rel=0.2)
