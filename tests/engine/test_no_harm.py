"""Signal that once passed for noise, and noise that once passed for signal."""

import io

import numpy as np
import pytest
from PIL import Image as Picture
from scipy import ndimage

import denoise_cli
from denoise_cli import formats
from denoise_cli.engine.catalog import MAGNITUDE
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.findings.restore import restore_findings
from denoise_cli.engine.stages.structure import removal
from tests.engine.calls import chosen, denoise
from tests.engine.phantoms import head
from tests.engine.scenes import ct_noise, landscape, noise, psnr

Y, X = np.indices((160, 160))
FLAT_METHODS = ["laplace_map", "ct_mixture", "pixon_diffusion"]


def field(shape, width, seed=0):
    values = ndimage.gaussian_filter(noise(shape, seed), width)
    return values / values.std()


def kept(result, pattern):
    return np.sum((result - result.mean()) * pattern) / np.sum(pattern**2)


@pytest.mark.parametrize("name", FLAT_METHODS)
@pytest.mark.parametrize(
    "pattern",
    [
        50 * np.cos(0.8 * X + 1.4 * Y),
        5 * (np.cos(1.3 * X + 0.3 * Y) + np.cos(0.3 * X - 1.3 * Y)),
        40 * np.cos(2 * np.pi / 6.05 * (X + Y)),
        30 * np.sign(np.cos(2 * np.pi / 7 * (X + 0.1))),
    ],
    ids=["fringes", "faint lattice", "nearly a mosaic", "bars"],
)
def test_a_pattern_that_fills_the_frame_is_kept_and_its_noise_removed(name, pattern):
    result = getattr(denoise_cli, name)(500 + pattern + 10 * noise(X.shape))
    assert kept(result, pattern) > 0.9 and np.std(result - pattern) < 7


def test_a_texture_with_dark_crevices_is_not_speckle():
    clean = 150 - 25 * np.exp(0.6 * field((256, 256), 1.6)) + 25 * field((256, 256), 4, 2)
    image = clean + 10 * field(clean.shape, 0.7, 1)
    assert psnr(denoise_cli.laplace_map(image), clean) > psnr(image, clean) - 0.5


@pytest.mark.parametrize("axis", [0, 1])
def test_lines_of_a_scene_are_not_a_sensors_stripes(axis):
    places = np.random.default_rng(0).uniform(0, 160, 25)
    lines = 100 + sum(25 * np.exp(-(((X, Y)[axis] - at) ** 2) / 2) for at in places)
    assert chosen(np.random.default_rng(1).poisson(lines)) == "laplace-map"


@pytest.mark.parametrize("mark", [0, -1, -2])
@pytest.mark.parametrize("name", ["laplace_map", "nlm3d"])
def test_holes_come_back_exactly_and_spoil_nothing(name, mark):
    clean = 60 + 0.5 * X
    holes = (np.random.default_rng(0).random(X.shape) < 0.05) | (field(X.shape, 2) > 1.8)
    result = getattr(denoise_cli, name)(np.where(holes, mark, np.round(clean + 6 * noise(X.shape, 1))))
    assert (result[holes] == mark).all() and np.std((result - clean)[~holes]) < 2.5


def test_noise_that_reaches_zero_or_just_under_it_is_no_hole():
    for image in (np.round(0.8 * noise(X.shape)).clip(-3), np.round(4 + 3 * noise(X.shape)).clip(0)):
        assert denoise_cli.laplace_map(image).std() < 0.3 * image.std()


def test_a_black_surround_does_not_make_holes_of_the_zeros_in_a_dark_cyst():
    radius = np.hypot(X - 80, Y - 80)
    image = np.round(np.where(radius < 15, 30, 180) + 12 * noise(X.shape)).clip(0) * (radius < 75)
    nulls = (image == 0) & (radius < 15)
    assert nulls.any() and denoise_cli.laplace_map(image)[nulls].min() > 10


def test_one_zero_in_air_is_no_hole_though_the_two_pixels_after_it_agree():
    air = np.round(25 * np.hypot(noise(X.shape, 1), noise(X.shape, 2))).clip(1)
    air[80, 80:83] = 0, 30, 31
    assert denoise_cli.laplace_map(air)[80, 80] > 20


