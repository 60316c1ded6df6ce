"""Nadernejad and Sharifzadeh: Perona-Malik diffusion on a graph of pixons."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from denoise_cli.engine.data.image import UNMEASURED, DenoiseResult, Image, MaskedImage
from denoise_cli.engine.filters.perona_malik import TIME_STEP, diffuse_graph, diffuse_grid
from denoise_cli.engine.filters.pixon_graph import cluster, cluster_by_level
from denoise_cli.engine.methods.analysis import WaveletAnalysis, analyse_wavelets
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.mad import haar_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import log_floor, logarithm
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.residual.fibres import with_fibres
from denoise_cli.engine.runtime.threads import in_strips, strip_rows
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import pilot_estimate, wiener

# The paper leaves these open. Differences are in deviations of the logarithm's noise.
_GRID_EDGE = 1.8  # Larger smooths the guide more evenly; smaller leaves spikes of speckle in it.
_GRID_STEPS = 32  # At a deviation of 1; fainter speckle takes fewer.
_PIXON_TOLERANCE = 0.25  # Larger makes fewer pixons, and flattens faint detail.
_LARGEST_PIXON = 16  # In enlarged pixels. Larger is faster, and blockier on slopes.
_GRAPH_EDGE = 0.22  # Larger lets more flow across edges.
_GRAPH_STEPS = 22

# The same for the standard preset, whose guide is far cleaner. They are for uncorrelated noise.
_GUIDED_TOLERANCE, _GUIDED_SIDE, _GUIDED_EDGE, _GUIDED_STEPS = 0.2, 8, 0.25, 17
_LENGTH_EXPONENT = 0.55  # Tolerance and steps grow as this power of the correlation length.
_PIXON_SHARE = np.float32(0.6)  # The rest is the guide: pixons keep edges, and wavelets keep texture.
_GUIDE_LEVELS = 5


def analyse(planes: Sequence[MaskedImage], settings: Settings) -> list[WaveletAnalysis]:
    looks = settings.parameters["looks"]
    if not looks or settings.sigma or settings.noise == "log-speckle":
        return analyse_wavelets(planes, settings, _GUIDE_LEVELS, "echo")
    sigmas = [speckle.sigma_of_looks(looks, speckle.rms_brightness(masked)) for masked in planes]
    return [
        analyse_wavelets([masked], replace(settings, noise="speckle", sigma=sigma), _GUIDE_LEVELS, "echo")[0]
        for masked, sigma in zip(planes, sigmas, strict=True)
    ]


def denoise(analysis: WaveletAnalysis, noise: NoiseModel, settings: Settings) -> DenoiseResult:
    masked, pyramid = analysis.masked, analysis.pyramid
    description = speckle.describe(noise, masked)
    if lifted := speckle.without_nulls(masked, noise):
        told = replace(settings, noise=noise.kind, sigma=lifted[1])
        (again,) = analyse_wavelets([lifted[0]], told, _GUIDE_LEVELS, "echo")
        masked, pyramid, noise = again.masked, again.pyramid, again.noise or noise

    assumed = noise.scaled(settings.boost)
    guide = wiener(pyramid, pilot_estimate(pyramid, assumed), assumed)
    result = finish(masked, _diffused(masked, guide, assumed, settings), noise, settings)
    if noise.kind == "log-speckle":
        result = np.clip(with_fibres(masked.pixels, result), *masked.extremes)
    return DenoiseResult(result, description=description)


def _diffused(masked: MaskedImage, guide: Image, noise: NoiseModel, settings: Settings) -> Image:
    """Each strip of the image has a graph of its own, whose margin is wider than the diffusion reaches."""
    options, to_noise_units = settings.parameters, _noise_units(guide, noise, masked)
    scale = speckle.correlation_length(noise) ** _LENGTH_EXPONENT
    steps = round(_GUIDED_STEPS * scale) if options["steps"] is None else options["steps"]
    exponential = options["conductance"] == "exponential"
    # Four deviations of the distance that heat spreads. Strips start on the squares that bound pixons.
    margin = _GUIDED_SIDE * (1 + int(4 * (2 * TIME_STEP * steps) ** 0.5) // _GUIDED_SIDE)
    rows = max(strip_rows(guide.shape[1]) // _GUIDED_SIDE * _GUIDED_SIDE, 12 * margin)
    result, (low, high) = np.empty_like(guide), masked.extremes

    def strip(start: int, stop: int) -> None:
        outer = slice(max(start - margin, 0), stop + margin)
        contrast = to_noise_units(guide[outer])
        graph = cluster_by_level(contrast, _GUIDED_TOLERANCE * scale, _GUIDED_SIDE)
        levels, values = graph.means(contrast), graph.means(masked.pixels[outer])
        painted = graph.paint(diffuse_graph(graph, levels, values, _GUIDED_EDGE, steps, exponential))
        own, painted = guide[start:stop], painted[start - outer.start : stop - outer.start]
        np.clip(own + _PIXON_SHARE * (painted - own), low, high, out=result[start:stop])

    in_strips(strip, len(guide), rows)
    return result


def _noise_units(guide: Image, noise: NoiseModel, masked: MaskedImage) -> Callable[[Image], Image]:
    """Rescales part of the guide, so that a difference of 1 is one deviation at any brightness."""
    sigma, lowest = np.float32(noise.sigma), masked.extremes[0]
    if noise.kind != "speckle":
        return lambda part: (part - lowest) / sigma
    brightness, floor = np.float32(speckle.rms_brightness(masked)), log_floor(guide, masked.valid)
    return lambda part: np.log(np.maximum(part, floor) / brightness) * (brightness / sigma)


def published(masked: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    exponential = options["conductance"] == "exponential"
    logs = logarithm(masked.pixels, masked.valid)
    rms_brightness = speckle.rms_brightness(masked)
    if settings.sigma and rms_brightness:
        variation = settings.sigma / rms_brightness
    elif options["looks"]:
        variation = speckle.RAYLEIGH_VARIATION / options["looks"] ** 0.5
    else:
        variation = haar_sigma(logs, masked.valid)
    if variation < 1e-6:
        return DenoiseResult(masked.pixels, notes=(UNMEASURED,))
    noise = variation * settings.boost
    effort = min(noise, 1) ** 0.5

    enlarged, enlarged_logs = (image.repeat(2, axis=0).repeat(2, axis=1) for image in (masked.pixels, logs))
    guide = diffuse_grid(enlarged_logs, _GRID_EDGE * noise, round(_GRID_STEPS * effort), exponential)
    graph = cluster(guide, _PIXON_TOLERANCE * noise, _LARGEST_PIXON)
    steps = round(_GRAPH_STEPS * effort) if options["steps"] is None else options["steps"]
    # Means of the linear values keep brightness, which means of the logarithm would lower.
    values = diffuse_graph(
        graph, graph.means(guide), graph.means(enlarged), _GRAPH_EDGE * noise, steps, exponential
    )
    painted = graph.paint(values)
    reduced = (painted[::2, ::2] + painted[::2, 1::2] + painted[1::2, ::2] + painted[1::2, 1::2]) / 4
    return DenoiseResult(reduced, settings.sigma or variation * rms_brightness)
