import numpy as np
import pytest

from denoise_cli.engine import devices
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate import at_level, estimate
from denoise_cli.engine.noise.plane import cell_statistics, power_spectrum
from denoise_cli.engine.stages.mask.background2d import foreground_mask_2d
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers
from tests.engine.scenes import body, ct_noise, landscape, noise, noisy, scene


def measured(image, **options):
    image = np.ascontiguousarray(image, np.float32)
    valid = foreground_mask_2d(image, None)
    frame = Block(fill_invalid(image, valid), valid)
    return estimate([frame], **options)[0]


@pytest.mark.parametrize(
    ("kind", "amount"),
    [("white", {"sigma": sigma}) for sigma in (1, 10, 80)]
    + [(kind, {"sigma": sigma}) for kind in ("correlated", "log-speckle") for sigma in (3, 15, 50)]
    + [("poisson", {"peak": peak}) for peak in (2, 10, 100, 5000)]
    + [("speckle", {"looks": looks}) for looks in (1, 4, 64)],
)
def test_the_kind_and_level_are_found(kind, amount):
    image = noisy(landscape(), kind, **amount)
    found = measured(image, expected=devices.ULTRASOUND if kind == "log-speckle" else devices.GENERIC)
    assert found.kind == kind
    assert found.sigma == pytest.approx((image - landscape()).std(), rel=0.1)


def test_an_option_replaces_only_what_it_names():
    image = noisy(landscape(), "correlated", sigma=15)
    blind = measured(image)
    (told,) = at_level(Block(image), [blind], 4)
    assert (told.kind, told.sigma) == ("correlated", 4)
    np.testing.assert_array_equal(told.bands, blind.bands)
    assert measured(image, kind="white").bands is None
    assert measured(noisy(landscape(), "white", sigma=9), kind="correlated").sigma == pytest.approx(
        9, rel=0.1
    )


def test_noise_that_grows_across_the_image_gets_a_sigma_map_and_texture_does_not():
    ramp = np.linspace(5, 20, 256, dtype=np.float32)
    found = measured(scene((256, 256)).T + ramp * noise((256, 256)))
    np.testing.assert_allclose(found.sigma * found.sigma_map.mean(axis=0)[4:-4], ramp[4::8][4:-4], rtol=0.1)
    assert measured(noisy(landscape(), "white", sigma=5)).sigma_map is None


def test_ct_noise_is_measured_in_the_body_with_its_streaks():
    streaks = np.where(
        np.arange(256)[:, None] > 128, ct_noise((256, 256), 20, across=9), ct_noise((256, 256), 20)
    )
    found = measured(body() + streaks * np.where(body() > -500, 1, 0.4), expected=devices.CT)
    assert found.sigma == pytest.approx(20, rel=0.1)
    lower_over_upper = found.streaks[:, 20, 10:22].mean(axis=1) / found.streaks[:, 11, 10:22].mean(axis=1)
    assert lower_over_upper[[0, 5]].min() > 1.5 * lower_over_upper[[2, 3]].max()


def test_the_spectrum_follows_the_correlation():
    found = power_spectrum.with_spectrum(measured(noisy(np.zeros((384, 384)), "correlated", sigma=10)))
    frequency = 2 * np.pi * np.fft.fftfreq(len(found.spectrum))[2:16]
    np.testing.assert_allclose(found.spectrum[0, 2:16], 4 * np.pi * np.exp(-(frequency**2)), rtol=0.3)
    assert speckle.correlation_length(found) == pytest.approx((4 * np.pi) ** 0.5, rel=0.15)


def test_cells_agree_with_numpy():
    image = 10 * noise((64, 80))
    valid = np.ones(image.shape, bool)
    valid[9, 17] = False
    pyramid = dual_tree.forward(image, 4)
    found = cell_statistics.summarise(Block(image, valid))
    for level, bands in enumerate(pyramid.levels):
        energy = np.square(bands).sum(axis=1) / white_powers(4)[level, :, None, None]
        by_pixel = energy.repeat(2 << level, axis=1).repeat(2 << level, axis=2)
        np.testing.assert_allclose(
            found.energy[level], by_pixel.reshape(6, 8, 8, 10, 8).mean((2, 4)), rtol=1e-4
        )
    np.testing.assert_allclose(found.mean, image.reshape(8, 8, 10, 8).mean((1, 3)), atol=1e-4)
    assert np.argwhere(~found.usable).tolist() == [[1, 2]]


def test_clipped_pixels_stay_out_of_the_estimate():
    clean = np.where(np.arange(256) < 170, 0, 100) + np.zeros((256, 1))
    assert measured(np.maximum(clean + 10 * noise(clean.shape), 0)).sigma == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize("offset", [0, 400])
def test_counts_with_read_noise_get_a_map_that_follows_the_brightness(offset):
    clean = landscape()
    deviation = np.sqrt(3 * clean + 25)
    found = measured(offset + clean + deviation * noise(clean.shape))
    assert found.kind == "poisson"
    for part in (np.s_[:32], np.s_[-32:]):
        drawn = found.sigma * found.sigma_map.repeat(2, axis=1)[:, part]
        assert drawn.mean() == pytest.approx(deviation[:, part].mean(), rel=0.08)


def test_the_texture_index_is_the_variance_that_orientations_share():
    def index(image):
        cells = cell_statistics.summarise(Block(image))
        return power_spectrum.texture_index(cells, cells.usable, np.ones_like(cells.mean))[0]

    log_variances = 0.7 * noise((8, 8), 1).repeat(64, axis=0).repeat(64, axis=1)
    assert index(noisy(np.zeros((512, 512)), "correlated", sigma=5)) < 0.01
    assert index(np.exp(log_variances / 2) * noise((512, 512))) == pytest.approx(log_variances.var(), rel=0.2)
