import numpy as np
import pytest

from denoise_cli.engine.data.image import MaskedImage
from denoise_cli.engine.masking import background2d
from denoise_cli.engine.masking.background2d import measured_pixels
from denoise_cli.engine.masking.inpaint import fill_invalid
from denoise_cli.engine.noise import speckle, vst
from denoise_cli.engine.noise.estimate2d import cell_statistics, noise_level_function, power_spectrum
from denoise_cli.engine.noise.estimate2d.estimate import measure
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_powers
from tests.engine.scenes import body, ct_noise, landscape, noise, noisy, scene


def measured(image, **options):
    image = np.ascontiguousarray(image, np.float32)
    valid = measured_pixels(image, None)
    frame = MaskedImage(fill_invalid(image, valid), valid)
    return measure(frame, dual_tree.forward(frame.pixels, 4), **options)


@pytest.mark.parametrize(
    ("kind", "amount"),
    [("white", {"sigma": sigma}) for sigma in (1, 10, 80)]
    + [(kind, {"sigma": sigma}) for kind in ("correlated", "log-speckle") for sigma in (3, 15, 50)]
    + [("poisson", {"peak": peak}) for peak in (2, 10, 100, 5000)]
    + [("speckle", {"looks": looks}) for looks in (1, 4, 64)],
)
def test_the_kind_and_level_are_found(kind, amount):
    image = noisy(landscape(), kind, **amount)
    found = measured(image, source="echo" if kind == "log-speckle" else "any")
    assert found.kind == kind
    assert found.sigma == pytest.approx((image - landscape()).std(), rel=0.1)


def test_an_option_replaces_only_what_it_names():
    image = noisy(landscape(), "correlated", sigma=15)
    blind, told = measured(image), measured(image, sigma=4)
    assert (told.kind, told.sigma) == ("correlated", 4)
    np.testing.assert_array_equal(told.bands, blind.bands)
    assert measured(image, kind="white").bands is None
    assert measured(noisy(landscape(), "white", sigma=9), kind="correlated").sigma == pytest.approx(
        9, rel=0.1
    )


def test_noise_that_grows_across_the_image_gets_a_profile_and_texture_does_not():
    ramp = np.linspace(5, 20, 256, dtype=np.float32)
    found = measured(scene((256, 256)).T + ramp * noise((256, 256)))
    np.testing.assert_allclose(found.sigma * found.profile.mean(axis=0)[4:-4], ramp[4::8][4:-4], rtol=0.1)
    assert measured(noisy(landscape(), "white", sigma=5)).profile is None


def test_ct_noise_is_measured_in_the_body_with_its_streaks():
    streaks = np.where(
        np.arange(256)[:, None] > 128, ct_noise((256, 256), 20, across=9), ct_noise((256, 256), 20)
    )
    found = measured(body() + streaks * np.where(body() > -500, 1, 0.4), source="ct")
    assert found.sigma == pytest.approx(20, rel=0.1)
    lower_over_upper = found.streaks[:, 20, 10:22].mean(axis=1) / found.streaks[:, 11, 10:22].mean(axis=1)
    assert lower_over_upper[[0, 5]].min() > 1.5 * lower_over_upper[[2, 3]].max()


def test_the_spectrum_follows_the_grain():
    found = power_spectrum.with_spectrum(measured(noisy(np.zeros((384, 384)), "correlated", sigma=10)))
    frequency = 2 * np.pi * np.fft.fftfreq(len(found.spectrum))[2:16]
    np.testing.assert_allclose(found.spectrum[0, 2:16], 4 * np.pi * np.exp(-(frequency**2)), rtol=0.3)
    assert speckle.grain_width(found) == pytest.approx((4 * np.pi) ** 0.5, rel=0.15)


def test_cells_agree_with_numpy():
    image = 10 * noise((64, 80))
    valid = np.ones(image.shape, bool)
    valid[9, 17] = False
    pyramid = dual_tree.forward(image, 4)
    found = cell_statistics.summarise(MaskedImage(image, valid), pyramid)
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


@pytest.mark.parametrize("surround", [0, -2000, 255, 60])
def test_a_flat_surround_is_blank_and_the_rest_is_not(surround):
    y, x = np.indices((130, 141)) - 64
    disc = np.hypot(y, x) < 50
    valid = measured_pixels(np.where(disc, 120 + 10 * noise(disc.shape), surround), None)
    np.testing.assert_array_equal(valid, disc)


def test_text_is_blank_beside_the_scan_and_over_it():
    image = np.zeros((128, 128), np.float32)
    image[40:] = np.clip(100 + 20 * noise((88, 128)), 1, 254)
    text = np.zeros(image.shape, bool)
    text[10:20, 20:100:5] = text[10, 20:100] = text[80:90, 60] = text[85, 55:65] = True
    image[text] = 255
    image[12:18, 22] = 140  # A smoothed letter's fringe.
    expected = ~text
    expected[:40] = False
    np.testing.assert_array_equal(measured_pixels(image, None), expected)


@pytest.mark.parametrize("shape", [(13, 22), (5, 9, 7)])
def test_filling_agrees_with_numpy(shape):
    values, valid = noise(shape), noise(shape, 1) > 0.8

    def slow(values, known):
        even = [(0, size % 2) for size in values.shape]
        split = [length for size in values.shape for length in ((size + 1) // 2, 2)]
        pairs = tuple(range(1, 2 * values.ndim, 2))
        total, count = (np.pad(part, even).reshape(split).sum(pairs) for part in (values * known, known))
        coarse = total / np.maximum(count, 1)
        coarse = coarse if count.all() else slow(coarse, count > 0)
        return np.where(known, values, coarse[np.ix_(*(np.arange(size) // 2 for size in values.shape))])

    filled = fill_invalid(np.where(valid, values, np.float32("nan")), valid)
    np.testing.assert_allclose(filled, slow(values, valid), atol=1e-5)


@pytest.mark.parametrize("mean", [0.3, 1, 4, 50])
def test_the_inverse_of_anscombes_transform_has_no_bias(mean):
    counts = np.random.default_rng(0).poisson(mean, 400_000).astype(np.float32)
    stable = vst.anscombe(counts).mean(keepdims=True)
    assert vst.unbiased_inverse_anscombe(stable)[0] == pytest.approx(mean, rel=0.02)


def test_the_quiet_cells_sums_agree_with_numpy():
    mean, fine, coarse, busy = noise((4, 30, 40))
    sums, order = np.zeros((4, 10)), np.argsort(busy.ravel())
    noise_level_function._sum_quiet(mean, fine, coarse, order, np.float32(-2), np.float32(2), sums)
    bands = np.clip((mean.take(order) + 2) * 2.5, 0, 9).astype(int)
    for band in range(10):
        members = order[bands == band]
        quiet = members[: int(np.ceil(max(0.35 * len(members), 12)))]
        expected = [len(quiet), *(values.take(quiet).sum() for values in (mean, fine, coarse))]
        np.testing.assert_allclose(sums[:, band], expected, atol=1e-3)


def test_the_blocks_extremes_agree_with_numpy():
    image = noise((12, 40))
    image[5, 6] = np.nan
    lows, highs = np.empty((2, 3, 10), np.float32)
    background2d._block_extremes(image, lows, highs, 0, 3)
    np.testing.assert_array_equal(lows, np.nanmin(image.reshape(3, 4, 10, 4), axis=(1, 3)))
    np.testing.assert_array_equal(highs, np.nanmax(image.reshape(3, 4, 10, 4), axis=(1, 3)))
