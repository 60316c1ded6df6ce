"""PyAV, which is optional, and FFmpeg's names for our formats."""

from importlib.util import find_spec
from typing import Any

from denoise_cli.formats.errors import NEEDS_PYAV, NotAnImage

CONTAINERS = {"avi": "avi", "mp4": "mp4", "mov": "mov", "mkv": "matroska"}


def pyav() -> Any:
    if not find_spec("av"):
        raise NotAnImage(NEEDS_PYAV)
    import av

    return av
