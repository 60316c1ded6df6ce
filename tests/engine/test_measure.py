"""One estimate serves every caller, and no mask, unit or order of the axes changes it."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import denoise_cli
from denoise_cli import formats
from denoise_cli.engine.settings import Settings
from tests.engine.calls import chosen, denoise
from tests.engine.scenes import body, ct_noise, landscape, noise, noisy, psnr

CASES = {
    "laplace_map": lambda: noisy(landscape(), "poisson", peak=100),
    "ct_mixture": lambda: body() + ct_noise((256, 256), 20),
    "ir_hybrid": lambda: noisy(landscape(), "white", sigma=8) + 3 * noise(256, 1),
    "pixon_diffusion": lambda: noisy(landscape(), "speckle", looks=4),
    "nlm3d": lambda: noisy(np.stack([(body(64) + 1000) / 8] * 24), "rician", sigma=9),
}


@pytest.mark.parametrize("name", CASES)
def test_the_estimate_is_the_methods_own(name):
    image = CASES[name]()
    found = denoise_cli.estimate_noise(image)
    assert chosen(image, volume=image.ndim == 3) == name.replace("_", "-")
    used = denoise(image, Settings(name.replace("_", "-")), noise_map=True)
    assert (found.kind, found.sigma) == (used.noise, used.sigma)
    np.testing.assert_array_equal(found.sigma_map, used.sigma_map)


def test_the_estimate_is_frozen_and_says_when_there_is_no_noise():
    found = denoise_cli.estimate_noise(np.ones((40, 40)))
    assert (found.kind, found.sigma, found.sigma_map.any()) == ("none", 0, False)
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.sigma = 1


@settings(max_examples=8)
@given(st.sampled_from(list(CASES)), st.integers(0, 99), st.floats(0.05, 0.9))
def test_a_mask_only_chooses_what_is_changed(name, seed, share):
    image, method = CASES[name](), getattr(denoise_cli, name)
    field = ndimage.gaussian_filter(noise(image.shape, seed), 3)
    mask = field < np.quantile(field, share)
    np.testing.assert_array_equal(method(image, mask=mask), np.where(mask, method(image), image))


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("turn", [np.transpose, np.flip])
def test_the_order_of_the_axes_changes_little(name, turn):
    image, method = CASES[name](), getattr(denoise_cli, name)
    result = method(image)
    assert (turn(method(turn(image))) - result).std() < 0.12 * (image - result).std()


@pytest.mark.parametrize("preset", ["paper", "standard"])
def test_a_function_told_the_modality_agrees_with_the_command(samples, preset):
    scan = formats.read(samples / "noisy/ct/abdomen-1.dcm")
    command = denoise(scan.pixels, Settings("ct-mixture", preset), modality=scan.modality).pixels
    np.testing.assert_array_equal(denoise_cli.ct_mixture(scan.pixels, preset=preset, modality="CT"), command)


def test_a_cameras_coarse_colour_noise_is_found_and_removed():
    clean = landscape()[..., None] * [1, 0.8, 0.6]
    grain, blotches = (
        ndimage.gaussian_filter(noise(clean.shape, s), (w, w, 0)) for s, w in ((0, 0.8), (1, 2))
    )
    blotches -= blotches.mean(axis=-1, keepdims=True)
    image = clean + 4 * grain[..., :1] / grain.std() + 3 * blotches / blotches.std()
    found = denoise_cli.estimate_noise(image, channel_axis=-1)
    assert (found.kind, found.sigma) == ("correlated", pytest.approx(5, rel=0.2))
    assert found.correlation_length > 2
    assert psnr(denoise_cli.laplace_map(image, channel_axis=-1), clean) > psnr(image, clean) + 5


def pairs(folder):
    for path in sorted((folder / "noisy").iterdir()):
        yield formats.read(path), formats.read(folder / "reference" / path.name).pixels


@pytest.mark.parametrize(("name", "least"), [("camera", 3.5), ("fluorescence", 7.0), ("oct", 9.8)])
def test_real_noise_is_measured_and_removed(data, name, least):
    ratios, gains = [], []
    for scan, reference in pairs(data / "real" / name):
        found = denoise(scan.pixels, Settings("laplace-map"), channel_axis=scan.channel_axis)
        ratios.append(found.sigma / (scan.pixels - reference).std())
        gains.append(psnr(found.pixels, reference) - psnr(scan.pixels, reference))
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    assert np.mean(gains) > least
    assert min(gains) > 0.5


def test_sharp_kernel_ct_needs_no_modality(data):
    for scan, _ in pairs(data / "real/ct-sharp"):
        for pixels in (scan.pixels, scan.pixels[128:384, 128:384]):
            np.testing.assert_array_equal(
                denoise_cli.ct_mixture(pixels), denoise_cli.ct_mixture(pixels, modality="CT")
            )


@pytest.mark.parametrize("kind", ["auto", "white"])
@pytest.mark.parametrize("name", ["dwi-hex", "dwi-philips", "fmri-philips"])
def test_an_echo_planar_volume_with_no_flat_tissue_gets_no_worse(data, name, kind):
    scan, reference, mask = (
        formats.read(data / "real/mr-repeats" / name / f"{part}.nii.gz", labels=part == "mask")
        for part in ("noisy", "reference", "mask")
    )
    inside = mask.pixels > 0
    result = denoise_cli.nlm3d(scan.pixels, mask=inside, spacing=scan.spacing, noise=kind)
    before, after = (psnr(image[inside], reference.pixels[inside]) for image in (scan.pixels, result))
    assert after > before - 0.05


def test_the_planes_of_a_stack_share_one_kind_of_noise_and_keep_their_own_level():
    frames = [noisy(landscape(128), "white", seed, sigma=5 + seed) for seed in range(6)]
    frames[3] = noisy(landscape(128), "speckle", looks=9)
    assert denoise(frames[3], Settings("laplace-map")).noise != "white"
    found = denoise(np.stack(frames), Settings("laplace-map"), noise_map=True)
    assert found.noise == "white"
    assert np.median(found.sigma_map[[0, 5]], axis=(1, 2)) == pytest.approx([5, 10], rel=0.1)


@pytest.mark.parametrize(("correlated", "kind"), [(1, "white"), (2, "correlated")])
def test_white_noise_needs_a_clear_majority_of_the_planes(correlated, kind):
    kinds = ["white"] * (5 - correlated) + ["correlated"] * correlated
    frames = [noisy(landscape(128), name, seed, sigma=8) for seed, name in enumerate(kinds)]
    assert [denoise(frame, Settings("laplace-map")).noise for frame in frames] == kinds
    assert denoise(np.stack(frames), Settings("laplace-map")).noise == kind


@pytest.mark.parametrize("axes", ["TYX", "YXT", "TZYX", "ZTYX", "TZCYX"])
def test_a_series_is_measured_across_its_frames(axes):
    """A texture that is the same in every frame passes for noise in any one of them."""
    lengths = {"T": 12, "Z": 3, "C": 1, "Y": 40, "X": 48}
    shape, still = ([lengths[axis] if axis != left_out else 1 for axis in axes] for left_out in ("", "T"))
    series = 100 + 20 * noise(still, 1) + 5 * noise(shape)
    found = denoise_cli.estimate_noise(series, axes=axes, mask=np.indices(shape)[axes.index("X")] < 24)
    assert (found.kind, found.sigma) == ("white", pytest.approx(5, rel=0.05))
    left, right = np.split(found.sigma_map, 2, axis=axes.index("X"))
    assert np.median(left) == pytest.approx(5, rel=0.05) and not right.any()
    if axes == "TZYX":
        assert found.sigma == denoise(series, Settings("mp-pca")).sigma


def test_even_three_frames_tell_noise_from_texture():
    random = np.random.default_rng(0)
    texture = ndimage.gaussian_filter(random.normal(100, 60, (128, 128)), 0.6)
    frames = random.normal(texture, 9, (3, 128, 128))
    assert denoise_cli.estimate_noise(frames[0]).sigma > 11
    assert denoise_cli.estimate_noise(frames, axes="TYX").sigma == pytest.approx(9, rel=0.1)


@pytest.mark.parametrize("axes", ["YX", "TTX", "TZY", "QYX", 3])
def test_axes_that_do_not_fit_are_refused(axes):
    with pytest.raises(ValueError, match="axes must name each of the 3 axes"):
        denoise_cli.estimate_noise(np.zeros((5, 8, 8)), axes=axes)
