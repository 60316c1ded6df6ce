"""MR data with their phase, and the echoes of a run."""

import math

import numpy as np
import pytest
from scipy import ndimage

from denoise_cli import laplace_map, mp_pca, nlm3d
from denoise_cli.engine.catalog import VOLUME
from denoise_cli.engine.image import Image
from denoise_cli.engine.mr_runs import denoise_run
from denoise_cli.engine.phase_units import radians_per_unit
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.settings import Settings

SHAPE = 24, 6, 40, 40
SERIES = ("stack", *VOLUME)
Y, X = np.indices(SHAPE[2:])
SPOT = np.hypot(Y - 20, X - 20) < 4


def smooth(seed, shape, width):
    values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), width, mode="wrap")
    return values / values.std()


CLEAN = (20 + 2 * smooth(1, SHAPE[1:], 2)) * np.linspace(1.3, 0.7, SHAPE[0])[:, None, None, None]
SMOOTH_PHASE = 1.5 * smooth(2, SHAPE, (0, 0, 8, 8))


def scan(phase=SMOOTH_PHASE, clean=CLEAN, sigma=10, seed=0):
    return clean * np.exp(1j * phase) + sigma * np.random.default_rng(seed).standard_normal(
        (*clean.shape, 2)
    ) @ [1, 1j]


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


@pytest.mark.parametrize("ramp", [0, 1.3])
@pytest.mark.parametrize("method", [mp_pca, nlm3d])
def test_the_phase_takes_the_floor_off(method, ramp):
    noisy = scan(SMOOTH_PHASE + ramp * X)
    result = method(abs(noisy), phase=np.angle(noisy))
    assert abs(noisy).mean() / CLEAN.mean() > 1.12
    assert result.mean() / CLEAN.mean() == pytest.approx(1, abs=0.02)
    assert rms(result - CLEAN) < 2.2 and result.min() >= 0


def test_slices_may_lie_across_any_axis():
    noisy, clean = (np.moveaxis(own, 1, 3) for own in (scan(), CLEAN))
    assert mp_pca(abs(noisy), phase=np.angle(noisy)).mean() / clean.mean() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("gain", [1, 2, 6])
@pytest.mark.parametrize("kind", ["pulsating", "random"])
def test_signal_does_not_cancel_where_the_phase_changes_quickly(kind, gain):
    rng = np.random.default_rng(3)
    bump = np.exp(-(np.hypot(Y - 20, X - 20) ** 2) / 12) * rng.normal(0, 5, (*SHAPE[:2], 1, 1))
    extra = bump if kind == "pulsating" else SPOT * rng.uniform(-np.pi, np.pi, SHAPE)
    noisy = scan(SMOOTH_PHASE + extra, gain * CLEAN)
    kept = mp_pca(abs(noisy), phase=np.angle(noisy))[..., SPOT].mean() / (gain * CLEAN[..., SPOT].mean())
    # A signal of two deviations whose phase is random from voxel to voxel is the limit: a quarter is lost.
    assert kept == pytest.approx(1, abs=0.3 if (kind, gain) == ("random", 1) else 0.07)


def test_complex_gives_complex_and_keeps_a_small_shift_of_phase():
    vein = 0.35 * (X == 20) * np.ones(SHAPE)
    clean = 3 * CLEAN * np.exp(1j * (SMOOTH_PHASE + vein))
    result = mp_pca(scan(SMOOTH_PHASE + vein, 3 * CLEAN))
    assert result.dtype == np.complex64 and rms(result - clean) < 0.45 * 10 * 2**0.5
    assert np.angle(np.mean((result * np.exp(-1j * SMOOTH_PHASE))[..., 20])) == pytest.approx(0.35, abs=0.03)


def test_the_noise_map_is_that_of_one_channel():
    noisy = scan()
    (result,) = denoise_run(
        [Image.of(abs(noisy), SERIES, phase=np.angle(noisy))], Settings("mp-pca"), noise_map=True
    )
    assert np.median(result.sigma_map) == pytest.approx(10, rel=0.04)


