"""Each paper's comparison, on the code behind `add-noise` and `compare`. docs/methods.md has the verdicts."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

import denoise_cli
from benchmarks.inputs import LENA, SOFT_TISSUE, Inputs, Pair
from benchmarks.timing import header, row
from denoise_cli.engine import baselines
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.filters.hybrid_median import hybrid_median
from denoise_cli.engine.noise.simulate import Recipe, add_noise
from denoise_cli.engine.transforms.dtcwt import dual_tree
from denoise_cli.engine.transforms.dtcwt.noise_gains import white_gains

Filter = Callable[[Pair], np.ndarray]

SIDE, SLICES = 256, 32  # The central part of each image, and of the head, unless the run is full.


def papers(inputs: Inputs) -> None:
    def middles(pairs: Sequence[Pair]) -> list[Pair]:
        return [inputs.middle(pair, SIDE, SIDE) for pair in pairs]

    _table(
        "ct-mixture",
        {f"Sigma {sigma}": middles(_ct_pictures(inputs, sigma)) for sigma in (10, 20, 30)}
        | {"Photographs, sigma 25": middles(inputs.pictures("photo", Recipe("white", 25)))},
        _tuned("local-wiener", "hard-threshold", "soft-threshold", "bayesshrink", "bivariate-shrink")
        | _ours("ct_mixture", "variant", "univariate", "bivariate"),
        ("epi",),
    )
    _table(
        "laplace-map",
        {f"Sigma {sigma}": [inputs.picture(LENA, Recipe("white", sigma))] for sigma in range(10, 60, 10)},
        _tuned("bayesshrink") | {"BayesShrink on the DT-CWT": _complex_bayes} | _ours("laplace_map"),
    )
    _table(
        "ir-hybrid",
        {
            f"Sigma {sigma}": middles(inputs.pictures("thermal", Recipe("white", sigma)))
            for sigma in (10, 30, 70)
        },
        _tuned("visushrink", "neighshrink", "local-wiener")
        | {"Classic hybrid median, 5x5": lambda pair: baselines.apply("hybrid-median", pair.noisy, 1).pixels}
        | {"The paper's hybrid median, 5x5": lambda pair: hybrid_median(pair.noisy, 5)}
        | _ours("ir_hybrid", "wavelet", "haar", "dtcwt"),
    )
    _table(
        "nlm3d",
        {f"{percent}%": [inputs.middle(inputs.brain(percent), None, None, SLICES)] for percent in (3, 9, 15)},
        _ours("nlm3d", "variant", "ri-nlm", "odct", "pri-nlm"),
        ("ssim",),
    )
    _table(
        "pixon-diffusion",
        {
            f"Looks: {looks}": middles(inputs.pictures("texture", Recipe("speckle", looks=looks)))
            for looks in (1, 4)
        },
        _tuned("mean", "median", "lee", "frost") | _ours("pixon_diffusion"),
        ("ssim", "fom"),
    )


def _table(
    method: str, levels: Mapping[str, list[Pair]], filters: Mapping[str, Filter], others: Sequence[str] = ()
) -> None:
    header(f"`{method}`: " + " / ".join(name.upper() for name in ("psnr", *others)), *levels)
    for title, run in ({"Noisy": lambda pair: pair.noisy} | dict(filters)).items():
        cells = []
        for pairs in levels.values():
            psnr, *rest = np.mean([_scores(pair, run(pair), others) for pair in pairs], axis=0)
            cells.append(" / ".join([f"{psnr:.2f}", *(f"{score:.3f}" for score in rest)]))
        row(title, *cells)


def _scores(pair: Pair, result: np.ndarray, others: Sequence[str]) -> list[float]:
    figures = denoise_cli.evaluate(result.clip(0, 255), pair.clean, data_range=255, mask=pair.scored)
    return [getattr(figures, name) for name in ("psnr", *others)]


def _tuned(*names: str) -> dict[str, Filter]:
    def filter_called(name: str) -> Filter:
        return lambda pair: (
            baselines.apply(name, pair.noisy, pair.sigma, reference=pair.clean, bounds=pair.window).pixels
        )

    return {f"`{name}`, tuned": filter_called(name) for name in names}


def _ours(identifier: str, parameter: str = "", *values: str) -> dict[str, Filter]:
    def method_with(**options: str) -> Filter:
        return lambda pair: getattr(denoise_cli, identifier)(pair.noisy, **options)

    variants = {f"`paper`, {value}": method_with(preset="paper", **{parameter: value}) for value in values}
    return (variants or {"`paper`": method_with(preset="paper")}) | {"`standard`": method_with()}


def _ct_pictures(inputs: Inputs, sigma: float) -> list[Pair]:
    """The clean slices as 8-bit pictures of soft tissue, with white noise."""
    pairs = []
    for seed, pair in enumerate(inputs.ct()):
        clean = np.interp(pair.clean, SOFT_TISSUE, (0, 255)).astype(np.float32)
        noisy = add_noise(clean, Recipe("white", sigma), seed=seed)
        pairs.append(replace(pair, noisy=noisy, clean=clean, sigma=sigma, window=(0, 255)))
    return pairs


def _complex_bayes(pair: Pair) -> Array:
    """Chen and Yang's rival: one soft threshold for each subband, from a Gaussian model, told sigma."""
    pyramid = dual_tree.forward(pair.noisy, 5)
    for bands, gains in zip(pyramid.levels, white_gains(5), strict=True):
        noise = (pair.sigma * gains[..., np.newaxis, np.newaxis]) ** 2
        threshold = noise / np.sqrt(np.maximum(np.mean(bands**2, (-2, -1), keepdims=True) - noise, 1e-9))
        bands -= bands.clip(-threshold, threshold)
    return dual_tree.inverse(pyramid)
