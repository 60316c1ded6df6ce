"""Gains on sequences and on scanners' volumes, for which no peer is run."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.runs import denoised, gain, read
from benchmarks.timing import header, row
from denoise_cli import formats

PRESETS = "standard", "best"
STILL = {"confocal-cell1": "Confocal time-lapse", "twophoton": "Two-photon time-lapse"}
ERROR, GRAIN = "Error against the reference", "Noise in a uniform region"
CONE_BEAM_RADIUS = 110  # Pixels around the centre, in which the phantom is uniform.

Score = Callable[[str], float]  # The gain under a preset.


def devices(inputs: Inputs) -> None:
    if not (inputs.folder / "devices").is_dir():
        print("\nThis section needs the real scans, from --data.")
        return
    header("Gain in dB", "What falls", *(f"`{preset}`" for preset in PRESETS))
    for title, measure, score in _cases(inputs):
        row(title, measure, *(f"{score(preset):.2f}" for preset in PRESETS))


def _cases(inputs: Inputs) -> Iterator[tuple[str, str, Score]]:
    for name, title in STILL.items():
        yield title, ERROR, partial(_sequence, inputs.folder / "devices/sequences/still" / name)
    yield "Whole-head T1, simulated, with 9% Rician noise", ERROR, partial(_whole_head, inputs)
    scanners = inputs.folder / "devices/scanners"
    yield "Head T1 from a scanner, 40 slices", GRAIN, partial(_white_matter, scanners / "t1")
    yield "PET phantom, unfiltered", GRAIN, partial(_pet, scanners / "pet")
    yield "Cone-beam CT phantom", GRAIN, partial(_cone_beam, scanners / "cone-beam")


def _sequence(folder: Path, preset: str) -> float:
    noisy = read(folder / "noisy.tif")
    result = denoise_cli.laplace_map(noisy, axes="TYX", preset=preset)
    return gain(noisy, result, read(folder / "reference.tif"))


def _whole_head(inputs: Inputs, preset: str) -> float:
    head = inputs.brain()
    return head.psnr(denoise_cli.nlm3d(head.noisy, preset=preset)) - head.psnr(head.noisy)


def _white_matter(folder: Path, preset: str) -> float:
    (result,) = denoised("auto", folder / "noisy.nii.gz", "--preset", preset)
    images = read(folder / "noisy.nii.gz"), result.pixels
    grains = (image - ndimage.gaussian_filter(image, 1.5) for image in images)
    return _fall(*grains, inside=read(folder / "mask.nii.gz") > 0)


def _cone_beam(folder: Path, preset: str) -> float:
    images = _series(folder, preset)
    shape = images[0].shape
    inside = np.hypot(*(np.indices(shape[1:]) - (shape[1] - 1) / 2)) < CONE_BEAM_RADIUS
    grains = (image - ndimage.gaussian_filter(image, (0, 10, 10)) for image in images)
    return _fall(*grains, inside=np.broadcast_to(inside, shape))


def _pet(folder: Path, preset: str) -> float:
    """The least fall in any slice of the NEMA phantom's background, within 45 mm of its spheres' plane."""
    noisy, result = _series(folder, preset)
    (volume,) = formats.group_volumes(map(formats.probe, folder.iterdir()))
    first, second = (header.geometry for header in volume.slices[:2])
    assert first and second
    spacing = np.linalg.norm([np.subtract(second.origin, first.origin), first.along_y, first.along_x], axis=1)
    smooth, wide = (ndimage.gaussian_filter(noisy, mm / spacing) for mm in (4, 6))
    plane = int(smooth.max(axis=(1, 2)).argmax())
    level = np.median(smooth[plane][smooth[plane] > 0.03 * smooth.max()])
    hot = smooth > 1.6 * level
    background = ndimage.binary_erosion(abs(wide / level - 1) < 0.25, iterations=2)
    background &= ndimage.distance_transform_edt(~hot, spacing) > 15
    background[:, hot[plane]] = False  # The spheres' filling tubes hold activity too.
    near = (z for z in range(len(noisy)) if abs(z - plane) * spacing[0] <= 45 and background[z].sum() > 200)
    return min(_fall(noisy[z], result[z], inside=background[z]) for z in near)


def _series(folder: Path, preset: str) -> tuple[np.ndarray, np.ndarray]:
    """The noisy and the denoised volume of DICOM slices whose names are in order."""
    outputs = denoised("auto", folder, "--preset", preset)
    noisy = np.stack([read(path) for path in sorted(folder.iterdir())])
    return noisy, np.stack([output.pixels for output in outputs])


def _fall(*images: np.ndarray, inside: np.ndarray) -> float:
    before, after = (image[inside].std() for image in images)
    return float(20 * np.log10(before / after))
