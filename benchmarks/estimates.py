"""How near the measured noise is to the truth, and what it costs not to be told."""

import numpy as np

from benchmarks.inputs import Inputs, Pair
from benchmarks.timing import header, row
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.simulate import Recipe
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.settings import Settings

# Pictures, method, kind of noise, and its amounts from faint to heavy.
CASES = (
    ("photo", "laplace-map", "white", "sigma", (3, 5, 10, 25, 75)),
    ("photo", "laplace-map", "correlated", "sigma", (5, 10, 20, 50)),
    ("photo", "ct-mixture", "poisson", "peak", (1000, 100, 5)),
    ("thermal", "ir-hybrid", "white", "sigma", (3, 10, 40)),
    ("photo", "pixon-diffusion", "speckle", "looks", (64, 4, 1)),
    ("photo", "pixon-diffusion", "log-speckle", "sigma", (10, 20, 40)),
    ("texture", "laplace-map", "white", "sigma", (10, 25)),
    ("texture", "laplace-map", "correlated", "sigma", (20,)),
)


def estimates(inputs: Inputs) -> None:
    header("Images", "Method", "Noise", "Measured over true sigma", "Within 10%", "Told minus blind, dB")
    for folder, method, kind, unit, amounts in CASES:
        for amount in amounts:
            pairs = inputs.pictures(folder, Recipe(kind, **{unit: amount}))
            ratios, losses = np.transpose([_blind_and_told(method, pair) for pair in pairs])
            row(
                folder,
                f"`{method}`",
                f"{kind}, {unit} {amount}",
                f"{np.median(ratios):.2f} ({ratios.min():.2f} to {ratios.max():.2f})",
                f"{np.sum(abs(ratios - 1) <= 0.1)} of {len(pairs)}",
                f"{losses.mean():.2f} (worst {losses.max():.2f})",
            )


def _blind_and_told(method: str, pair: Pair) -> tuple[float, float]:
    blind, told = (
        denoise(Image.of(pair.noisy), Settings(method, sigma=sigma)) for sigma in (None, pair.sigma)
    )
    return (blind.sigma or 0) / pair.sigma, pair.psnr(told.pixels) - pair.psnr(blind.pixels)
