import os
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import denoise_cli
from denoise_cli.engine.transforms import haar
from denoise_cli.engine.transforms.dtcwt import dual_tree, filter_bank, noise_gains
from tests.engine.scenes import noise


@pytest.fixture
def dtcwt():
    if os.environ.get("REQUIRE_DTCWT"):
        return __import__("dtcwt")
    return pytest.importorskip("dtcwt")


@given(st.integers(1, 150), st.integers(1, 150), st.integers(1, 6))
def test_any_size_is_reconstructed(height, width, depth):
    image = noise((height, width))
    np.testing.assert_allclose(dual_tree.inverse(dual_tree.forward(image, depth)), image, atol=2e-5)


def test_strips_join_without_a_seam():
    image = noise((700, 901))
    np.testing.assert_allclose(dual_tree.inverse(dual_tree.forward(image, 3)), image, atol=2e-5)


def slow_filter(image, stage, band):
    """Filter down the columns, one output row at a time."""
    extra = -len(image) % stage.step
    image = np.pad(image, [(extra // 2, extra - extra // 2), (0, 0)], mode="edge")
    mirrored = np.pad(image, [(40, 40), (0, 0)], mode="symmetric")
    return np.array(
        [
            sum(weight * mirrored[40 + start + offset] for offset, weight in taps)
            for start in range(0, len(image), stage.step)
            for taps in stage.taps[band]
        ]
    )


@pytest.mark.parametrize("shape", [(45, 150), (9, 278), (3, 33), (40, 31)])
def test_kernels_agree_with_plain_filtering(shape):
    low = noise(shape)
    pyramid = dual_tree.forward(low, 3)
    for level, bands in enumerate(pyramid.levels):
        stage = filter_bank.analysis(level == 0)
        quads = {(v, h): slow_filter(slow_filter(low, stage, v).T, stage, h).T for v, h in np.ndindex(2, 2)}
        low = quads[0, 0]
        for pair, first in (((1, 0), 0), ((1, 1), 1), ((0, 1), 2)):
            q = quads[pair] / np.sqrt(2)
            upper, lower = q[::2, ::2] + 1j * q[::2, 1::2], q[1::2, 1::2] - 1j * q[1::2, ::2]
            np.testing.assert_allclose(bands[first, 0] + 1j * bands[first, 1], upper - lower, atol=1e-5)
            np.testing.assert_allclose(
                bands[5 - first, 0] + 1j * bands[5 - first, 1], upper + lower, atol=1e-5
            )
    np.testing.assert_allclose(pyramid.low, low, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (64, 96), (10, 150), (131, 258)])
def test_agrees_with_the_library(dtcwt, shape):
    ours, theirs = (dual_tree.forward(noise(shape), 4, transform) for transform in ("builtin", "dtcwt"))
    for mine, other in zip([*ours.levels, ours.low], [*theirs.levels, theirs.low], strict=True):
        np.testing.assert_allclose(mine, other, atol=2e-5)
        mine[:] = other[:] = noise(mine.shape, 1)
    np.testing.assert_allclose(dual_tree.inverse(ours), dual_tree.inverse(theirs), atol=2e-5)


@pytest.mark.parametrize("preset", ["paper", "standard"])
@pytest.mark.parametrize("name", ["laplace_map", "ct_mixture", "ir_hybrid"])
def test_methods_run_on_the_library(dtcwt, monkeypatch, name, preset):
    method = getattr(denoise_cli, name)
    options = {"preset": preset, **({"wavelet": "dtcwt"} if name == "ir_hybrid" else {})}
    image = 10 * noise((90, 75)) + np.arange(75) // 25 * 50
    ours = method(image, **options)
    calls, original = [], dtcwt.Transform2d.inverse
    monkeypatch.setattr(dtcwt.Transform2d, "inverse", lambda *args: calls.append(1) or original(*args))
    np.testing.assert_allclose(method(image, transform="dtcwt", **options), ours, atol=0.05)
    assert calls


def test_a_missing_library_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "dtcwt", None)
    with pytest.raises(ValueError, match=r"\[dtcwt\]"):
        denoise_cli.laplace_map(noise((40, 40)), transform="dtcwt")


def test_derived_gains_match_measured_noise():
    pyramid = dual_tree.forward(noise((1024, 1024)), 3)
    measured = [bands.std(axis=(2, 3)) for bands in pyramid.levels]
    np.testing.assert_allclose(noise_gains.white_gains(3), measured, rtol=0.025)


def test_haar_matches_pywavelets_and_inverts():
    import pywt

    image = noise((9, 14))
    bands = haar.forward(image)
    low, (horizontal, vertical, diagonal) = pywt.dwt2(image, "haar")
    np.testing.assert_allclose(bands, [low, vertical, horizontal, diagonal], atol=1e-6)
    np.testing.assert_allclose(haar.inverse(bands, image.shape), image, atol=1e-6)
