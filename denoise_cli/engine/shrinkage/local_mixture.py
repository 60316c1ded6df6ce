"""The Laplace mixture on complex coefficients, with a weight that follows each one's neighbourhood."""

from functools import cache

import numpy as np

from denoise_cli.engine.arrays import Array, Mask
from denoise_cli.engine.filters.halving import onto_children
from denoise_cli.engine.noise.model import NoiseModel
from denoise_cli.engine.runtime.jit import helper, kernel
from denoise_cli.engine.runtime.scratch import empty
from denoise_cli.engine.shrinkage import laplace_mixture
from denoise_cli.engine.shrinkage.laplace_mixture import TABLE_SPAN, TABLE_STEPS
from denoise_cli.engine.shrinkage.local_energy import (
    by_orientations,
    energy,
    mean_row,
    noise_at,
    scale_row,
    scratch_rows,
)
from denoise_cli.engine.transforms.dtcwt.dual_tree import Pyramid

# EM sees this many places in each subband, for this many rounds. Five times either gains under 0.03 dB.
_PLACES, _ROUNDS = 256, 4
_WINDOW = 5
# The local energy at which both components are equally likely. Higher is smoother.
_EVEN_ODDS = np.float32(2.9)
_NOISE_SHARE, _LEAST_SIGNAL = np.float32(0.5), np.float32(0.05)
_PARENT_TRUST = 0.75  # Under 1, since a parent partly repeats what the neighbours say.
# Averaging slices uncovers faint texture, which is not sparse. For each share of the noise that has gone,
# this much of the gain is a local Wiener filter's, which adds 0.07 dB on an abdomen.
_WIENER, _WIENER_WINDOW = np.float32(0.7), 3


def shrink_mixture(
    pyramid: Pyramid, noise: NoiseModel, depth: int, valid: Mask | None, bivariate: bool
) -> None:
    """Fit one mixture to each level, and replace the coefficients by their posterior means."""
    remaining = noise.remaining
    levels = pyramid.levels[: depth + 1]
    energies = [band_energies(bands, noise, level) for level, bands in enumerate(levels)]
    for own, share in zip(energies, remaining, strict=False):
        own /= share
    tries = _PLACES if valid is None else _PLACES * valid.size // (int(np.count_nonzero(valid)) or 1)
    for level, own in enumerate(energies[:depth]):
        parents = energies[level + 1] if bivariate and level + 1 < len(energies) else None
        table = _fitted_table(own, parents, *_places(own.shape[1:], tries, valid))
        wiener = _WIENER * (1 - remaining[level]) if level < len(remaining) else np.empty((0, 0), np.float32)
        by_orientations(
            _posterior_mean, levels[level], own, own if parents is None else parents, table, wiener
        )


def band_energies(bands: Array, noise: NoiseModel, level: int) -> Array:
    """The energy of each coefficient of one level, against the noise's."""
    energies = np.empty((6, *bands.shape[2:]), np.float32)
    by_orientations(_energies, bands, *noise_at(noise, level), energies)
    return energies


def _fitted_table(energies: Array, parents: Array | None, rows: np.ndarray, columns: np.ndarray) -> Array:
    """By size: the wide component's odds in a child and in a parent, and what each component cuts off."""
    parent = None if parents is None else _parts(parents, rows // 2, columns // 2)
    prior = laplace_mixture.fit(_parts(energies, rows, columns), parent, shared=False, rounds=_ROUNDS)
    densities, means = laplace_mixture.interpolated([*prior.child, *prior.parent])
    table = np.empty((4, means.shape[1]), np.float32)
    trust = [[1], [0 if parents is None else _PARENT_TRUST]]
    table[:2] = np.exp(np.minimum((densities[1::2] - densities[::2]) * trust, 20))
    table[2:] = np.arange(means.shape[1]) / TABLE_STEPS - means[:2]
    return table


def _places(shape: tuple[int, ...], tries: int, valid: Mask | None) -> tuple[np.ndarray, np.ndarray]:
    """Rows and columns of a subband, spread over its valid part."""
    rows, columns = np.divmod(laplace_mixture.golden_indices(shape[0] * shape[1], tries), shape[1])
    if valid is not None:
        known = valid[rows * valid.shape[0] // shape[0], columns * valid.shape[1] // shape[1]]
        if known.any():
            return rows[known], columns[known]
    return rows, columns


def _parts(energies: Array, rows: np.ndarray, columns: np.ndarray) -> Array:
    """Sizes of one part, real or imaginary, of coefficients of these energies and of any phase."""
    picked = energies.reshape(6, -1).take(rows * energies.shape[2] + columns, axis=1).ravel()
    return np.sqrt(picked) * _part_shares(1 << len(picked).bit_length())[: len(picked)]


@cache
def _part_shares(count: int) -> Array:
    return np.float32(2**0.5) * abs(np.cos(np.arange(count, dtype=np.float32) * np.float32(2.4)))


@kernel
def _energies(bands: Array, sigma_maps: Array, scales: Array, out: Array, start: int, stop: int) -> None:
    for orientation in range(start, stop):
        energy(
            bands[orientation],
            sigma_maps[orientation % len(sigma_maps)],
            scales[orientation],
            out[orientation],
        )


@kernel
def _posterior_mean(
    bands: Array, own: Array, parents: Array, table: Array, wiener: Array, start: int, stop: int
) -> None:
    for orientation in range(start, stop):
        _shrink_band(bands[orientation], own[orientation], parents[orientation], table, wiener)


@helper
def _shrink_band(band: Array, own: Array, parents: Array, table: Array, wiener: Array) -> None:
    height, width = own.shape
    scratch, rows = empty((6, width), np.float32), scratch_rows(2, width)
    line, near = rows[0], rows[1]
    sizes, odds, narrow, wide, above = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    inherited, entries = scratch[5, : min(parents.shape[1], width)], empty(width, np.uint32)
    steps, last, half = np.float32(TABLE_STEPS), np.float32(TABLE_SPAN * TABLE_STEPS), np.float32(0.5)
    for y in range(height):
        if y % 2 == 0:
            row = parents[min(y // 2, len(parents) - 1)]
            for x in range(len(inherited)):
                entries[x] = np.int32(min(last, np.sqrt(row[x]) * steps + half))
            for x in range(len(inherited)):
                inherited[x] = table[1, entries[x]]
            onto_children(above, inherited)
        mean_row(own, y, _WINDOW, line, near)
        for x in range(width):
            sizes[x] = np.sqrt(own[y, x])
            entries[x] = np.int32(min(last, sizes[x] * steps + half))
        for x in range(width):
            entry = entries[x]
            odds[x], narrow[x], wide[x] = table[0, entry], table[2, entry], table[3, entry]
        for x in range(width):
            signal = max(near[x] - _NOISE_SHARE, _LEAST_SIGNAL) / (_EVEN_ODDS - _NOISE_SHARE)
            share = np.float32(1) / (np.float32(1) + odds[x] * above[x] * signal * signal)
            cut = wide[x] + share * (narrow[x] - wide[x])
            size = max(sizes[x], np.float32(1e-6))
            odds[x] = max(np.float32(1) - cut / size, np.float32(0)) if entries[x] else np.float32(0)
        if wiener.size:
            mean_row(own, y, _WIENER_WINDOW, line, near)
            for x in range(width):
                odds[x] += wiener[y, x] * (
                    np.float32(1) - np.float32(1) / max(near[x], np.float32(1)) - odds[x]
                )
        scale_row(band, y, odds, band)
