"""What the page is given to show: an input and its result, one plane at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Place = tuple[int, int]  # A volume, and a plane in it.


class Plane(NamedTuple):
    """Arrays are (y, x), with any channels last; `valid` has none. `row` is its file's place in the table."""

    before: Array
    after: Array
    valid: Array
    row: int | None = None
    reference: Array | None = None

    def changed(self, change: Callable[[Array], Array]) -> "Plane":
        reference = None if self.reference is None else change(self.reference)
        return Plane(change(self.before), change(self.after), change(self.valid), self.row, reference)

    def cut(self, index: Any) -> "Plane":
        return self.changed(lambda side: side[index])


class Overview(NamedTuple):
    """Every so many rows and columns of a plane of this `shape`."""

    plane: Plane
    shape: tuple[int, ...]
    skip: int

    def changed(self, turn: Callable[[Array], Array]) -> "Overview":
        return Overview(self.plane.changed(turn), turn(np.broadcast_to(False, self.shape)).shape, self.skip)


@dataclass(frozen=True)
class Course:
    """What varies along a slider. If it is time, the page plays it, at `seconds` a step if that is known."""

    is_time: bool = False
    seconds: float | None = None
    labels: tuple[str, ...] = ()


@dataclass(frozen=True)
class DisplayOptions:
    """`window` is a centre and a width, measured if None.

    `fixed_window` says that it suits every volume. `spacing` is ([z,] y, x), and `millimetres` says that its
    unit is known. `volume` says that the planes are slices, not frames. `sigma` sets the residual's scale,
    which is measured if it is 0. `directions` has a letter of `orientation.py` for z, y and x, or is empty.
    """

    window: tuple[float, float] | None = None
    inverted: bool = False
    spacing: tuple[float, ...] | None = None
    millimetres: bool = False
    volume: bool = False
    units: str = ""
    sigma: float = 0
    fixed_window: bool = False
    directions: str = ""
    along_depth: Course = field(default_factory=Course)
    along_volumes: Course = field(default_factory=Course)

    @property
    def steps(self) -> tuple[float, ...]:
        """Along z, y and x."""
        return (1.0, 1.0, 1.0, *(self.spacing or ()))[-3:]


@dataclass(frozen=True)
class Images:
    """`read(volume, z)` gives a plane, so that a long series is never held whole.

    The page opens on the plane at `first`, and `noise_map` belongs to that one. `reformat` allows reading
    every slice of its volume, for the two planes that cut through them. The `wanted` planes get their
    pictures before the others. If `read` gives only the middle of each plane, `overview` shows the whole of
    the first.
    """

    volumes: int
    depth: int
    read: Callable[[int, int], Plane]
    display: DisplayOptions
    first: Place = (0, 0)
    reformat: bool = True
    noise_map: Array | None = None
    wanted: Sequence[Place] = ()
    overview: Overview | None = None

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
