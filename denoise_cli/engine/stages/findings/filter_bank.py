"""Apply many small filters at a few thousand places, with a filter in each vector lane."""

import numpy as np

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    broadcast,
    lane_max,
    load,
    load_scalar,
    select_lt,
    store,
    whole_lanes,
)

_AT_ONCE = 4  # So many places share each load of the weights.


class FilterBank:
    """Filters as rows, with a weight for each tap. A group of LANES passes over the taps that none uses.

    `places` in an image, and the offsets of the `taps` from them, are flat and unchecked.
    """

    def __init__(self, filters: Array) -> None:
        self._count = len(filters)
        groups = np.zeros((whole_lanes(len(filters)) // LANES, LANES, filters.shape[1]), np.float32)
        groups.reshape(-1, filters.shape[1])[: len(filters)] = filters
        group, self._taps = np.nonzero(groups.any(axis=1))
        self._weights = np.ascontiguousarray(groups[group, :, self._taps])
        self._ends = np.searchsorted(group, np.arange(len(groups) + 1))
        self._width = len(groups) * LANES

    def mean_sizes(self, image: Array, places: Indices, taps: Indices) -> Array:
        """Each filter's mean absolute response. Up to three places at the end are left out."""
        places = places[: len(places) // _AT_ONCE * _AT_ONCE]
        return self._apply(image, places, taps, keeps=False)[1][: self._count] / np.float32(len(places))

    def strongest(self, image: Array, places: Indices, taps: Indices, scales: Array) -> tuple[Array, Array]:
        """At each place, the sign of the first two responses' sum, and the highest scaled one that way."""
        factors, out = np.zeros(self._width, np.float32), np.empty((2, len(places)), np.float32)
        factors[: self._count] = scales
        _strongest(self._apply(image, places, taps, keeps=True)[0], factors, out)
        return out[0], out[1]

    def _apply(self, image: Array, places: Indices, taps: Indices, *, keeps: bool) -> tuple[Array, Array]:
        out = np.empty((len(places) * keeps + _AT_ONCE, self._width), np.float32)
        sizes, pitch = np.zeros(self._width, np.float32), self._width * keeps
        _respond(image.ravel(), places, self._ends, taps.take(self._taps), self._weights, pitch, out, sizes)
        return out, sizes


@kernel
def _respond(
    image: Array, places: Indices, ends: Indices, offsets: Indices, weights: Array, pitch: int, out: Array,
    sizes: Array,
) -> None:  # fmt: skip
    """Store each place's responses `pitch` further on in `out`, and add their absolute values to `sizes`."""
    for index in range(0, len(places), _AT_ONCE):
        last = len(places) - 1
        first, second = places[index], places[min(index + 1, last)]
        third, fourth = places[min(index + 2, last)], places[min(index + 3, last)]
        for group in range(len(ends) - 1):
            a = b = c = d = broadcast(0)
            for tap in range(ends[group], ends[group + 1]):
                weight, offset = load(weights, tap * LANES), offsets[np.uint64(tap)]
                a += weight * load_scalar(image, first + offset)
                b += weight * load_scalar(image, second + offset)
                c += weight * load_scalar(image, third + offset)
                d += weight * load_scalar(image, fourth + offset)
            total = load(sizes, group * LANES)
            for step, response in enumerate((a, b, c, d)):
                store(out, (index + step) * pitch + group * LANES, response)
                total += select_lt(response, 0, 0 - response, response)
            store(sizes, group * LANES, total)


@kernel
def _strongest(responses: Array, scales: Array, out: Array) -> None:
    for index in range(out.shape[1]):
        sign = np.float32(1 if responses[index, 0] + responses[index, 1] > 0 else -1)
        highest = broadcast(0)
        for lane in range(0, len(scales), LANES):
            scaled = load(responses, index * len(scales) + lane) * load(scales, lane) * sign
            highest = select_lt(highest, scaled, scaled, highest)
        out[0, index], out[1, index] = sign, lane_max(highest)
