"""Read any supported file, importing only the module for its format."""

import math
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from denoise_cli.formats.errors import FormatError, NotAnImage, as_format_errors
from denoise_cli.formats.quantity import of_name_and_sidecar
from denoise_cli.formats.registry import FORMATS, main_file, recognise
from denoise_cli.formats.scan import LABELS, Header, Scan
from denoise_cli.formats.stated_axes import with_axes
from denoise_cli.formats.ultrasound import keep_tissue

# Samples decoded at once: 4 GB as float32, or 3,800 CT slices in one file.
MAX_PIXELS = 1_000_000_000
MAX_STREAMED_PIXELS = 1_000_000_000_000  # Of an image that is read in boxes: 10,000 voxels each way.


def probe(
    path: Path,
    *,
    labels: bool = False,
    limit: int = MAX_PIXELS,
    axes: str | None = None,
    radiometric: bool = False,
) -> Header:
    """Describe a file without decoding its pixels. Either file of a pair gives the `.hdr`'s header.

    A file of labels is `NotAnImage` here and in the readers, unless `labels` is set, as for a mask.
    What follows the voxels is left unread if a volume is over `limit`. `axes` holds the letters of `--axes`,
    and with `radiometric` a FLIR JPEG gives its temperatures.
    """
    path, format = _identify(path)
    with as_format_errors(f"read the {FORMATS[format].title} header"):
        module = FORMATS[format].load(radiometric)
        own_order = [axes] if FORMATS[format].reorders else []
        header: Header = module.probe(path, *own_order)
        if FORMATS[format].trailer and min(header.shape) > 0 and math.prod(header.shape[-3:]) <= limit:
            header = module.probe_trailer(path)
        return _stated(_refuse_labels(header, labels), axes)


def quick_probe(path: Path, size: int, *, limit: int = MAX_PIXELS) -> Header:
    """As `probe`, but only good for naming outputs and estimating work: a slow header is not parsed.

    The shape is then one row of as many 16-bit pixels as fit in the file's `size` in bytes.
    """
    format = recognise(main_file(path))
    return (
        Header(path, format, (1, size // 2), "") if FORMATS[format].slow_probe else probe(path, limit=limit)
    )


def read(
    path: Path,
    *,
    limit: int = MAX_PIXELS,
    ultrasound: bool = False,
    labels: bool = False,
    axes: str | None = None,
    radiometric: bool = False,
) -> Scan:
    """Decode a whole file, unless its header claims more than `limit` samples.

    `ultrasound` treats a colour picture as DICOM ultrasound is treated: flow and annotations are left alone.
    """
    (scan,) = _scans(path, limit, ultrasound, labels, axes, radiometric, whole=True)
    return scan


def read_parts(
    path: Path,
    *,
    limit: int = MAX_PIXELS,
    ultrasound: bool = False,
    labels: bool = False,
    axes: str | None = None,
    radiometric: bool = False,
) -> Iterator[Scan]:
    """As `read`, but a series of volumes comes one (z, y, x) at a time, in the order of its stack axes.

    The limit then holds for a volume. Every part carries the header of the whole file.
    """
    return _scans(path, limit, ultrasound, labels, axes, radiometric, whole=False)


def read_stamp(path: Path) -> str | None:
    """The stamp of a file that this product wrote; None for any other file."""
    try:
        return probe(path, labels=True, limit=sys.maxsize).stamp
    except FormatError:
        return None


def check_size(shape: tuple[int, ...], limit: int) -> None:
    size = "x".join(map(str, shape))
    if min(shape) < 1:
        raise FormatError(f"the header gives the impossible size {size}")
    if math.prod(shape) > limit:
        raise FormatError(f"{size} pixels are over the limit of {limit:,}; raise it with --max-pixels")


def _scans(
    path: Path, limit: int, ultrasound: bool, labels: bool, axes: str | None, radiometric: bool, whole: bool
) -> Iterator[Scan]:
    path, format = _identify(path)
    with as_format_errors(f"read the {FORMATS[format].title} file"):
        module, own_order = FORMATS[format].load(radiometric), [axes] if FORMATS[format].reorders else []
        for scan in module.read(path, lambda shape: check_size(shape, limit), whole, *own_order):
            header, quantity = described(scan.header, labels, axes)
            scan = replace(scan, header=header, quantity=quantity or scan.quantity)
            yield keep_tissue(scan) if ultrasound or scan.modality == "US" else scan


def described(header: Header, labels: bool, axes: str | None) -> tuple[Header, str | None]:
    """A reader's header with what `--axes`, the name and the sidecars add, and the quantity they give."""
    header = _stated(_refuse_labels(header, labels), axes)
    if not FORMATS[header.format].affine or labels:
        return header, None
    modality, quantity = of_name_and_sidecar(header.path, header.sidecars, is_complex=header.is_complex)
    return replace(header, modality=modality), quantity


def _stated(header: Header, axes: str | None) -> Header:
    return with_axes(header, axes) if axes and not header.stated_axes else header


def _refuse_labels(header: Header, labels: bool) -> Header:
    if header.content == LABELS and not labels:
        raise NotAnImage(f"its header says that it is {LABELS}, which is not denoised")
    return header


def _identify(path: Path) -> tuple[Path, str]:
    with as_format_errors("open the file"):
        path = main_file(path)
        return path, recognise(path)
