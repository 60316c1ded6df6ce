"""What the module of a format gives for reading a file by boxes."""

from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

from denoise_cli.formats.boxes import Boxes
from denoise_cli.formats.scan import Header, Scan, SizeCheck
from denoise_cli.formats.storage import Array, Storage


class Opening(NamedTuple):
    """What is opened goes into `files`, and what is unpacked into `scratch`. `check` limits what is held."""

    files: ExitStack
    scratch: Path | None
    check: SizeCheck


class Source(NamedTuple):
    """`samples` has the header's axes, and may have one more for colour. `scan` interprets a box of them.

    `chunks` is the shape of the pieces that are decoded whole whenever a box touches them.
    """

    header: Header
    samples: Boxes
    storage: Storage
    scan: Callable[[Array, Storage], Scan]
    chunks: tuple[int, ...] | None = None
