import numpy as np
import pytest
from scipy import ndimage

from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.simd import HALF, LANES, aligned
from denoise_cli.engine.runtime.tiling import box_of
from denoise_cli.engine.stages.refine.block_matching import EXCLUDED, match, scratch_for, stacked
from denoise_cli.engine.stages.refine.collaborative_filter import SCRATCH_ROWS, filter_groups
from denoise_cli.engine.stages.refine.patch_grid import PatchGrid, patch_shape
from denoise_cli.engine.stages.refine.tile_problem import TileNoise, TileProblem
from tests.engine.stages.refine.scenes import grain, white


def matched(layout, image, patch, members):
    allowed = np.zeros(layout.shape, bool)
    allowed[tuple(slice(n - side + 1) for n, side in zip(layout.shape, patch, strict=True))] = True
    penalty = layout.embed(np.where(allowed, 0, EXCLUDED), EXCLUDED)
    references = np.concatenate([cell for batch in layout.references(patch, 1) for cell in batch])
    runs = layout.runs()
    groups, sizes = np.zeros((len(references), members), np.intp), np.zeros_like(references)
    columns, pitch = layout.offsets(patch)[..., 0, :].ravel(), int(layout.strides[-2])
    search = runs, stacked(runs, pitch), scratch_for(runs)
    match(image, penalty, references, columns, patch[-2], pitch, *search, groups, sizes)
    return references, penalty, groups, sizes


@pytest.mark.parametrize(
    ("shape", "reach", "patch"), [((30, 41), (9, 16), (5, 6)), ((7, 9, 20), (2, 3, 8), (3, 4, 4))]
)
def test_matches_are_the_nearest_patches(shape, reach, patch):
    layout = PatchGrid(shape, reach)
    image, pixels = layout.embed(white(shape, 1)), layout.offsets(patch).ravel()
    references, penalty, groups, sizes = matched(layout, image, patch, 12)
    assert (sizes == 12).all()
    for reference, group in zip(references, groups, strict=True):
        candidates = (reference + layout.runs()[:, None] + np.arange(LANES)).ravel()
        candidates = candidates[penalty[candidates] == 0]
        distances = np.square(image[candidates[:, None] + pixels] - image[reference + pixels]).sum(axis=1)
        assert group[0] == reference
        assert set(group) == set(candidates[np.argsort(distances)[:12]])


def test_equal_patches_fill_a_group_once_each():
    layout = PatchGrid((20, 20), (8, 8))
    *_, groups, sizes = matched(layout, layout.embed(1), (4, 4), 16)
    assert (sizes == 16).all()
    assert all(len(set(group)) == 16 for group in groups)


def filtered_twin(noisy, guide, variances, correlations, mix_patches):
    """One group's estimates and their weights."""
    count, pixels = noisy.shape
    mean, guide = noisy.mean(axis=0), guide - guide.mean(axis=0)
    if mix_patches:
        gram = guide @ guide.T
        mixing = gram @ np.linalg.inv(gram + variances[0] * pixels * np.eye(count))
        return mixing @ (noisy - mean) + mean, 1 / (np.square(mixing).sum(axis=1) + 1 / count)
    noise = (
        variances[0] * np.eye(pixels) if correlations is None else np.tensordot(variances, correlations, 1)
    )
    signal = guide.T @ guide / count
    mixing = np.linalg.solve(signal + noise, signal)
    kept = np.square(mixing).sum() if correlations is None else np.trace(mixing)
    return (noisy - mean) @ mixing + mean, np.full(count, 1 / (kept / pixels + 1 / count))


@pytest.mark.parametrize("kind", ["patches", "pixels", "correlated"])
@pytest.mark.parametrize(("patch", "count"), [((5, 5), 32), ((8, 8), 48), ((7, 7), 13), ((1, 3), 9)])
def test_a_group_is_filtered_as_the_algebra_says(kind, patch, count):
    layout = PatchGrid((40, 40), (8, 8))
    guide = layout.embed(white(layout.shape, 2, 1))
    noisy = guide + layout.embed(white(layout.shape, 1))
    _, _, groups, sizes = matched(layout, guide, patch, count)
    offsets, variances = layout.offsets(patch), np.array([[0.7, 0.4]], np.float32)
    spectra = np.stack([grain((8, 8), 1, widths)[1] + 0.1 for widths in ((1, 0.5), (0.3, 1))])
    covariances = TileNoise(variances, spectra if kind == "correlated" else None).covariances(patch)
    totals, weights = np.zeros_like(guide), np.zeros_like(guide)
    filter_groups(
        noisy, guide, groups[3:4], sizes[3:4], variances, covariances, kind == "patches",
        offsets[:, 0].ravel(), patch[1], aligned(SCRATCH_ROWS, 65 * 64, fill=7), totals, weights,
    )  # fmt: skip

    places, correlations = groups[3][:, None] + offsets.ravel(), None
    if kind == "correlated":
        side = round((covariances.size / 2) ** 0.5)
        correlations = covariances.reshape(2, side, side)[:, : offsets.size, : offsets.size]
    estimates, expected = filtered_twin(
        noisy[places].astype(float),
        guide[places].astype(float),
        variances[0],
        correlations,
        kind == "patches",
    )
    np.testing.assert_allclose(weights[groups[3]], expected, rtol=2e-3)
    sums = np.bincount(places.ravel(), (estimates * expected[:, None]).ravel(), totals.size)
    np.testing.assert_allclose(totals, sums, atol=2e-3 * abs(sums).max())


