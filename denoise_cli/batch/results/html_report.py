"""`--report`: read some of a run's inputs and outputs back from disk, and write the page."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np

from denoise_cli import formats
from denoise_cli.batch.model.job import DENOISED, InputFile
from denoise_cli.batch.model.options import ProcessingOptions
from denoise_cli.batch.model.result_row import OK, Row
from denoise_cli.batch.results.files import refuse_foreign, write_whole
from denoise_cli.batch.system.errors import cause
from denoise_cli.batch.system.text import one_line
from denoise_cli.batch.worker.load import first_sample, group_slices
from denoise_cli.batch.worker.volume_series import alike_volumes
from denoise_cli.engine.catalog import SERIES_METHOD
from denoise_cli.formats import Array, Encoding, FormatError, Scan, Volume
from denoise_cli.report import GENERATOR, Card, DisplayOptions, View, render, views

_SOFT_TISSUE = (40.0, 400.0)  # For CT that states no window of its own.
_LOWEST_SHOWN = 8  # Results with the lowest PSNR that always get pictures; the others are spread evenly.
_GOLDEN = (5**0.5 - 1) / 2


def check_report(path: str, *, force: bool) -> None:
    message = "is not a report of ours; name another with --report"
    refuse_foreign(path, lambda start: GENERATOR.encode() in start, message, force=force)


def write_page(path: str, command: str, rows: Sequence[Row], cards: Iterable[Card]) -> None:
    cells = [row._replace(input=one_line(row.input), message=one_line(row.message))._asdict() for row in rows]
    write_whole(path, render(f"denoise {command}", cells, cards).encode())


def write_report(
    path: str, options: ProcessingOptions, results: Sequence[tuple[InputFile, Row]], *, joined: bool = False
) -> None:
    """`joined` means that all the inputs went into one output."""
    rows = [row for _, row in results]
    groups = defaultdict(list)
    for index, (source, row) in enumerate(results):
        if row.status == OK:
            groups[row.output if joined else source.series or source.key].append(index)
    wanted = _in_picture_order(list(groups.values()), rows)
    cards = (card for group in wanted for card in _cards(options, rows, group, joined))
    write_page(path, options.command, rows, cards)


def scan_views(scan: Scan, result: Array, window: tuple[float, float] | None, sigma: float = 0) -> list[View]:
    """A scan beside a result of its shape. With `sigma`, the residual's scale follows from that alone."""
    before, colour = scan.pixels, scan.channel_axis is not None
    if scan.tint is not None and scan.tint.any():
        before, result = (grey[..., np.newaxis] + scan.tint for grey in (before, result))
        colour = True
    usual = (127.5, 255.0) if scan.eight_bit else _SOFT_TISSUE if scan.header.units == "HU" else None
    display = DisplayOptions(
        window or (None if colour else scan.window) or usual,
        scan.inverted,
        scan.spacing,
        scan.spatial_ndim == 3,
        colour,
        y_up=scan.header.y_up,
        units="HU" if scan.header.units == "HU" else "",
        sigma=sigma,
    )
    return views(before, result, scan.valid, display)


def _in_picture_order(groups: list[list[int]], rows: Sequence[Row]) -> list[list[int]]:
    """The lowest scores first; then a golden-ratio order, of which any prefix is spread over the run."""
    scores = [min(float(rows[index].psnr or "inf") for index in group) for group in groups]
    lowest = set(sorted(range(len(groups)), key=scores.__getitem__)[:_LOWEST_SHOWN])
    return [
        groups[at] for at in sorted(range(len(groups)), key=lambda at: (at not in lowest, at * _GOLDEN % 1))
    ]


def _cards(options: ProcessingOptions, rows: Sequence[Row], group: list[int], joined: bool) -> Iterator[Card]:
    """One card for a file, or for each volume of a series, which an earlier run may have denoised."""
    try:
        if len(group) == 1:
            yield _card(options, rows, group, None)
            return
        headers = [formats.probe(Path(rows[index].input)) for index in group]
        places = {header.path: index for header, index in zip(headers, group, strict=True)}
        volumes = formats.join_series(headers)[1][:1] if joined else formats.group_volumes(headers)
        if rows[group[0]].method == SERIES_METHOD:
            volumes = [alike[0] for alike in alike_volumes(volumes)]
        for volume in volumes:
            yield _card(options, rows, [places[header.path] for header in volume.slices], volume)
    except (FormatError, OSError, MemoryError) as error:  # Such as a scan deleted since its run.
        yield Card(one_line(rows[group[0]].input), group, (), one_line(f"No pictures: {cause(error)}."))


def _card(options: ProcessingOptions, rows: Sequence[Row], members: list[int], volume: Volume | None) -> Card:
    middle = members[len(members) // 2]
    row, notes = rows[middle], []
    if options.picture:
        members = [middle]
    scan = _load(options, (rows[index].input for index in members), row.method, volume)
    result = _load(options, (rows[index].output for index in members), row.method, volume)
    if options.picture:
        pictures = _picture_views(options.encoding(DENOISED, row.method), scan, result.pixels)
    else:
        pictures = scan_views(scan, _reshaped_like(scan, result), options.scale(row.method).window)
    if len(members) > 1:
        notes.append(f"A volume of {len(members)} files; the name and the figures are its middle slice's.")
    if scan.header.parts > 1:
        notes.append(f"The first of {scan.header.parts} volumes is shown.")
    others = (index for index in members if index != middle)
    return Card(one_line(row.input), [middle, *others], pictures, " ".join(notes))


def _load(options: ProcessingOptions, paths: Iterable[str], method: str, volume: Volume | None) -> Scan:
    samples = [first_sample(options, InputFile(path, path, path), method) for path in dict.fromkeys(paths)]
    return group_slices(options, samples, volume.spacing if volume else None).whole.scan


def _reshaped_like(scan: Scan, result: Scan) -> Array:
    """The result's pixels in the input's shape, which a conversion to another format may have changed."""
    pixels = result.pixels
    if scan.channel_axis is not None and result.channel_axis is None and pixels.size < scan.pixels.size:
        return np.broadcast_to(pixels[..., np.newaxis], scan.pixels.shape)  # It came out grey.
    if pixels.size % scan.pixels.size:
        raise FormatError("the input and its output differ in shape")
    return pixels.reshape(-1, *scan.pixels.shape)[0]


def _picture_views(encoding: Encoding, scan: Scan, picture: Array) -> list[View]:
    """The input is made a picture too. With no window each spans its own range, so the two are matched."""
    before = formats.as_picture(scan, scan.pixels, encoding)[0]
    if picture.shape != before.shape:
        raise FormatError("the input and its output differ in shape")
    if not (encoding.window or scan.window) and np.ptp(picture):
        picture = np.polyval(np.polyfit(picture.ravel().astype(float), before.ravel(), 1), picture)
    spacing = scan.spacing and scan.spacing[-2:]
    display = DisplayOptions((127.5, 255), spacing=spacing, colour=before.ndim == 3)
    return views(before, picture, None, display)
