"""How a file's stored numbers map to real values, in both directions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# float32 holds whole numbers up to 2**24; a slope and an intercept each cost a bit or two of that.
_EXACT_IN_FLOAT32 = 2**24
_SAFE_WHEN_SCALED = 2**21
_FLOAT32_MAX = float(np.finfo(np.float32).max)


class Survey(NamedTuple):
    """What the values of a whole file decide for each of its boxes.

    `grey` says that colour samples are equal everywhere. `extent` is the range of real values, if it matters.
    """

    real_type: np.dtype[Any]
    grey: bool
    extent: tuple[float, float] | None


@dataclass(frozen=True, eq=False)
class Storage:
    """real = stored * slope + intercept, or `table[stored - first]` where there is a table.

    A slope or an intercept that differs by frame is an array that broadcasts against the pixels. A table
    with three columns is a palette. `bits` is set where fewer are used than the type holds. `padding` is
    the range of stored values that mean "no pixel". `filler` is a value that is padding only outside the
    field of view: a pixel may keep it, but no other pixel is given it. `survey` is set for a file that is
    read by boxes.
    """

    dtype: np.dtype[Any]
    bits: int | None = None
    slope: float | Array = 1.0
    intercept: float | Array = 0.0
    table: Array | None = None
    first: int = 0
    padding: tuple[float, float] | None = None
    filler: int | None = None
    survey: Survey | None = None

    @property
    def scaled(self) -> bool:
        return _differs(self.slope, 1) or _differs(self.intercept, 0)

    @property
    def reversible(self) -> bool:
        """Whether quantising a real value always gives back the stored value it came from."""
        rounds = self.scaled if self.dtype.kind == "f" else self.dtype.itemsize == 8
        return self.table is None and self.filler is None and not rounds

    @property
    def limits(self) -> tuple[int, int]:
        """The least and the greatest stored value of an integer type."""
        bits = self.bits or 8 * self.dtype.itemsize
        return (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) if self.dtype.kind == "i" else (0, 2**bits - 1)

    def real(self, stored: Array) -> Array:
        """A new array of real values: float32, unless that would lose a stored value."""
        if self.table is not None:
            return self.table.astype(np.float32).take(stored.astype(np.intp) - self.first, 0, mode="clip")
        pixels = stored.astype(self.survey.real_type if self.survey else self._real_type(stored), order="C")
        if _differs(self.slope, 1):
            pixels *= self.slope
        if _differs(self.intercept, 0):
            pixels += self.intercept
        return pixels

    def quantise(self, pixels: Array, valid: Array | None = None) -> Array:
        """The nearest stored values that are in range and, where `valid`, are not padding."""
        exact = self._unscaled(pixels)
        stored = exact.astype(self.dtype) if self.dtype.kind == "f" else self._rounded(exact, exact is pixels)
        if self.padding is not None and self.table is None:
            self._avoid_padding(stored, pixels, valid, *self.padding)
        if self.filler is not None:
            self._avoid_padding(stored, pixels, valid, self.filler, self.filler)
        return stored

    def _unscaled(self, pixels: Array) -> Array:
        if self.table is not None:
            entries = np.arange(len(self.table)) + float(self.first)
            low, high = self.padding or (1, 0)
            allowed = (entries < low) | (entries > high)  # Neighbouring entries need not be alike.
            allowed |= not allowed.any()
            return np.asarray(entries[allowed][_nearest_entries(self.table[allowed], pixels)])
        exact = pixels if self.dtype.itemsize <= 2 else pixels.astype(np.float64, copy=False)
        if _differs(self.intercept, 0):
            exact = exact - self.intercept
        return exact / self.slope if _differs(self.slope, 1) else exact

    def _real_type(self, stored: Array) -> type[np.floating]:
        if self.dtype.kind == "f":
            with np.errstate(over="ignore"):
                fits = self.dtype.itemsize <= 4 or np.array_equal(stored.astype("f4"), stored, equal_nan=True)
            largest = float(np.abs(stored).max(initial=0, where=np.isfinite(stored))) if self.scaled else 0.0
        else:
            low, high = self.limits if self.dtype.itemsize <= 2 else (int(stored.min()), int(stored.max()))
            largest = max(-low, high)
            reach = largest + np.max(np.abs(self.intercept / self.slope))
            fits = reach <= (_SAFE_WHEN_SCALED if self.scaled else _EXACT_IN_FLOAT32)
        if fits and self.scaled:
            fits = largest * float(np.max(np.abs(self.slope))) + np.max(np.abs(self.intercept)) < _FLOAT32_MAX
        return np.float32 if fits else np.float64

    def _rounded(self, exact: Array, shared: bool) -> Array:
        low, high = self.limits
        rounded = np.rint(exact, out=None if shared else exact)
        # The greatest 64-bit integers round up as floats, and would then wrap around.
        np.clip(rounded, low, high if high < 2**53 else np.nextafter(float(high), 0), out=rounded)
        with np.errstate(invalid="ignore"):
            return rounded.astype(self.dtype)

    def _avoid_padding(
        self, stored: Array, pixels: Array, valid: Array | None, low: float, high: float
    ) -> None:
        landed = stored == low if low == high else (stored >= low) & (stored <= high)
        if valid is not None:
            landed &= valid
        if not landed.any():
            return
        if self.dtype.kind == "f":
            below, above = np.nextafter(*np.array([[low, high], [-np.inf, np.inf]], self.dtype))
        else:
            least, greatest = self.limits
            below = low - 1 if low > least else min(high + 1, greatest)
            above = high + 1 if high < greatest else below
        if below == above:
            stored[landed] = below
        else:
            stored[landed] = np.where(self._unscaled(pixels)[landed] < (low + high) / 2, below, above)


def _differs(factor: float | Array, neutral: float) -> bool:
    return bool((factor != neutral).any()) if isinstance(factor, np.ndarray) else factor != neutral


def _nearest_entries(table: Array, pixels: Array) -> Array:
    if table.ndim == 2:
        from scipy.spatial import KDTree

        colours, rows = np.unique(table, axis=0, return_index=True)
        return rows[KDTree(colours).query(pixels)[1]]
    values, rows = np.unique(table.astype(np.float64), return_index=True)
    return rows[np.searchsorted((values[1:] + values[:-1]) / 2, pixels)]
