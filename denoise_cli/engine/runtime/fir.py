"""The inner loop of every linear filter: a weighted sum of shifted float32 rows."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import inlined
from denoise_cli.engine.runtime.simd import LANES, broadcast, flat, load, load_scalar, store, store_scalar

Indices = NDArray[np.int64]


@inlined
def weighted_sum(
    out: Array, at: int, source: Array, shift: int, offsets: Indices, weights: Array, taps: int, count: int
) -> None:
    """out[at + j] = sum over k < taps of weights[k] * source[offsets[k] + shift + j], for j < count.

    Indices are flat, into C-contiguous arrays, and unchecked. What is written must not overlap what is read.
    """
    _weighted_sum(flat(out), at, flat(source), shift, offsets, weights, taps, count)


@inlined
def _weighted_sum(
    out: Array, at: int, source: Array, shift: int, offsets: Indices, weights: Array, taps: int, count: int
) -> None:
    done = 0
    while done + 4 * LANES <= count:  # Four sums at once hide the latency of each.
        a = b = c = d = broadcast(0)
        for tap in range(taps):
            weight, start = weights[tap], offsets[tap] + shift + done
            a += weight * load(source, start)
            b += weight * load(source, start + LANES)
            c += weight * load(source, start + 2 * LANES)
            d += weight * load(source, start + 3 * LANES)
        store(out, at + done, a)
        store(out, at + done + LANES, b)
        store(out, at + done + 2 * LANES, c)
        store(out, at + done + 3 * LANES, d)
        done += 4 * LANES
    while done < count >= LANES:
        first = min(done, count - LANES)
        a = broadcast(0)
        for tap in range(taps):
            a += weights[tap] * load(source, offsets[tap] + shift + first)
        store(out, at + first, a)
        done += LANES
    for index in range(done, count):
        total = np.float32(0)
        for tap in range(taps):
            total += weights[tap] * load_scalar(source, offsets[tap] + shift + index)
        store_scalar(out, at + index, total)
