import dataclasses
import math
import subprocess
import sys
import tracemalloc

import imageio.v3 as iio
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from denoise_cli import evaluate
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.metrics import MetricAccumulator, slabs
from tests.metrics import twins
from tests.metrics.twins import scene


def compute_metrics(image, reference, mask=None, **options):
    accumulator = MetricAccumulator(**options)
    accumulator.add(image, reference, mask)
    return accumulator.result()


def library_ssim(image, reference, data_range, **options):
    return structural_similarity(
        np.float64(image),
        np.float64(reference),
        data_range=data_range,
        gaussian_weights=True,
        use_sample_covariance=False,
        **options,
    )


def figures(metrics):
    return np.array(dataclasses.astuple(metrics))


def undefined(metrics):
    return {name for name, value in dataclasses.asdict(metrics).items() if math.isnan(value)}


@pytest.mark.parametrize("shape", [(11, 11), (64, 81), (300, 517), (11, 20, 23), (53, 40, 37)])
def test_agrees_with_the_libraries(shape):
    image, reference = scene(shape)
    result = evaluate(image, reference, data_range=255)
    assert result.psnr == pytest.approx(peak_signal_noise_ratio(reference, image, data_range=255), abs=1e-9)
    assert result.ssim == pytest.approx(library_ssim(image, reference, 255), abs=2e-5)
    assert result.coc == pytest.approx(np.corrcoef(image.ravel(), reference.ravel())[0, 1], abs=1e-9)
    laplacians = [ndimage.laplace(values).ravel() for values in (image, reference)]
    assert result.epi == pytest.approx(np.corrcoef(*laplacians)[0, 1], abs=1e-5)
    assert result.fom == pytest.approx(twins.fom(image, reference, 255, np.ones(shape, bool)), abs=2e-4)
    assert result.snr == pytest.approx(10 * np.log10(reference.var() / np.mean((image - reference) ** 2)))


def test_agrees_with_the_libraries_on_real_ct(data):
    image, reference = (iio.imread(data / f"ct-lowdose/{kind}/slice1.png") for kind in ("noisy", "reference"))
    result = compute_metrics(image, reference, window=(1064, 400))
    image, reference = (np.clip(values, 864, 1264).astype(float) for values in (image, reference))
    assert result.psnr == pytest.approx(peak_signal_noise_ratio(reference, image, data_range=400), abs=1e-9)
    assert result.ssim == pytest.approx(library_ssim(image, reference, 400), abs=1e-4)
    assert result.fom == pytest.approx(twins.fom(image, reference, 400, reference > 0), abs=1e-3)


@pytest.mark.parametrize("shape", [(97, 60), (30, 70, 33)])
def test_masked_figures_agree_with_their_twins_across_tiles(shape, monkeypatch):
    monkeypatch.setattr(slabs, "TILE_PIXELS", 1)
    image, reference = scene(shape, sigma=30)
    mask = scene(shape, seed=1)[1] > 70
    result = evaluate(image, reference, mask=mask)
    span = np.ptp(reference[mask])
    assert result.data_range == span
    assert result.rmse == pytest.approx(np.sqrt(np.mean((image - reference)[mask] ** 2)))
    assert result.ssim == pytest.approx(twins.ssim(image, reference, span, mask), abs=2e-5)
    assert result.epi == pytest.approx(twins.epi(image, reference, mask), abs=1e-5)
    assert result.fom == pytest.approx(twins.fom(image, reference, span, mask), abs=2e-4)


