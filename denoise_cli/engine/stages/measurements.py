"""Find what in a series is a measurement of its own. Copies and blanks would pass for noise of no power."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from denoise_cli.engine.arrays import Floats, Mask
from denoise_cli.engine.catalog import FEWEST_VOLUMES
from denoise_cli.engine.filters.inpaint import fill_invalid
from denoise_cli.engine.runtime import spill

_AXIS_NAMES = ("volume", "slice", "row", "column")
# A plane of fewer voxels, or with fewer measured ones, may be flat or match another by chance.
_SMALLEST_PLANE = 32
# A computed volume has under this share of the least noise variance of the rest. A volume that the scanner
# averaged from 16 acquisitions has 0.06, and the geometric mean of six volumes under 0.01.
_NO_NOISE = 0.04
_MOST_COMPUTED = 4  # A trace for each of three shells, and a map.
_MOST_COMPARED = 300  # Among more volumes, one that is computed does no harm.


@dataclass(frozen=True)
class Measurements:
    """`values` is the series without copies or blank volumes, and is finite wherever it is `measured`.

    For each axis, `sources` has the index in `values` of each of the series' own, or -1 for a blank volume.
    `missing` marks what was filled in, by volume of `values`.
    """

    values: Floats
    measured: Mask
    sources: tuple[NDArray[np.intp], ...]
    missing: dict[int, Mask]
    notes: tuple[str, ...]

    def spread(self, image: np.ndarray) -> np.ndarray:
        """One volume of `values` on the series' own grid."""
        same = image.shape == tuple(map(len, self.sources[1:]))
        return image if same else image[np.ix_(*self.sources[1:])]

    def gather(self, image: np.ndarray) -> np.ndarray:
        """The reverse of `spread`."""
        same = image.shape == self.measured.shape
        return image if same else image[np.ix_(*map(self.originals, (1, 2, 3)))]

    def originals(self, axis: int) -> NDArray[np.intp]:
        """For each index of `values` along an axis, the first of the series' own that it came from."""
        kept, first = np.unique(self.sources[axis], return_index=True)
        return first[kept >= 0]


def find_measurements(series: Floats, valid: Mask | None) -> Measurements:
    """`series` and `valid` are indexed by volume, z, y and x."""
    low, high = np.full((2, *series.shape[1:]), np.nan, series.dtype)
    missing, live = dict[int, Mask](), list[int]()
    for index, volume in enumerate(series):
        known = np.isfinite(volume) if valid is None else np.isfinite(volume) & valid[index]
        if not known.all():
            volume = np.where(known, volume, np.nan)
        darkest, brightest = np.fmin.reduce(volume, axis=(1, 2)), np.fmax.reduce(volume, axis=(1, 2))
        if not np.fmin.reduce(darkest) < np.fmax.reduce(brightest):
            continue
        if volume[0].size >= _SMALLEST_PLANE and (lost := (darkest == 0) & (brightest == 0)).any():
            known[lost] = False
            volume = np.where(known, volume, np.nan)
        np.fmin(low, volume, out=low)
        np.fmax(high, volume, out=high)
        if not known.all():
            missing[len(live)] = ~known
        live.append(index)
    measured = low < high
    missing = {at: gaps for at, gaps in missing.items() if np.logical_and(gaps, measured, out=gaps).any()}
    notes = [f"{_count(len(series) - len(live), 'blank volume')} left alone"] * (0 < len(live) < len(series))
    complete = measured.copy()
    for gaps in missing.values():
        complete &= ~gaps
    computed = _computed(series, live, complete)
    if computed:
        notes.append(f"{_count(len(computed), 'volume')} computed from the others left alone")
        kept = [at for at in range(len(live)) if at not in computed]
        live, missing = (
            [live[at] for at in kept],
            {new: missing[at] for new, at in enumerate(kept) if at in missing},
        )
    values = spill.taken(series, live) if missing or len(live) < len(series) else series
    if missing:
        _fill(values, measured, missing)
        notes.append(f"values missing from {_count(len(missing), 'volume')} left alone")

    sources = []
    for axis, name in enumerate(_AXIS_NAMES):
        distinct, source = np.unique(_originals(values, measured, axis), return_inverse=True)
        if len(distinct) < len(source):
            notes.append(f"{_count(len(source) - len(distinct), 'repeated ' + name)} counted once")
            values = spill.taken(values, distinct, axis)
            if axis:
                measured = measured.take(distinct, axis - 1)
                missing = {at: gaps.take(distinct, axis - 1) for at, gaps in missing.items()}
            else:
                missing = {int(source[at]): gaps for at, gaps in missing.items()}
        sources.append(source)
    by_volume = np.full(len(series), -1)
    by_volume[live] = sources[0]
    return Measurements(values, measured, (by_volume, *sources[1:]), missing, tuple(notes))


