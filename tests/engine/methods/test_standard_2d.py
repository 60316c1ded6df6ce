"""What the standard preset promises of the 2-D methods."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import denoise_cli
from denoise_cli import formats
from denoise_cli.engine.result import UNMEASURED
from denoise_cli.engine.settings import Settings
from tests.engine.calls import denoise
from tests.engine.scenes import body, ct_noise, landscape, noise, noisy, psnr

FLAT_METHODS = ["ct_mixture", "laplace_map", "ir_hybrid", "pixon_diffusion"]


@pytest.fixture(params=FLAT_METHODS, scope="module")
def method(request):
    return getattr(denoise_cli, request.param)


def test_clean_samples_come_back_nearly_as_they_were(method, samples):
    paths = [
        path
        for path in (samples / "clean").rglob("*.*")
        if path.parent.name not in ("mri", "diffusion") and path.suffix != ".tif"
    ]
    assert len(paths) == 7
    for path in paths:
        scan = formats.read(path)
        result = method(scan.pixels, mask=scan.valid, channel_axis=scan.channel_axis)
        assert (
            denoise_cli.evaluate(result, scan.pixels, mask=scan.valid, channel_axis=scan.channel_axis).psnr
            > 40
        )


@settings(max_examples=6)
@given(st.sampled_from(["white", "correlated"]), st.floats(-25, 25), st.floats(-3000, 3000))
def test_additive_noise_follows_scale_and_offset(method, kind, decades, offset):
    image, scale = noisy(landscape(128), kind, sigma=12), 10.0**decades
    difference = method((image + offset) * scale) / scale - offset - method(image)
    assert difference.std() < 0.1


@settings(max_examples=6)
@given(st.floats(-25, 25))
def test_speckle_follows_scale(decades):
    image, scale = noisy(landscape(128), "speckle", looks=2), 10.0**decades
    assert (
        denoise_cli.pixon_diffusion(image * scale) / scale - denoise_cli.pixon_diffusion(image)
    ).std() < 0.1


@pytest.mark.parametrize("kind", ["white", "correlated"])
@pytest.mark.parametrize("sigma", [3, 40])
def test_blind_is_as_good_as_told(method, kind, sigma):
    image = noisy(landscape(), kind, sigma=sigma)
    blind = psnr(method(image), landscape())
    assert blind > psnr(method(image, sigma=sigma), landscape()) - 0.2
    assert blind > psnr(image, landscape()) + 4


@pytest.mark.parametrize("image", [np.full((50, 50), 7.0), noise((5, 6))], ids=["constant", "tiny"])
@pytest.mark.parametrize("name", FLAT_METHODS)
def test_unmeasurable_noise_is_said_and_left(name, image):
    denoised = denoise(image, Settings(name.replace("_", "-")))
    assert (denoised.notes, denoised.sigma) == ((UNMEASURED,), None)
    np.testing.assert_array_equal(denoised.pixels, image)


def test_undeclared_padding_comes_back_and_leaves_no_halo(method):
    distance = np.hypot(*(np.indices((160, 160)) - 79.5))
    result = method(np.where(distance < 78, 40 + 15 * noise(distance.shape), -2000))
    assert (result[distance >= 78] == -2000).all()
    rim = result[(distance > 74) & (distance < 78)]
    assert abs(rim.mean() - 40) < 1.5
    assert rim.std() < 6


def test_scattered_clipped_pixels_are_denoised():
    image = np.minimum(235 + 20 * noise((128, 128)), 255)
    assert denoise_cli.laplace_map(image)[image == 255].mean() < 240


def test_colour_gains_from_its_channels_and_grey_stays_grey():
    clean = landscape()[..., None] * [1, 0.8, 0.6]
    image = clean + 20 * noise(clean.shape)
    apart = np.moveaxis(denoise_cli.laplace_map(np.moveaxis(image, -1, 0)), 0, -1)
    assert psnr(denoise_cli.laplace_map(image, channel_axis=-1), clean) > psnr(apart, clean) + 0.5
    assert not np.ptp(denoise_cli.laplace_map(image[..., [0, 0, 0]], channel_axis=-1), axis=-1).any()


def test_ct_numbers_stay_true_and_a_faint_lesion_stands_out():
    """A lesion of 10 HU and 10 pixels across in 20 HU of noise, by its contrast over the noise around it."""
    clean = body()
    y, x = np.indices(clean.shape)
    lesion, water = np.hypot(y - 110, x - 90) < 5, np.hypot(y - 110, x - 160) < 25
    images = np.array([clean + 10 * lesion + ct_noise(clean.shape, 20, seed) for seed in range(8)])
    results = denoise_cli.ct_mixture(images)

    def contrast_to_noise(stack):
        return (stack[:, lesion].mean() - stack[:, water].mean()) / stack[:, water].std()

    for region in (water, ndimage.binary_erosion(clean > 500, iterations=3), y < 12):
        assert abs((results - images)[:, region].mean(axis=1)).max() < 1
    assert contrast_to_noise(results) > 3 * contrast_to_noise(images)


@pytest.mark.parametrize("noise_kind", ["auto", "poisson"])
def test_low_counts_keep_their_mean(noise_kind):
    clean = landscape() / 40
    counts = np.random.default_rng(0).poisson(clean)
    result = denoise_cli.ct_mixture(counts, noise=noise_kind)
    assert result[:, :40].mean() == pytest.approx(clean[:, :40].mean(), rel=0.02)
    assert (result - clean).std() < 0.3 * (counts - clean).std()


@pytest.mark.parametrize(
    ("kind", "amount", "description"),
    [
        ("speckle", {"looks": 1}, r"linear speckle of (1\.[01]|0\.9) looks, grain 1\.0 pixels"),
        ("speckle", {"looks": 4}, r"linear speckle of (4\.[0-4]|3\.[6-9]) looks, grain 1\.0 pixels"),
        ("log-speckle", {"sigma": 15}, r"log-compressed speckle, grain [23]\.\d pixels"),
    ],
)
def test_speckle_is_described_and_brightness_is_kept(kind, amount, description):
    image = noisy(landscape(), kind, **amount)
    denoised = denoise(image, Settings("pixon-diffusion"))
    assert re.fullmatch(description, denoised.notes[0])
    for half in (np.s_[:, :128], np.s_[:, 128:]):
        assert denoised.pixels[half].mean() == pytest.approx(image[half].mean(), rel=0.005)
    assert psnr(denoised.pixels, landscape()) > psnr(image, landscape()) + 7


def test_stated_looks_set_the_level():
    image = noisy(landscape(), "speckle", looks=4)
    denoised = denoise(image, Settings("pixon-diffusion", parameters={"looks": 4}))
    assert denoised.sigma == pytest.approx((image - landscape()).std(), rel=0.02)


def test_the_nulls_of_b_mode_speckle_leave_no_black_spots():
    result = denoise_cli.pixon_diffusion(noisy(np.full((256, 256), 140.0), "log-speckle", sigma=20))
    assert result.min() > 140 - 1.5 * 20


@pytest.mark.parametrize("corner", [(8, 8), (9, 10), (13, 11)])
@pytest.mark.parametrize("side", [12, 20])
def test_a_small_mask_is_denoised_wherever_it_lies(method, corner, side):
    image, mask = 100 + 10 * noise((48, 48)), np.zeros((48, 48), bool)
    mask[corner[0] : corner[0] + side, corner[1] : corner[1] + side] = True
    assert method(image, mask=mask)[mask].std() < 6


@pytest.mark.parametrize("name", ["slice1.png", "slice6.png"])
def test_a_chest_slice_with_no_air_around_it_is_denoised(data, name):
    image, clean = (
        formats.read(data / "ct-lowdose" / kind / name).pixels[128:384, 128:384]
        for kind in ("noisy", "reference")
    )
    tissue = abs(clean - 1064) < 200
    assert (denoise_cli.ct_mixture(image) - clean)[tissue].std() < 0.75 * (image - clean)[tissue].std()


@pytest.mark.parametrize("shape", [(97, 40), (130, 130)])
def test_coefficients_that_are_exactly_zero_stay_finite(method, shape):
    image = np.zeros(shape)
    image[:30, :30] = noise((30, 30))
    result = method(image, sigma=1)
    assert abs(result[:30, :30]).mean() < 0.3
    assert not result[40:].any()


@pytest.mark.parametrize("preset", ["standard", "best"])
@pytest.mark.parametrize("shape", [(31, 64), (33, 8)])
@pytest.mark.parametrize("sigma", [None, 0.5])
def test_speckle_named_for_a_picture_of_two_values_gives_values_between_them(preset, shape, sigma):
    result = denoise_cli.pixon_diffusion(noise(shape, 8724) > 0, preset=preset, noise="speckle", sigma=sigma)
    assert 0 <= result.min() <= result.max() <= 1
