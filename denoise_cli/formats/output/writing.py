"""Pass quantised results to the format's writer, and write the sidecars."""

import math
import shutil
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, cast

from denoise_cli.formats.boxes import Boxes, slabs
from denoise_cli.formats.errors import as_format_errors
from denoise_cli.formats.geometry import display_turn
from denoise_cli.formats.metadata.provenance import Provenance
from denoise_cli.formats.output.gradient_table import gradient_notes
from denoise_cli.formats.output.picture import as_picture
from denoise_cli.formats.output.quantising import Quantiser
from denoise_cli.formats.output.real_values import real_header
from denoise_cli.formats.output.target import Target
from denoise_cli.formats.registry import FORMATS
from denoise_cli.formats.scan import Scan
from denoise_cli.formats.storage import Array, Storage

# For each of a target's files an open, seekable stream. For a store it is an empty folder.
Streams = Mapping[Path, BinaryIO | Path]


class Writer:
    """Write one output into its streams.

    Call `add` for each part of the input in turn, then `finish`. The caller closes the streams. Failures
    of the streams come through as `OSError`. `notes` collects remarks for the CSV's message. `by_volume` is
    as in `Quantiser`.
    """

    def __init__(
        self, target: Target, provenance: Provenance, streams: Streams, *, by_volume: bool = False
    ) -> None:
        self.notes: tuple[str, ...] = ()
        self._is_one_volume = target.written_header.shape != target.header.shape
        self._target = target = replace(target, header=target.written_header)
        self._streams = cast(Mapping[Path, BinaryIO], streams)
        if letters := target.header.stated_axes:  # They affect the pixels, and so a DICOM output's UIDs.
            provenance = replace(provenance, options={**provenance.options, "axes": letters})
        self._file = FORMATS[target.format].load().FileWriter(target, provenance, streams)
        self._quantiser = Quantiser(target, by_volume=by_volume)
        self._planes = 0

    def add(self, scan: Scan, pixels: Array) -> Array:
        """Write `pixels`, shaped like `scan.pixels`, and return their real values as written.

        Invalid pixels are written as they were read. For a residual, pass the input minus the result.
        A picture is for viewing: what is returned for it is what the input's own type would have held.
        """
        with as_format_errors("write the result", passing=(OSError,)):
            scan, stored, storage, written = self._quantiser.quantise(scan, pixels)
            if self._target.encoding.picture:
                if not self._planes:
                    self._add_picture(scan, storage.real(stored))
            else:
                self.notes = self._quantiser.notes
                if not self._is_one_volume:
                    self._file.add(scan, stored, storage)
                elif self._planes < math.prod(self._target.header.shape[:-2]):
                    first = (0,) * max(len(scan.stack) + 2 - len(self._target.header.shape), 0)
                    self._file.add(self._as_one_volume(scan.cut(first)), stored[first], storage)
        self._planes += math.prod(scan.stack)
        return written

    def add_whole(self, like: Scan, samples: Boxes, storage: Storage) -> None:
        """In place of `add`: write stored values that are not in memory, of the image of the box `like`.

        `samples` has the header's axes, and a last one for colour and then alpha.
        """
        like = self._as_one_volume(like) if self._is_one_volume else like
        if hasattr(self._file, "add_whole"):
            self._file.add_whole(like, samples, storage)
            return
        count = samples.shape[-1] - (like.alpha is not None)
        for at in slabs(samples.shape[:-1], samples.shape[-1]):
            slab = samples[at]
            alpha = None if like.alpha is None else slab[..., -1]
            self._file.add(
                replace(like, alpha=alpha), slab[..., 0] if count == 1 else slab[..., :count], storage
            )

    def finish(self) -> None:
        with as_format_errors("write the result", passing=(OSError,)):
            self._file.finish()
        for source, copy in self._target.sidecars:
            with source.open("rb") as stream:
                shutil.copyfileobj(stream, self._streams[copy])
        for path, content in self._target.generated.items():
            self._streams[path].write(content)
        self.notes += (*_conversion_notes(self._target), *getattr(self._file, "notes", ()))

    def _add_picture(self, scan: Scan, pixels: Array) -> None:
        picture, self.notes = as_picture(scan, pixels, self._target.encoding)
        steps = scan.spacing and tuple(scan.spacing[-2:][axis] for axis in display_turn(scan).axes)
        header = replace(real_header(scan.header), shape=picture.shape[:2], spacing=steps)
        plain = replace(scan, header=header, alpha=None, tags=None, metadata=None)
        self._file.add(plain, picture, Storage(picture.dtype))

    def _as_one_volume(self, scan: Scan) -> Scan:
        """The headers of NRRD and MGH describe each axis and volume of a series, so they are made anew."""
        return scan if self._target.format == "nifti" else replace(scan, metadata=None)


def _conversion_notes(target: Target) -> list[str]:
    """What a volume format would hold of a series, and the source's header does not tell."""
    header = target.header
    if target.format == header.format or not FORMATS[target.format].affine:
        return []
    untimed = header.series is not None and "time" in header.axes and not header.time_step
    note = "its volumes are unevenly spaced in time, or their times are not stated, so it has no time step"
    return gradient_notes(header) + [note] * untimed
