import shutil
import subprocess

import nibabel
import numpy as np
import pytest
from scipy import ndimage

from denoise_cli import mp_pca, nlm3d
from denoise_cli.engine.catalog import PRESETS
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from tests.engine.calls import denoise
from tests.engine.series.phantoms import (
    block_design,
    diffusion,
    fa_and_md,
    functional,
    magnitude,
    rmse,
    texture,
    with_noise,
)

CLEAN = functional(20)
NOISY = with_noise(CLEAN)
SMALL = NOISY[:, :7, :14, :16]
both = pytest.mark.parametrize("preset", ["paper", "standard"])


def run(series, preset="standard", **settings):
    return denoise(series, Settings("mp-pca", preset, **settings), noise_map=True)


def zero_filled(noise):
    sampled = abs(np.fft.fftfreq(noise.shape[-1])) < 0.25
    return np.fft.ifft2(np.fft.fft2(noise) * np.outer(sampled, sampled)).real


def partial_fourier(noise):
    return np.fft.ifft(np.fft.fft(noise) * (np.fft.fftfreq(noise.shape[-1]) > -0.125)).real


def resampled(noise):
    return ndimage.shift(noise, (0, 0.5, 0.5, 0.5), order=1, mode="grid-wrap")


@pytest.mark.skipif(not shutil.which("dwidenoise"), reason="MRtrix3 is not installed")
@pytest.mark.parametrize("directions", [7, 24, 40])
def test_paper_agrees_with_dwidenoise(tmp_path, directions):
    noisy = magnitude(diffusion(directions, (7, 18, 16))[0])
    nibabel.save(nibabel.Nifti1Image(noisy.T, np.eye(4)), tmp_path / "in.nii")
    subprocess.run(
        ["dwidenoise", "-quiet", "in.nii", "out.nii", "-noise", "map.nii"], cwd=tmp_path, check=True
    )
    pixels, sigma_map = (nibabel.load(tmp_path / name).get_fdata().T for name in ("out.nii", "map.nii"))
    result = run(noisy, "paper")
    # It works in float32, which may move a rank that is on its threshold.
    assert np.mean(abs(result.pixels - pixels) < 0.01 * 10) > 0.999
    assert np.mean(abs(result.sigma_map[0] / sigma_map - 1) < 0.01) > 0.999


def test_each_preset_is_cleaner_than_the_last():
    paper, standard, best = (rmse(mp_pca(NOISY, preset=preset), CLEAN) for preset in PRESETS)
    assert best < standard < 0.75 * paper < 0.75 * 5.5


@pytest.mark.parametrize("volumes", [5, 10, 26, 125, 216, 400])
def test_sigma_holds_for_any_ratio_of_volumes_to_patch_voxels(volumes):
    clean = functional(volumes, (8, 16, 16))
    result = run(with_noise(clean))
    assert result.sigma == pytest.approx(10, rel=0.05)
    assert rmse(result.pixels, clean) < 5.5
    assert result.notes[-1].endswith(f"of {volumes} components kept")


def test_papers_sigma_holds_with_as_many_volumes_as_voxels():
    assert run(with_noise(functional(125, (5, 8, 8))), "paper").sigma == pytest.approx(10, rel=0.03)


@pytest.mark.parametrize("blur", [zero_filled, partial_fourier, resampled])
def test_correlated_noise_is_measured_and_removed(blur):
    noise = blur(with_noise(0 * CLEAN))
    result = run(CLEAN + 10 * noise / noise.std())
    assert (result.noise, result.sigma) == ("correlated", pytest.approx(10, rel=0.1))
    assert rmse(result.pixels, CLEAN) < 4.7


def test_interpolated_volumes_without_signal_do_not_hide_the_series():
    clean = CLEAN * (np.arange(20) < 4).reshape(-1, 1, 1, 1)
    result = run(clean + zero_filled(with_noise(0 * clean, 20)))
    assert result.notes[-1].endswith("of 20 components kept")


@pytest.mark.parametrize(
    "sigma",
    [
        np.repeat([6, 18], 10).reshape(-1, 1, 1, 1),
        np.tile([6, 10, 15, 15], 5).reshape(-1, 1, 1, 1),
        np.geomspace(6, 15, 24),
    ],
    ids=["runs", "echoes", "space"],
)
def test_the_map_follows_uneven_noise(sigma):
    noisy = with_noise(CLEAN, sigma)
    result = run(noisy)
    assert np.quantile(abs(result.sigma_map / sigma - 1), 0.9) < 0.12
    assert rmse(result.pixels, CLEAN) < 0.33 * rmse(noisy, CLEAN)