@pytest.mark.parametrize("kind", ["patches", "pixels", "correlated"])
def test_smooth_detail_far_above_the_noise_passes_unchanged(kind):
    """Such groups have the worst conditioned matrices."""
    layout, patch = PatchGrid((200, 200), (8, 8)), (8, 8)
    guide = layout.embed(ndimage.gaussian_filter(white(layout.shape, 1000), 2))
    _, _, groups, sizes = matched(layout, guide, patch, 64)
    variances = np.full((len(groups), 1), 1, np.float32)
    spectra = grain((8, 8), 1, (1, 1))[1][np.newaxis] if kind == "correlated" else None
    totals, weights = np.zeros_like(guide), np.zeros_like(guide)
    filter_groups(
        guide, guide, groups, sizes, variances, TileNoise(variances, spectra).covariances(patch),
        kind == "patches", layout.offsets(patch)[:, 0].ravel(), 8,
        aligned(SCRATCH_ROWS, 65 * 64), totals, weights,
    )  # fmt: skip
    result = layout.view(totals) / layout.view(layout.patch_sums(weights, patch, covering=True))
    assert abs(result - layout.view(guide)).max() < 0.005 * layout.view(guide).std()


@pytest.mark.parametrize(
    ("shape", "reach", "patch"), [((150, 37), (9, 16), (5, 8)), ((50, 47, 9), (3, 5, 8), (4, 4, 4))]
)
@pytest.mark.parametrize("iteration", range(3))
def test_references_cover_the_image_in_cells_that_never_share_memory(shape, reach, patch, iteration):
    layout = PatchGrid(shape, reach)
    covered = layout.embed(0)
    written = np.unique(layout.offsets(patch)[..., :1] + np.arange(HALF))
    touched = np.unique(layout.runs()[:, None, None] + np.arange(LANES)[:, None] + written)
    for batch in layout.references(patch, iteration):
        users = np.zeros(covered.size, int)
        for cell in batch:
            covered[cell[:, None] + layout.offsets(patch).ravel()] = 1
            users[np.unique(cell[:, None] + touched)] += 1
        assert users.max() == 1
    assert layout.view(covered).all()
    assert covered.sum() == np.prod(shape)


@pytest.mark.parametrize(
    ("shape", "spacing", "expected"),
    [
        ((99, 99), (1, 1), (8, 8)),
        ((99, 99, 99), (1, 1, 1), (4, 4, 4)),
        ((99, 99, 99), (6, 1, 1), (1, 8, 8)),
        ((99, 99, 99), (1, 1, 2.5), (5, 6, 2)),
        ((2, 3), (1, 1), (2, 3)),
    ],
)
def test_patches_are_near_to_cubes_in_real_space(shape, spacing, expected):
    assert patch_shape(shape, spacing, 64) == expected


def test_halved_noise_has_the_covariance_of_the_halved_image():
    shape = (600, 600)
    noise, spectrum = grain(shape, 1, (0.7, 1.5))
    model = TileNoise.of(NoiseModel("correlated", 1, spectrum=spectrum), shape, box_of(shape, (0, 0)))
    coarse = TileProblem(noise, np.zeros_like(noise), model, None, (1, 1)).halved()
    image = coarse.noisy
    measured = [np.mean(image * np.roll(image, lag, (0, 1))) for lag in np.ndindex(2, 2)]
    predicted = coarse.noise.variances.mean() * coarse.noise.covariances((2, 2))[:4]
    np.testing.assert_allclose(predicted, measured, atol=0.015)


@pytest.mark.parametrize("covering", [False, True])
@pytest.mark.parametrize(("shape", "patch"), [((30, 41), (5, 8)), ((3, 9, 20), (3, 1, 4))])
def test_sums_over_patches_agree_with_numpy(shape, patch, covering):
    layout = PatchGrid(shape, [1] * (len(shape) - 1) + [8])
    flat, offsets = white(layout.embed(0).shape, 1).astype(np.float32), layout.offsets(patch).ravel()
    wide = np.pad(flat, offsets[-1])
    places = np.arange(flat.size)[:, None] + offsets[-1] + (-offsets if covering else offsets)
    sums = layout.patch_sums(flat, patch, covering=covering)
    np.testing.assert_allclose(sums, wide[places].sum(axis=1), atol=1e-4)
