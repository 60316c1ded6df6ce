"""A noise profile beside the blind estimate, on textures that leave no flat area to measure."""

import tempfile
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

from benchmarks.inputs import Inputs
from benchmarks.runs import denoised, gain, run
from benchmarks.timing import header, row
from denoise_cli.engine.noise.simulate import Recipe, add_noise

NOISES = {
    "White, sigma 5": Recipe("white", 5),
    "Correlated, sigma 10": Recipe("correlated", 10),
    "Poisson, 300 counts at the peak": Recipe("poisson", peak=300),
}
# How the second repeat differs from the first: in pixels, and as a factor on its brightness.
SHIFT = 1.4, -0.6
EXPOSURE = 1.04


def profile(inputs: Inputs) -> None:
    header(
        "Noise",
        "Texture",
        "Gain in dB, blind",
        "Gain in dB, with the profile",
        "`sigma` over the truth, blind",
        "`sigma` over the truth, with the profile",
    )
    for title, recipe in NOISES.items():
        for name in inputs.names("texture"):
            with tempfile.TemporaryDirectory() as folder:
                cells = _trial(inputs.picture(name, recipe).clean, recipe, Path(folder))
            row(title, Path(name).stem, *(f"{cell:.2f}" for cell in cells))


def _trial(clean: np.ndarray, recipe: Recipe, folder: Path) -> list[float]:
    """The profile is measured on two repeats, and used on a third image with noise of its own."""
    moved = np.maximum(EXPOSURE * ndimage.shift(clean, SHIFT, mode="reflect"), 0)
    first, second, third = paths = [folder / f"{seed}.tif" for seed in range(3)]
    for seed, (path, scene) in enumerate(zip(paths, (clean, moved, clean), strict=True)):
        tifffile.imwrite(path, np.asarray(add_noise(scene, recipe, seed=seed), np.float32))
    run("profile", first, second, "--repeats", "-o", stored := folder / "profile.json")
    noisy, gains, sigmas = tifffile.imread(third), [], []
    for options in ((), ("--profile", stored)):
        (result,) = denoised("laplace-map", third, *options)
        gains.append(gain(noisy, result.pixels, clean))
        sigmas.append(result.sigma / float(np.std(noisy - clean)))
    return [*gains, *sigmas]
