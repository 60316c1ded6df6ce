"""Judge a result without a reference, against the noise that `standard` measures when it is told nothing."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING

import numpy as np

from denoise_cli.engine.data.image import DenoiseResult, Mask, Removal
from denoise_cli.engine.methods.analysis import Analysis
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.planes import Planes
from denoise_cli.engine.residual.structure import removal
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.transforms import colour

if TYPE_CHECKING:
    from denoise_cli.engine.series.estimate import SeriesNoise

_MOST_VOLUMES = 8


def blind(settings: Settings) -> Settings:
    """The same with nothing that states the noise's level, since a wrong level is what is to be caught."""
    parameters = {name: value for name, value in settings.parameters.items() if name != "looks"}
    preset = "standard" if settings.preset == "paper" else settings.preset
    return replace(settings, preset=preset, sigma=None, parameters=parameters)


def assess(
    planes: Planes, results: Sequence[DenoiseResult], measured: Planes,
    analyses: Iterable[Analysis[NoiseModel]], chosen: Mask | None,
) -> tuple[Removal | None, str | None]:  # fmt: skip
    """What was removed from `planes`, and the kind of noise. `measured` and its `analyses` are blind.

    A result may carry its own blind `removal`, for all its pixels at full strength.
    """
    denoised = [np.asarray(result.pixels, np.float32) for result in results]
    is_paper = planes.settings.preset == "paper"
    strength = 0 if planes.settings.sigma == 0 else min(planes.settings.strength, 1)
    if is_paper:  # The papers keep colours apart, and remove no stripes.
        stacked = np.ldexp(np.stack(denoised), planes.exponent - measured.exponent)
        denoised = list(colour.decorrelate(stacked) if measured.mixed else stacked)
    parts, kinds = [], []
    for analysis, given, after, result in zip(analyses, measured.images, denoised, results, strict=False):
        if analysis.noise is None:
            parts.append(Removal() if np.array_equal(analysis.masked.pixels, after) else None)
        else:
            before = given if is_paper else analysis.masked
            known = result.removal if chosen is None and strength == 1 else None
            parts.append(
                known or removal(before.pixels, after, analysis.noise, before.valid, chosen, strength)
            )
            kinds.append(analysis.noise.kind)
    total = pooled(parts)
    return total and total * (measured.unit * measured.unit), next(iter(kinds), None)


def assess_series(
    volumes: np.ndarray, residuals: np.ndarray, noise: "SeriesNoise", measured: Mask, strength: float
) -> Removal | None:
    """Some volumes stand for all. What they share is taken out of each, as mp-pca never removes it.

    Their flattest cells still hold signal, so the noise left is what the residual's energy in tissue falls
    short of the noise's. For a projection and for a Wiener filter alike, that is the error that stays.
    """
    lags, size = np.arange(noise.correlation.shape[1]), 64
    cosines = np.where(lags, 2, 1)[:, np.newaxis] * np.cos(2 * np.pi / size * np.outer(lags, np.arange(size)))
    spectrum = np.outer(*np.maximum(noise.correlation[1:] @ cosines, 0.01)).astype(np.float32)
    mean, unit = volumes.mean(axis=0), noise.sigma
    parts, energies = [], []
    sigma_map = noise.series.relative_sigma()
    typical = np.median(sigma_map[measured])
    sigma_map, levels = sigma_map / typical, noise.series.levels * typical / unit
    for index in range(0, len(volumes), math.ceil(len(volumes) / _MOST_VOLUMES)):
        before, residual = np.zeros((2, *mean.shape), np.float32)
        before[measured] = (volumes[index][measured] - mean[measured]) / unit
        residual[measured] = residuals[index][measured] / unit
        energies.append(np.mean(np.square(residual[noise.tissue] / sigma_map[noise.tissue] / levels[index])))
        model = NoiseModel("correlated", float(levels[index]), sigma_map, spectrum)
        parts.append(removal(before, before - residual, model, measured, strength=strength))
    total = pooled(parts)
    taken = min(float(np.mean(energies)), 1.0) * strength * (2 - strength)
    return total and replace(total, left=total.noise * (1 - taken))


def pooled(parts: Iterable[Removal | None]) -> Removal | None:
    """The total over those that could be judged."""
    judged = [part for part in parts if part is not None]
    return reduce(add, judged) if judged else None
