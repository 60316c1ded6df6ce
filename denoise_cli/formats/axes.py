"""The role of each axis of an image, and what varies along it."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

# "stack" is for images whose relation is unknown or mixed, such as the pages of a plain TIFF.
Axis = Literal["space", "time", "diffusion", "echo", "channel", "stack"]
PLANE: tuple[Axis, ...] = ("space", "space")
VOLUME: tuple[Axis, ...] = ("space", "space", "space")


class Acquisition(NamedTuple):
    """The parameters that may differ between images of one position. Only their equality matters."""

    diffusion: tuple[Any, ...] = ()  # The b-value and the gradient direction.
    echo: tuple[Any, ...] = ()
    time: tuple[Any, ...] = ()
    image_type: tuple[Any, ...] = ()  # Magnitude, phase and the like.
    other: tuple[Any, ...] = ()  # The inversion time and the flip angle.


class Order(NamedTuple):
    """Sorts repeats of one position as they were acquired: the surest evidence first, and 0 for none."""

    time_point: float
    cardiac_phase: float
    frame_time: float  # Of PET.
    clock: float  # In seconds.
    acquisition: float
    trigger: float
    image_index: float  # PET's Image Index, or Philips' count of diffusion volumes.
    echo_time: float
    instance: float


class Gradient(NamedTuple):
    """Diffusion weighting, in s/mm². The direction is in DICOM's patient space, and of any length.

    A direction `from_matrix` has an arbitrary sign. A volume that `is_trace` was computed from the others.
    """

    b_value: float = 0.0
    direction: tuple[float, float, float] | None = None
    from_matrix: bool = False
    is_trace: bool = False

    def rounded(self) -> tuple[float, ...]:
        """Without the last digits, in which the slices of a volume may differ."""
        return round(self.b_value), *(round(component, 2) for component in self.direction or ())


def varying_axis(images: Sequence[Acquisition]) -> Axis:
    """The role of an axis along which these images lie. Time also passes along a diffusion or echo axis."""
    diffusion, echo, time, *others = (len(set(values)) for values in zip(*images, strict=True))
    if max(others) > 1:
        return "stack"
    if echo > 1:
        return "echo" if echo == len(images) and diffusion == 1 else "stack"
    if diffusion > 1:
        return "diffusion"
    return "time" if time == len(images) > 1 else "stack"
