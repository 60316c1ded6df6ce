import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

import denoise_cli
from denoise_cli.engine.image import Block
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime import progress
from denoise_cli.engine.stages.refine.multiscale import refine
from denoise_cli.engine.stages.refine.safeguards import match_residual_energy
from denoise_cli.engine.transforms.dtcwt.noise_gains import power_response
from tests.engine.stages.refine.scenes import blurred, error, grain, scene, white

SHAPE = (160, 160)


def rng():
    return np.random.default_rng(1)


def both(method, noisy, **options):
    return [getattr(denoise_cli, method)(noisy, preset=preset, **options) for preset in ("standard", "best")]


def gain(results, clean):
    return 20 * np.log10(error(results[0], clean) / error(results[1], clean))


NOISES = {
    "white": ("laplace_map", "auto", lambda clean: clean + white(SHAPE, 20)),
    "thermal": ("ir_hybrid", "auto", lambda clean: clean + white(SHAPE, 20)),
    "correlated": ("ct_mixture", "correlated", lambda clean: clean + grain(SHAPE, 15, (0.8, 0.8))[0]),
    "counts": ("ct_mixture", "poisson", lambda clean: 8.0 * rng().poisson(clean / 8)),
    "counts on a pedestal": ("laplace_map", "auto", lambda clean: 4.0 * rng().poisson((clean - 35) / 4) + 35),
    "one look": ("pixon_diffusion", "speckle", lambda clean: clean * rng().rayleigh(0.7979, SHAPE)),
    "intensity": ("pixon_diffusion", "speckle", lambda clean: clean * rng().exponential(1, SHAPE)),
}


@pytest.mark.parametrize(("method", "kind", "spoil"), NOISES.values(), ids=NOISES)
def test_best_is_cleaner_than_standard_and_as_bright(method, kind, spoil):
    clean = scene(*SHAPE)
    noisy = spoil(clean)
    results = both(method, noisy, noise=kind)
    assert gain(results, clean) > 0.4
    assert results[1].mean() == pytest.approx(noisy.mean(), rel=0.01)


def test_colour_gains_too():
    clean = np.stack([scene(*SHAPE), scene(*SHAPE) / 2, 250 - scene(*SHAPE)], axis=-1)
    assert gain(both("laplace_map", clean + white(clean.shape, 20), channel_axis=-1), clean) > 1


@pytest.mark.parametrize("method", ["laplace_map", "ir_hybrid", "ct_mixture"])
def test_a_blank_image_is_as_smooth_as_with_standard(method):
    assert gain(both(method, 100 + white(SHAPE, 20)), 100) > -0.05


def test_faint_noise_on_a_fine_texture_loses_no_more_of_it():
    clean = 100 + ndimage.gaussian_filter(white(SHAPE, 40, seed=5), 0.7)
    assert gain(both("laplace_map", clean + white(SHAPE, 2)), clean) > -0.05


@pytest.mark.parametrize(
    ("removed", "is_white", "expected"), [(2, True, 1), (0.5, False, 0.5), (0.5, True, 0.95)]
)
def test_what_is_removed_is_held_near_what_the_guide_removed(removed, is_white, expected):
    noisy = white((8, 8), 1)
    result = match_residual_energy(Block(noisy), noisy - 1, noisy - removed, np.ones_like(noisy), is_white)
    np.testing.assert_allclose(noisy - result, expected, rtol=1e-5)


def test_streaks_that_turn_across_the_slice_are_followed():
    clean, field = scene(128, 128), np.fft.fft2(white((128, 128), 15))
    bands = sum(power_response(level, 128) / 4**level for level in range(5)) + 1e-9
    streaks = np.full((6, 1, 4), 0.3, np.float32)
    streaks[0, :, :2] = streaks[3, :, 2:] = 2.2
    parts = np.fft.ifft2(field * np.sqrt(bands / bands.sum(axis=0))).real
    noisy = (clean + (parts * streaks.repeat(32, axis=2)).sum(axis=0)).astype(np.float32)
    told, mirrored = (
        error(
            refine(noisy, blurred(noisy), NoiseModel("correlated", 15, None, np.ones((8, 8)), streaks=own)),
            clean,
        )
        for own in (streaks, streaks[..., ::-1])
    )
    assert told < 0.85 * mirrored


def test_a_stack_of_colour_images_reports_one_whole():
    shares = []
    with progress.listening(shares.append):
        denoise_cli.laplace_map(white((2, 48, 48, 3), 10), preset="best", channel_axis=-1)
    assert sum(shares) == pytest.approx(1)


def test_blind_it_passes_bm3d_on_a_photograph(data):
    clean = iio.imread(data / "photo" / "01.png").astype(np.float32)
    result = denoise_cli.laplace_map(clean + white(clean.shape, 25), preset="best")
    assert 20 * np.log10(255 / error(result, clean)) > 29.6


def test_a_small_spot_keeps_its_contrast_in_both_presets():
    target = np.zeros(SHAPE, bool)
    for y, x in rng().integers(10, 150, (6, 2)):
        target[y : y + 2, x : x + 2] = True
    standard, best = (result[target].mean() for result in both("laplace_map", white(SHAPE, 1) + 6 * target))
    assert min(standard, best) > 0.85 * 6
