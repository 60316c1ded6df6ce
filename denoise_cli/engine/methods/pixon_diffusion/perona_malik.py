"""Perona-Malik diffusion, on the pixel grid and on a pixon graph."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.methods.pixon_diffusion.pixon_graph import Labels, PixonGraph
from denoise_cli.engine.runtime.jit import helper, inlined, kernel
from denoise_cli.engine.runtime.scratch import empty, zeros
from denoise_cli.engine.runtime.threads import in_strips, strip_rows

# The largest step that is stable with four neighbours.
TIME_STEP = np.float32(0.25)


def diffuse_grid(image: Array, edge: float, steps: int, exponential: bool) -> Array:
    """Smooth, with little flow across differences much over `edge`, and none across the image's border."""
    buffers = np.empty((2, *image.shape), np.float32)
    for step in range(steps):
        shared = image, np.float32(1 / edge), exponential, buffers[step % 2]
        in_strips(_grid_step, len(image), strip_rows(image.shape[1]), *shared)
        image = buffers[step % 2]
    return image


def diffuse_graph(
    graph: PixonGraph, guide: Array, values: Array, edge: float, steps: int, exponential: bool
) -> Array:
    """Diffuse one value a pixon. Flow follows the shared border and the conductance of the `guide` values.

    What leaves one pixon enters another, so the sum of value times area does not change.
    """
    rates = graph.borders.copy()
    _conduct(graph.first, graph.second, guide, np.float32(1 / edge), exponential, rates)
    result = values.copy()
    _graph_steps(graph.first, graph.second, rates, TIME_STEP / graph.areas, steps, result)
    return result


@helper
def _conductance(scaled: np.float32, exponential: bool) -> np.float32:
    """1 / (1 + d^2), or exp(-d^2 / 2) as a power of a short series, which vectorises where exp does not."""
    one, square = np.float32(1), scaled * scaled
    x = square * np.float32(1 / 32)
    root = one + x * (one + x * (np.float32(1 / 2) + x * np.float32(1 / 6)))
    for _ in range(4):
        root *= root
    return one / (root if exponential else one + square)


@helper
def _flow(here: Array, there: Array, inverse_edge: np.float32, exponential: bool, out: Array) -> None:
    for x in range(len(there)):
        difference = there[x] - here[x]
        out[x] = difference * _conductance(difference * inverse_edge, exponential)


@kernel
def _grid_step(
    image: Array, inverse_edge: np.float32, exponential: bool, out: Array, start: int, stop: int
) -> None:
    height, width = image.shape
    up, down, across = (
        empty(width, np.float32),
        empty(width, np.float32),
        zeros(width + 1, np.float32),
    )
    right = across[1:]
    _flow(image[max(start - 1, 0)], image[start], inverse_edge, exponential, up)
    for y in range(start, stop):
        row, target = image[y], out[y]
        _flow(row, image[min(y + 1, height - 1)], inverse_edge, exponential, down)
        _flow(row, row[1:], inverse_edge, exponential, right)
        for x in range(width):
            target[x] = row[x] + TIME_STEP * ((down[x] - up[x]) + (right[x] - across[x]))
        up, down = down, up


@kernel
def _conduct(
    first: Labels, second: Labels, guide: Array, inverse_edge: np.float32, exponential: bool, rates: Array
) -> None:
    for edge in range(len(rates)):
        rates[edge] *= _conductance((guide[second[edge]] - guide[first[edge]]) * inverse_edge, exponential)


@inlined
def _flow_along(edge: int, first: Labels, second: Labels, rates: Array, values: Array, inflow: Array) -> None:
    one, other = first[np.uint64(edge)], second[np.uint64(edge)]
    flow = rates[np.uint64(edge)] * (values[other] - values[one])
    inflow[one] += flow
    inflow[other] -= flow


@kernel
def _graph_steps(
    first: Labels, second: Labels, rates: Array, paces: Array, steps: int, values: Array
) -> None:
    inflow, half = zeros(len(values), np.float32), len(rates) // 2
    for _ in range(steps):
        for edge in range(half):  # Neighbouring edges share pixons, so each would wait for the one before.
            _flow_along(edge, first, second, rates, values, inflow)
            _flow_along(edge + half, first, second, rates, values, inflow)
        if len(rates) % 2:
            _flow_along(2 * half, first, second, rates, values, inflow)
        for pixon in range(len(values)):
            values[pixon] += paces[pixon] * inflow[pixon]
            inflow[pixon] = 0
