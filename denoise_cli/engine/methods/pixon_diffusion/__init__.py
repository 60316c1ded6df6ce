"""Nadernejad and Sharifzadeh: Perona-Malik diffusion on a graph of pixons."""

from collections.abc import Callable

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.devices import ULTRASOUND
from denoise_cli.engine.image import Block
from denoise_cli.engine.methods.interface import Domain, Method
from denoise_cli.engine.methods.pixon_diffusion.fibres import with_fibres
from denoise_cli.engine.methods.pixon_diffusion.perona_malik import TIME_STEP, diffuse_graph, diffuse_grid
from denoise_cli.engine.methods.pixon_diffusion.pixon_graph import cluster, cluster_by_level
from denoise_cli.engine.noise import speckle
from denoise_cli.engine.noise.estimate import at_level, estimate
from denoise_cli.engine.noise.mad import haar_sigma
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.noise.vst import log_floor, logarithm
from denoise_cli.engine.result import UNMEASURED, Filtered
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


def fitted(block: Block, noise: NoiseModel, settings: Settings) -> Filtered:
    """Cluster a wavelet estimate into pixons, and let the image's values diffuse between them."""
    pyramid, assumed = block.take_pyramid(), noise.scaled(settings.boost)
    guide = wiener(pyramid, pilot_estimate(pyramid, assumed), assumed)
    return Filtered(_diffused(block, guide, assumed, settings))


def domain(block: Block, noise: NoiseModel, _: Settings) -> Domain:
    """Log-compressed speckle has its nulls lifted first, and gets its faint fibres back afterwards."""
    description = speckle.describe(noise, block)
    if noise.kind != "log-speckle":
        return Domain(block, noise, lambda result: Filtered(result, description=description))
    if lifted := speckle.without_nulls(block, noise):
        block, sigma = lifted
        noise = at_level(block, estimate([block], noise.kind, ULTRASOUND), sigma)[0] or noise

    def restore(result: Array) -> Filtered:
        return Filtered(np.clip(with_fibres(block.pixels, result), *block.extremes), description=description)

    return Domain(block, noise, restore)


def _diffused(block: Block, guide: Array, noise: NoiseModel, settings: Settings) -> Array:
    """Each strip of the image has a graph of its own, whose margin is wider than the diffusion reaches."""
    options, to_noise_units = settings.parameters, _noise_units(guide, noise, block)
    scale = speckle.correlation_length(noise) ** _LENGTH_EXPONENT
    steps = round(_GUIDED_STEPS * scale) if options["steps"] is None else options["steps"]
    exponential = options["conductance"] == "exponential"
    # Four deviations of the distance that heat spreads. Strips start on the squares that bound pixons.
    margin = _GUIDED_SIDE * (1 + int(4 * (2 * TIME_STEP * steps) ** 0.5) // _GUIDED_SIDE)
    rows = max(strip_rows(2 * guide.shape[1]) // _GUIDED_SIDE * _GUIDED_SIDE, 12 * margin)
    result, (low, high) = np.empty_like(guide), block.extremes

    def strip(start: int, stop: int) -> None:
        outer = slice(max(start - margin, 0), stop + margin)
        contrast = to_noise_units(guide[outer])
        graph = cluster_by_level(contrast, _GUIDED_TOLERANCE * scale, _GUIDED_SIDE)
        levels, values = graph.means(contrast), graph.means(block.pixels[outer])
        painted = graph.paint(diffuse_graph(graph, levels, values, _GUIDED_EDGE, steps, exponential))
        own, painted = guide[start:stop], painted[start - outer.start : stop - outer.start]
        np.clip(own + _PIXON_SHARE * (painted - own), low, high, out=result[start:stop])

    in_strips(strip, len(guide), rows)
    return result


def _noise_units(guide: Array, noise: NoiseModel, block: Block) -> Callable[[Array], Array]:
    """Rescales part of the guide, so that a difference of 1 is one deviation at any brightness."""
    sigma, lowest = np.float32(noise.sigma), block.extremes[0]
    if noise.kind != "speckle":
        return lambda part: (part - lowest) / sigma
    brightness, floor = np.float32(speckle.rms_brightness(block)), log_floor(guide, block.valid)
    return lambda part: np.log(part.clip(floor, np.inf) / brightness) * (brightness / sigma)


def published(block: Block, settings: Settings) -> Filtered:
    options = settings.parameters
    exponential = options["conductance"] == "exponential"
    logs = logarithm(block.pixels, block.valid)
    rms_brightness = speckle.rms_brightness(block)
    if settings.sigma and rms_brightness:
        variation = settings.sigma / rms_brightness
    elif options["looks"]:
        variation = speckle.RAYLEIGH_VARIATION / options["looks"] ** 0.5
    else:
        variation = haar_sigma(logs, block.valid)
    if variation < 1e-6:
        return Filtered(block.pixels, notes=(UNMEASURED,))
    noise = variation * settings.boost
    effort = min(noise, 1) ** 0.5

    enlarged, enlarged_logs = (image.repeat(2, axis=0).repeat(2, axis=1) for image in (block.pixels, logs))
    guide = diffuse_grid(enlarged_logs, _GRID_EDGE * noise, round(_GRID_STEPS * effort), exponential)
    graph = cluster(guide, _PIXON_TOLERANCE * noise, _LARGEST_PIXON)
    steps = round(_GRAPH_STEPS * effort) if options["steps"] is None else options["steps"]
    # Means of the linear values keep brightness, which means of the logarithm would lower.
    values = diffuse_graph(
        graph, graph.means(guide), graph.means(enlarged), _GRAPH_EDGE * noise, steps, exponential
    )
    painted = graph.paint(values)
    reduced = (painted[::2, ::2] + painted[::2, 1::2] + painted[1::2, ::2] + painted[1::2, 1::2]) / 4
    return Filtered(
        np.asarray(reduced, np.float32), NoiseModel("white", settings.sigma or variation * rms_brightness)
    )


METHOD = Method(published, fitted, domain, expects=ULTRASOUND)
