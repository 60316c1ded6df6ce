"""What the page is given to show: an input and its result, one plane at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Plane(NamedTuple):
    """Arrays are (y, x), with any channels last; `valid` has none. `row` is its file's place in the table."""

    before: Array
    after: Array
    valid: Array
    row: int | None = None

    def cut(self, index: Any) -> "Plane":
        return Plane(self.before[index], self.after[index], self.valid[index], self.row)


@dataclass(frozen=True)
class DisplayOptions:
    """`window` is a centre and a width, measured if None.

    `fixed_window` says that it suits every volume. `spacing` is ([z,] y, x), and `millimetres` says that its
    unit is known. `volume` says that the planes are slices, not frames. `sigma` sets the residual's scale,
    which is measured if it is 0.
    """

    window: tuple[float, float] | None = None
    inverted: bool = False
    spacing: tuple[float, ...] | None = None
    millimetres: bool = False
    volume: bool = False
    units: str = ""
    sigma: float = 0
    fixed_window: bool = False

    @property
    def steps(self) -> tuple[float, ...]:
        """Along z, y and x."""
        return (1.0, 1.0, 1.0, *(self.spacing or ()))[-3:]


@dataclass(frozen=True)
class Images:
    """`read(volume, z)` gives a plane, so that a long series is never held whole.

    The page opens on the plane at `first`, and `noise_map` belongs to that one. `reformat` allows reading
    every slice of its volume, for the two planes that cut through them.
    """

    volumes: int
    depth: int
    read: Callable[[int, int], Plane]
    display: DisplayOptions
    first: tuple[int, int] = (0, 0)
    reformat: bool = True
    noise_map: Array | None = None

    @classmethod
    def of_stack(cls, whole: Plane, display: DisplayOptions, noise_map: Array | None = None) -> "Images":
        """Every array has the leading axes (volumes..., z), or none."""
        stack = whole.valid.shape[:-2]
        volumes, depth = math.prod(stack[:-1]), math.prod(stack[-1:])

        def index(volume: int, z: int) -> tuple[Any, ...]:
            return np.unravel_index(volume * depth + z, stack) if stack else ()

        first = volumes // 2, depth // 2
        noise_map = None if noise_map is None else noise_map[index(*first)]
        return cls(volumes, depth, lambda *place: whole.cut(index(*place)), display, first, True, noise_map)
