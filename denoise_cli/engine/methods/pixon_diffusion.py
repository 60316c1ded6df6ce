"""Nadernejad and Sharifzadeh: Perona-Malik diffusion on a graph of pixons."""

import numpy as np

from denoise_cli.engine.diffusion import diffuse_graph, diffuse_grid
from denoise_cli.engine.frame import Frame, Outcome
from denoise_cli.engine.noise.speckle import RAYLEIGH_VARIATION
from denoise_cli.engine.noise.stabilise import logarithm
from denoise_cli.engine.noise.white import UNMEASURED, haar_sigma
from denoise_cli.engine.pixons import cluster
from denoise_cli.engine.settings import Settings

# The paper leaves these open. Differences are in deviations of the logarithm's noise.
_GRID_EDGE = 1.8  # Larger smooths the guide more evenly; smaller leaves spikes of speckle in it.
_GRID_STEPS = 32  # At a deviation of 1; fainter speckle takes fewer.
_LIKE_VALUE = 0.25  # Larger makes fewer pixons, and flattens faint detail.
_LARGEST_PIXON = 16  # In enlarged pixels. Larger is faster, and blockier on slopes.
_GRAPH_EDGE = 0.22  # Larger lets more flow across edges.
_GRAPH_STEPS = 22


def denoise(frame: Frame, settings: Settings) -> Outcome:
    options = settings.parameters
    exponential = options["conductance"] == "exponential"
    logs = logarithm(frame.pixels, frame.valid)
    brightness = float(np.sqrt(np.mean(np.square(frame.inside(frame.pixels), dtype=np.float64))))
    if settings.sigma and brightness:
        variation = settings.sigma / brightness
    elif options["looks"]:
        variation = RAYLEIGH_VARIATION / options["looks"] ** 0.5
    else:
        variation = haar_sigma(logs, frame.valid)
    if variation < 1e-6:
        return Outcome(frame.pixels, notes=(UNMEASURED,))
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
    return Outcome(reduced, settings.sigma or variation * brightness)
