"""An input that stays in its file, with the files that are paired with it, read a box at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import PARTNERS, InputFile
from denoise_cli.batch.model.options import AUTO, INSPECT, ProcessingOptions
from denoise_cli.batch.worker import budget, load
from denoise_cli.batch.worker.align import aligned_regions, naming_partner
from denoise_cli.batch.worker.load import Sample
from denoise_cli.batch.worker.stacking import mr_volumes, scored_extent
from denoise_cli.engine.catalog import SERIES_METHOD
from denoise_cli.engine.image import LazyImage
from denoise_cli.formats import Box, Header, Regions, Scan
from denoise_cli.formats.boxes import single, slabs
from denoise_cli.formats.reading import check_size

_LARGEST_BOX = 1 << 22  # Samples. A larger volume of a series is read slice by slice.


def is_streamed(options: ProcessingOptions, header: Header) -> bool:
    """This follows from the header alone, so that a result never depends on the memory at hand."""
    chooses = options.command in (AUTO, INSPECT)
    as_series = options.command == SERIES_METHOD or (chooses and bool(mr_volumes(header)))
    can = formats.can_stream(header, ultrasound=options.command == load.ULTRASOUND_METHOD)
    return can and (chooses or bool(options.settings)) and budget.is_large(header, as_series=as_series)


class Streamed:
    """`corner` is its first pixel, which carries all that the file says of itself."""

    def __init__(
        self, options: ProcessingOptions, source: InputFile, regions: Regions,
        partners: dict[str, Callable[[Box], Scan]],
    ) -> None:  # fmt: skip
        self._options, self._source, self._regions, self._partners = options, source, regions, partners
        self.corner = self.sample(single([0] * len(regions.header.shape)))
        self.header = self.corner.scan.header

    def sample(self, at: Box, roles: Iterable[str] = PARTNERS) -> Sample:
        scan = load.without_type_marks(self._options, self._regions.read(at))
        partners = {role: self._partners[role](at) for role in roles if role in self._partners}
        return load.paired(self._options, self._source, scan, partners)

    def image(self) -> LazyImage:
        first = self.corner.image()
        pixels = np.broadcast_to(first.pixels, (len(first.pixels), *self.header.shape))
        known: dict[str, Any] = {
            name: getattr(first, name) for name in ("spacing", "modality", "quantity", "channel_axis")
        }
        return LazyImage(
            pixels, first.axes, **known, read=lambda at: self.sample(at, ("mask", "sigma_map")).image()
        )

    def series_boxes(self) -> list[Box]:
        """A box for each volume or frame, or for each slice of large volumes."""
        shape, axes = self.header.shape, self.header.spatial_ndim
        axes = 2 if math.prod(shape[-axes:]) > _LARGEST_BOX else axes
        rest = tuple(slice(0, length) for length in shape[-axes:])
        return [(*single(index), *rest) for index in np.ndindex(shape[:-axes])]

    def extent(self) -> tuple[float, float] | None:
        """The range of the reference, which scales the metrics. It takes a pass of its own."""
        boxes = slabs(self.header.shape, self.header.channels, self._regions.chunks)
        return scored_extent(self.sample(at, ("reference", "mask")) for at in boxes)


@contextmanager
def opened(
    options: ProcessingOptions, source: InputFile, header: Header, scratch: Path | None
) -> Iterator[Streamed]:
    """Compressed files are unpacked into the folder `scratch`, or into memory if that is None."""
    check_size(
        header.shape[-3:] if header.parts > 1 else header.shape,
        options.max_pixels or formats.MAX_STREAMED_PIXELS,
    )
    how: dict[str, Any] = {"scratch": scratch, "limit": options.max_pixels or formats.MAX_PIXELS}
    with ExitStack() as files:
        regions = files.enter_context(formats.open_regions(header.path, axes=options.file_axes, **how))
        partners = {}
        for role in PARTNERS:
            if name := getattr(source, role):
                path, title = options.locate(name), role.replace("_", " ")
                with naming_partner(title, path):
                    reading = load.partner_reading(title, path, regions.header, how["limit"])
                    partner = files.enter_context(formats.open_regions(path, **how | reading))
                any_slice = load.serves_all_slices(options, role, header)
                partners[role] = aligned_regions(partner, regions.header, title, any_slice=any_slice)
        yield Streamed(options, source, regions, partners)