def test_strength_a_mask_and_gaps_hold_for_the_magnitude():
    magnitude, phase = abs(scan()).astype(np.float32), np.angle(scan())
    phase[0, 0, 5, 5] = np.nan
    whole, half = (mp_pca(magnitude, phase=phase, strength=own, mask=X < 30) for own in (1, 0.5))
    np.testing.assert_allclose(half, (whole + magnitude) / 2, atol=1e-3)
    assert np.array_equal(whole[..., 30:], magnitude[..., 30:]) and whole[0, 0, 5, 5] == magnitude[0, 0, 5, 5]


def test_what_cannot_take_a_phase_is_refused():
    with pytest.raises(ValueError, match="nlm3d or mp_pca"):
        laplace_map(scan())
    with pytest.raises(ValueError, match="phase has shape"):
        mp_pca(abs(scan()), phase=SMOOTH_PHASE[0])
    with pytest.raises(ValueError, match="radians"):
        mp_pca(abs(scan()), phase=20 * np.angle(scan()))


@pytest.mark.parametrize(
    ("lowest", "highest", "unit", "turn"),
    [
        (-3.14, 3.14, None, 2 * math.pi),
        (0.01, 6.28, "arbitrary", 2 * math.pi),
        (-180, 179.9, None, 360),
        (-4096, 4094, None, 8192),
        (0, 4095, "arbitrary", 4096),
        (-3142, 3142, None, 2000 * math.pi),
        (-40, 55, "rad", 2 * math.pi),
        (-3, 3, "Degrees", 360),
    ],
)
def test_the_unit_comes_from_the_sidecar_or_the_range(lowest, highest, unit, turn):
    assert radians_per_unit(lowest, highest, unit) == pytest.approx(2 * math.pi / turn)


@pytest.mark.parametrize("doubtful", [(-1, 1, None), (-40, 55, None), (0, 1500, None), (-4096, 4094, "rad")])
def test_a_unit_that_is_in_doubt_is_refused(doubtful):
    with pytest.raises(ValueError, match="Units"):
        radians_per_unit(*doubtful)


@pytest.mark.parametrize(
    ("method", "frames", "times"), [("nlm3d", 1, [8, 18, 28, 38]), ("mp-pca", 12, [10, 25, 40])]
)
def test_echoes_together_beat_each_alone_and_leave_t2_star(method, frames, times):
    shape = (20, 40, 40) if frames == 1 else (8, 28, 28)
    density = np.pad(
        400 + 80 * np.sign(smooth(4, np.subtract(shape, (0, 8, 8)), 1.5)), [(0, 0), (4, 4), (4, 4)]
    )
    t2_star, inside = 25 + density / 20, density > 0
    course = 1 + 0.04 * np.sin(np.arange(frames))[:, None, None, None] * (smooth(5, shape, 2) > 0)
    clean = np.stack([density * np.exp(-time / (t2_star * course)) for time in times])
    levels = np.linspace(12, 24, len(times))
    echoes = [
        Image.of(abs(scan(0, own, level, seed)), SERIES, modality="MR")
        for seed, (own, level) in enumerate(zip(clean, levels, strict=True))
    ]
    settings = Settings(method, noise="rician")
    results = denoise_run(echoes, settings)
    together = np.stack([result.pixels for result in results])
    alone = np.stack([denoise(echo, settings).pixels for echo in echoes])
    assert rms((together - clean)[..., inside]) < 0.9 * rms((alone - clean)[..., inside])
    assert [result.sigma for result in results] == pytest.approx(levels, rel=0.15)
    rates = -np.polyfit(times, np.log(together[..., inside]).reshape(len(times), -1), 1)[0]
    assert np.median(1 / rates / (t2_star * course)[..., inside].ravel()) == pytest.approx(1, abs=0.015)


@pytest.mark.parametrize("preset", ["paper", "standard"])
def test_the_rank_map_counts_the_components_at_each_place(preset):
    rng = np.random.default_rng(0)
    parts = np.einsum("tk,kzyx->tzyx", rng.standard_normal((30, 4)), 30 * rng.standard_normal((4, 8, 12, 32)))
    series = 1000 + parts * (np.arange(32) < 16) + rng.standard_normal(parts.shape)
    ranks = denoise(Image.of(series, SERIES), Settings("mp-pca", preset)).rank_map[0]
    assert [np.median(ranks[..., :8]), np.median(ranks[..., 24:])] == [5, 1]
