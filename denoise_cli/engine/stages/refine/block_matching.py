"""Find the patches most like each reference patch. A patch is named by the flat position of its corner."""

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.simd import (
    LANES,
    aligned,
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
# Runs of candidates in so many consecutive rows are compared at once, since they read the same pixels.
RUNS_AT_ONCE = 4
# After this many tries, the distances still between the bounds count as equal.
_MOST_PIVOTS = 32
_FIRST_STEP = 1.1  # Neighbouring groups' bounds differ by about this factor.


def stacked(runs: Positions, pitch: int) -> Positions:
    """Cover the runs by stacks of RUNS_AT_ONCE, one under another.

    A row holds the offset of a stack's first run, and each one's index in `runs`; their count if it has none.
    """
    left, stacks = {offset: index for index, offset in enumerate(runs.tolist())}, []
    for top in sorted(left):
        if top in left:
            stacks.append([top, *(left.pop(top + row * pitch, len(runs)) for row in range(RUNS_AT_ONCE))])
    return np.array(stacks, np.intp)


def scratch_for(runs: Positions) -> Array:
    """LANES values for each run and one more, in pairs."""
    return aligned((len(runs) // 2 + 1) * 2 * LANES)


@helper
def _distances(
    guide: Array, penalty: Array, reference: int, columns: Positions, height: int, pitch: int,
    stacks: Positions, distances: Array,
) -> None:  # fmt: skip
    for stack in range(len(stacks)):
        top = reference + stacks[stack, 0]
        sum_a, sum_b = load(penalty, top), load(penalty, top + pitch)
        sum_c, sum_d = load(penalty, top + 2 * pitch), load(penalty, top + 3 * pitch)
        for column in columns:
            here, there = reference + column, top + column
            b, c, d = load(guide, there), load(guide, there + pitch), load(guide, there + 2 * pitch)
            for row in range(height):
                a, b, c, d = b, c, d, load(guide, there + (row + 3) * pitch)
                own = load_scalar(guide, here + row * pitch)
                gap_a, gap_b, gap_c, gap_d = a - own, b - own, c - own, d - own
                sum_a += gap_a * gap_a
                sum_b += gap_b * gap_b
                sum_c += gap_c * gap_c
                sum_d += gap_d * gap_d
        store(distances, stacks[stack, 1] * LANES, sum_a)
        store(distances, stacks[stack, 2] * LANES, sum_b)
        store(distances, stacks[stack, 3] * LANES, sum_c)
        store(distances, stacks[stack, 4] * LANES, sum_d)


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
    columns: Positions,
    height: int,
    pitch: int,
    runs: Positions,
    stacks: Positions,
    distances: Array,
    groups: Positions,
    sizes: Positions,
) -> None:
    """Fill each row of `groups` with a reference and its nearest patches, and `sizes` with their number.

    A patch has `columns` of `height` pixels, which start at these offsets from its corner, in rows that are
    `pitch` apart. Candidates lie in runs of LANES along x, which start at the offsets `runs`. `stacks` is
    what `stacked` makes of those, and `distances` is `scratch_for` them.
    """
    wanted, low, run_count = groups.shape[1], 1.0, len(runs)
    for index in range(references.size):
        reference = references[index]
        _distances(guide, penalty, reference, columns, height, pitch, stacks, distances)
        for run in range(run_count):
            if -LANES < runs[run] <= 0:
                distances[run * LANES - runs[run]] = EXCLUDED
        for run in range(run_count, len(distances) // LANES):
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
            if size == wanted:
                break
            floor, ceiling = ceiling, np.float32(high)
        sizes[index] = size
