"""Read any supported file, importing only the module for its format."""

import math
from collections.abc import Iterator
from importlib import import_module
from pathlib import Path
from types import ModuleType

from denoise_cli.formats.errors import FormatError, NotAnImage, plain_errors
from denoise_cli.formats.scan import Format, Header, Scan
from denoise_cli.formats.sniff import NAMES, main_file, sniff
from denoise_cli.formats.ultrasound import keep_tissue

# Samples decoded at once: 4 GB as float32, or 3,800 CT slices in one file.
MAX_PIXELS = 1_000_000_000


def module_for(format: Format) -> ModuleType:
    """A format's module has `probe(path)`, `read(path, check, whole)` and, if it is written, `Sink`."""
    return import_module(f"denoise_cli.formats.{'photo' if format in ('jpeg', 'bmp') else format}")


def probe(path: Path, *, labels: bool = False) -> Header:
    """Describe a file without decoding its pixels. Either file of a pair gives the `.hdr`'s header.

    A file of labels is `NotAnImage` here and in the readers, unless `labels` is set, as for a mask.
    """
    path, format = _identify(path)
    with plain_errors(f"read the {NAMES[format]} header"):
        return _admitted(module_for(format).probe(path), labels)


def read(path: Path, *, limit: int = MAX_PIXELS, ultrasound: bool = False, labels: bool = False) -> Scan:
    """Decode a whole file, unless its header claims more than `limit` samples.

    `ultrasound` treats a colour picture as DICOM ultrasound is treated: flow and annotations are left alone.
    """
    (scan,) = _scans(path, limit, ultrasound, labels, whole=True)
    return scan


def read_parts(
    path: Path, *, limit: int = MAX_PIXELS, ultrasound: bool = False, labels: bool = False
) -> Iterator[Scan]:
    """As `read`, but a series of volumes comes one (z, y, x) at a time, in the order of its stack axes.

    The limit then holds for a volume. Every part carries the header of the whole file.
    """
    return _scans(path, limit, ultrasound, labels, whole=False)


def read_stamp(path: Path) -> str | None:
    """The stamp of a file that this product wrote; None for any other file."""
    try:
        return probe(path).stamp
    except FormatError:
        return None


def check_size(shape: tuple[int, ...], limit: int) -> None:
    size = "x".join(map(str, shape))
    if min(shape) < 1:
        raise FormatError(f"the header gives the impossible size {size}")
    if math.prod(shape) > limit:
        raise FormatError(f"{size} pixels are over the limit of {limit:,}; raise it with --max-pixels")


def _scans(path: Path, limit: int, ultrasound: bool, labels: bool, whole: bool) -> Iterator[Scan]:
    path, format = _identify(path)
    with plain_errors(f"read the {NAMES[format]} file"):
        for scan in module_for(format).read(path, lambda shape: check_size(shape, limit), whole):
            _admitted(scan.header, labels)
            yield keep_tissue(scan) if ultrasound or scan.modality == "US" else scan


def _admitted(header: Header, labels: bool) -> Header:
    if header.labels and not labels:
        raise NotAnImage("its intent code says that it holds labels, which are not denoised")
    return header


def _identify(path: Path) -> tuple[Path, Format]:
    with plain_errors("open the file"):
        path = main_file(path)
        return path, sniff(path)
