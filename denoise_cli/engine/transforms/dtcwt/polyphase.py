"""Reorder a row's samples, on vectors wherever the order takes every other one or zips two runs."""

from functools import lru_cache

import numpy as np

from denoise_cli.engine.data.image import Image
from denoise_cli.engine.runtime.fir import Indices
from denoise_cli.engine.runtime.jit import inlined
from denoise_cli.engine.runtime.simd import load_scalar, store_scalar

_ANY, _ALTERNATE, _ZIPPED = range(3)
_SHORTEST = 32


def stretches(order: Indices) -> Indices:
    """Cut an order into stretches, each a row of its kind, start and stop."""
    return _stretches(order.astype(np.int64).tobytes())


@lru_cache(256)
def _stretches(packed: bytes) -> Indices:
    order = np.frombuffer(packed, np.int64)
    regular = []
    for kind, lag, step in ((_ALTERNATE, 1, 2), (_ZIPPED, 2, 1)):
        holds = np.concatenate(([False], order[lag:] - order[:-lag] == step, [False]))
        runs = np.flatnonzero(holds[1:] != holds[:-1]).reshape(-1, 2)
        regular += [(start, stop, kind) for start, stop in runs if stop - start >= _SHORTEST]
    pieces, done = [], 0
    for start, stop, kind in sorted(regular):
        pieces.append((_ANY, done, start))
        done = start + (stop - start) // 2 * 2
        pieces.append((kind, start, done))
    return np.array([*pieces, (_ANY, done, len(order))], np.int64)


@inlined
def reorder(out: Image, at: int, source: Image, shift: int, order: Indices, pieces: Indices) -> None:
    """out[at + j] = source[shift + order[j]], by flat positions. `pieces` are the order's `stretches`."""
    for piece in range(len(pieces)):
        kind, start, stop = pieces[piece, 0], pieces[piece, 1], pieces[piece, 2]
        if kind == _ALTERNATE:
            first = shift + order[start]
            for j in range(stop - start):
                store_scalar(out, at + start + j, load_scalar(source, first + 2 * j))
        elif kind == _ZIPPED:
            first, second = shift + order[start], shift + order[start + 1]
            for j in range((stop - start) // 2):
                store_scalar(out, at + start + 2 * j, load_scalar(source, first + j))
                store_scalar(out, at + start + 2 * j + 1, load_scalar(source, second + j))
        else:
            for j in range(start, stop):
                store_scalar(out, at + j, load_scalar(source, shift + order[j]))