@both
@pytest.mark.parametrize("blank", [0, np.nan])
def test_blanked_air_stays_and_leaves_no_rim(preset, blank):
    head = np.broadcast_to(np.hypot(*(np.indices((24, 24)) - 11.5)) < 9, CLEAN.shape[1:])
    result = run(np.where(head, NOISY, np.float32(blank)), preset)
    rim = head & ~ndimage.binary_erosion(head, border_value=1)
    np.testing.assert_array_equal(result.pixels[:, ~head], blank)
    assert abs(np.mean((result.pixels - CLEAN)[:, rim])) < 0.4
    assert rmse(result.pixels[:, rim], CLEAN[:, rim]) < 6.5
    assert not result.sigma_map[:, ~head].any()
    assert np.median(result.sigma_map[:, rim]) == pytest.approx(10, rel=0.12)


@both
@pytest.mark.parametrize("lost", [np.s_[3], np.s_[3, 4], np.s_[:, 4]], ids=["volume", "one slice", "slice"])
@pytest.mark.parametrize("blank", [0, np.nan, np.inf])
def test_a_lost_slice_or_volume_comes_back_and_harms_nothing(preset, lost, blank):
    noisy, clean, kept = SMALL.copy(), CLEAN[:, :7, :14, :16], np.ones(SMALL.shape, bool)
    noisy[lost], kept[lost] = blank, False
    result = run(noisy, preset)
    np.testing.assert_array_equal(result.pixels[lost], blank)
    assert np.isfinite(result.sigma_map).all()
    assert rmse(result.pixels[kept], clean[kept]) < 1.1 * rmse(mp_pca(SMALL, preset=preset), clean)


@both
@pytest.mark.parametrize("axis", [0, 1, 3])
def test_copies_count_once(preset, axis):
    single = NOISY[:, :1]
    result = run(single.repeat(3, axis), preset)
    np.testing.assert_array_equal(result.pixels, mp_pca(single, preset=preset).repeat(3, axis))
    assert "counted once" in result.notes[0]


@both
@pytest.mark.parametrize("part", [np.s_[:, 0], np.s_[:, :2], np.s_[..., :1]])
def test_a_slab_may_be_thinner_than_a_patch(preset, part):
    assert rmse(mp_pca(NOISY[part], preset=preset), CLEAN[part]) < 5.5


@pytest.mark.parametrize(
    ("series", "reason"),
    [
        (SMALL[:4], "needs 5 volumes and this has 4"),
        (SMALL[[0] * 8], "needs 5 different volumes and this has 1"),
        (np.zeros((8, 4, 9, 9)), "needs 5 different volumes and this has 0"),
        (SMALL[:, :1, :2, :3], "too few voxels"),
        (with_noise(np.stack([50 * texture((8, 16, 16), seed) for seed in range(8)]), 3), "differ too much"),
    ],
)
def test_what_is_no_series_goes_to_nlm3d_with_a_warning(series, reason):
    with pytest.warns(UserWarning, match=reason):
        np.testing.assert_array_equal(mp_pca(series), nlm3d(series))


def test_phase_is_not_harmed_by_its_noisy_air_or_by_magnitudes_beside_it():
    head = np.broadcast_to(np.hypot(*(np.indices((40, 40)) - 20)) < 14, (12, 10, 40, 40))
    phase = np.broadcast_to(0.7 * texture(head.shape[1:], 9, 5), head.shape)
    clean = functional(12, head.shape[1:]) * head * np.exp(1j * phase)
    noisy = with_noise(clean.real, seed=1) + 1j * with_noise(clean.imag, seed=2)
    angles = 1300 * np.angle(noisy)
    before = rmse(angles[head], 1300 * phase[head])
    assert rmse(run(angles).pixels[head], 1300 * phase[head]) < before
    assert "different quantities" in run(np.r_[abs(noisy), angles]).notes[0]


def test_moving_texture_is_not_taken_for_noise():
    scene = np.full((96, 128), 100.0)
    scene[36:60, 50:74] += 60 * texture((24, 24), 0, 0.6)
    clean = np.stack([np.roll(scene, 2 * frame, 1) for frame in range(12)])
    moving = np.s_[:, 36:60, 50:96]
    assert rmse(mp_pca(with_noise(clean, 4))[moving], clean[moving]) < 4.5


