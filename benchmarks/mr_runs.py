"""MR with its phase beside the magnitude alone, and echoes together beside each alone."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel
import numpy as np
from scipy import ndimage

import denoise_cli
from benchmarks.inputs import SAMPLES, Inputs
from benchmarks.runs import denoised, gain, read
from benchmarks.timing import header, row

# The least deviation of the noise added to each run, which is about three times its own.
DIFFUSION_RUNS = {"dwi-hex": 30, "dwi-philips": 50}
SMOOTH_WIDTH = 12  # Voxels, of the Gaussian that smooths the phase within a slice.
SMOOTH_DEVIATION = 1.5  # Radians.
SPOT_WIDTH = 2.5  # Voxels.
SPOT_DEVIATION = 5  # Radians at its centre, drawn anew for each slice and volume.
SPOT_RADIUS = 4  # Voxels that are scored as the spot.

# The number of echoes, the number of volumes, and the first echo's noise as a share of the peak.
ECHO_RUNS = (2, 1, 0.03), (4, 1, 0.06), (6, 1, 0.03), (3, 40, 0.03)
ECHO_TIMES = 10, 50  # Of the first and the last echo, in ms.
LAST_NOISE = 1.6  # Of the last echo, against the first.


def phase(inputs: Inputs) -> None:
    header(
        "Run",
        "Phase",
        "Given",
        "Gain in dB",
        "Mean over the truth",
        "Gain in dB, in the spot",
        "Mean over the truth, in the spot",
    )
    for name, clean, least in _diffusion_runs(inputs):
        mean = clean.mean(axis=0)
        tissue = np.broadcast_to(mean > 0.35 * np.quantile(mean, 0.95), clean.shape)
        sigma = max(least, 0.5 * float(np.median(clean[tissue])))
        centre = np.reshape(ndimage.center_of_mass(tissue[0].any(axis=0)), (2, 1, 1))
        distance = np.hypot(*(np.indices(clean.shape[2:]) - centre))
        spot = tissue & (distance <= SPOT_RADIUS)
        for title, deviation in (("Smooth", 0), ("With a spot", SPOT_DEVIATION)):
            random = np.random.default_rng(0)
            angle = SMOOTH_DEVIATION * _field(random, clean.shape, (0, 0, SMOOTH_WIDTH, SMOOTH_WIDTH))
            heights = deviation * random.standard_normal((*clean.shape[:2], 1, 1))
            angle += heights * np.exp(-0.5 * np.square(distance / SPOT_WIDTH))
            noisy = _with_complex_noise(clean * np.exp(1j * angle), sigma, random)
            magnitude = abs(noisy).astype(np.float32)
            # The noise is as strong at any phase, so a magnitude is the same with a spot and without.
            ways: dict[str, dict] = {"Magnitude": {}, "Magnitude, `--noise rician`": {"noise": "rician"}}
            ways = ({} if deviation else ways) | {"Magnitude and phase": {"phase": np.angle(noisy)}}
            for given, options in ways.items():
                result = denoise_cli.mp_pca(magnitude, modality="MR", **options)
                scores = (
                    f"{score:.2f}"
                    for part in (tissue, spot)
                    for score in (
                        gain(magnitude, result, clean, part),
                        result[part].sum() / clean[part].sum(),
                    )
                )
                row(name, title, given, *scores)


def _diffusion_runs(inputs: Inputs) -> Iterator[tuple[str, np.ndarray, float]]:
    paths = {name: inputs.folder / f"real/series/{name}/series.nii.gz" for name in DIFFUSION_RUNS}
    if not all(path.exists() for path in paths.values()):
        yield "the sample", read(SAMPLES / "clean/diffusion/brain.nii.gz"), 25
        return
    for name, path in paths.items():
        yield name, read(path), DIFFUSION_RUNS[name]


def _field(random: np.random.Generator, shape: tuple[int, ...], width: float | tuple[int, ...]) -> np.ndarray:
    """Smooth, with a deviation of 1."""
    field = ndimage.gaussian_filter(random.standard_normal(shape), width, mode="wrap")
    return field / field.std()


def _with_complex_noise(
    signal: np.ndarray, sigma: float | np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    return signal + sigma * (rng.standard_normal((*signal.shape, 2)) @ [1, 1j])


def echoes(inputs: Inputs) -> None:
    header(
        "Run",
        "Noise",
        "Denoised",
        "Gain in dB",
        "T2* over the truth, median",
        "T2* over the truth, interquartile range",
    )
    head = inputs.brain().clean.T
    head, middle = head / head.max(), len(head) // 2
    for count, volumes, noise in ECHO_RUNS[:: 3 if inputs.smoke else 1]:
        density = head[middle - 16 : middle + 16]
        if volumes > 1:  # Functional runs have larger voxels.
            density = ndimage.uniform_filter(head, 3)[middle // 2 : 3 * middle // 2 : 3, ::3, ::3]
        title = f"{count} echoes" + f" of {volumes} volumes" * (volumes > 1)
        for way, *scores in _echo_trials(density, count, volumes, noise):
            row(title, f"{noise:.0%}", way, *(f"{score:.2f}" for score in scores))


def _echo_trials(
    density: np.ndarray, count: int, volumes: int, noise: float
) -> Iterator[tuple[str, float, float, float]]:
    """T2* follows the tissue and varies by 7% within it. In a series it also swings by 3% in some places."""
    random = np.random.default_rng(0)
    decay = (70 - 40 * density) * (1 + 0.07 * _field(random, density.shape, 2))
    swing = 0.03 * np.sin(np.arange(volumes)).reshape(-1, 1, 1, 1)
    decay = decay * (1 + swing * (_field(random, density.shape, 2) > 0.5))
    times, tissue = np.linspace(*ECHO_TIMES, count), np.broadcast_to(density > 0.25, decay.shape)
    clean = np.stack([density * np.exp(-time / decay) for time in times])
    sigmas = noise * np.linspace(1, LAST_NOISE, count).reshape(-1, 1, 1, 1, 1)
    noisy = abs(_with_complex_noise(clean, sigmas, random)).astype(np.float32)

    def scored(way: str, result: np.ndarray) -> tuple[str, float, float, float]:
        rates = -np.polyfit(times, np.log(np.maximum(result[:, tissue], 1e-3)), 1)[0]
        low, median, high = np.quantile(1 / (rates * decay[tissue]), (0.25, 0.5, 0.75))
        return way, gain(noisy, result, clean, np.broadcast_to(tissue, clean.shape)), median, high - low

    yield scored("No", noisy)
    ways: dict[str, tuple[str, ...]] = {"Each alone": ("run",), "Together": ("echo",)}
    if volumes > 1:
        ways["Each alone, `--noise rician`"] = "run", "--noise", "rician"
        ways["Together, `--noise rician`"] = "echo", "--noise", "rician"
    for way, (entity, *options) in ways.items():  # Only files that are named as echoes are taken together.
        with tempfile.TemporaryDirectory() as folder:
            for at, echo in enumerate(noisy, 1):
                path = Path(folder, f"sub-1_{entity}-{at}_{'bold' if volumes > 1 else 'T2starw'}.nii")
                nibabel.save(nibabel.Nifti1Image(echo.squeeze().T, np.eye(4)), path)
            outputs = denoised("auto", folder, *options)
        yield scored(way, np.reshape([output.pixels for output in outputs], clean.shape))