def _computed(series: Floats, live: list[int], measured: Mask) -> list[int]:
    """The places in `live` of volumes with no noise of their own, such as a trace or a combined echo.

    The differences between neighbouring voxels are mostly noise. In such a volume, those of the other
    volumes predict them far better than they predict each other's.
    """
    if not FEWEST_VOLUMES < len(live) <= _MOST_COMPARED or not measured.any():
        return []
    mean = sum(np.where(measured, series[at], 0) for at in live[:: len(live) // 8 + 1])
    tissue = measured & (mean >= np.mean(mean, where=measured))
    places = np.flatnonzero(tissue[..., :-1] & tissue[..., 1:])
    z, y, x = np.unravel_index(places[:: len(places) // (8 * _MOST_COMPARED) + 1], tissue[..., 1:].shape)
    steps = np.subtract(series[:, z, y, x + 1][live], series[:, z, y, x][live], dtype=float)
    others = sorted({row.tobytes(): at for at, row in enumerate(steps)}.values())  # Copies are found later.
    if len(z) < 4 * len(live) or not steps.any(axis=1).all():
        return []
    steps /= np.maximum(np.linalg.norm(steps, axis=0), 1e-300)  # So that edges do not rule.
    covariance, found = steps @ steps.T, list[int]()

    def unexplained(volumes: list[int]) -> np.ndarray:
        own = covariance[np.ix_(volumes, volumes)]
        return 1 / np.diag(np.linalg.inv(own + 1e-9 * np.diag(np.diag(own))))

    suspects = list[int]()
    while len(others) > FEWEST_VOLUMES and len(suspects) < _MOST_COMPUTED:
        left = unexplained(others)
        suspects.append(others.pop(int(np.argmin(left))))
        if left.min() < _NO_NOISE * unexplained(others).min():
            found = suspects.copy()
    return found


def _count(number: int, thing: str) -> str:
    return f"{number} {thing}{'s' * (number != 1)}"


def _fill(values: Floats, measured: Mask, missing: dict[int, Mask]) -> None:
    """Fill each gap with the mean volume, fitted to its own volume, plus the nearby difference from that."""
    total, count = np.zeros((2, *measured.shape))
    for at, volume in enumerate(values):
        known = measured & ~missing[at] if at in missing else measured
        total += np.where(known, volume, 0)
        count += known
    mean = total / np.maximum(count, 1)
    for at, gaps in missing.items():
        known, volume = measured & ~gaps, values[at]
        fitted = mean
        if known.any():
            x, y = mean[known] - mean[known].mean(), volume[known].astype(float)
            fitted = y.mean() + (mean - mean[known].mean()) * (x @ y / (x @ x) if x.any() else 1)
            fitted += fill_invalid(np.where(known, volume - fitted, 0).astype(np.float32), known)
        volume[gaps] = fitted[gaps]


def _originals(values: Floats, measured: Mask, axis: int) -> list[int]:
    """For each index along an axis, the first that holds the same values."""
    planes = np.moveaxis(values, axis, 0)
    inside = np.moveaxis(np.broadcast_to(measured, values.shape), axis, 0)
    seen: dict[bytes, list[int]] = {}
    originals = []
    for index, (plane, used) in enumerate(zip(planes, inside, strict=True)):
        middle = len(plane) // 2
        if axis and np.count_nonzero(used[:1]) * len(used) < _SMALLEST_PLANE:
            originals.append(index)
            continue
        alike = seen.setdefault(plane[middle].tobytes(), [])
        twins = (other for other in alike if np.array_equal(planes[other], plane, equal_nan=True))
        originals.append(next(twins, index))
        alike += [index] * (originals[-1] == index)
    return originals
