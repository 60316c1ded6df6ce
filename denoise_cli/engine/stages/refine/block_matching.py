"""Find the patches most like each reference patch. A patch is named by the flat position of its corner."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    broadcast,
    lane_sum,
    load,
    load_scalar,
    lowest_bit,
    mask_lt,
    select_lt,
    store,
)

Positions = NDArray[np.intp]

# The penalty that keeps a patch out of every group.
EXCLUDED = 1e30
# Runs of candidates are compared this many at a time, to keep the multipliers busy.
RUNS_AT_ONCE = 4
# After this many tries, the distances still between the bounds count as equal.
_MOST_PIVOTS = 32
_FIRST_STEP = 1.1  # Neighbouring groups' bounds differ by about this factor.


@helper
def _distances(
    guide: Array, penalty: Array, reference: int, pixels: Positions, runs: Positions, distances: Array
) -> None:
    for run in range(0, runs.size, RUNS_AT_ONCE):
        a, b = reference + runs[run], reference + runs[run + 1]
        c, d = reference + runs[run + 2], reference + runs[run + 3]
        sum_a, sum_b, sum_c, sum_d = load(penalty, a), load(penalty, b), load(penalty, c), load(penalty, d)
        for pixel in pixels:
            own = load_scalar(guide, reference + pixel)
            gap_a, gap_b = load(guide, a + pixel) - own, load(guide, b + pixel) - own
            gap_c, gap_d = load(guide, c + pixel) - own, load(guide, d + pixel) - own
            sum_a += gap_a * gap_a
            sum_b += gap_b * gap_b
            sum_c += gap_c * gap_c
            sum_d += gap_d * gap_d
        store(distances, run * LANES, sum_a)
        store(distances, (run + 1) * LANES, sum_b)
        store(distances, (run + 2) * LANES, sum_c)
        store(distances, (run + 3) * LANES, sum_d)


@helper
def _bracket(distances: Array, wanted: int, guess: float) -> tuple[float, float]:
    """Bounds with at most `wanted` distances under the first, and if possible as many under the second.

    The search leaves `guess` in growing steps until it has passed the answer, and then bisects.
    """
    low, high, pivot, step = 1e-12, EXCLUDED / 2, guess, _FIRST_STEP
    for _ in range(_MOST_PIVOTS):
        even = odd = broadcast(0.0)
        for at in range(0, distances.size, 2 * LANES):
            even += select_lt(load(distances, at), pivot, 1.0, 0.0)
            odd += select_lt(load(distances, at + LANES), pivot, 1.0, 0.0)
        count = lane_sum(even + odd)
        if count == wanted:
            return pivot, pivot
        low, high = (pivot, high) if count < wanted else (low, pivot)
        pivot = min(max(np.sqrt(low * high), pivot / step), pivot * step)
        step = min(step * step, EXCLUDED)
    return low, high


@kernel
def match(
    guide: Array,
    penalty: Array,
    references: Positions,
    pixels: Positions,
    runs: Positions,
    run_count: int,
    distances: Array,
    groups: Positions,
    sizes: Positions,
) -> None:
    """Fill each row of `groups` with a reference and its nearest patches, and `sizes` with their number.

    `pixels` are a patch's offsets from its corner. Candidates lie in runs of LANES along x, which start at
    the first `run_count` offsets of `runs`; the rest only pad it to a multiple of RUNS_AT_ONCE.
    `distances` is scratch, of LANES values for each run.
    """
    wanted, low = groups.shape[1], 1.0
    for index in range(references.size):
        reference = references[index]
        _distances(guide, penalty, reference, pixels, runs, distances)
        for run in range(run_count):
            if -LANES < runs[run] <= 0:
                distances[run * LANES - runs[run]] = EXCLUDED
        for run in range(run_count, runs.size):
            store(distances, run * LANES, broadcast(EXCLUDED))
        low, high = _bracket(distances, wanted - 1, low)
        groups[index, 0] = reference
        size = 1
        floor, ceiling = np.float32(-1), np.float32(low)
        for _ in range(2):
            for run in range(run_count):
                values = load(distances, run * LANES)
                bits = mask_lt(values, ceiling) & ~mask_lt(values, floor)
                while bits and size < wanted:
                    groups[index, size] = reference + runs[run] + lowest_bit(bits)
                    size += 1
                    bits &= bits - 1
            floor, ceiling = ceiling, np.float32(high)
        sizes[index] = size
