import numpy as np
import pytest

from denoise_cli.engine.noise.series.low_rank import patch_residuals
from denoise_cli.engine.noise.series.patches import each_group, patch_shape


@pytest.mark.parametrize(("volumes", "voxels"), [(5, 216), (33, 125), (150, 150), (300, 64)])
@pytest.mark.parametrize("strongest", [30, 1e3])
def test_the_kernel_truncates_as_a_full_decomposition_does(volumes, voxels, strongest):
    random = np.random.default_rng(0)
    rank = min(volumes - 2, 14)
    signal = random.standard_normal((volumes, rank)) * np.geomspace(1.5, strongest, rank)
    matrix = signal @ random.standard_normal((rank, voxels)) + random.standard_normal((volumes, voxels))
    weights = np.where(np.arange(voxels) % 9, random.uniform(0.5, 2, voxels), 0).astype(np.float32)
    matrix = (matrix * (weights > 0)).astype(np.float32)

    centred = matrix - np.outer(matrix.astype(float) @ weights, weights) / (weights.astype(float) @ weights)
    left, values, right = np.linalg.svd(centred, full_matrices=False)
    noise = values <= np.sqrt(volumes) + np.sqrt(np.count_nonzero(weights) - 1)
    total, sums, _, ranks = patch_residuals(
        matrix[None],
        weights,
        np.array([0]),
        np.arange(voxels),
        np.ones(voxels, np.float32),
        1.0,
        shrink=False,
    )
    assert ranks == np.sum(~noise) >= rank - 1
    np.testing.assert_allclose(total / sums, (left * values * noise) @ right, atol=0.05)


def test_a_thin_axis_widens_the_others():
    shapes = [patch_shape(shape, 216) for shape in ((20, 30, 40), (1, 64, 64), (64, 2, 64), (2, 3, 4))]
    assert shapes == [(6, 6, 6), (1, 15, 14), (10, 2, 11), (2, 3, 4)]


@pytest.mark.parametrize("overlap", [1, 2, 3])
def test_patches_cover_every_voxel(overlap):
    covered = np.zeros((7, 23, 11), bool)

    def mark(group):
        own = np.zeros(group.shape, bool)
        own.flat[group.corners[:, None] + group.offsets] = True
        covered[group.box] |= own

    each_group(mark, covered.shape, (5, 6, 4), overlap)
    assert covered.all()
