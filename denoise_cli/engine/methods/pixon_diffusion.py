"""Nadernejad and Sharifzadeh: Perona-Malik diffusion on a graph of pixons."""

from dataclasses import replace

import numpy as np

from denoise_cli.engine.data.image import DenoiseResult, Image, MaskedImage
from denoise_cli.engine.filters.perona_malik import diffuse_graph, diffuse_grid
from denoise_cli.engine.filters.pixon_graph import cluster, cluster_by_level
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate2d.estimate import analyse
from denoise_cli.engine.noise.mad import UNMEASURED, haar_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import logarithm
from denoise_cli.engine.refine.stage import finish
from denoise_cli.engine.settings import Settings
from denoise_cli.engine.shrinkage.local_laplace import first_estimate, wiener

# The paper leaves these open. Differences are in deviations of the logarithm's noise.
_GRID_EDGE = 1.8  # Larger smooths the guide more evenly; smaller leaves spikes of speckle in it.
_GRID_STEPS = 32  # At a deviation of 1; fainter speckle takes fewer.
_LIKE_VALUE = 0.25  # Larger makes fewer pixons, and flattens faint detail.
_LARGEST_PIXON = 16  # In enlarged pixels. Larger is faster, and blockier on slopes.
_GRAPH_EDGE = 0.22  # Larger lets more flow across edges.
_GRAPH_STEPS = 22

# The same for the standard preset, whose guide is far cleaner. They are for a grain of one pixel.
_GUIDED_LIKE_VALUE, _GUIDED_SIDE, _GUIDED_EDGE, _GUIDED_STEPS = 0.2, 8, 0.25, 17
_GRAIN_POWER = 0.55  # Likeness and steps grow as this power of the grain's width.
_PIXON_SHARE = np.float32(0.6)  # The rest is the guide: pixons keep edges, and wavelets keep texture.
_GUIDE_LEVELS = 5


def denoise(frame: MaskedImage, settings: Settings) -> DenoiseResult:
    if settings.preset == "paper":
        return _published(frame, settings)
    options = settings.parameters
    if options["looks"] and not settings.sigma and settings.noise != "log-speckle":
        sigma = speckle.sigma_of_looks(options["looks"], speckle.brightness(frame))
        settings = replace(settings, noise="speckle", sigma=sigma)
    pyramid, noise = analyse(frame, settings, _GUIDE_LEVELS, "echo")
    if noise is None:
        return DenoiseResult(frame.pixels, notes=(UNMEASURED,))

    sigma, finding = noise.sigma, speckle.describe(noise, frame)
    if lifted := speckle.without_nulls(frame, noise):
        frame = lifted[0]
        pyramid, left = analyse(
            frame, replace(settings, noise=noise.kind, sigma=lifted[1]), _GUIDE_LEVELS, "echo"
        )
        noise = left or noise

    assumed = noise.scaled(settings.boost)
    guide = wiener(pyramid, first_estimate(pyramid, assumed), assumed)
    contrast, grain = _in_noise_units(guide, assumed, frame), speckle.grain_width(noise)
    scale = grain**_GRAIN_POWER
    graph = cluster_by_level(contrast, _GUIDED_LIKE_VALUE * scale, _GUIDED_SIDE)
    steps = round(_GUIDED_STEPS * scale) if options["steps"] is None else options["steps"]
    exponential = options["conductance"] == "exponential"
    values = diffuse_graph(
        graph, graph.means(contrast), graph.means(frame.pixels), _GUIDED_EDGE, steps, exponential
    )
    result = np.clip(guide + _PIXON_SHARE * (graph.paint(values) - guide), *frame.extremes)
    return DenoiseResult(finish(frame, result, noise, settings), sigma, finding=finding)


def _in_noise_units(guide: Image, noise: NoiseModel, frame: MaskedImage) -> Image:
    """Rescale the guide so that a difference of 1 is one deviation of the noise, at any brightness."""
    if noise.kind == "speckle":
        brightness = np.float32(speckle.brightness(frame))
        return logarithm(guide / brightness, frame.valid) * (brightness / np.float32(noise.sigma))
    return (guide - frame.extremes[0]) / np.float32(noise.sigma)


def _published(frame: MaskedImage, settings: Settings) -> DenoiseResult:
    options = settings.parameters
    exponential = options["conductance"] == "exponential"
    logs = logarithm(frame.pixels, frame.valid)
    brightness = speckle.brightness(frame)
    if settings.sigma and brightness:
        variation = settings.sigma / brightness
    elif options["looks"]:
        variation = speckle.RAYLEIGH_VARIATION / options["looks"] ** 0.5
    else:
        variation = haar_sigma(logs, frame.valid)
    if variation < 1e-6:
        return DenoiseResult(frame.pixels, notes=(UNMEASURED,))
    noise = variation * settings.boost
    effort = min(noise, 1) ** 0.5

    enlarged, enlarged_logs = (image.repeat(2, axis=0).repeat(2, axis=1) for image in (frame.pixels, logs))
    guide = diffuse_grid(enlarged_logs, _GRID_EDGE * noise, round(_GRID_STEPS * effort), exponential)
    graph = cluster(guide, _LIKE_VALUE * noise, _LARGEST_PIXON)
    steps = round(_GRAPH_STEPS * effort) if options["steps"] is None else options["steps"]
    # Means of the linear values keep brightness, which means of the logarithm would lower.
    values = diffuse_graph(
        graph, graph.means(guide), graph.means(enlarged), _GRAPH_EDGE * noise, steps, exponential
    )
    painted = graph.paint(values)
    reduced = (painted[::2, ::2] + painted[::2, 1::2] + painted[1::2, ::2] + painted[1::2, 1::2]) / 4
    return DenoiseResult(reduced, settings.sigma or variation * brightness)
