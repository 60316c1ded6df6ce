"""Take a long series in overlapping windows of time. The work on one grows with the square of its length."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from denoise_cli.engine.footprint import LONGEST_SERIES, SHARED_VOLUMES
from denoise_cli.engine.image import Image
from denoise_cli.engine.result import Result, merged
from denoise_cli.engine.runtime import progress, spill


def in_time_windows(series: Image, denoise: Callable[[Image], Result]) -> Result:
    """Where two windows overlap, the first fades into the second, so that a time course gets no step."""
    length = series.shape[0]
    if length <= LONGEST_SERIES:
        return denoise(series)
    count = math.ceil((length - SHARED_VOLUMES) / (LONGEST_SERIES - SHARED_VOLUMES))
    starts = [(length - SHARED_VOLUMES) * number // count for number in range(count + 1)]
    arrays, results = dict[str, Any](), []
    for number, start in enumerate(starts[:-1]):
        with progress.part(1 / count):
            result = denoise(series.part((slice(start, starts[number + 1] + SHARED_VOLUMES),)))
        for name, part in result.arrays().items():
            if name not in arrays:
                arrays[name] = spill.zeros(series.pixels.shape, part.dtype)
            part = part.reshape(len(series.pixels), -1, *series.shape[1:])
            for at in range(part.shape[1]):
                old, new = arrays[name][:, start + at], part[:, at]
                if number and at < SHARED_VOLUMES and name == "pixels":
                    share = (at + 1) / (SHARED_VOLUMES + 1)
                    with np.errstate(invalid="ignore"):
                        new = np.where(old == new, new, old + share * (new - old))
                old[:] = new
        results.append(result.without_arrays())
        del result, part, old, new
    whole = merged(results)
    kept = [note for note in whole.notes if note.endswith(" components kept")]
    notes = tuple(note for note in whole.notes if note not in kept[1:])
    fallback = whole.fallback if all(own.fallback for own in results) else None
    note = f"denoised in {count} overlapping windows of time"
    return replace(whole, **arrays, notes=(*notes, note), fallback=fallback)
