"""How far each method is from what the machine's memory and arithmetic allow."""

from functools import partial

import numpy as np

import denoise_cli
from benchmarks.inputs import Inputs
from benchmarks.timing import duration, header, race, row
from denoise_cli.engine.arrays import Array
from denoise_cli.engine.runtime.cpu_count import available_cores
from denoise_cli.engine.runtime.jit import kernel
from denoise_cli.engine.runtime.threads import each

# Multiply-adds for each pixel in a method's main loops alone: no noise estimate, shrinkage or pixon graph.
# The DT-CWT, each way, makes three passes of 11 and 17 non-zero taps, then two of 6 at each further level. A
# Wiener stage takes the coarser levels again. `nlm3d` makes five separable 4x4x4 DCTs for each voxel, and 8
# operations for each of half its 739 neighbours.
_COARSE_LEVELS = 2 * (2 * 6 * 4 / 3)
_DUAL_TREE = 2 * 3 * (11 + 17) + _COARSE_LEVELS
MULTIPLY_ADDS = {
    "ct_mixture": _DUAL_TREE,
    "laplace_map": _DUAL_TREE,
    "ir_hybrid": _DUAL_TREE + _COARSE_LEVELS,
    "nlm3d": 5 * 3 * 64 + 8 * 739 / 2,
    "pixon_diffusion": _DUAL_TREE + _COARSE_LEVELS,
}
_DEGREE, _REPEATS = 16, 20_000


@kernel
def _spin(values: Array) -> None:
    """Nothing but multiply-adds, in four independent chains, on data that stays in the nearest cache."""
    for _ in range(_REPEATS):
        for index in range(len(values)):
            value = values[index]
            a, b, c, d = value, value + np.float32(1), value + np.float32(2), value + np.float32(3)
            for _ in range(_DEGREE):
                a, b, c, d = a * value + value, b * value + value, c * value + value, d * value + value
            values[index] = min(a * b + c * d, np.float32(0.5))


def multiply_adds_a_second() -> float:
    blocks = [np.full(1024, 0.5, np.float32) for _ in range(available_cores())]
    _spin(blocks[0])
    (timing,) = race(partial(each, _spin, blocks), budget=0.5)
    return 4 * _DEGREE * _REPEATS * sum(map(len, blocks)) / timing.seconds


def floor(inputs: Inputs) -> None:
    """No filter can beat reading its input and writing its output once, which is what a copy does."""
    rate = multiply_adds_a_second()
    print(f"\nAll cores together do {rate / 1e9:.0f} billion float32 multiply-adds a second.")
    header("Method", "Input", "Time", "One pass over its memory", "Its arithmetic", "Times the longer")
    for identifier, count in MULTIPLY_ADDS.items():
        pair = inputs.for_method(identifier)
        image = pair.noisy
        rivals = partial(getattr(denoise_cli, identifier), image), partial(np.copyto, image.copy(), image)
        race(*rivals, budget=0, rounds=1)
        ours, copy = (timing.seconds for timing in race(*rivals, budget=1))
        arithmetic = count * image.size / rate
        times = map(duration, (ours, copy, arithmetic))
        row(f"`{identifier}`", pair.size, *times, f"{ours / max(copy, arithmetic):.1f}")
