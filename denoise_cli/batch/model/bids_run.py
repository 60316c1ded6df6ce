"""Read from a BIDS name which echo and which part of an MR run a file holds."""

import os
import re
from typing import NamedTuple

from denoise_cli import formats

_ECHO = re.compile(r"(?:^|_)echo-([0-9]+)(?=_|$)")
_PART = re.compile(r"(?:^|_)part-(mag|phase|real|imag)(?=_|$)")


class Member(NamedTuple):
    """`run` is the file's stem without the other two. A name without them is echo 0, or a magnitude."""

    run: str
    echo: int
    part: str


def member_of_run(path: str) -> Member | None:
    """None for a name that has neither entity."""
    stem = formats.split_suffix(os.path.basename(path))[0]
    echo, part = _ECHO.search(stem), _PART.search(stem)
    if not (echo or part):
        return None
    return Member(_PART.sub("", _ECHO.sub("", stem)), int(echo[1]) if echo else 0, part[1] if part else "mag")


def phase_name(magnitude: str) -> str | None:
    folder, name = os.path.split(magnitude)
    return os.path.join(folder, name.replace("part-mag", "part-phase")) if "part-mag" in name else None
