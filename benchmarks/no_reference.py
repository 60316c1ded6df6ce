"""Compare `noise_left` and `detail_lost` with their true values, over methods, strengths and wrong sigmas."""

from collections.abc import Iterator
from dataclasses import replace

import imageio.v3 as iio
import numpy as np
from scipy import ndimage
from scipy.stats import spearmanr

from benchmarks.inputs import Inputs, Pair
from benchmarks.timing import at_least, header, row
from denoise_cli.batch.results.review import MOST_DETAIL_LOST
from denoise_cli.engine.image import Image
from denoise_cli.engine.noise.simulate import Recipe
from denoise_cli.engine.pipeline import denoise
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.stages.structure import CELL

STRENGTHS, SIGMA_FACTORS = (0.3, 0.6, 1, 2, 3), (0.4, 0.7, 1.4, 5)
SIDE, IMAGES = 256, 3
SIMULATED = (
    ("laplace-map", "photo", Recipe("white", 25)),
    ("ct-mixture", "photo", Recipe("white", 8)),
    ("ct-mixture", "photo", Recipe("poisson", peak=100)),
    ("laplace-map", "texture", Recipe("white", 10)),
    ("ir-hybrid", "thermal", Recipe("white", 4)),
    ("ir-hybrid", "thermal", Recipe("white", 20)),
    ("pixon-diffusion", "photo", Recipe("speckle")),
    ("pixon-diffusion", "photo", Recipe("speckle", looks=16)),
    ("pixon-diffusion", "photo", Recipe("log-speckle", 20)),
)
REAL = {
    "ct-soft": "ct-mixture",
    "ct-sharp": "ct-mixture",
    "fluorescence": "laplace-map",
    "camera": "laplace-map",
    "oct": "pixon-diffusion",
}

# A method, an image, and the same image with other noise.
Case = tuple[str, Pair, np.ndarray]


def _simulated(inputs: Inputs) -> Iterator[Case]:
    for index, (method, folder, recipe) in enumerate(SIMULATED):
        for name in np.roll(inputs.names(folder), IMAGES * index)[:IMAGES]:
            pair, other = (inputs.middle(inputs.picture(name, recipe, seed), SIDE, SIDE) for seed in (0, 1))
            yield method, pair, other.noisy
    head = inputs.middle(inputs.brain(), None, None, 16).clean
    for sigma in (3, 8, 20):
        noise = sigma * np.random.default_rng(0).standard_normal((2, 2, *head.shape), np.float32)
        noisy, other = np.hypot(head + noise[0], noise[1])
        yield "nlm3d", Pair(noisy, head, sigma, scored=head > 10), other


def _real(inputs: Inputs) -> Iterator[Case]:
    """There is only one noise, so the other is its negative."""
    for folder, method in REAL.items():
        for name in inputs.names(f"real/{folder}/noisy")[: 2 * IMAGES : 2]:
            images = (
                iio.imread(inputs.folder / each) for each in (name, name.replace("noisy", "reference", 1))
            )
            noisy, clean = (np.atleast_3d(image).mean(axis=-1, dtype=np.float32) for image in images)
            pair = inputs.middle(Pair(noisy, clean, 0), SIDE, SIDE)
            yield method, pair, 2 * pair.clean - pair.noisy


def _runs(method: str, pair: Pair, other: np.ndarray, opposite: bool) -> Iterator[tuple[float, ...]]:
    """`noise_left`, the share of structure and `detail_lost`, each with its truth; and the gain in dB."""
    inside, plain = ... if pair.scored is None else pair.scored, Settings(method)
    sigma = denoise(Image.of(pair.noisy), plain).sigma or 0
    trials = [replace(plain, strength=strength) for strength in STRENGTHS]
    for settings in trials + [replace(plain, sigma=factor * sigma) for factor in SIGMA_FACTORS]:
        result, second = (
            denoise(Image.of(pair.noisy), settings, judge=True),
            denoise(Image.of(other), settings).pixels,
        )
        removed = [
            (before - after)[inside].ravel()
            for before, after in ((pair.noisy, result.pixels), (other, second))
        ]
        # Structure is what two residuals share: their covariance, or with opposite noises their mean.
        shared = np.var(np.mean(removed, axis=0)) if opposite else np.cov(removed)[0, 1]
        share = shared / np.var(removed, axis=1).mean()
        common = (result.pixels + second) / 2
        kept = np.var((common - ndimage.uniform_filter(common, CELL, axes=(-2, -1)))[inside])
        errors = [np.mean(np.square(image - pair.clean)[inside]) for image in (pair.noisy, result.pixels)]
        if result.removal:
            yield (
                result.removal.noise_left,
                np.std((result.pixels - second)[inside]) / np.std((pair.noisy - other)[inside]),
                result.removal.structure_share,
                share,
                result.removal.detail_lost,
                max(share, shared / (shared + kept)),
                10 * np.log10(errors[0] / errors[1]),
            )


def blind(inputs: Inputs) -> None:
    groups = {"Simulated": [run for case in _simulated(inputs) for run in _runs(*case, False)]}
    if (inputs.folder / "real").exists():
        groups["Real"] = [run for case in _real(inputs) for run in _runs(*case, True)]
        groups["Both"] = groups["Simulated"] + groups["Real"]
    header(
        "Noise",
        "Runs",
        "Spearman, `noise_left`",
        "Spearman, structure in the residual",
        "Spearman, `detail_lost`",
        f"Worse by 1 dB, and over {MOST_DETAIL_LOST}",
        f"Better by 3 dB, and over {MOST_DETAIL_LOST}",
    )
    for title, runs in groups.items():
        left, true_left, share, true_share, lost, true_lost, gain = np.transpose(runs)
        pairs = (left, true_left), (share, true_share), (lost, true_lost)
        ranks = (at_least(spearmanr(*both)[0], 0.8) for both in pairs)
        flagged = (
            f"{np.sum(lost[some] > MOST_DETAIL_LOST)} of {some.sum()}" for some in (gain <= -1, gain >= 3)
        )
        row(title, len(runs), *ranks, *flagged)
