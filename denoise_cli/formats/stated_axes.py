"""`--axes`: the user's word on the role of each axis, in OME's letters, which wins over the header's."""

from dataclasses import replace

from denoise_cli.formats.axes import PLANE, Axis
from denoise_cli.formats.errors import FormatError
from denoise_cli.formats.scan import Header

_ROLES: dict[str, Axis] = {"T": "time", "Z": "space", "C": "channel"}


def leading(letters: str) -> str:
    """The letters before YX. A C after YX stands for colour samples, which are no axis of a `Header`."""
    return letters.partition("YX")[0]


def depth_last(letters: str) -> str:
    """The same letters with Z moved next to YX, which is where a `Header` has it."""
    return letters.replace("Z", "").replace("YX", "ZYX") if "Z" in letters else letters


def with_axes(header: Header, letters: str, *, reordered: bool = False) -> Header:
    """The header with the roles that the letters give. `reordered` says that the reader has moved Z to YX.

    Other readers cut a file into volumes as its own header says, so the letters must agree with that cut.
    """
    size = "x".join(map(str, header.shape))
    names = leading(depth_last(letters) if reordered else letters)
    if len(names) + 2 != len(header.shape):
        raise FormatError(
            f"--axes {letters} names {len(names) + 2} axes, but its shape is {size}; "
            "give one letter for each of those"
        )
    if letters.endswith("YXC") and header.channels == 1:
        raise FormatError(f"--axes {letters} ends in colour, but it is grey; leave that C out")
    stated = replace(header, axes=(*(_ROLES[name] for name in names), *PLANE), stated_axes=letters)
    if "Z" in names[:-1] or stated.parts != header.parts:
        where = "have Z" if header.spatial_ndim == 3 else "have no Z"
        raise FormatError(
            f"--axes {letters} does not fit how its {size} pixels are stored; the letters must {where} "
            "just before YX, or else convert it to TIFF, which takes any order"
        )
    return replace(stated, spacing=header.spacing and header.spacing[-stated.spatial_ndim :])