@pytest.mark.parametrize("drawing", [(X // 6 + Y // 6) % 4 * 85, (X // 6 + Y // 6)[:32, :32] * 17])
def test_the_even_steps_of_a_drawing_are_not_faint_noise(drawing):
    assert np.array_equal(denoise_cli.laplace_map(drawing), drawing)


def test_a_masked_picture_is_not_taken_for_a_jpeg():
    image = 100 + 10 * field((256, 256), 1)
    inside = np.hypot(*(np.indices(image.shape) - 128)) < 80
    found = denoise(np.where(inside, image, np.nan), Settings("laplace-map"))
    assert found.kind.device.name == "generic" and found.sigma == pytest.approx(10, rel=0.15)


@pytest.mark.parametrize("sigma", [0.2, 0.3, 0.5])
def test_noise_under_one_step_is_not_measured_from_edges(sigma):
    clean = ndimage.gaussian_filter(60.0 + 60 * (np.hypot(X - 80, Y - 80) < 50), 0.8)
    image = np.round(clean + sigma * noise(X.shape))
    found = denoise(image, Settings("laplace-map"))
    assert (found.sigma or 0) < 0.65 and abs(found.pixels - image).max() < 2.5


def test_faint_light_gets_no_rician_floor():
    clean = 1000 + 400 * field((8, 96, 96), (0, 6, 6)).clip(-2, 2)
    frames = clean * np.random.default_rng(0).gamma(1.5, 1 / 1.5, clean.shape)
    assert denoise_cli.nlm3d(frames).mean() == pytest.approx(frames.mean(), rel=0.05)


@pytest.mark.parametrize("combine", [np.mean, lambda x, axis: np.exp(np.log(x).mean(axis))])
def test_a_computed_volume_does_not_stop_a_series(combine):
    clean = 600 + 100 * field((12, 28, 28), 2) * np.linspace(0.5, 1.5, 7)[:, None, None, None]
    series = clean + 30 * noise(clean.shape)
    found = denoise(np.concatenate((series, [combine(series[1:], axis=0)])), Settings("mp-pca"))
    assert "1 volume computed from the others left alone" in found.notes
    np.testing.assert_allclose(found.pixels[:7], denoise_cli.mp_pca(series), atol=0.5)


def test_a_declared_magnitude_is_not_phase():
    ramp = (X / 5 + 0.05 * noise(X.shape)) % (2 * np.pi)
    as_found, as_declared = (denoise(ramp, Settings("laplace-map"), quantity=q) for q in (None, MAGNITUDE))
    assert as_found.sigma is None and (as_declared.pixels != ramp).any()


def test_quiet_air_beside_an_object_gives_no_false_findings():
    inside = np.hypot(*(np.indices((384, 384)) - 192)) < 110
    image = np.where(inside, ct_noise(inside.shape, 25), np.maximum(3 * noise(inside.shape, 1), 0))
    restored = restore_findings(image, 0 * image, NoiseModel("correlated", 20))
    assert ndimage.label(abs(restored) > 25)[1] == 0


def test_a_long_tail_of_the_noise_gives_no_false_findings():
    dark = np.random.default_rng(0).exponential(1.5, (256, 256)) * (noise((256, 256), 1) > 1.5)
    image = (noise((256, 256)) - dark).astype(np.float32)
    assert ndimage.label(abs(restore_findings(image, 0 * image, NoiseModel("white", 1.1))) > 2)[1] <= 1


def test_suppressed_air_does_not_set_the_noise_of_tissue():
    clean = head()
    tissue = ndimage.binary_erosion(clean > 0, iterations=2)
    gain = 0.2 + 0.8 * ndimage.gaussian_filter(ndimage.binary_dilation(clean > 0, iterations=2) * 1.0, 1)
    volume = gain * np.hypot(clean + 10 * noise(clean.shape), 10 * noise(clean.shape, 1))
    found = denoise(volume, Settings("nlm3d"), judge=True, noise_map=True)
    assert np.median(found.sigma_map[tissue]) == pytest.approx(10, rel=0.15)
    assert np.std((found.pixels - clean)[tissue]) < 5 and not any("less" in note for note in found.notes)


def test_a_real_cerebellum_keeps_its_brightness(data):
    volume = formats.read(data / "scans/mr-nifti/test_piesno.nii.gz").pixels
    tissue = ndimage.gaussian_filter(volume, 1) > 0.5 * np.percentile(volume, 90)
    before, after = (ndimage.gaussian_filter(x, 1)[tissue] for x in (volume, denoise_cli.nlm3d(volume)))
    assert np.percentile(after / before, 10) > 0.7


def test_a_black_row_that_runs_on_from_the_surround_stays_black():
    image = np.round(np.where(Y < 60, 30, 150) + 12 * field(X.shape, 1)).clip(0) * (X > 40) * (Y < 159)
    assert not denoise_cli.pixon_diffusion(image)[-1].any()


def test_noise_left_is_that_of_the_object():
    clean = head()
    volume = np.hypot(clean + 10 * noise(clean.shape), 10 * noise(clean.shape, 1))

    only_air = np.where(clean > 0, volume, 0).astype(np.float32)
    assert removal(volume.astype(np.float32), only_air, NoiseModel("rician", 10)).noise_left > 0.9


def test_stars_that_were_wiped_out_count_as_lost_detail():
    stars = np.zeros((256, 256))
    stars.flat[np.random.default_rng(0).choice(stars.size, 500)] = 190
    image = 100 + ndimage.gaussian_filter(stars, 1) + 10 * noise(stars.shape)
    found = denoise(image, Settings("laplace-map", strength=1.5), judge=True).removal
    assert found.structure_share < 0.2 and found.detail_lost > 0.3


@pytest.mark.parametrize("preset", ["standard", "best"])
def test_emission_counts_keep_their_activity(preset):
    z, y, x = np.indices((24, 64, 64)) - np.reshape((12, 32, 32), (3, 1, 1, 1))
    body, sphere = np.hypot(y, x) < 26, z**2 + y**2 + (x - 8) ** 2 < 25
    counts = 50.0 * np.random.default_rng(0).poisson(8 * body + 40 * sphere)
    found = denoise(counts, Settings("nlm3d", preset), modality="PT", noise_map=True)
    background = (np.hypot(y, x) < 22) & (z**2 + y**2 + (x - 8) ** 2 > 80)
    assert found.noise == "poisson" and found.pixels.sum() == pytest.approx(counts.sum(), rel=1e-3)
    for region in (background, sphere):
        assert found.pixels[region].mean() == pytest.approx(counts[region].mean(), rel=0.03)
    assert found.pixels[background].std() < counts[background].std() / 5
    assert np.median(found.sigma_map[background]) == pytest.approx(50 * 8**0.5, rel=0.15)


def test_counts_with_a_gain_that_are_mostly_zero_are_denoised():
    rate = 0.1 + 1.2 * (field((192, 192), 6) > 0.3)
    random = np.random.default_rng(0)
    image = np.round(random.gamma(4 * random.poisson(rate), 15))
    result = denoise_cli.laplace_map(image)
    assert np.std(result - 60 * rate) < 0.4 * np.std(image - 60 * rate)
    assert np.mean(result == image) < 0.02


def test_jpeg_does_not_hide_the_noise():
    clean = ndimage.gaussian_filter(landscape(), 2)
    file = io.BytesIO()
    Picture.fromarray((clean + 6 * noise(clean.shape)).clip(0, 255).astype("u1")).save(
        file, "jpeg", quality=60
    )
    image = np.asarray(Picture.open(file))
    assert psnr(denoise_cli.laplace_map(image), clean) > psnr(image, clean) + 4


@pytest.mark.parametrize("name", ["laplace_map", "ir_hybrid", "nlm3d"])
def test_spikes_go_only_when_asked_and_only_inside_the_mask(name):
    clean, method = 1000 + 2.0 * X, getattr(denoise_cli, name)
    spikes = np.zeros(X.shape)
    spikes[10::30, 10::30] = spikes[11::30, 10::30] = spikes[11::30, 11::30] = spikes[12::30, 11::30] = 900
    image = clean + spikes + 20 * noise(X.shape)
    assert kept(method(image) - clean, spikes) > 0.9
    assert abs(method(image, despike=True) - clean).max() < 60
    np.testing.assert_array_equal(
        method(image, despike=True, mask=X < 80)[:, 80:], image.astype("f4")[:, 80:]
    )