@pytest.mark.parametrize("junk", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("side", [0, 1])
def test_missing_values_act_as_a_mask_and_masked_values_do_not_matter(junk, side):
    pair = list(scene((60, 60)))
    mask = scene((60, 60), seed=1)[1] > 70
    expected = evaluate(*pair, mask=mask)
    pair[side] = np.where(mask, pair[side], junk)
    assert evaluate(*pair) == expected
    pair[side] = np.where(mask, pair[side], -3e38)
    assert evaluate(*pair, mask=mask * 255) == expected


def test_point_figures_by_hand():
    # Errors 1, 0, 0, -3: MSE 2.5. The reference has variance 5.
    result = evaluate([[1, 2], [4, 3]], [[0, 2], [4, 6]])
    assert result.rmse == pytest.approx(math.sqrt(2.5))
    assert result.psnr == pytest.approx(10 * math.log10(36 / 2.5))
    assert result.snr == pytest.approx(10 * math.log10(5 / 2.5))
    # About their means: (-1.5, -0.5, 1.5, 0.5) and (-3, -1, 1, 3).
    assert result.coc == pytest.approx(8 / math.sqrt(5 * 20))


def test_epi_by_hand():
    # Each Laplacian is -4 with four 1s, so has energy 20. One pixel apart, they overlap in -4 twice.
    image, reference = np.zeros((2, 7, 7))
    image[3, 3] = reference[3, 4] = 1
    assert evaluate(image, reference).epi == pytest.approx(-8 / 20)


def step(*columns, width=60):
    """Steps of 1, each through a half-way pixel so that its edge is one column."""
    return np.tile(sum(np.clip(np.arange(width) - column + 0.5, 0, 1) for column in columns), (30, 1))


@pytest.mark.parametrize(
    ("found", "ideal", "expected"),
    [
        ((20,), (20,), 1),
        ((23,), (20,), 1 / 2),
        ((26,), (20,), 1 / 5),
        ((20,), (20, 41), 1 / 2),
        ((20, 41), (20,), (1 + 1 / 50) / 2),
    ],
)
def test_fom_by_hand(found, ideal, expected):
    assert evaluate(step(*found), step(*ideal), data_range=1).fom == pytest.approx(expected)


def test_fom_without_edges():
    flat = np.zeros((30, 60))
    assert evaluate(flat, step(20), data_range=1).fom == 0
    assert evaluate(step(20), flat, data_range=1).fom == 0
    assert math.isnan(evaluate(flat, flat, data_range=1).fom)
    assert evaluate(step(20, width=400), step(380, width=400), data_range=1).fom == 0


def test_equal_images():
    image = scene((40, 50))[0]
    assert figures(evaluate(image, image))[:7].tolist() == [math.inf, 1, 1, 1, 1, 0, math.inf]


def test_undefined_figures():
    image, flat = scene((20, 20))[0], np.full((20, 20), 0.1)
    assert undefined(evaluate(flat, flat)) == {"ssim", "epi", "coc", "fom", "snr"}
    assert evaluate(flat, flat).psnr == math.inf
    assert undefined(evaluate(image, flat)) == {"psnr", "ssim", "epi", "coc", "fom", "snr"}
    assert undefined(evaluate(flat, image)) == {"epi", "coc"}
    assert len(undefined(evaluate(image, image, mask=np.zeros((20, 20))))) == 8
    assert len(undefined(evaluate(np.zeros((0, 4)), np.zeros((0, 4))))) == 8


@given(st.integers(1, 14), st.integers(1, 14))
def test_tiny_images(height, width):
    image, reference = np.random.default_rng(0).normal(size=(2, height, width))
    result = evaluate(image, reference, data_range=4)
    assert result.rmse == pytest.approx(np.sqrt(np.mean((image - reference) ** 2)))
    assert math.isnan(result.ssim) == (min(height, width) < 11)


@pytest.mark.parametrize(("offset", "gain"), [(30000, 0.3), (-1000, 1), (0, 1e-12), (0, 1e25)])
def test_offset_and_scaled_data_keep_their_accuracy(offset, gain):
    image, reference = (np.float32(offset + gain * values) for values in scene((70, 70)))
    result = evaluate(image, reference)
    assert result.ssim == pytest.approx(library_ssim(image, reference, result.data_range), abs=2e-5)
    assert figures(result)[[0, 2, 3, 6]] == pytest.approx(
        figures(evaluate(*scene((70, 70))))[[0, 2, 3, 6]], 1e-3
    )


def test_a_range_far_below_the_span():
    image, reference = scene((70, 70), sigma=0.02)
    image, reference = image - reference + 3000 * (reference > 120), 3000.0 * (reference > 120)
    assert evaluate(image, reference, data_range=1).ssim == pytest.approx(
        library_ssim(image, reference, 1), abs=1e-5
    )


def test_which_data_range_applies():
    image, reference = (values.clip(20, 200).astype(np.uint8) for values in scene((30, 30)))
    span = int(np.ptp(reference))
    assert evaluate(image, reference).data_range == 255
    assert evaluate(image, reference.astype(">u2")).data_range == span
    assert compute_metrics(image, reference, eight_bit=False).data_range == span
    assert compute_metrics(image, reference * 1.0, eight_bit=True).data_range == 255
    assert compute_metrics(image, reference, window=(100, 50)).data_range == 50
    assert compute_metrics(image, reference, window=(100, 50), data_range=70).data_range == 70


def test_a_window_clips_both_images():
    image, reference = scene((40, 40))
    clipped = evaluate(image.clip(60, 160), reference.clip(60, 160), data_range=100)
    assert compute_metrics(image, reference, window=(110, 100)) == clipped


def test_colour_frames_and_thin_volumes_are_measured_by_plane():
    image, reference = scene((40, 44, 3))
    colour = evaluate(image, reference, channel_axis=-1)
    assert colour.ssim == pytest.approx(
        library_ssim(image, reference, colour.data_range, channel_axis=2), 1e-4
    )
    assert evaluate(image, reference) == colour
    image, reference = scene((12, 30, 30))
    frames = compute_metrics(image, reference, volume=False, data_range=255)
    assert frames.ssim == pytest.approx(library_ssim(image, reference, 255, channel_axis=0), 1e-4)


def test_a_series_of_volumes_pools_them():
    image, reference = scene((2, 12, 20, 20))
    mask = np.ones((12, 20, 20))
    expected = library_ssim(image, reference, 255, channel_axis=0)
    assert evaluate(image, reference, data_range=255, mask=mask).ssim == pytest.approx(expected, 1e-4)


def test_threads_and_memory_order_change_nothing():
    image, reference = scene((60, 30, 30))
    with thread_limit(1):
        expected = evaluate(image, reference)
    with thread_limit(2):
        assert evaluate(np.asfortranarray(image), reference) == expected


def test_memory_does_not_grow_with_the_slices():
    def peak(slices):
        volume = np.random.default_rng(0).integers(0, 999, (slices, 64, 64), np.int16)
        with thread_limit(1):
            evaluate(volume[:40], volume[:40])
            tracemalloc.start()
            evaluate(volume, volume)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(800) < 1.1 * peak(80)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reference": np.zeros((4, 5))}, r"shape \(4, 5\), but the image has \(4, 4\)"),
        ({"mask": np.ones((5, 4))}, "the mask has shape"),
        ({"image": np.zeros((4, 4), complex)}, "real numbers"),
        ({"channel_axis": 0}, "two spatial axes"),
        ({"data_range": 0}, "data range"),
        ({"data_range": math.nan}, "data range"),
        ({"window": (0, -1)}, "window"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        compute_metrics(**{"image": np.zeros((4, 4)), "reference": np.zeros((4, 4)), **change})


def test_the_result_type_is_frozen_and_loads_no_compiler():
    with pytest.raises(dataclasses.FrozenInstanceError):
        evaluate([[1]], [[1]]).psnr = 0
    code = "import sys, denoise_cli.metrics; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_series_tallied_by_volume_scores_as_it_does_whole():
    random = np.random.default_rng(5)
    clean = random.random((3, 12, 20, 20)).cumsum(axis=-1) * np.reshape([1, 4, 9], (3, 1, 1, 1)) + 500
    noisy = clean + random.standard_normal(clean.shape) + np.reshape([0, 3, -8], (3, 1, 1, 1))
    accumulator = MetricAccumulator(extent=(clean.min(), clean.max()))
    accumulator.add(noisy[0], clean[0], np.zeros((20, 20), bool))
    for pair in zip(noisy, clean, strict=True):
        accumulator.add(*pair)
    assert vars(accumulator.result()) == pytest.approx(vars(evaluate(noisy, clean)), rel=1e-5)
