"""Fit constants of the engine on some sources of images, and check each fit on the source left out."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import imageio.v3 as iio
import numpy as np
from scipy import ndimage

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import header, row
from denoise_cli.engine import devices
from denoise_cli.engine.methods import nlm3d
from denoise_cli.engine.noise.plane import fitting
from denoise_cli.engine.noise.simulate import Recipe, add_noise

Case = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray, np.ndarray]  # A method, its input and the truth.


class Constant(NamedTuple):
    name: str
    in_use: float
    candidates: Sequence[float]
    set_to: Callable[[float], AbstractContextManager[object]]
    sources: dict[str, list[Case]]


def fit(inputs: Inputs) -> None:
    if not (inputs.folder / "devices").is_dir():
        print("\nThis section needs the real pairs, from --data.")
        return
    header(
        "Constant",
        "In use",
        "Source left out",
        "Fitted on the others",
        "Its gain in dB",
        "With the one in use",
    )
    for name, in_use, candidates, set_to, sources in _constants(inputs):
        values, gains = [in_use, *candidates], []
        for value in values:
            with set_to(value):
                gains.append([np.mean([_gain(*case) for case in cases]) for cases in sources.values()])
        for at, source in enumerate(sources):
            best = int(np.delete(gains, at, axis=1).mean(axis=1).argmax())
            row(
                name,
                f"{in_use:g}",
                source,
                f"{values[best]:g}",
                f"{gains[best][at]:.2f}",
                f"{gains[0][at]:.2f}",
            )


def _gain(method: Callable[[np.ndarray], np.ndarray], noisy: np.ndarray, clean: np.ndarray) -> float:
    return float(10 * np.log10(np.mean((noisy - clean) ** 2) / np.mean((method(noisy) - clean) ** 2)))


def _constants(inputs: Inputs) -> Iterator[Constant]:
    def named(title: str, module: object, name: str, candidates: Sequence[float], sources: dict) -> Constant:
        return Constant(
            title, getattr(module, name), candidates, partial(patch.object, module, name), sources
        )

    cameras = {
        "DSLRs": _pictures(inputs, "real/camera"),
        "Cameras' JPEG": _pictures(inputs, "devices/sensors/camera-jpeg"),
        "Phones": _pictures(inputs, "devices/sensors/smartphone"),
    }
    margins = devices.CAMERA.margins["laplace-map"]

    def with_sigma(value: float) -> AbstractContextManager[object]:
        return patch.dict(devices.CAMERA.margins, {"laplace-map": replace(margins, sigma=value)})

    yield Constant("Camera: margin on sigma", margins.sigma, (1, 1.25, 1.4), with_sigma, cameras)
    yield named("Camera: most over chroma", devices, "CAMERA_MOST_OVER_CHROMA", (0.8, 1.2, 1.6, 2), cameras)
    yield named("Camera: least chroma", devices, "CAMERA_LEAST_CHROMA", (0, 0.08, 0.25), cameras)

    def speckled(folder: str) -> list[Case]:
        images = (iio.imread(inputs.folder / name).astype(np.float32) for name in inputs.names(folder)[:4])
        return [
            (denoise_cli.pixon_diffusion, add_noise(x, Recipe("log-speckle", 20), seed=0), x) for x in images
        ]

    scenes = {"Brodatz": speckled("texture"), "Set12": speckled("photo"), "FLIR": speckled("thermal")}
    yield named("Growth of a texture's power", fitting, "_TEXTURE_GROWTH", (3, 6, 10), scenes)

    brain = inputs.middle(inputs.brain(), 120, 120, 60).clean
    random = np.random.default_rng(0)

    def noisy_brain(sigma: float, blur: float) -> list[Case]:
        field = ndimage.gaussian_filter(random.standard_normal(brain.shape), blur)
        return [(denoise_cli.nlm3d, brain + sigma * field / field.std(), brain)]

    noises = {"Faint": noisy_brain(5, 0), "Strong": noisy_brain(20, 0), "Correlated": noisy_brain(8, 0.55)}
    yield named("`nlm3d`: bandwidth", nlm3d, "_STANDARD_BANDWIDTH", (0.4, 0.45, 0.6, 0.7), noises)


def _pictures(inputs: Inputs, folder: str) -> list[Case]:
    method, cases = partial(denoise_cli.laplace_map, channel_axis=-1), list[Case]()
    for name in inputs.names(f"{folder}/noisy"):
        noisy = inputs.folder / name
        (reference,) = (inputs.folder / folder / "reference").glob(f"{noisy.stem}.*")
        cases.append((method, iio.imread(noisy).astype(np.float32), iio.imread(reference).astype(np.float32)))
    return cases
