"""Large images go in chunks. Here a piece may take so little memory that small ones do."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import denoise_cli
from denoise_cli.engine import footprint, long_series, sampling
from denoise_cli.engine.catalog import PLANE, VOLUME
from denoise_cli.engine.footprint import MB, Layout, chunks
from denoise_cli.engine.image import Image
from denoise_cli.engine.pipeline import denoise, measure
from denoise_cli.engine.runtime import spill
from denoise_cli.engine.runtime.threads import thread_limit
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.findings import restore


def white(seed, shape):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def scene(shape, width=6):
    return np.where(ndimage.gaussian_filter(white(9, shape), width) > 0, np.float32(300), np.float32(100))


def rms(values, axis=None):
    return np.sqrt(np.mean(np.square(values), axis))


@pytest.fixture
def small_tiles(monkeypatch):
    """A chunk is no smaller than a tile of the findings stage."""
    monkeypatch.setattr(restore, "_TILE", {2: 200, 3: 50})


def both_ways(monkeypatch, image, settings, piece):
    whole = denoise(image, settings, noise_map=True)
    monkeypatch.setattr(footprint, "_PIECE", piece * MB)
    cut = denoise(image, settings, noise_map=True)
    assert any(note.endswith(" chunks") for note in cut.notes)
    return whole, cut


def assert_alike(image, whole, cut):
    """Over all, and along every line or plane, which would show a seam."""
    difference, removed = cut.pixels - whole.pixels, rms(image.as_given(image.pixels) - whole.pixels)
    assert rms(difference) < 0.05 * removed
    for axis in range(difference.ndim):
        assert rms(difference, tuple(set(range(difference.ndim)) - {axis})).max() < 0.15 * removed
    assert cut.sigma == pytest.approx(whole.sigma, rel=0.03) and cut.noise == whole.noise
    assert rms(cut.sigma_map - whole.sigma_map) < 0.05 * whole.sigma


@given(
    st.lists(st.integers(1, 3000), min_size=2, max_size=3),
    st.sampled_from([1, 3]),
    st.sampled_from([1, 2, 6]),
)
def test_chunks_cover_an_image_once_and_fit_the_memory(shape, channels, period):
    settings = Settings("nlm3d" if len(shape) == 3 else "laplace-map")
    layout = Layout(tuple(shape), channels, period=period if len(shape) == 2 and channels == 1 else 1)
    tiles = chunks(layout, settings)
    for axis, length in enumerate(shape):
        sides = sorted({(tile.core[axis].start, tile.core[axis].stop) for tile in tiles})
        assert [start for start, _ in sides] + [length] == [0] + [stop for _, stop in sides]
        assert all(tile.outer[axis].start % layout.period == 0 for tile in tiles)
    assert layout.period > 2 or footprint.PROCESS + footprint.piece_bytes(layout, settings, 1) < 400 * MB


@pytest.mark.parametrize("method", ["laplace-map", "ct-mixture", "pixon-diffusion", "ir-hybrid"])
def test_a_plane_in_chunks_is_as_in_one_piece(monkeypatch, small_tiles, method):
    clean = scene((700, 600), 14)
    image = Image.of(clean + (10 if method == "ir-hybrid" else np.sqrt(clean)) * white(0, clean.shape))
    monkeypatch.setattr(sampling, "_MOST_SAMPLES", 300_000)
    assert_alike(image, *both_ways(monkeypatch, image, Settings(method), 6))


@pytest.mark.parametrize("case", ["colour", "mosaic", "stated", "huge values", "masked", "paper"])
def test_all_chunks_of_a_plane_are_treated_alike(monkeypatch, small_tiles, case):
    clean, known = scene((520, 610), 14), {}
    if case == "colour":
        clean, known = np.stack([clean, 0.5 * clean + 80, 400 - clean], -1), {"channel_axis": -1}
    elif case == "mosaic":
        clean[::2, ::2] *= 1.6
        clean[1::2, 1::2] *= 0.5
    elif case == "masked":
        known = {"mask": np.indices(clean.shape).sum(axis=0) < 500}
    noisy = (clean + np.sqrt(clean) * white(0, clean.shape)) * np.float32(
        1e12 if case == "huge values" else 1
    )
    settings = Settings(
        "laplace-map", "paper" if case == "paper" else "standard", sigma=9 if case == "stated" else None
    )
    image = Image.of(noisy, **known)
    assert_alike(image, *both_ways(monkeypatch, image, settings, 8 if case == "colour" else 6))


@pytest.mark.parametrize("modality", ["MR", "PT"])
def test_a_volume_in_chunks_is_as_in_one_piece(monkeypatch, small_tiles, modality):
    clean = np.pad(scene((100, 100, 100)), 14)
    clean = np.pad(clean, [(0, 0), (0, 40), (0, 70)], "symmetric")
    if modality == "MR":
        noisy = np.hypot(clean + 20 * white(0, clean.shape), 20 * white(1, clean.shape))
    else:
        noisy = np.random.default_rng(0).poisson(clean + 30)
    image = Image.of(noisy, VOLUME, modality=modality)
    assert_alike(image, *both_ways(monkeypatch, image, Settings("nlm3d"), 30))


def test_the_noise_of_the_whole_serves_a_chunk_that_is_all_texture(monkeypatch, small_tiles):
    clean = np.full((400, 1200), 100, np.float32)
    clean[:, 800:] += 80 * ndimage.gaussian_filter(white(1, (400, 400)), 0.6)
    monkeypatch.setattr(footprint, "_PIECE", 6 * MB)
    image = Image.of(clean + 5 * white(0, clean.shape))
    result = denoise(image, Settings("laplace-map"), noise_map=True)
    assert result.sigma_map[:, 1000:].mean() == pytest.approx(5, rel=0.05)
    assert measure(image, Settings("laplace-map")).sigma == result.sigma


def test_a_mask_that_the_sample_misses_is_denoised(monkeypatch, small_tiles):
    monkeypatch.setattr(footprint, "_PIECE", 6 * MB)
    monkeypatch.setattr(sampling, "_MOST_SAMPLES", 70_000)
    noisy, mask = 100 + 10 * white(0, (700, 700)), np.zeros((700, 700), bool)
    mask[10:40, 10:40] = True
    result = denoise(Image.of(noisy, mask=mask), Settings("laplace-map")).pixels
    assert result[mask].std() < 2 and np.array_equal(result[~mask], noisy[~mask])


def test_an_estimate_of_a_large_image_serves_as_its_profile(monkeypatch, small_tiles):
    monkeypatch.setattr(footprint, "_PIECE", 6 * MB)
    clean = scene((600, 600), 14)
    noisy = clean + np.sqrt(clean) * white(0, clean.shape)
    found = denoise_cli.estimate_noise(noisy)
    assert np.median(found.sigma_map / np.sqrt(clean)) == pytest.approx(1, abs=0.05)
    blind, known = (denoise_cli.laplace_map(noisy, profile=own) for own in (None, found))
    assert rms(known - clean) == pytest.approx(rms(blind - clean), rel=0.05)


def test_pixels_do_not_depend_on_the_threads(monkeypatch, small_tiles):
    monkeypatch.setattr(footprint, "_PIECE", 4 * MB)
    image, results = Image.of(scene((500, 500)) + 10 * white(0, (500, 500))), []
    for threads in (1, 3):
        with thread_limit(threads):
            results.append(denoise(image, Settings("laplace-map")).pixels)
    assert np.array_equal(*results)


def test_a_long_series_goes_in_windows_without_a_step(monkeypatch):
    monkeypatch.setattr(long_series, "LONGEST_SERIES", 100)
    course = np.sin(np.arange(230) / 7, dtype=np.float32)[:, None, None]
    clean = scene((32, 32), 3) * (1 + 0.1 * course)
    noisy = clean + 10 * white(0, clean.shape)
    noisy[:, 0, 0] = np.inf
    result = denoise(Image.of(noisy, ("time", *PLANE)), Settings("mp-pca"))
    assert "denoised in 3 overlapping windows of time" in result.notes
    assert np.isinf(result.pixels[:, 0, 0]).all()
    errors = (result.pixels - clean)[:, 1:]
    assert rms(errors) < 2
    # Each window leaves its own mean of the noise, so a cut would show against the changes around it.
    steps = rms(np.diff(errors, axis=0), (1, 2))
    assert steps[60:170].max() < 1.1 * np.concatenate([steps[:60], steps[170:]]).max()


def test_an_array_on_disk_keeps_its_values_when_its_pages_are_given_back(tmp_path):
    values = white(0, (64, 256, 256))
    with spill.scope():
        spill.begin(tmp_path, limit=0)
        held = spill.zeros(values.shape, values.dtype)
        assert not held.flags.owndata and not held.any()
        for plane, own in zip(held, values, strict=True):
            plane += own
        assert np.array_equal(spill.taken(held, [5, 3], axis=2), values[:, :, [5, 3]])
    assert np.array_equal(held, values)
    assert spill.zeros(values.shape, values.dtype).flags.owndata
