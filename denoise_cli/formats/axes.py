"""The role of each axis of an image."""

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
    other: tuple[Any, ...] = ()  # The image type (magnitude, phase...), inversion time and flip angle.


def varying_axis(images: Sequence[Acquisition]) -> Axis:
    """The role of an axis along which these images lie. Time also passes along a diffusion or echo axis."""
    diffusion, echo, time, other = (len(set(values)) for values in zip(*images, strict=True))
    if other > 1:
        return "stack"
    if echo > 1:
        return "echo" if echo == len(images) and diffusion == 1 else "stack"
    if diffusion > 1:
        return "diffusion"
    return "time" if time == len(images) > 1 else "stack"