@pytest.mark.parametrize("preset", ["standard", "best"])
def test_a_block_design_keeps_its_size_and_its_place(preset):
    kept, spread = block_design(lambda series: mp_pca(series, preset=preset), 100)
    assert kept > 0.85 and abs(spread) < 0.05


@pytest.mark.parametrize("finding", [np.s_[:, 5, 9, 9], np.s_[7, 5, 9, 9]], ids=["lasting", "brief"])
def test_a_finding_in_one_voxel_stays(finding):
    noisy = with_noise(np.full(CLEAN.shape, 500))
    contrast = 90 / np.sqrt(np.size(noisy[finding]))
    noisy[finding] = 500 + contrast
    assert np.mean(mp_pca(noisy)[finding]) - 500 > 0.85 * contrast


def test_fa_and_md_come_closer_and_are_no_more_biased_than_after_the_published_method():
    clean, design = diffusion()
    truth, noisy = fa_and_md(clean, design), magnitude(clean)
    tissue = truth[1] < 1.5  # In fluid the signal is at the noise floor, which neither preset removes.
    before, paper, standard = (
        np.subtract(fa_and_md(series, design), truth)[:, tissue]
        for series in (noisy, mp_pca(noisy, preset="paper"), mp_pca(noisy))
    )
    assert (
        np.mean(standard**2, axis=1) < np.minimum(*(np.mean(e**2, axis=1) for e in (before, paper)))
    ).all()
    assert (abs(standard.mean(axis=1)) < abs(paper.mean(axis=1))).all()


@both
def test_the_noise_floor_goes_only_when_asked(preset):
    clean = np.broadcast_to(np.geomspace(200, 15, 20).reshape(-1, 1, 1, 1), SMALL.shape)
    kept, removed = (
        mp_pca(magnitude(clean), preset=preset, noise=kind)[-1].mean() for kind in ("auto", "rician")
    )
    assert (kept, removed) == pytest.approx((18.7, 15), abs=1.2)


@pytest.mark.parametrize("preset", PRESETS)
def test_threads_change_nothing_and_progress_is_reported(preset):
    results, shares = [], []
    for threads in (1, 3):
        with thread_limit(threads), progress.listening(shares.append):
            results.append(mp_pca(NOISY[:, :8], preset=preset))
    np.testing.assert_array_equal(*results)
    assert 0.7 < sum(shares) / 2 < 1.001 and max(shares) < 0.3


@pytest.mark.parametrize(("scale", "offset"), [(1e-30, 0), (1e30, 0), (1, -1e4), (1, 1e9)])
def test_units_change_nothing(scale, offset):
    moved = run(SMALL.astype(float) * scale + offset).pixels
    assert rmse((moved - offset) / scale, mp_pca(SMALL)) < 0.05
    if not offset:
        assert rmse(mp_pca(SMALL * np.float32(scale)) / scale, mp_pca(SMALL)) < 0.05


@both
def test_strength_sigma_and_patch_size(preset):
    given = SMALL.copy()
    none, half, usual, double = (SMALL - mp_pca(given, preset=preset, strength=k) for k in (0, 0.5, 1, 2))
    np.testing.assert_array_equal(given, SMALL)
    np.testing.assert_allclose(half, usual / 2, atol=1e-4)
    assert not none.any() and double.std() > usual.std()
    assert (SMALL - mp_pca(SMALL, preset=preset, sigma=3)).std() < usual.std() / 2
    assert rmse(SMALL - mp_pca(SMALL, preset=preset, patch_size=7), usual) > 0.3


@pytest.mark.parametrize("air", [False, True])
@pytest.mark.parametrize("strength", [0.5, 1])
def test_noise_left_follows_the_true_error_whatever_the_volumes_contrast(air, strength):
    clean = diffusion(17, (10, 32, 32))[0]
    noisy = with_noise(clean)
    noisy[..., : 8 * air] = np.nan
    result = denoise(noisy, Settings("mp-pca", strength=strength), judge=True)
    excess = result.removal.noise_left - rmse(result.pixels[..., 8:], clean[..., 8:]) / 10
    assert -0.02 < excess < 0.15  # The mean of two estimates is cleaner than its residual shows.
    assert result.removal.detail_lost < 0.1


def test_colour_and_further_axes_are_more_volumes():
    flat = mp_pca(SMALL)
    np.testing.assert_array_equal(mp_pca(SMALL.reshape(2, 10, 7, 14, 16)).reshape(SMALL.shape), flat)
    colour = mp_pca(np.stack([SMALL[:10], SMALL[10:]], axis=-1), channel_axis=-1)
    np.testing.assert_array_equal(colour[..., 1], flat[10:])
