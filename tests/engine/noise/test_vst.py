import numpy as np
import pytest

from denoise_cli.engine.noise import vst


@pytest.mark.parametrize("mean", [0.3, 1, 4, 50])
def test_the_inverse_of_anscombes_transform_has_no_bias(mean):
    counts = np.random.default_rng(0).poisson(mean, 400_000).astype(np.float32)
    stable = vst.anscombe(counts).mean(keepdims=True)
    assert vst.unbiased_inverse_anscombe(stable)[0] == pytest.approx(mean, rel=0.02)
